"""Run the notebooks and keep their outputs: python docs/run_notebooks.py [NOTEBOOK ...]"""

import base64
import io
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

EXAMPLES = Path(__file__).parents[1] / "examples"


def small_png(encoded: str) -> str:
    """The picture with a palette of 256 colours, which takes about a third of the room."""
    image = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    buffer = io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def run(path: Path) -> None:
    book = nbformat.read(path, 4)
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
    for notebook in sys.argv[1:] or sorted(EXAMPLES.glob("*.ipynb")):
        run(Path(notebook))
