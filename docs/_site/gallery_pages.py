"""Turns the scripts in examples/ into the notebooks and the index of the site's gallery."""

import ast
from html import escape
from pathlib import Path

import jupytext
import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from notebooks import KERNEL

DOCS = Path(__file__).parents[1]
EXAMPLES, GALLERY = DOCS.parent / "examples", DOCS / "gallery"
# A script is in the first section that has a pattern for it.
SECTIONS = {
    "Portfolios": ["quickstart.py", "rebalance.py", "frontier.py"],
    "Methods and sets": ["compare_*.py", "custom_*.py"],
    "Statistics and engineering": ["*.py"],
    "Lessons": ["lessons/*.py"],
    "Solutions to the exercises": ["lessons/solutions/*.py"],
    "The papers' experiments": ["papers/*.py"],
}
INTRODUCTION = (
    "# Gallery\n\nEach page shows a script of `examples/` with its output, and offers it as a "
    "notebook. Those that draw need the extra `[plot]`."
)


def setup(app):
    app.connect("config-inited", lambda app, config: write_gallery())
    app.connect("build-finished", write_thumbnails)
    return {"parallel_read_safe": True}


def script_as_notebook(script):
    """A script that is not written in cells gets its docstring as its title and introduction."""
    text = script.read_text("utf-8")
    if "# %%" in text:
        cells = jupytext.reads(text, "py:percent").cells
    else:
        tree = ast.parse(text)
        title, *paragraphs = ast.get_docstring(tree).split("\n\n")
        shown = [f"```text\n{part}\n```" if "python " in part else part for part in paragraphs]
        code = "\n".join(text.splitlines()[tree.body[0].end_lineno :]).strip()
        heading = f"# {title.removesuffix('.')}"
        cells = [new_markdown_cell("\n\n".join([heading, *shown])), new_code_cell(code)]
    # A notebook stands alone: it has no command line, and brings the files that it imports.
    helpers = [path for path in script.parent.glob("_*.py") if f"from {path.stem} " in text]
    prelude = [f"%%writefile {path.name}\n{path.read_text('utf-8')}" for path in helpers]
    prelude += ["import sys\n\ndel sys.argv[1:]"] if helpers or "sys.argv" in text else []
    cells[1:1] = [new_code_cell(code, metadata={"tags": ["remove-cell"]}) for code in prelude]
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"  # random by default, which would make every page look changed
    return new_notebook(cells=cells, metadata={"kernelspec": KERNEL})


def write_gallery():
    files, index, seen = {}, [INTRODUCTION], set(EXAMPLES.rglob("_*.py"))
    for section, patterns in SECTIONS.items():
        found = [path for pattern in patterns for path in sorted(EXAMPLES.glob(pattern))]
        scripts = [path for path in found if path not in seen]
        seen.update(scripts)
        for script in scripts:
            files |= files_for(script)
        names = [script.stem for script in scripts]
        cards = "\n".join(
            f'- <img src="../_static/thumbnails/{name}.svg" alt=""> []({name}.ipynb)'
            for name in names
        )
        index.append(f'## {section}\n\n<div class="gallery">\n\n{cards}\n\n</div>')
        index.append("```{toctree}\n:hidden:\n\n" + "\n".join(names) + "\n```")
    files[GALLERY / "index.md"] = "\n\n".join(index) + "\n"

    (GALLERY / "downloads").mkdir(parents=True, exist_ok=True)
    for path in set(GALLERY.rglob("*.*")) - set(files):
        path.unlink()
    for path, text in files.items():  # Sphinx runs a page again only if its file is newer
        if not path.exists() or path.read_text("utf-8") != text:
            path.write_text(text, "utf-8")


def files_for(script):
    notebook, name = script_as_notebook(script), script.stem
    files = {
        GALLERY / "downloads" / f"{name}.ipynb": nbformat.writes(notebook),
        GALLERY / "downloads" / script.name: script.read_text("utf-8"),
    }
    notebook.cells[0].source += (
        f"\n\nDownload this page as a {{download}}`notebook <downloads/{name}.ipynb>` "
        f"or a {{download}}`script <downloads/{name}.py>`."
    )
    return files | {GALLERY / f"{name}.ipynb": nbformat.writes(notebook)}


def write_thumbnails(app, error):
    folder = Path(app.outdir) / "_static" / "thumbnails"
    folder.mkdir(parents=True, exist_ok=True)
    for path in Path(app.env.mystnb_config.output_folder).glob("gallery/*.ipynb"):
        cells = nbformat.read(path, 4).cells
        shown = [cell for cell in cells if "remove-cell" not in cell.metadata.get("tags", ())]
        content = thumbnail([output for cell in shown for output in cell.get("outputs", ())])
        (folder / f"{path.stem}.svg").write_text(
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 320 200">{content}</svg>',
            "utf-8",
        )


def thumbnail(outputs):
    """The first picture, or else the first lines of text."""
    for output in outputs:
        if picture := output.get("data", {}).get("image/png"):
            return f'<image width="320" height="200" href="data:image/png;base64,{picture}"/>'
    printed = "".join(output.text for output in outputs if output.get("name") == "stdout")
    return "".join(
        f'<text x="8" y="{20 + 16 * row}" font-family="monospace" font-size="10" '
        f'xml:space="preserve">{escape(line)}</text>'
        for row, line in enumerate(printed.splitlines()[:12])
    )
