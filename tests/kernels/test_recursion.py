import pickle
import platform

import numpy as np
import pytest
import reference
import systems
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lpvc

# Gentle, as a chaotic model would magnify rounding errors.
SINE = lpvc.OutputFunction(lambda y: np.sin(y / 4) / 2, fitted_range=(-200, 200))


def experiment(nx, nu, ny, scheduling, scheduled_output=False, functions=(), n=60):
    rng = np.random.default_rng(nx)
    model = systems.any_model(nx, nu, ny, scheduling, rng, scheduled_output, functions)
    return model, *systems.white_signals(n, nu, scheduling, rng), rng.standard_normal((n, ny)), rng.standard_normal(nx)


def check_against_numpy(model, u, p, e, x0):
    for noise in (None, e):
        expected = reference.run(model, u, p, e=noise, x0=x0)
        for ours, theirs in zip(model.simulate(u, p, e=noise, x0=x0, return_state=True), expected, strict=True):
            assert_allclose(ours, theirs, atol=1e-10)
    measured = e.copy()
    measured[[5, 6, -1], 0] = measured[20] = np.nan
    for y in (e, measured):
        assert_allclose(model.predict(lpvc.Data(y, u, p), x0=x0), reference.run(model, u, p, y=y, x0=x0)[0], atol=1e-10)


@pytest.mark.parametrize("nx", [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 17, 30, 41])
@pytest.mark.parametrize("nu, ny, scheduling", [(1, 1, 1), (1, 1, 2), (0, 1, 0), (2, 2, 1), (3, 3, 4)])
def test_runs_match_numpy(nx, nu, ny, scheduling):
    check_against_numpy(*experiment(nx, nu, ny, scheduling))


@given(st.integers(1, 14), st.integers(0, 3), st.integers(1, 9), st.integers(0, 3), st.booleans(), st.integers(0, 2))
def test_any_structure_matches_numpy(nx, nu, ny, scheduling, scheduled_output, functions):
    check_against_numpy(*experiment(nx, nu, ny, scheduling, scheduled_output, [SINE] * functions, n=25))


@pytest.mark.parametrize("sizes", [(3, 1, 1, 1), (12, 2, 2, 2, True), (4, 1, 1, 1, False, [SINE])])
def test_pieces_and_steps_give_the_bits_of_one_run(sizes):
    model, u, p, e, x0 = experiment(*sizes, n=700)
    whole = model.simulate(u, p, e=e, x0=x0)
    first, x = model.simulate(u[:23], p[:23], e=e[:23], x0=x0, return_state=True)
    assert_array_equal(np.vstack([first, model.simulate(u[23:], p[23:], e=e[23:], x0=x)]), whole)
    stepper = model.stepper(x0)
    assert_array_equal([stepper.step(*sample) for sample in zip(u, p, e, strict=True)], whole)
    stepper.reset()
    predictions = [stepper.predict(*sample) for sample in zip(u, p, whole, strict=True)]
    assert_array_equal(predictions, model.predict(lpvc.Data(whole, u, p)))


def test_the_predictor_recovers_the_noise():
    model, u, p, e, _ = experiment(4, 2, 2, 2, True)
    y = model.simulate(u, p, e=e)
    assert_allclose(y - model.predict(lpvc.Data(y, u, p)), e, atol=1e-12)


def test_a_stepper_takes_any_kind_of_sample_and_survives_a_bad_one():
    stepper = systems.PAPER.stepper()
    outputs = [stepper.step(1, 0.5), stepper.step([2.0], np.float32([0.25]))]
    for u, p in [(np.nan, 1.0), ([1.0, 2.0], 1.0), (1.0, None), ("a", 1.0)]:
        with pytest.raises(lpvc.DataError):
            stepper.step(u, p)
    outputs.append(pickle.loads(pickle.dumps(stepper)).step((3.0,), [1.0, -1.0]))
    assert_array_equal(outputs, systems.PAPER.simulate([1, 2, 3], [0.5, 0.25, -1]))


def test_divergence_is_reported():
    model = lpvc.Model([[10.0]], [[1.0]], [[1.0]], [[0.0]])
    with pytest.warns(lpvc.StabilityWarning, match="overflowed at sample 310"):
        model.simulate(np.ones(400))
    with pytest.warns(lpvc.StabilityWarning, match="diverged"):
        model.stepper([1e308]).step(1.0)


@pytest.mark.parametrize("sample", [0, 17, 59])
def test_a_missing_input_is_refused_with_its_place(sample):
    model, u, p, _, _ = experiment(3, 1, 1, 1)
    p[sample] = np.nan
    with pytest.raises(lpvc.DataError, match=f"p is NaN.*sample {sample}"):
        model.simulate(u, p)


def test_the_callers_floating_point_mode_is_left_alone():
    systems.PAPER.simulate(np.zeros(2000), np.zeros(2000), x0=[1, 1, 1])
    assert np.float64(1e-300) * 1e-10 > 0


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="only x86 is slow on subnormal numbers")
def test_the_moments_flush_subnormal_numbers_and_restore_the_mode():
    tiny = np.full(50, 1e-157)
    assert not np.any(lpvc.word_moments(tiny, tiny, None, [()]))
    assert (tiny * tiny).all()
