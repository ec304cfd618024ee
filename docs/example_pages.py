"""A MkDocs hook that puts examples/ in the manual. Notebooks show the outputs that they hold."""

import json
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

EXAMPLES = Path(__file__).parents[1] / "examples"


def fenced(text: str, language: str) -> str:
    return f"```{language}\n{text.rstrip()}\n```"


def shown(output: dict[str, Any]) -> str:
    """The richest form of a cell's output."""
    forms = output.get("data") or {"text/plain": output["text"]}
    data = {kind: "".join(lines).strip("\n") for kind, lines in forms.items()}
    if "image/png" in data:
        return f'<p><img alt="Figure" src="data:image/png;base64,{data["image/png"]}"></p>'
    return data.get("text/html") or fenced(data["text/plain"], "text")


def notebook_page(text: str) -> str:
    parts = []
    for cell in json.loads(text)["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code":
            parts += [fenced(source, "python"), *map(shown, cell["outputs"])]
        else:
            parts.append(source)
    return "\n\n".join(parts)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(EXAMPLES.iterdir()):
        if path.suffix not in (".ipynb", ".py", ".md"):
            continue
        page = path.read_text("utf-8")
        if path.suffix == ".ipynb":
            page = notebook_page(page)
        elif path.suffix == ".py":
            page = f"# {path.name}\n\n{fenced(page, 'python')}"
        files.append(File.generated(config, f"examples/{path.stem}.md", content=page))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links are written for the repository, where examples/ lies beside docs/ and not in it."""
    markdown = markdown.replace("](../docs/", "](../").replace("](../examples/", "](examples/")
    return re.sub(r"(\]\([\w/]+)\.(?:ipynb|py)\)", r"\1.md)", markdown)
