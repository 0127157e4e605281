"""The backward pass and the sketched J'J, against the kernel that carries every sensitivity forward."""

import numpy as np
import pytest
import systems

import lpvc
from lpvc.estimation.passes import _modal, _sketch
from lpvc.estimation.passes._normal_equations import normal_equations
from lpvc.estimation.passes._source import Source
from lpvc.signals._records import Records, bounds_of


def _both(predict, scheduled_output, gaps, share, lengths=(5000, 7, 2600), scheduling=2):
    rng = np.random.default_rng([predict, scheduled_output, gaps])
    system = systems.any_model(3, 2, 2, scheduling, rng, scheduled_output)._system
    y, u, p = (rng.uniform(-1, 1, (sum(lengths), k)) for k in (2, 2, scheduling))
    y[rng.uniform(size=y.shape) < 0.3 * gaps] = np.nan
    source, x0 = Source(Records(y, u, p, bounds_of(lengths))), rng.standard_normal((len(lengths), 3))
    arguments = system, predict, 1 + scheduling * scheduled_output, np.array([[1, 0], [0.4, 2]]), 512
    plan = _sketch.Plan(share, 12, 24, 1)
    return normal_equations(source, x0, *arguments), _sketch.sketched_equations(source, x0, plan, *arguments)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("scheduled_output", [False, True])
@pytest.mark.parametrize("predict", [False, True])
def test_the_gradient_is_exact(predict, scheduled_output, gaps):
    exact, sketched = _both(predict, scheduled_output, gaps, 0.1)
    np.testing.assert_allclose(sketched.gram[:-1, -1], exact.gram[:-1, -1], rtol=1e-9, atol=1e-7)
    np.testing.assert_allclose(sketched.initial, exact.initial, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_tenth_of_the_samples_gives_the_curvature_within_a_factor_of_two(gaps):
    exact, sketched = _both(True, False, gaps, 0.1, scheduling=0)
    strengths, axes = np.linalg.eigh(exact.gram[:-1, :-1])
    # The other directions only change the state's basis.
    whitening = (axes / np.sqrt(np.abs(strengths)))[:, 12:]
    ratios = np.linalg.eigvalsh(whitening.T @ sketched.gram[:-1, :-1] @ whitening)
    assert ratios.min() > 0.5
    assert ratios.max() < 2


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_it_leads_to_the_same_minimum_with_any_number_of_threads(focus, monkeypatch):
    rng = np.random.default_rng(7)
    truth = systems.random_system(6, 2, 2, 2, rng)
    data = systems.respond(truth, *systems.slow_signals(30_000, 2, 2, rng), rng)
    start = lpvc.Model(0.9 * truth.A, 1.2 * truth.B, truth.C, truth.D)
    plans, plan = [], _sketch.Sketch.plan
    monkeypatch.setattr(_sketch.Sketch, "plan", lambda *given: plans.append(plan(*given)) or plans[-1])
    one, two = (lpvc.refine(start, data, focus=focus, workers=workers) for workers in (1, 2))
    assert any(plans)
    np.testing.assert_array_equal(one.model.A, two.model.A)
    monkeypatch.setattr(_sketch.Sketch, "plan", lambda *given: None)
    exact = lpvc.refine(start, data, focus=focus)
    np.testing.assert_allclose(getattr(one, f"{focus}_bfr"), getattr(exact, f"{focus}_bfr"), atol=0.01)


@pytest.mark.parametrize("share", [None, 0.3])
@pytest.mark.parametrize("predict", [False, True])
def test_the_modes_give_the_kernels_equations(predict, share):
    rng, lengths = np.random.default_rng(3), (2500, 9, 1100)
    system = systems.any_model(7, 2, 3, 0, rng)._system
    system = system._replace(A=system.A * 0.995 / np.abs(np.linalg.eigvals(system.A[0])).max(), K=0.01 * system.K)
    y, u, p = (rng.standard_normal((sum(lengths), k)) for k in (3, 2, 0))
    source, x0 = Source(Records(y, u, p, bounds_of(lengths))), rng.standard_normal((3, 7))
    arguments = system, predict, 1, np.tril(rng.uniform(0.5, 1, (3, 3))), 512
    arguments += (share and rng.uniform(size=7 * (10 + 3 * predict) + 3 * 10) < share,)
    exact = normal_equations(source, x0, *arguments)
    modal = _modal.modal_equations(source, x0, _modal.modes_of(source, system, predict), *arguments)
    for ours, theirs in ((modal.gram[:-1], exact.gram[:-1]), (modal.initial, exact.initial)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-11 * np.abs(theirs).max())


@pytest.mark.parametrize("A", [[[0.5, 1], [0, 0.5 + 1e-6]], [[1 - 1e-6, 0], [0, 0.5]]])
def test_a_double_pole_or_an_integrator_goes_to_the_kernel(A):
    source = Source(Records(*np.zeros((2, 1000, 1)), np.zeros((1000, 0)), bounds_of([1000])))
    assert _modal.modes_of(source, lpvc.Model(A, [[1], [1]], [[1, 1]], [[0]])._system, False) is None


def test_so_does_a_plant_whose_pole_mirrors_that_of_its_predictor():
    source = Source(Records(*np.zeros((2, 1000, 1)), np.zeros((1000, 0)), bounds_of([1000])))
    mirrored, other = (lpvc.Model([[2]], [[1]], [[1]], [[0]], K=[[gain]])._system for gain in (1.5, 1.6))
    assert _modal.modes_of(source, mirrored, True) is None and _modal.modes_of(source, other, True)
