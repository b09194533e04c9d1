"""Every example runs as a script, and every lesson opens as a notebook."""

import re
import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
SCRIPTS = sorted(set(EXAMPLES.rglob("[!_]*.py")) - set((EXAMPLES / "benchmarks").rglob("*.py")))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.relative_to(EXAMPLES).as_posix())
def test_script_runs_and_prints(script, as_a_user, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script)])
    monkeypatch.syspath_prepend(script.parent)
    with as_a_user():
        runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("lesson", sorted(EXAMPLES.glob("lessons/*.py")), ids=lambda p: p.stem)
def test_lesson_opens_as_a_notebook(lesson):
    cells = pytest.importorskip("jupytext").read(lesson).cells
    assert cells[0].cell_type == "markdown"
    assert cells[0].source.startswith("# ")
    assert "## Exercises" in cells[-1].source
    code = [cell.source for cell in cells if cell.cell_type == "code"]
    assert len(code) > 3
    for source in code:
        compile(source, str(lesson), "exec")  # no cell ends within a statement


@pytest.mark.parametrize("lesson", sorted(EXAMPLES.glob("lessons/*.py")), ids=lambda p: p.stem)
def test_every_exercise_has_a_solution(lesson):
    exercises = lesson.read_text("utf-8").partition("## Exercises")[2]
    solutions = lesson.parent / "solutions" / f"{lesson.stem[0]}_solutions.py"
    solved = re.findall(r"^# ## (\d)\. ", solutions.read_text("utf-8"), re.MULTILINE)
    assert solved == re.findall(r"^# (\d)\. ", exercises, re.MULTILINE) != []
