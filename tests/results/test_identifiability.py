"""An experiment that cannot settle the model gets a warning that names what is missing, and one that can gets none."""

import numpy as np
import pytest

import lpvc
from lpvc.estimation._restated import Restated
from lpvc.estimation._solve import started
from lpvc.estimation._spec import Spec
from lpvc.results._identifiability import indeterminacy
from lpvc.signals._data import as_records

LAG = lpvc.Model([[0.96]], [[0.1]], [[1]], [[0]])
PLANT = lpvc.Model(
    [[[0.5, 0.4], [-0.3, 0.7]], [[0.2, 0.1], [0, -0.15]]], [[[0.3], [1]], [[0], [0.4]]], [[1, -0.4]], [[0]]
)


def record(model, u, p=None, noise=0.04, **names):
    y = model.simulate(u, p)
    return lpvc.Data(y + noise * np.random.default_rng(len(u)).standard_normal(y.shape), u, p, **names)


def switching(n, seed):
    return np.repeat(np.random.default_rng(seed).choice([-1.0, 1.0], n // 2), 2)


def step(before):
    return record(LAG, np.repeat([0.0, 8.0], [before, 250]), noise=0.15, u_names="heat")


@pytest.mark.filterwarnings("ignore:the 'excitation'")
@pytest.mark.parametrize("before", [1, 2])
def test_a_step_with_no_rest_before_it(before):
    with pytest.warns(
        lpvc.AssumptionWarning, match="determine the model: for steps in 'heat' from 0 to 8.*at_rest=True"
    ):
        lpvc.identify(step(before), 1)
    assert not lpvc.identify(step(before), 1, at_rest=True).warnings


def test_a_step_after_five_samples_settles_the_model():
    assert not lpvc.identify(step(5), 1).warnings


def test_local_experiments_need_a_third_level():
    def at(*levels):
        records = [(record(PLANT, switching(400, k), np.full(400, level)), level) for k, level in enumerate(levels)]
        return [lpvc.Data(r.y, r.u, np.full(400, 30 + 10 * level), p_names="load") for r, level in records]

    with pytest.warns(lpvc.AssumptionWarning, match="determine the model: for 'load' between 20 and 40"):
        lpvc.identify(at(-1, 1), 2, focus="prediction")
    assert not lpvc.identify(at(-1, 0.2, 1), 2, focus="prediction").warnings


def test_a_model_that_diverges_between_the_recorded_levels_is_not_determined():
    """A is triangular at p = -1 and at p = 1, and has a pole near 2 in between."""
    wild = lpvc.Model([[[0.5, 1.5], [1.5, 0.4]], [[0, 1.5], [-1.5, 0]]], [[1], [1]], [[1, 1]], [[0]])
    records = [record(wild, switching(400, k), np.full(400, level)) for k, level in enumerate((-1.0, 1.0))]
    spec = Spec.of(wild._system, False, delays=(0,))
    problem, start, *_ = Restated.of(wild, spec, as_records(records), False)
    point = started(problem, start)
    with np.errstate(all="ignore"):
        found = indeterminacy(problem, point)
    assert found.doubt == np.inf and found.scheduling


def test_scheduling_that_is_the_input_needs_more_than_two_levels():
    with pytest.warns(lpvc.AssumptionWarning, match="determine the model: for 'p1' between -1 and 1"):
        lpvc.identify(record(PLANT, switching(1000, 0), switching(1000, 0)), 2)
    u = np.random.default_rng(0).uniform(-1, 1, 1000)
    assert not lpvc.identify(record(PLANT, u, u), 2).warnings


def test_the_input_that_is_one_sine_is_named():
    rng, plant = np.random.default_rng(0), lpvc.Model(PLANT.A[0], [[1, 0], [1, 1]], [[1, 0]], [[0, 0]])
    u = np.column_stack([rng.standard_normal(1500), np.sin(0.4 * np.arange(1500))])
    data = record(plant, u, noise=0.2)[100:]
    measured = data.u + [0, 1e-3] * rng.standard_normal(data.u.shape)
    with pytest.warns(
        lpvc.AssumptionWarning, match="determine the model: for steps in 'fan' from -1[.0-9]* to 1[.0-9]*, its"
    ):
        lpvc.identify(lpvc.Data(data.y, measured, u_names=["valve", "fan"]), 2)


def test_a_record_that_is_only_short_and_noisy_is_called_that():
    rng = np.random.default_rng(2)
    with pytest.warns(lpvc.AssumptionWarning, match="too short"):
        fit = lpvc.identify(record(PLANT, rng.standard_normal(120), rng.uniform(-1, 1, 120), noise=0.5), 2)
    assert len(fit.warnings) == 1
