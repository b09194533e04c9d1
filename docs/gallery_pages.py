"""Turns the scripts in examples/ into the notebooks and the index of the site's gallery."""

import ast
import base64
import shutil
from pathlib import Path

import jupytext
import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell

DOCS = Path(__file__).parent
EXAMPLES, GALLERY = DOCS.parent / "examples", DOCS / "gallery"
SECTIONS = {
    "Examples": "*.py",
    "Lessons": "lessons/*.py",
    "Solutions to the exercises": "lessons/solutions/*.py",
    "The papers' experiments": "papers/*.py",
}
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def setup(app):
    app.connect("config-inited", lambda app, config: write_gallery())
    app.connect("build-finished", write_thumbnails)
    return {"parallel_read_safe": True}


def page_as_notebook(text):
    notebook = jupytext.reads(text, "md")
    notebook.metadata["kernelspec"] = KERNEL
    if all(cell.cell_type != "code" for cell in notebook.cells):
        notebook.metadata["mystnb"] = {"execution_mode": "off"}
    return notebook


def script_as_notebook(script):
    """A script that is not written in cells gets its docstring as its title and introduction."""
    text = script.read_text("utf-8")
    if "# %%" in text:
        notebook = jupytext.reads(text, "py:percent")
    else:
        tree = ast.parse(text)
        title, _, rest = ast.get_docstring(tree).partition("\n\n")
        introduction = f"```text\n{rest}\n```" if rest.startswith("python ") else rest
        code = "\n".join(text.splitlines()[tree.body[0].end_lineno :]).strip()
        heading = " ".join(title.split()).removesuffix(".")
        cells = [new_markdown_cell(f"# {heading}\n\n{introduction}"), new_code_cell(code)]
        notebook = nbformat.v4.new_notebook(cells=cells)
    # A notebook stands alone: it has no command line, and brings the files that it imports.
    helpers = [path for path in script.parent.glob("_*.py") if f"from {path.stem} " in text]
    prelude = [f"%%writefile {path.name}\n{path.read_text('utf-8')}" for path in helpers]
    prelude += ["import sys\n\ndel sys.argv[1:]"] if helpers or "sys.argv" in text else []
    notebook.cells[1:1] = [
        new_code_cell(code, metadata={"tags": ["remove-cell"]}) for code in prelude
    ]
    notebook.metadata["kernelspec"] = KERNEL
    return notebook


def write_gallery():
    shutil.rmtree(GALLERY, ignore_errors=True)
    (GALLERY / "downloads").mkdir(parents=True)
    index = ["# Gallery\n\nEach page shows a script of `examples/` with its output."]
    for section, pattern in SECTIONS.items():
        scripts = sorted(path for path in EXAMPLES.glob(pattern) if path.name[0] != "_")
        cards = "\n".join(map(write_page, scripts))
        names = "\n".join(path.stem for path in scripts)
        index.append(f'## {section}\n\n<div class="gallery">\n\n{cards}\n\n</div>')
        index.append(f"```{{toctree}}\n:hidden:\n\n{names}\n```")
    (GALLERY / "index.md").write_text("\n\n".join(index) + "\n", "utf-8")


def write_page(script):
    """Returns its card for the index."""
    notebook, name = script_as_notebook(script), script.stem
    nbformat.write(notebook, GALLERY / "downloads" / f"{name}.ipynb")
    shutil.copy(script, GALLERY / "downloads")
    notebook.cells[0].source += (
        f"\n\nDownload it as a {{download}}`notebook <downloads/{name}.ipynb>` "
        f"or a {{download}}`script <downloads/{name}.py>`."
    )
    nbformat.write(notebook, GALLERY / f"{name}.ipynb")
    draws = "plt.show()" in script.read_text("utf-8")
    picture = f'<img src="../_static/thumbnails/{name}.png" alt=""> ' if draws else ""
    return f"- {picture}[]({name}.ipynb)"


def write_thumbnails(app, error):
    folder = Path(app.outdir) / "_static" / "thumbnails"
    folder.mkdir(parents=True, exist_ok=True)
    for path in [] if error else Path(app.env.mystnb_config.output_folder).glob("gallery/*.ipynb"):
        outputs = [out for cell in nbformat.read(path, 4).cells for out in cell.get("outputs", ())]
        pictures = [out.data["image/png"] for out in outputs if "image/png" in out.get("data", ())]
        if pictures:
            (folder / f"{path.stem}.png").write_bytes(base64.b64decode(pictures[0]))
