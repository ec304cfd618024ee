"""Checks on options, and the limits on a model's size."""

import secrets
from collections.abc import Collection
from numbers import Integral
from typing import Any

from xosg._advice import Phrase, option
from xosg.errors import InputError, ModelSizeError

MOST_MODES = 6_000
# Fields x modes x (order + 1): the side of the largest matrix that is factored.
MOST_TERMS = 20_000
# Values in the basis (modes x grid cells), and in the sums between fields (fields² x points).
MOST_VALUES = 250_000_000

# The default band limit is lowered to stay within these.
USUAL_MODES = 1_000
USUAL_ENTRIES = 4_000
USUAL_VALUES = 50_000_000


def choice(name: str, value: Any, allowed: Collection[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(
            Phrase(f"{name}={value!r}", f"--{name} {value}") + " is not known.",
            advice=f"Choose from {list(allowed)}.",
        )


def whole_number(name: str, value: Any, least: int) -> int:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        got = f"a {type(value).__name__}" if "\n" in repr(value) else repr(value)
        raise InputError(f"{name} is a whole number, {least} or more; got {got}.")
    return int(value)


def seed(value: Any) -> int:
    """The seed given, or a fresh one."""
    return secrets.randbits(63) if value is None else whole_number("seed", value, 0)


def seed_attribute(value: int) -> int | str:
    """NetCDF holds no integer over 64 bits."""
    return value if value < 2**63 else str(value)


def check_size(modes: float, cells: int, fields: int, order: int) -> None:
    """Refuse a model past the limits, before anything of its size is allocated."""
    terms = fields * modes * (order + 1)
    modes_advice = (
        "Ask for fewer modes, with a lower "
        + option("bandlimit")
        + " or with "
        + option("modes")
        + " alone"
    )
    fields_advice = "Choose fewer variables or levels"
    terms_advice = modes_advice + f". {fields_advice}, or a lower " + option("order")
    limits = [
        ("modes", modes, MOST_MODES, modes_advice),
        ("fields x modes x (order + 1)", terms, MOST_TERMS, terms_advice),
        ("modes x grid cells", modes * cells, MOST_VALUES, modes_advice),
        ("fields² x grid cells", fields**2 * cells, MOST_VALUES, fields_advice),
    ]
    for what, size, limit, advice in limits:
        if size > limit:
            needed = 8 * (3 * terms**2 + 3 * modes * cells + 12 * modes**2 + 4 * fields**2 * cells)
            raise ModelSizeError(
                f"The model is too large: about {modes:,.0f} modes on {cells:,} cells would need "
                f"some {needed / 1e9:,.0f} GB of memory, and {what} is {size:,.0f} against a limit "
                f"of {limit:,}.",
                advice=advice
                + ". Or let "
                + Phrase("", "Python's ")
                + ".osg.fit_mosaic() cut the grid into regions that are small enough, without "
                + option("modes")
                + ".",
            )
