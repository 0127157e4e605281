"""The examples, the docstrings, and the code in the README and the docs all run."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import systems

import lpvc
from lpvc.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_example(name):
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@pytest.mark.filterwarnings(systems.FROZEN_POLE_WARNING)
def test_the_papers_example(capsys):
    run_example("paper_example.py")
    scores = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert 90 < scores[0] < scores[1] <= scores[2] and scores[2] > 99


def test_the_observer():
    names = run_example("observer.py")
    assert np.std(names["live"].y - names["estimates"]) == pytest.approx(0.3, rel=0.05)


# At a few steps of the current, the logger took the voltage a sample late.
@pytest.mark.filterwarnings("ignore:the free run misses", "ignore:.*spikes? in .overpotential")
def test_the_battery(measured, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["", *(str(measured / "battery" / name) for name in ("train.csv", "test.csv"))])
    assert run_example("battery.py")["result"].simulation.rmse < 0.0275
    assert len(list(tmp_path.glob("battery_*.png"))) == 3


def test_docstrings(monkeypatch):
    modules = [
        importlib.import_module(m.name)
        for m in pkgutil.walk_packages(lpvc.__path__, "lpvc.")
        if "__main__" not in m.name
    ]
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder()
    for name in lpvc.__all__:
        public = getattr(lpvc, name)
        home = next(module for module in modules if vars(module).get(name) is public)
        for test in finder.find(public, name, module=False, globs=vars(lpvc) | vars(home) | {"np": np}):
            runner.run(test)
    assert runner.tries > 40 and not runner.failures


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings(systems.FROZEN_POLE_WARNING)
def test_a_pages_code_runs_and_its_links_hold(page):
    """Python blocks and lpvc commands run in order, beside a file that stands for the reader's own."""
    text, names, data = page.read_text(encoding="utf-8"), {}, systems.paper_data(12_000, 0)
    for name, part in (("run1.csv", data[:8000]), ("run2.csv", data[8000:])):
        table = np.column_stack([0.1 * np.arange(len(part)), part.y, part.u, part.p])
        np.savetxt(name, table, delimiter=",", header="time,speed,torque,load", comments="")
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            assert not line.startswith("lpvc ") or main(shlex.split(line, comments=True)[1:]) == 0
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in lpvc.__all__ if not re.search(rf"`{name}\b", text)] == []
