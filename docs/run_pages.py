"""Run the manual's examples, and write what they print: python docs/run_pages.py [PAGE ...]

A page's Python blocks run in order, in one namespace. What a block prints is shown in a `text`
block directly beneath it. One that opens with ```{.python .needs-...} is not run.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n.*?^```\n)?", re.S | re.M)
DECIMAL = re.compile(r"(-?\d+\.\d+)")


def with_outputs(text: str) -> str:
    """The page, with what each of its blocks prints now."""
    names: dict = {}

    def run(example: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[2], names)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return example[1] + (f"\n```text\n{lines}```\n" if lines else "")

    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        contextlib.chdir(folder),
    ):
        return EXAMPLE.sub(run, text)


def same_line(shown: str, printed: str) -> bool:
    """Machines round differently, so a decimal may be off by one in its last digit, or by 2%."""
    old, new = (DECIMAL.split(" ".join(line.split())) for line in (shown, printed))
    return old[::2] == new[::2] and all(
        abs(float(a) - float(b)) <= max(1.5 / 10 ** len(a.partition(".")[2]), abs(float(a)) / 50)
        for a, b in zip(old[1::2], new[1::2], strict=True)
    )


def agree(shown: str, fresh: str) -> bool:
    old, new = shown.splitlines(), fresh.splitlines()
    return len(old) == len(new) and all(map(same_line, old, new))


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or PAGES):
        page.write_text(with_outputs(page.read_text("utf-8")), "utf-8")
