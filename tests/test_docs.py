"""The manual's snippets run and are right, and its reference is complete.

.ci/run builds the site.
"""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from snippet_checks import CHECKS

import cvxcard
from cvxcard.inspection.comparing import Comparison
from cvxcard.inspection.conditions import Optimality
from cvxcard.result import Step
from cvxcard.running.options import OWN_OPTIONS
from cvxcard.sweeping.sweep import Sweep

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(set(DOCS.rglob("*.md")) - set(DOCS.glob("gallery/*")))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
RETURNED = [Comparison, Optimality, Step, Sweep]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def public_objects():
    for name in cvxcard.__all__:
        item = getattr(cvxcard, name)
        if inspect.ismodule(item):
            yield from ((f"{name}.{member}", getattr(item, member)) for member in item.__all__)
        else:
            yield name, item


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=name_of
)
def test_snippets_run_and_are_right(page, as_a_user):
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    blocks, checks = list(BLOCK.finditer(text)), dict(CHECKS.get(name_of(page), {}))
    headings = [re.findall(r"^#+ (.*)", BLOCK.sub("", text[: b.start()]), re.M)[-1] for b in blocks]
    with as_a_user():
        for block, heading, following in zip(blocks, headings, [*headings[1:], None], strict=True):
            padding = "\n" * text.count("\n", 0, block.start(1))  # a traceback then shows the line
            exec(compile(padding + block[1], str(page), "exec"), namespace)
            for check in checks.pop(heading, ()) if heading != following else ():
                assert eval(check, {"np": np, **namespace}), f"{heading}: {check}"
    assert checks == {}


def test_every_check_has_its_page():
    assert set(CHECKS) <= {name_of(page) for page in PAGES}


def test_api_page_names_everything_public():
    page = (DOCS / "api.md").read_text("utf-8")
    documented, module = set(), ""
    for directive, name in re.findall(r"^\.\. (\w+):: (\S+)", page, re.MULTILINE):
        if directive == "currentmodule":
            module = name
        else:
            documented.add(name if "." in name else f"{module}.{name}")
    public = {f"cvxcard.{name}" for name, _ in public_objects()}
    assert documented == public | {f"{kind.__module__}.{kind.__name__}" for kind in RETURNED}
    assert set(OWN_OPTIONS) <= set(re.findall(r"`(\w+)`", page))


def explained(item):
    """The names that head an entry in a section of the docstring."""
    return set(re.findall(r"^    \**(\w+): \S", inspect.getdoc(item), re.MULTILINE))


def test_every_public_docstring_names_every_argument():
    items = dict(public_objects()) | {kind.__name__: kind for kind in RETURNED}
    for name, kind in list(items.items()):
        for member, method in inspect.getmembers(kind, inspect.isroutine):
            ours = (getattr(method, "__module__", None) or "").startswith("cvxcard")
            if ours and member[0] != "_":
                items[f"{name}.{member}"] = method
    missing = {}
    for name, item in items.items():
        assert inspect.getdoc(item), name
        if item not in (cvxcard.ModelError, cvxcard.Task, Comparison):  # only cvxcard makes these
            arguments = set(inspect.signature(item).parameters) - {"self", "args", "kwargs"}
            missing[name] = {word for word in arguments if word[0] != "_"} - explained(item)
    assert len(missing) > 80
    assert {name: words for name, words in missing.items() if words} == {}


def test_solve_explains_every_option():
    assert set(OWN_OPTIONS) - explained(cvxcard.solve) == set()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_files_that_a_page_names_exist(page):
    text = page.read_text("utf-8")
    links = re.findall(r"\]\((?!\w+:)([^)#\s]+)", BLOCK.sub("", text))
    scripts = re.findall(r"\bexamples/[\w/]+\.py", text)
    named = [page.parent / link for link in links] + [ROOT / script for script in scripts]
    assert [path for path in named if not path.exists()] == []
