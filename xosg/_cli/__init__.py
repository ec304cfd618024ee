"""The xosg command. It exits with 0 on success, 1 on an error and 2 on wrong usage."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from xosg._advice import for_the_shell, sentences
from xosg._cli.arguments import parse
from xosg.errors import XosgError


def _say(kind: str, message: Any) -> None:
    """On one line, in the shell's spelling. Nothing else changes, so a path stays as it is."""
    parts = (message.problem, message.advice) if getattr(message, "problem", "") else [str(message)]
    text = " ".join(for_the_shell(sentences(*parts)).split("\n"))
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
