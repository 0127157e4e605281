"""The two examples that control a nonlinear plant from its record alone.

The linear models that they compare with rightly warn that they miss much of the plant.
"""

import runpy
from pathlib import Path

import pytest
import systems


@pytest.mark.parametrize(("name", "key"), [("predictive_control", "errors"), ("gain_scheduling", "late_errors")])
@pytest.mark.filterwarnings(systems.NONLINEAR_WARNING)
def test_the_lpv_model_gives_the_better_controller(name, key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))
    assert names["errors"]["LPV"] < names["errors"]["linear"] and (tmp_path / f"{name}.png").exists()
    assert names[key]["LPV"] / 0.75 < names[key]["linear"] < 0.7 * names["reference"].std()
