"""Text that names an option or a call, which Python and the command line spell differently.

A `Phrase` is a str in Python's spelling that also carries the shell's. Join it to other text with
`+`, which keeps both. An f-string keeps only Python's.
"""

import shlex
from typing import Self


class Phrase(str):
    shell: str

    def __new__(cls, python: str, shell: str | None = None) -> Self:
        phrase = super().__new__(cls, python)
        phrase.shell = python if shell is None else shell
        return phrase

    def __add__(self, other: str) -> "Phrase":
        return Phrase(str.__add__(self, other), self.shell + for_the_shell(other))

    def __radd__(self, other: str) -> "Phrase":
        return Phrase(str.__add__(other, self), for_the_shell(other) + self.shell)


def for_the_shell(text: str) -> str:
    return text.shell if isinstance(text, Phrase) else text


def sentences(*parts: str) -> str:
    """Those that are not empty, with a space between them."""
    python = " ".join(filter(None, parts))
    return Phrase(python, " ".join(filter(None, map(for_the_shell, parts))))


def option(name: str, value: object = None) -> Phrase:
    """An option that a command has too: overlap="skip" and --overlap skip, or just its name."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return Phrase(f"{name}=", flag)
    if value is True:
        return Phrase(f"{name}=True", flag)
    if isinstance(value, list):
        return Phrase(f"{name}={value}", f"{flag} {shlex.quote(','.join(map(str, value)))}")
    python = f'"{value}"' if isinstance(value, str) and value.isidentifier() else repr(value)
    return Phrase(f"{name}={python}", f"{flag} {shlex.quote(str(value))}")


def axis(role: str, name: str | None = None) -> Phrase:
    """Naming the member, time, lat or lon."""
    if name is None:
        return Phrase(f"axes={{{role!r}: ...}}", f"--axis {role}=NAME")
    return Phrase(f"axes={{{role!r}: {name!r}}}", f"--axis {shlex.quote(f'{role}={name}')}")


def in_python(advice: str, writer: str = "to_netcdf") -> Phrase:
    """Advice to change the data or the region, for which the command line has no option."""
    how = f" (Make such changes in Python, save with {writer}, and give that file.)"
    return advice + Phrase("", how)
