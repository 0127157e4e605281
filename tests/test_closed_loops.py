"""The two examples that control a nonlinear plant from its record alone.

The linear models that they compare with rightly warn that they miss much of the plant.
"""

import runpy
from pathlib import Path

import pytest
import systems


def run_example(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))
    assert names["errors"]["LPV"] < names["errors"]["linear"] < 0.7 * names["reference"].std()
    assert (folder / f"{name}.png").exists()
    return names


@pytest.mark.filterwarnings(systems.NONLINEAR_WARNING)
def test_predictive_control(tmp_path, monkeypatch):
    errors = run_example("predictive_control", tmp_path, monkeypatch)["errors"]
    assert errors["LPV"] < 0.75 * errors["linear"]


@pytest.mark.filterwarnings(systems.NONLINEAR_WARNING)
def test_gain_scheduling(tmp_path, monkeypatch):
    errors = run_example("gain_scheduling", tmp_path, monkeypatch)["late_errors"]
    assert errors["LPV"] < 0.75 * errors["linear"]
