"""The report is one file that needs nothing else, starts with the verdict, and keeps names as text."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest
import systems
from first_order import LAG, lag_record

import lpvc

NAME = '<script>alert("&")</script> $x'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture
def no_figures(monkeypatch):
    """They take most of the time."""
    monkeypatch.setattr("lpvc.plots._report._figure", lambda *_, **__: "")


@pytest.mark.filterwarnings(systems.FROZEN_POLE_WARNING)
def test_a_scheduled_fit(tmp_path, monkeypatch):
    monkeypatch.setattr("lpvc.plots._frozen._POINTS", 2)
    monkeypatch.setattr("lpvc.plots._bands._POLE_DRAWS", 2)
    data = systems.paper_data(1500, 0)
    fit = lpvc.identify(lpvc.Data(data.y, data.u, data.p, y_names=NAME), 3, degree=1, delay=0)
    fit.report(tmp_path / "fit.html")
    page = Page(tmp_path / "fit.html")
    parts = (
        "Verdict: 1 reason for care",
        "expected on new data",
        "The free run on the training data",
        "95% band",
        "The model ",
        "whiteness",
        "frozen poles",
        "Scheduling",
        "How it was found",
    )
    text = page.text.replace("has frozen poles", "").replace("The model has", "").replace("The model was", "")
    assert (places := [text.index(part) for part in parts]) == sorted(places)
    assert "script" not in page.tags and page.texts.count(NAME) >= 2
    assert all(link.startswith(("#", "data:")) for link in page.links)


def test_a_fit_with_no_records_is_judged_on_those_that_are_passed(tmp_path, no_figures):
    fit, test = lpvc.identify_subspace(lag_record(500, 0), 1), lag_record(300, 0, seed=9)
    fit.report(tmp_path / "fit.html", changed := lpvc.Data(test.y + np.roll(test.u, 3), test.u))
    text = Page(tmp_path / "fit.html").text
    assert f"(BFR) of {lpvc.validate(fit.model, changed).simulation.bfr.item():.1f}%" in text
    assert "reasons for care" in text and "earlier inputs explain it" in text and "has no band" in text


def test_the_flat_end_of_a_step_test_is_not_held_against_the_model(tmp_path, no_figures):
    u = np.repeat([0.0, 5.0], [40, 160])
    data = lpvc.Data(LAG.simulate(u, e=np.random.default_rng(0).normal(0, 0.1, 200)), u)
    lpvc.refine(LAG, data[:150]).report(tmp_path / "a", data[150:])
    text = Page(tmp_path / "a").text
    assert "moves much less" in text and "points of BFR worse" not in text


@pytest.mark.parametrize("passes_data", [False, True])
def test_the_report_agrees_with_the_summary(tmp_path, no_figures, passes_data):
    """Only the first half of the record is large enough for the actuator's curve to show."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 200), 10) * np.repeat([1, 0.1], 1000)
    data = lpvc.Data(LAG.simulate(u + u**3, e=rng.normal(0, 0.02, 2000)), u)
    with pytest.warns(lpvc.AssumptionWarning, match="the free run misses about"):
        fit = lpvc.identify(data, 1)
    new = lpvc.Data(fit.model.simulate(u, e=rng.normal(0, 0.02, 2000)), u)
    fit.report(tmp_path / "a", new if passes_data else None)
    text, (chosen,) = Page(tmp_path / "a").text, [candidate for candidate in fit.candidates if candidate.chosen]
    for shown in (text, " ".join(str(fit).split())):
        assert set(re.findall(r"(\S+) expected on new data", shown)) == {f"{100 * (1 - chosen.held_out_error):.1f}"}
        assert len(re.findall("the free run misses", shown)) == 1 and '="auto"' not in shown


def test_a_failure_leaves_no_file(tmp_path):
    fit = lpvc.refine(LAG, lag_record(200, 0))
    with pytest.raises(lpvc.DataError):
        fit.report(tmp_path / "fit.html", systems.paper_data(100, 0))
    with pytest.raises(lpvc.FileError):
        fit.report(tmp_path / "missing" / "fit.html")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("seed", range(3))
def test_the_summary_and_the_notebook_give_the_plants_own_figures(tmp_path, seed):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, 200), 10)
    y = lpvc.Model([[np.exp(-0.25)]], [[3 - 3 * np.exp(-0.25)]], [[1]], [[0]]).simulate(np.roll(u, 20))
    data = lpvc.Data(y + rng.normal(0, 0.001, y.shape), u, dt=0.5, y_names=NAME)
    fit = lpvc.identify(data[100:])
    text = " ".join(str(fit).split())
    parts = "order 1, linear", "20 samples (a time of 10)", "on new data", "static gain", "time constant", "next"
    figures = [float(text.split(part)[1].split()[0]) for part in parts[3:5]]
    assert figures == pytest.approx([3, 2], abs=5e-4)
    assert (places := [text.index(part) for part in parts]) == sorted(places) and "covariance" not in text
    for shown, wanted in (
        (fit, parts[3]),
        (fit.model, "20 only hold a delay"),
        (lpvc.validate(fit.model, data), "BFR"),
    ):
        (tmp_path / "cell.html").write_text(shown._repr_html_(), encoding="utf-8")
        page = Page(tmp_path / "cell.html")
        assert wanted in page.text and NAME.split()[0] in page.text and "script" not in page.tags
