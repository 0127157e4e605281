"""Odd but usable input works, and the rest gets a DataError that names the cause."""

from functools import partial

import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose, assert_array_equal
from systems import PAPER

import lpvc

DATA = systems.paper_data(6000, 0)
Y, U, P = (np.round(5000 * signal / np.abs(signal).max()) for signal in (DATA.y, DATA.u, DATA.p))
ESTIMATORS = {
    "identify": partial(lpvc.identify, order=3),
    "covariance": partial(lpvc.identify_covariance, order=3),
    "subspace": partial(lpvc.identify_subspace, order=3),
    "refine": partial(lpvc.refine, PAPER),
    "accumulator": lambda data: lpvc.identify_covariance(lpvc.Covariances().update(data), 3),
}
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "list": np.ndarray.tolist,
    "flat": np.ravel,
    "int16": lambda array: array.astype(np.int16),
    "float32": lambda array: array.astype(np.float32),
    "big-endian": lambda array: array.astype(">f8"),
    "strided": lambda array: np.repeat(array, 2, axis=0)[::2],
    "Fortran": np.asfortranarray,
    "read-only": read_only,
    "unaligned": lambda array: np.frombuffer(b"\0" + array.tobytes(), float, offset=1).reshape(array.shape),
    "masked nowhere": np.ma.array,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_of_array_gives_the_same_bits(form):
    y, u, p = (form(signal) for signal in (Y, U, P))
    model = lpvc.identify_covariance(lpvc.Data(y, u, p), 3).model
    assert_array_equal(model.A, lpvc.identify_covariance(lpvc.Data(Y, U, P), 3).model.A)
    assert_array_equal(model.simulate(u, p), model.simulate(U, P))
    two = np.hstack([Y, U])
    assert_array_equal(
        lpvc.word_moments(form(two) if form is not np.ravel else two, u, p, 3), lpvc.word_moments(two, U, P, 3)
    )
    assert_array_equal(lpvc.bfr(y, form(Y + 9)), lpvc.bfr(Y, Y + 9))


def test_integer_matrices_do_not_truncate():
    assert lpvc.Model([[1]], [[1]], [[1]], [[0]]).simulate([0.5, 0.25, 0], x0=[1]).ravel().tolist() == [1, 1.5, 1.75]


@pytest.mark.parametrize("estimator", [ESTIMATORS[name] for name in ESTIMATORS if name != "refine"])
@pytest.mark.parametrize("scales", [(1e-9, 1e9, 1e9), (1e9, 1e-9, 1e-9)])
@pytest.mark.filterwarnings(systems.FROZEN_POLE_WARNING)
def test_the_units_do_not_matter(estimator, scales):
    y, u, p = (scale * signal for scale, signal in zip(scales, (DATA.y, DATA.u, DATA.p), strict=True))
    plain = estimator(DATA).model.simulate(DATA.u, DATA.p)
    assert_allclose(estimator(lpvc.Data(y, u, p)).model.simulate(u, p) / scales[0], plain, atol=1e-6)


def test_a_record_far_from_rest():
    truth, rng = lpvc.Model([[[0.95]], [[0.02]]], [[1]], [[1]], [[0]]), np.random.default_rng(0)
    u, p, e = rng.uniform(-1, 1, (3, 500))
    data = lpvc.Data(truth.simulate(u, p, e=0.01 * e, x0=[100]), u, p)
    model = lpvc.identify(data, 1, focus="simulation").model
    assert_allclose(model.A, truth.A, atol=1e-3)
    assert_allclose(model.simulate(u, p, x0=model.initial_state(data[:20])), data.y, atol=0.03)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((Y.T, U.T, P.T), r"transposed.*y\.T"),
        ((Y, np.hstack([U, P]).T), r"transposed.*u\.T"),
        ((Y, U[:-1]), "unequal lengths: y has 6000, u has 5999"),
        ((Y + 0j, U), "complex"),
        ((Y, U[None]), "list of Data"),
        ((["a", "b"],), "must hold numbers"),
        (([[1, 2], [3]],), "rectangular"),
        ((None, U), "at least one output"),
    ],
)
def test_malformed_signals(arguments, message):
    with pytest.raises(lpvc.DataError, match=message):
        lpvc.Data(*arguments)


@each_estimator
@pytest.mark.parametrize(
    "y, u, p, message",
    [
        (Y[:20], U[:20], P[:20], "needs at least 88 samples"),
        (0 * Y, U, P, r"'y1' of y is constant \(zero\)"),
        (Y, 0 * U + 2.1, P, r"'u1' of u is constant \(2.1\)"),
        (Y, U, 0 * P + 300, "'p1' of p is constant"),
        (
            Y,
            np.where(np.arange(6000) == 17, np.nan, 1) * U.ravel(),
            P,
            "u is NaN.*sample 17.*split_at_gaps.*--split-gaps",
        ),
        (Y, U, np.where(np.arange(6000) == 5, np.inf, P.ravel()), "p is infinite at sample 5"),
        (Y, np.ma.array(U, mask=np.arange(6000) == 40), P, "u is NaN.*masked.*sample 40"),
        (1e200 * Y, U, P, "overflow"),
    ],
    ids=range(8),
)
def test_unusable_records(estimator, y, u, p, message):
    with pytest.raises(lpvc.DataError, match=message):
        estimator(lpvc.Data(y, u, p))


@pytest.mark.parametrize("signal", "yup")
def test_a_duplicated_channel(signal):
    signals = {"y": Y, "u": U, "p": P}
    signals[signal] = np.hstack([signals[signal], 1 - 2 * signals[signal]])
    with pytest.raises(lpvc.DataError, match=f"'{signal}2' of {signal} duplicates '{signal}1'"):
        lpvc.identify(lpvc.Data(**signals))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: lpvc.identify(DATA, focus="simulaton"), "Did you mean 'simulation'"),
        (lambda: lpvc.identify_covariance(DATA, noise="residuals"), "Did you mean 'residual'"),
        (lambda: lpvc.identify(DATA, scheduled_output="no"), "True or False"),
        (lambda: lpvc.identify(DATA, 2.5), "order must be a whole number"),
        (lambda: lpvc.identify(DATA, 0), "at least 1"),
        (lambda: lpvc.identify(DATA, workers=0), "workers"),
        (lambda: lpvc.identify(Y), r"lpvc.Data\(y, u, p\)"),
        (lambda: lpvc.identify([]), "empty list"),
        (lambda: lpvc.identify([DATA, lpvc.Data(Y, U)]), "p has 0 channels"),
        (lambda: lpvc.identify([lpvc.Data(Y, U, dt=1), lpvc.Data(Y, U, dt=2)]), "sampling intervals"),
        (lambda: lpvc.identify([DATA[k : k + 3] for k in range(99)], 3), "8 samples in a row"),
        (lambda: lpvc.refine(lpvc.refine(PAPER, DATA), DATA), "pass fit.model"),
        (lambda: PAPER.simulate(U), "p has 0 channels, but the model takes 1"),
        (lambda: PAPER.simulate(U, P, x0=[1, 2]), "x0 has shape"),
        (lambda: lpvc.Model(np.eye(2), np.ones((1, 2)), np.ones((1, 2)), None), "B has shape"),
        (lambda: lpvc.Model([[np.nan]], None, [[1]], None), "A has a NaN"),
        (lambda: lpvc.Data(Y, dt=-1), "dt must be a positive"),
        (lambda: lpvc.identify(DATA, 10**9), "limit of 512"),
        (lambda: lpvc.identify(DATA, 200), "parameters.*limit of 10,000"),
        (lambda: lpvc.identify_subspace(DATA, past=10**9), "limit"),
        (lambda: lpvc.word_moments(Y, U, P, 1000), "words is past the limit"),
        (lambda: lpvc.Covariances(length=99).update(DATA), "words is past the limit"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(lpvc.DataError, match=message):
        call()


def test_the_stated_number_of_samples_is_enough():
    with pytest.raises(lpvc.DataError, match="needs at least 24 samples"):
        lpvc.identify(DATA[:23], 1)
    with pytest.warns(lpvc.AssumptionWarning, match="too short for their disturbances"):
        assert lpvc.identify(DATA[:24], 1).order == 1


@pytest.mark.filterwarnings(systems.FROZEN_POLE_WARNING)
def test_gaps_are_cut_out():
    y, u = DATA.y.copy(), DATA.u.copy()
    y[[0, 1000]], u[3000:3010] = np.nan, np.inf
    records = lpvc.Data(y, u, DATA.p, dt=0.1).split_at_gaps()
    assert [(len(record), record.dt) for record in records] == [(999, 0.1), (1999, 0.1), (2990, 0.1)]
    assert_array_equal(records[2].p, DATA.p[3010:])
    assert systems.fresh_bfr(lpvc.identify(records, 3).model, PAPER, DATA.u, DATA.p) > 94


def test_scheduling_that_rests_at_one_for_a_whole_record_is_kept():
    rng = np.random.default_rng(0)
    truth = lpvc.Model([[[0.5]], [[0.1]]], [[1]], [[1]], [[0]], Q=[[1e-4]])
    records = [systems.respond(truth, rng.standard_normal(500), np.full(500, level), rng) for level in (1, 2, 3)]
    assert_allclose(lpvc.identify(records, 1).model.A, truth.A, atol=3e-3)
    assert_allclose(truth.predict(records[0]), records[0].y, atol=0.05)


def test_results_that_would_fill_the_memory_are_refused_at_once():
    lag, (u, e) = lpvc.Model([[0.7]], [[1]], [[1]], None), np.random.default_rng(0).normal(size=(2, 300))
    fit, wide = (
        lpvc.refine(lag, lpvc.Data(lag.simulate(u, e=e), u)),
        lpvc.Model([[0.7]], [[1]], np.ones((200, 1)), None),
    )
    for call in (
        lambda: fit.sample(10**6),
        lambda: wide.forecast(lpvc.Data(np.ones((300, 200)), u), np.ones(3000)),
        lambda: lpvc.Data(np.ones(200_000), dt=1).resample(1 / 900),
    ):
        with pytest.raises(lpvc.DataError, match="past the limit"):
            call()
