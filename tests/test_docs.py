"""The manual's snippets run, its API page is complete, and it builds as a site."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import cvxcard
from cvxcard.running.options import OWN_OPTIONS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_snippets_run(page, as_a_user):
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    with as_a_user():
        for block in BLOCK.finditer(text):
            padding = "\n" * text.count("\n", 0, block.start(1))  # a traceback then shows the line
            exec(compile(padding + block[1], str(page), "exec"), namespace)


def test_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", page))))
    public = {*cvxcard.__all__, *OWN_OPTIONS}
    for name in cvxcard.__all__:
        public |= set(getattr(getattr(cvxcard, name), "__all__", ()))
    assert public - words == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_files_that_a_page_names_exist(page):
    text = page.read_text("utf-8")
    links = re.findall(r"\]\((?!\w+:)([^)#\s]+)", BLOCK.sub("", text))
    scripts = re.findall(r"\bexamples/[\w/]+\.py", text)
    named = [page.parent / link for link in links] + [ROOT / script for script in scripts]
    assert [path for path in named if not path.exists()] == []


def test_site_builds_without_warnings(tmp_path):
    pytest.importorskip("mkdocs")
    pytest.importorskip("pymdownx")
    command = ["mkdocs", "build", "--strict", "-f", ROOT / ".mkdocs.yml", "-d", tmp_path]
    built = subprocess.run([sys.executable, "-m", *command], capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert 'class="arithmatex"' in (tmp_path / "lessons" / "index.html").read_text("utf-8")
