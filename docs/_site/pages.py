"""A Sphinx extension for the pages that are more on the site than in the repository.

The start page takes the text of the README. Each tutorial runs as a Jupyter notebook, which the page then offers for
download, and whose pictures and summaries it shows. A `text` block after a `python` block must agree with what that
prints, or else with the plain text of its value.
"""

import base64
import logging
import os
import re
import shutil
import tempfile
from pathlib import Path

import nbformat
from examples import EXAMPLE, matches
from nbclient import NotebookClient
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger
from traitlets.config import Config

LINK = re.compile(r"\[([^\]]*)\]\(([^)]*)\)")
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
CELL_SECONDS = 300
# PyVista imports tqdm's bar for notebooks, which asks for widgets that no tutorial needs.
IGNORED_WARNINGS = "ignore:IProgress not found"


def start_page(root: Path) -> str:
    """The README, with its links as seen from docs/."""

    def moved(link: re.Match) -> str:
        target = link[2].removeprefix("docs/") if link[2].startswith(("docs/", "#", "https:")) else f"../{link[2]}"
        return f"[{link[1]}]({target})"

    return LINK.sub(moved, (root / "README.md").read_text(encoding="utf-8"))


def notebook_of(text: str) -> NotebookNode:
    """A cell for each `python` block and for the prose around them. Links would lead nowhere, so they become text."""
    pieces = EXAMPLE.split(text)
    cells = [new_markdown_cell(pieces[0])]
    for code, prose in zip(pieces[1::3], pieces[3::3], strict=True):
        cells += [new_code_cell(code), new_markdown_cell(prose)]
    for cell in cells:
        cell.source = (LINK.sub(r"\1", cell.source) if cell.cell_type == "markdown" else cell.source).strip()
    return new_notebook(cells=[cell for cell in cells if cell.source], metadata={"kernelspec": KERNEL})


def run(notebook: NotebookNode, inputs: Path) -> None:
    """Fill in the outputs. It runs in a copy of the folder `inputs`, so that it leaves no files behind."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(inputs, folder, dirs_exist_ok=True)
        # The kernel listens on sockets in the folder, and opens no port.
        config = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"})
        client = NotebookClient(notebook, timeout=CELL_SECONDS, record_timing=False, config=config)
        client.log.setLevel(logging.WARNING)
        client.execute(cwd=folder, env={**os.environ, "PYTHONWARNINGS": IGNORED_WARNINGS})


def stream(cell: NotebookNode, name: str) -> str:
    return "".join(output.text for output in cell.outputs if output.get("name") == name)


def complaint(cell: NotebookNode, shown: str | None) -> str | None:
    """What is wrong with a cell that has run, if the page shows this text below it."""
    if "Warning:" in stream(cell, "stderr"):
        return f"the example warns:\n{stream(cell, 'stderr')}"
    printed = stream(cell, "stdout")
    values = [output.data for output in cell.outputs if output.output_type == "execute_result"]
    if values and not printed and (shown or values[0].keys() == {"text/plain"}):
        printed = values[0]["text/plain"]
    if not matches(printed, shown or ""):
        return f"the example prints\n{printed}\nbut the page shows\n{shown or 'no text block after it'}"
    return None


def rendered(cell: NotebookNode, picture: Path, docs: Path) -> str:
    """The Markdown of a cell and its outputs. If one is a picture, it is saved at that path."""
    blocks = [f"```python\n{cell.source}\n```"]
    if printed := stream(cell, "stdout"):
        blocks.append(f"```text\n{printed.rstrip()}\n```")
    for data in (output.data for output in cell.outputs if "data" in output):
        if "image/png" in data:
            picture.write_bytes(base64.b64decode(data["image/png"]))
            blocks.append(f"![The picture that this code draws]({seen_from(docs, picture)})")
        elif "text/markdown" in data:
            blocks.append(f"```{{container}} output\n{data['text/markdown']}\n```")
        else:
            blocks.append(f"```text\n{data['text/plain']}\n```")
    return "\n\n".join(blocks) + "\n"


def seen_from(docs: Path, path: Path) -> str:
    """Sphinx takes a path that starts with a slash from the folder of its sources."""
    return "/" + os.path.relpath(path, docs)


def tutorial_page(app: Sphinx, name: str, text: str) -> str:
    docs = Path(app.srcdir)
    saved = Path(app.doctreedir, f"{name}.ipynb")
    saved.parent.mkdir(parents=True, exist_ok=True)
    notebook = notebook_of(text)
    run(notebook, (docs / name).parent)
    for cell in notebook.cells:
        if cell.cell_type == "code" and "Warning:" not in stream(cell, "stderr"):
            # Libraries write notices about this machine there, which mean nothing to a reader.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, saved)
    code_cells = (cell for cell in notebook.cells if cell.cell_type == "code")

    def with_outputs(example: re.Match) -> str:
        cell = next(code_cells)
        if message := complaint(cell, example[2]):
            getLogger(__name__).warning(message, location=(name, text.count("\n", 0, example.start()) + 1))
        return rendered(cell, saved.with_name(f"{saved.stem}-{cell.execution_count}.png"), docs)

    title, _, body = EXAMPLE.sub(with_outputs, text).partition("\n")
    return f"{title}\n\n{{download}}`Download this tutorial as a notebook <{seen_from(docs, saved)}>`\n{body}"


def with_downloads(text: str, page: Path, docs: Path) -> str:
    """A link to a Markdown file outside docs/ offers that file, as the links to scripts do. It is no page."""

    def marked(link: re.Match) -> str:
        is_outside = link[2].endswith(".md") and not (page.parent / link[2]).resolve().is_relative_to(docs)
        return f"[{link[1]}](path:{link[2]})" if is_outside else link[0]

    return LINK.sub(marked, text)


def complete(app: Sphinx, name: str, source: list[str]) -> None:
    docs = Path(app.srcdir).resolve()
    if name == "index":
        source[0] = f"{start_page(docs.parent)}\n{source[0]}"
    elif name.startswith("tutorials/"):
        source[0] = tutorial_page(app, name, source[0])
    source[0] = with_downloads(source[0], docs / name, docs)


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete)
