"""A kind of scheduling that the package does not know is run, fitted and given a band, as its own kinds are."""

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lpvc
from lpvc.model._state_space import System
from lpvc.scheduling._scheduling import Scheduling


class Angle(Scheduling):
    """The sine and the cosine of p."""

    channels, count = 1, 2

    def evaluate(self, p, u=None, x=None, y=None):
        return np.concatenate([np.sin(p), np.cos(p)], axis=-1)


A = np.array([[[0.6, 0.3], [-0.3, 0.5]], [[0.15, 0], [0, -0.1]], [[0, 0.1], [0.1, 0]]])
B = np.array([[[1], [0.5]], [[0.3], [0]], [[0], [-0.4]]])
C, D, NOISE = np.array([[1, -0.4]]), np.array([[0.2]]), 0.05


def rotor(A, B):
    return lpvc.Model._of(System.of(A, B, C, D)._replace(scheduling=Angle()))


def at(stack, angle):
    return stack[0] + np.sin(angle) * stack[1] + np.cos(angle) * stack[2]


def response(u, p):
    x, y = np.zeros(2), np.empty((len(u), 1))
    for t, angle in enumerate(p):
        y[t], x = C @ x + D[:, 0] * u[t], at(A, angle) @ x + at(B, angle)[:, 0] * u[t]
    return y


def signals(n, seed):
    """The angle makes many turns, so no polynomial of it would do."""
    rng = np.random.default_rng(seed)
    return rng.standard_normal(n), np.cumsum(rng.uniform(0, 0.6, n))


def record(seed, n=2000):
    u, p = signals(n, seed)
    noise = NOISE * np.random.default_rng([seed, 1]).standard_normal((n, 1))
    return lpvc.Data(response(u, p) + noise, u, p, p_names="angle")


def refined(data, **options):
    """From a start with the wrong gains, in which the angle has no effect."""
    constant = np.array([1, 0, 0])[:, None, None]
    return lpvc.refine(rotor(0.8 * constant * A, 1.3 * constant * B), data, **options)


@pytest.fixture(scope="module", params=["prediction", "simulation"])
def fit(request):
    return refined(record(0), focus=request.param)


def test_a_run_and_its_steps_match_plain_numpy():
    model, (u, p) = rotor(A, B), signals(200, 1)
    assert_allclose(model.simulate(u, p), response(u, p), atol=1e-12)
    assert_allclose(model.scheduling(u, p), np.column_stack([np.sin(p), np.cos(p)]), atol=1e-12)
    stepper = model.stepper()
    assert_allclose([stepper.step(*sample) for sample in zip(u, p, strict=True)], response(u, p), atol=1e-12)


def test_the_stepper_does_not_take_a_p_of_the_right_size_for_the_functions():
    with pytest.raises(lpvc.DataError, match="p "):
        rotor(A, B).stepper().step(1.0, np.array([0.6, 0.8]))


def test_the_frozen_matrices_are_those_at_the_angle():
    frozen = rotor(A, B).frozen([2.0])
    assert_allclose(frozen.A, at(A, 2.0), atol=1e-12)
    assert_allclose(frozen.B, at(B, 2.0), atol=1e-12)


def test_the_fit_finds_the_plant(fit):
    u, p = signals(500, 2)
    assert fit.converged and fit.stable and not fit.warnings and fit.model.p_names == ("angle",)
    # Some 25 parameters take up about a tenth of the noise of 2,000 samples.
    assert np.std((fit.model.simulate(u, p) - response(u, p))[30:]) < 0.2 * NOISE
    assert fit.model.Q[0].item() == pytest.approx(NOISE**2, rel=0.1)
    for angle in (0.0, 2.0, 4.0, -1000.0):
        poles = np.sort_complex(fit.model.frozen([angle]).poles)
        assert_allclose(poles, np.sort_complex(np.linalg.eigvals(at(A, angle))), atol=0.01)


def test_the_fitted_model_predicts_in_steps_as_in_one_run(fit):
    data, observer = record(3, 300), fit.model.stepper()
    steps = [observer.predict(*sample) for sample in zip(data.u, data.p, data.y, strict=True)]
    assert_allclose(steps, fit.model.predict(data, x0=np.zeros(2)), atol=1e-12)
    assert lpvc.validate(fit.model, data).simulation.rmse == pytest.approx(NOISE, rel=0.15)


def test_the_summary_says_how_it_is_scheduled(fit):
    assert "order 2, scheduled by 2 functions of angle" in str(fit)


def test_the_band_is_that_of_an_affine_fit_to_the_functions_values(fit):
    data, (u, p) = record(0), signals(200, 4)
    written_out = lpvc.Data(data.y, data.u, Angle().evaluate(data.p))
    affine = lpvc.refine(lpvc.Model(A, B, C, D), written_out, focus=fit.focus)
    ours, theirs = np.array(fit.band(u, p)), np.array(affine.band(u, Angle().evaluate(p[:, None])))
    assert_allclose(np.diff(ours, axis=0)[0, 30:], np.diff(theirs, axis=0)[0, 30:], rtol=0.02)


def test_the_band_covers_the_plant_as_often_as_it_says():
    (u, p), covered = signals(200, 4), []
    for seed in range(10, 30):
        lower, upper = refined(record(seed, 1000)).band(u, p)
        covered.append(((lower < response(u, p)) & (response(u, p) < upper))[30:])
    assert np.mean(covered) == pytest.approx(0.95, abs=0.04)


def test_saving_it_is_refused_and_leaves_no_file(fit, tmp_path):
    message = "a model with these scheduling functions cannot be saved or exported"
    for call in (
        lambda: fit.model.save(tmp_path / "rotor.json"),
        lambda: fit.save(tmp_path / "fit.json"),
        lambda: fit.model.export(tmp_path / "rotor.mat", "mat"),
        lambda: lpvc.ContinuousModel(fit.model).export(tmp_path / "rotor.c", "c"),
        fit.model.to_casadi,
    ):
        with pytest.raises(lpvc.DataError, match=message):
            call()
    assert not list(tmp_path.iterdir())


def test_records_on_dask_are_refused():
    with pytest.raises(lpvc.DataError, match="only to samples in this process"):
        refined([dask.delayed(record(0, 100))])
