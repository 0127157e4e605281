"""A fit's predictor is stable wherever p stays, unless the plant's own is not."""

import dask
import numpy as np
import pytest

import lpvc

SPEEDS = np.linspace(2, 6, 41)


def dryer(seed, samples=5000):
    """Slow, and with white noise on y alone, so that the record hardly determines K."""
    rng = np.random.default_rng(seed)
    u, speed, y = np.repeat(rng.uniform(-1, 1, samples // 50), 50), 4 + 2 * np.sin(np.arange(samples) / 170), [0.0]
    for heat, v in zip(u[:-1], speed[:-1], strict=True):
        y.append(y[-1] + v / 900 * (3 * heat - y[-1]))
    return lpvc.Data(y + rng.normal(0, 0.03, samples), u, speed)


def radii(model, p):
    """Of the plant and of the predictor, for each p."""
    A, K, C = (stack[0] + np.multiply.outer(p, stack[1]) for stack in (model.A, model.K, model.C))
    return (np.abs(np.linalg.eigvals(matrix)).max(axis=1) for matrix in (A, A - K @ C))


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
@pytest.mark.parametrize("seed", range(6))
def test_an_observer_follows_an_offset_at_any_constant_p(seed, focus):
    data = dryer(seed)
    model = lpvc.identify(data, focus=focus, degree=1).model
    plant, predictor = radii(model, SPEEDS)
    assert plant.max() < 1 and (1 - predictor > (1 - plant) / 5).all()
    assert np.std(data.y - model.predict(data, x0=model.initial_state(data))) == pytest.approx(0.03, rel=0.04)
    for speed in (2.0, 6.0):
        steady = lpvc.Data(np.full(8000, model.trim(0, speed)[1].item() + 1), np.zeros(8000), np.full(8000, speed))
        assert abs(steady.y - model.predict(steady))[-1] < 5


@pytest.mark.parametrize("seed", range(6))
def test_a_record_that_starts_at_rest_still_does(seed):
    data = dryer(seed)
    rested = lpvc.Data(data.y, data.u * (np.arange(len(data)) > 0)[:, None], data.p)
    fit = lpvc.identify(rested, 1, focus="prediction", degree=1, delay=0, at_rest=True)
    run = fit.model.simulate(rested.u, rested.p, x0=fit.model.trim(0, rested.p[0])[0])
    assert max(map(max, radii(fit.model, SPEEDS))) < 1
    assert fit.simulation_bfr == pytest.approx(lpvc.bfr(rested.y, run), abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_refine_does_the_same_on_dask(seed):
    start = lpvc.Model([[[1]], [[-1 / 900]]], [[[0]], [[3 / 900]]], [[1]], [[0]])
    plant, predictor = radii(
        lpvc.refine(start, [dask.delayed(dryer)(seed + 10 * k, 1500) for k in range(3)]).model, SPEEDS
    )
    assert plant.max() < 1 and (1 - predictor > (1 - plant) / 5).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_predictor_that_is_truly_unstable_when_frozen_is_kept(seed):
    """With a white p it is stable in the mean, and no other comes near it."""
    rng = np.random.default_rng(seed)
    truth = lpvc.Model([[[0.6]], [[0.0]]], [[1]], [[1]], [[0]], [[[0.2]], [[-0.9]]], [[1]])
    u, p, e = rng.standard_normal(6000), rng.choice([-1.0, 0, 0, 0, 1], 6000), rng.standard_normal(6000)
    model = lpvc.identify(lpvc.Data(truth.simulate(u, p, e=e), u, p), 1, focus="prediction", degree=1, delay=0).model
    assert list(radii(model, np.ones(1)))[1] == pytest.approx(1.3, abs=0.07)
