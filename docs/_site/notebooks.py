"""Reads each page as a notebook, and runs it.

All notebooks share one kernel, which is cleared between them. MyST-NB would start one for each,
and importing CVXPY and Numba takes longer than most pages do.
"""

import atexit
import functools
import os
import re
import tempfile
from importlib.util import find_spec
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.util import run_sync
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
BLOCK = re.compile(r"^```python\n(.*?)\n```$", re.MULTILINE | re.DOTALL)
EXAMPLE = re.compile(r"\]\(((?:\.\./)*)\.\./examples/(?:(?:\w+/)*(\w+)\.py)?\)")
CLEAR = "%reset -f\n%matplotlib inline\n__import__('sys').argv[1:] = []"
# Their blocks show an output only where they are installed: they are heavy, and skfolio
# would replace the installed CVXPY.
NOT_IN_THE_EXTRA = ("skfolio", "riskfolio", "cvxportfolio")
IS_DRAFT = bool(os.environ.get("DOCS_DRAFT"))  # without outputs; the tests run the same code
SECONDS_FOR_A_CELL = 600  # the first ones wait for Numba's compiler


def setup(app):
    app.connect("builder-inited", keep_outputs_in_the_build)
    return {"parallel_read_safe": False}


def keep_outputs_in_the_build(app):
    """MyST-NB would put them beside the site, which is in the checkout."""
    folder = str(Path(app.doctreedir) / "notebooks")
    app.env.mystnb_config = app.env.mystnb_config.copy(output_folder=folder)


def read_page(text):
    """Python blocks become cells, and a link to an example leads to its page in the gallery."""
    text = EXAMPLE.sub(
        lambda link: f"]({link[1]}gallery/{f'{link[2]}.ipynb' if link[2] else 'index.md'})", text
    )
    kinds = (new_markdown_cell, new_code_cell)
    cells = [kinds[place % 2](part) for place, part in enumerate(BLOCK.split(text))]
    for cell in cells[1::2]:
        if any(name in cell.source and not find_spec(name) for name in NOT_IN_THE_EXTRA):
            cell.metadata["tags"] = ["skip-execution"]
    return run(new_notebook(cells=cells, metadata={"kernelspec": KERNEL}))


def read_notebook(text):
    return run(nbformat.reads(text, 4))


def run(notebook):
    if not IS_DRAFT and any(cell.cell_type == "code" for cell in notebook.cells):
        notebook.cells.insert(0, new_code_cell(CLEAR))
        client = NotebookClient(notebook, shared_kernel(), timeout=SECONDS_FOR_A_CELL)
        client.execute()
        client.kc.stop_channels()
        del notebook.cells[0]
    return notebook


@functools.cache
def shared_kernel():
    folder = tempfile.TemporaryDirectory()
    manager = AsyncKernelManager()
    if os.name == "posix":  # sockets in our own folder, where TCP would be open to other users
        manager.transport, manager.ip = "ipc", str(Path(folder.name) / "kernel")
    run_sync(manager.start_kernel)(cwd=folder.name)
    atexit.register(folder.cleanup)
    atexit.register(run_sync(manager.shutdown_kernel), now=True)
    return manager
