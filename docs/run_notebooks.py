"""Run the notebooks and keep their outputs: python docs/run_notebooks.py [NOTEBOOK ...]

Those on real files read the folder $XOSG_DATA, and are left as they are without it.
"""

import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

EXAMPLES = Path(__file__).parents[1] / "examples"
DATA = Path(os.environ.get("XOSG_DATA", EXAMPLES.parents[1] / "shared" / "data")).resolve()


def small_png(encoded: str) -> str:
    """The picture with a palette of 256 colours, which takes about a third of the room."""
    image = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    buffer = io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def run(path: Path) -> None:
    book = nbformat.read(path, 4)
    files = re.findall(r'DATA / "(.+?)"', "".join(cell.source for cell in book.cells))
    if missing := [name for name in files if not (DATA / name).exists()]:
        print(f"{path.name} is not run: {DATA} lacks {', '.join(missing)}", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(book, record_timing=False, coalesce_streams=True).execute(cwd=folder)
    del book.metadata["language_info"]
    for cell in book.cells:
        for output in list(cell.get("outputs", [])):
            # Progress bars and warnings hold timings and paths, so they are shown and not kept.
            if output.get("name") == "stderr":
                if said := output.text.strip():
                    print(f"{path.name}: {said}", file=sys.stderr)
                cell.outputs.remove(output)
            elif "image/png" in output.get("data", {}):
                output.data["image/png"] = small_png(output.data["image/png"])
    nbformat.write(book, path)


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)  # which would keep figures out of the notebooks
    os.environ["XOSG_DATA"] = str(DATA)
    for notebook in sys.argv[1:] or sorted(EXAMPLES.glob("*.ipynb")):
        run(Path(notebook))
