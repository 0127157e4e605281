"""The examples, the docstrings, and the code in the README and the docs all run."""

import ast
import doctest
import inspect
import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import systems

import lpvc
from lpvc.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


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


def public_objects():
    for name in lpvc.__all__:
        yield name, (public := getattr(lpvc, name))
        for member in vars(public) if isinstance(public, type) else ():
            value = getattr(public, member, None)
            if (member == "__call__" or member[0] != "_") and inspect.isroutine(value) and callable(value):
                yield f"{name}.{member}", value


PUBLIC = dict(public_objects())
each_public_object = pytest.mark.parametrize("name", PUBLIC)


def section(name, title):
    """{name: what follows its colon}, from a section of a docstring in the NumPy format."""
    found = re.search(rf"^{title}\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(PUBLIC[name]), re.M | re.S)
    entries = (line.partition(" : ") for line in found[1].splitlines() if line[0] != " ") if found else ()
    return {each: kind for names, _, kind in entries for each in names.split(", ")}


@each_public_object
def test_every_argument_is_documented_with_its_default(name):
    public = PUBLIC[name]
    if isinstance(public, type) and (issubclass(public, BaseException) or public in (lpvc.Stepper, lpvc.Tracker)):
        return
    parameters = {k: v for k, v in inspect.signature(public).parameters.items() if k != "self" and k[0] != "_"}
    if isinstance(public, type) and not section(name, "Parameters"):
        inherited = section("Fit", "Attributes") if public is lpvc.GreyBoxFit else {}
        assert set(parameters) <= {*section(name, "Attributes"), *inherited}
        return
    assert list(documented := section(name, "Parameters")) == list(parameters)
    for each, parameter in parameters.items():
        said = re.search(r", (optional|default (.*))$", documented[each])
        assert (ast.literal_eval(said[2] or "None") if said else parameter.empty) == parameter.default
    assert bool(section(name, "Returns")) == (public.__annotations__.get("return", "None") != "None")


@each_public_object
def test_every_docstring_has_an_example_that_runs(name):
    names = {"lpvc": lpvc, "np": np}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(r"^```(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@each_page
@pytest.mark.filterwarnings("ignore:2 bad samples were left out")  # The battery's study is there to show that.
def test_a_pages_code_runs_and_its_links_hold(page):
    """Python blocks and lpvc commands run in order, beside the two files that the tutorial writes."""
    exec(blocks(ROOT / "docs" / "tutorial.md")[0][1], {})
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            assert not line.startswith("lpvc ") or main(shlex.split(line, comments=True)[1:]) == 0
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


def test_the_site_lists_every_public_name():
    assert sorted(re.findall(r"^   (\w+)$", (ROOT / "docs" / "api.md").read_text(), re.M)) == sorted(lpvc.__all__)


# Words for which control engineers have others. The paper's own are kept to what is about its method.
JARGON = re.compile(
    r"\b(contender|(?<!-)entrant|member|race|heats|price|defence|pure noise|leaves? (\w+ )*open|swing"
    r"|(?<!standard )deviation|letter|jury|piece|shell|leap|burst|bend|dear)s?\b",
    re.I,
)
ABOUT_THE_PAPER = re.compile(r"paper\.md|realization|covariance/|_words\.py")


@each_page
def test_a_page_uses_the_standard_terms(page):
    prose = " ".join(re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S).split())
    assert ABOUT_THE_PAPER.search(page.name) or [found[0] for found in JARGON.finditer(prose)] == []


def test_messages_and_public_docstrings_use_them_too():
    prose = (inspect.getdoc(public).partition(">>>")[0] for public in PUBLIC.values())
    texts = [text for text in prose if not re.search("paper|Hankel", text)]
    for path in (path for path in (ROOT / "src").rglob("*.py") if not ABOUT_THE_PAPER.search(path.as_posix())):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        strings = (node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings)
        # Parts of one message are joined, as a term may span two. Generated code has lines or brackets.
        texts.append(" ".join(s for s in strings if isinstance(s, str) and " " in s and not re.search(r"\n.|\]\[", s)))
    assert [found[0] for text in texts for found in JARGON.finditer(" ".join(text.split()))] == []
