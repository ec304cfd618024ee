"""The xosg command. It exits with 0 on success, 1 on an error and 2 on wrong usage."""

import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from xosg._cli.arguments import parse
from xosg.errors import XosgError

# Messages advise in Python's spelling, and these turn it into options.
_OPTIONS = (
    "overlap|missing|method|variables|modes|bandlimit|bounds|block|mean|spread|match|region|at"
)
_SPELLINGS = [
    (r"axes=\{'(\w+)': '([^']+)'\}", r"--axis \1=\2"),
    (r"axes=(\{[^}]*\})?", "--axis ROLE=NAME"),
    (rf'\b({_OPTIONS})="(\w+)"', r"--\1 \2"),
    (rf"\b({_OPTIONS})=(\[\.\.\.\]|True|(?=[ .,]|$))", r"--\1"),
]


def _say(kind: str, message: Any) -> None:
    text = " ".join(str(message).split())
    for pattern, option in _SPELLINGS:
        text = re.sub(pattern, option, text)
    print(f"xosg: {kind}: {text}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    options = parse(sys.argv[1:] if argv is None else argv)
    command, traceback = options.pop("run"), options.pop("traceback")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            command(**options)
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
        except Exception as error:
            if traceback:
                raise
            expected = isinstance(error, XosgError | OSError)
            _say("error", error if expected else f"{error!r}. Run again with --traceback for more.")
            return 1
    return 0
