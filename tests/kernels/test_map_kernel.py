"""The recursion with a scheduling map or with gaps in the output, against NumPy."""

import mapped
import numpy as np
import pytest
import reference
import systems
from numpy.testing import assert_allclose, assert_array_equal

import lpvc


@pytest.mark.parametrize(
    "sizes, options",
    [*(((nx, 1, 1, nx % 2), {}) for nx in range(9)), ((3, 2, 3, 2), {"affine": 1, "hidden": 9, "signals": 3}),
     ((2, 0, 2, 2), {"affine": 2, "unused": [0, 1]}), ((17, 1, 1, 0), {"hidden": 1, "signals": 9})],
)  # fmt: skip
def test_simulation_and_prediction(sizes, options):
    rng, (nx, nu, ny, external) = np.random.default_rng(1), sizes
    model, (u, p) = mapped.any_model(*sizes, rng, **options), systems.white_signals(40, nu, external, rng)
    (e, y), x0, mus = rng.standard_normal((2, 40, ny)), rng.standard_normal(nx), []
    y[rng.random(y.shape) < 0.2] = np.nan
    assert_allclose(model.simulate(u, p, x0=x0), reference.run(model, u, p, x0=x0, mus=mus)[0], atol=1e-12)
    assert_allclose(model.scheduling(u, p, x0=x0), np.array(mus)[:, 1:], atol=1e-12)
    noisy, predicted = model.simulate(u, p, e=e), model.predict(lpvc.Data(y, u, p))
    assert_allclose(noisy, reference.run(model, u, p, e=e)[0], atol=1e-12)
    assert_allclose(predicted, reference.run(model, u, p, y=y)[0], atol=1e-12)
    plant, observer = model.stepper(), model.stepper()
    assert_array_equal([plant.step(*sample) for sample in zip(u, p, e, strict=True)], noisy)
    assert_array_equal([observer.predict(*sample) for sample in zip(u, p, y, strict=True)], predicted)


@pytest.mark.parametrize("outer", [1, 30])
def test_tanh_is_exact_to_a_few_roundings(outer):
    learned = lpvc.SchedulingMap([[1]], [0], [[outer]], [0])
    model = lpvc.Model(np.zeros((0, 0)), None, np.zeros((1, 0)), None, output_offset=[[0], [1]], scheduling_map=learned)
    sizes = np.concatenate([np.linspace(0, 25, 20_001), np.geomspace(1e-300, 1e300, 601)])
    p = np.concatenate([sizes, -sizes])
    signal = model.simulate(None, p).ravel()
    assert_allclose(signal, np.tanh(outer * np.tanh(p)), rtol=2e-15)
    assert np.abs(signal).max() <= 1


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_saturation_hides_no_bad_sample(bad):
    model, p = mapped.any_model(2, 1, 1, 1, np.random.default_rng(0)), np.zeros(9)
    p[4] = bad
    with pytest.raises(lpvc.DataError, match="at sample 4"):
        model.simulate(np.ones(9), p)


@pytest.mark.parametrize(
    "nx, nu, ny, scheduling", [(1, 1, 1, 1), (4, 1, 1, 2), (2, 2, 2, 0), (4, 1, 3, 3), (7, 2, 1, 1)]
)
def test_any_cut_of_a_record_with_gaps_gives_the_same_bits(nx, nu, ny, scheduling):
    rng = np.random.default_rng(2)
    model, (u, p) = systems.any_model(nx, nu, ny, scheduling, rng), systems.white_signals(60, nu, scheduling, rng)
    y = np.where(rng.random((60, ny)) < 0.3, np.nan, rng.standard_normal((60, ny)))
    predicted, observer = model.predict(lpvc.Data(y, u, p)), model.stepper()
    assert_allclose(predicted, reference.run(model, u, p, y=y)[0], atol=1e-12)
    assert_array_equal([observer.predict(*sample) for sample in zip(u, p, y, strict=True)], predicted)


def test_an_output_that_alone_overflows_is_reported():
    with pytest.warns(lpvc.StabilityWarning, match="overflowed at sample 2"):
        lpvc.Model([[0.0]], [[1]], [[1e305]], None).simulate([0, 1e9, 0, 0, 0])
