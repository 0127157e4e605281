"""stable=True gives a model whose proof holds in plain NumPy, and says what that cost."""

import itertools
import pickle

import dask
import kinds
import mapped
import numpy as np
import pytest
import systems
from first_order import one_hot_record
from numpy.testing import assert_allclose, assert_array_equal

import lpvc
from lpvc.estimation.constraints._frozen_poles import operating_points
from lpvc.estimation.passes._source import Source
from lpvc.model._state_space import System
from lpvc.scheduling._scheduling import AffineScheduling
from lpvc.signals._records import Records

pytestmark = pytest.mark.filterwarnings("ignore:the proof of stability cost")
# Each frozen model is stable, but p = -1, 1, -1, ... makes the state grow.
SWITCHED = lpvc.Model(
    [[[0.3, 0.6], [0.6, 0.3]], [[0, 0.6], [-0.6, 0]]], [[1], [0.5]], [[1, -0.7]], [[0]], [[0.2], [0]], [[0.01]]
)


def slow_record(model, n=1000):
    """p is off centre and in other units."""
    rng, p = np.random.default_rng(0), np.sin(np.arange(n) / 25)
    data = systems.respond(model, rng.standard_normal((n, model.B.shape[2])), p, rng)
    return lpvc.Data(data.y, data.u, 50 + 20 * p)


def in_those_units(model):
    stacks = {name: np.tensordot([[1, -2.5], [0, 0.05]], getattr(model, name), 1) for name in ("A", "B", "C", "D", "K")}
    return lpvc.Model(**stacks)


def assert_proof(fit, corners=None):
    proof = fit.certificate
    assert proof.holds and fit.stable and proof.rate < 1
    root = np.linalg.cholesky(proof.P).T
    for corner in itertools.product(*proof.box) if corners is None else corners:
        A = np.tensordot([1, *corner], fit.model.A, 1)
        assert np.linalg.norm(np.linalg.solve(root.T, (root @ A).T), 2) <= proof.rate


def test_a_fit_that_has_a_proof_stays_as_it_is():
    data = slow_record(truth := systems.any_model(2, 1, 1, 1, np.random.default_rng(1)))
    fit, free = (lpvc.refine(in_those_units(truth), data, stable=stable) for stable in (True, False))
    assert_proof(fit)
    assert_array_equal(fit.model.A, free.model.A)
    assert_array_equal(fit.certificate.box, [[data.p.min(), data.p.max()]])
    assert fit.unconstrained is None and free.certificate is None and "cost nothing" in " ".join(str(fit).split())


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_one_that_switching_would_blow_up_is_refitted(focus):
    data = slow_record(SWITCHED)
    fit = lpvc.refine(in_those_units(SWITCHED), data, focus=focus, stable=True)
    assert_proof(pickle.loads(pickle.dumps(fit)))
    assert fit.unconstrained.model.certify([(30, 70)]).unstable
    # The true system, shrunk just enough to have a proof, is a rival that it must beat.
    shrunk = kinds.changed(SWITCHED, A=SWITCHED.A / np.linalg.norm(SWITCHED.A.sum(axis=0), 2))
    rival = lpvc.bfr(data.y, in_those_units(shrunk).simulate(data.u, data.p))
    assert rival < fit.simulation_bfr < fit.unconstrained.simulation_bfr
    assert f"cost {(fit.unconstrained.simulation_bfr - fit.simulation_bfr).item():.2f} points" in " ".join(
        str(fit).split()
    )


def test_identify_with_a_dead_time():
    fit = lpvc.identify(slow_record(kinds.delayed(SWITCHED, 3)), 2, delay=3, stable=True)
    assert_proof(fit)
    assert fit.order == 5 and fit.unconstrained and fit.candidates and fit.simulation_bfr > 75


def test_an_unstable_plant_gets_a_stable_model_and_a_warning():
    u, y, e = np.zeros(600), np.zeros(601), np.random.default_rng(0).standard_normal((2, 600))
    for t in range(600):
        u[t] = e[0, t] - 0.8 * y[t]
        y[t + 1] = 1.3 * y[t] + u[t] + 0.05 * e[1, t]
    with pytest.warns(lpvc.AssumptionWarning, match="proof of stability cost"):
        fit = lpvc.identify(lpvc.Data(y[:-1], u), 1, stable=True)
    assert_proof(fit)
    assert not fit.unconstrained.stable and len(fit.warnings) == 1


def test_modes_are_proved_one_at_a_time():
    """Two of them at once would have a pole at 2.1."""
    fit = lpvc.refine(*one_hot_record(np.random.default_rng(0)), stable=True)
    assert_proof(fit, np.eye(3))
    assert fit.unconstrained is None


def test_a_map_is_proved_for_all_of_its_signals():
    of_u = lpvc.SchedulingMap([[0, 0, 0.8]], [0], [[3]], [0])
    truth, rng = mapped.rebuilt(SWITCHED, scheduling_map=of_u), np.random.default_rng(0)
    data = systems.respond(truth, np.repeat(rng.uniform(-2, 2, 100), 8), None, rng)
    fit = lpvc.refine(truth, data, focus="simulation", stable=True)
    assert_proof(fit, [[-1], [1]])
    assert fit.unconstrained and fit.simulation_bfr > 85


@pytest.mark.filterwarnings(systems.NOT_CONVERGED_WARNING)
def test_on_dask():
    data = slow_record(SWITCHED, 300)
    with dask.config.set(scheduler="synchronous"):
        fit = lpvc.refine(
            in_those_units(SWITCHED), [dask.delayed(data[:100]), dask.delayed(data[100:])], stable=True, max_iter=3
        )
    assert_proof(fit)
    assert_allclose(fit.certificate.box, [[data.p.min(), data.p.max()]])


def test_too_many_corners_are_refused_before_the_fit():
    y, u, *p = np.random.default_rng(0).standard_normal((11, 500))
    with pytest.raises(lpvc.DataError, match="512 of them"):
        lpvc.identify(lpvc.Data(y, u, np.transpose(p)), stable=True)


@pytest.mark.parametrize("seed", range(3))
def test_each_channel_of_p_goes_through_its_range_with_the_others_as_at_the_nearest_sample(seed):
    p = np.random.default_rng(seed).standard_normal((20_000, 3))
    p[:, 2] = np.sign(p[:, 2])
    records = Records(p, -p, p, np.array([[3, 40], [40, 9000], [12_000, 12_001], [13_000, 19_999]]))
    used, wanted = p[records.times(0)], []
    for k, count in enumerate((81, 81, 2)):
        for level in used[:, k].min() + np.ptp(used[:, k]) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2:
            nearest = used[np.abs(used[:, k] - level).argmin()]
            wanted.append([*-nearest, *np.where(np.arange(3) == k, level, nearest)])
    found = operating_points(Source(records), System.zeros(1, 3, 3, AffineScheduling(3)))
    assert_allclose(np.hstack([found.u, found.p]), wanted, atol=1e-12)
