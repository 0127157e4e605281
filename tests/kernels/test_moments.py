import math

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lpvc


def signals(n, ny, nr, scheduling, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal((n, channels)) for channels in (ny, nr, scheduling))


@pytest.mark.parametrize("n", [1, 2, 7, 255, 257, 3001])
@pytest.mark.parametrize(
    "ny, nr, scheduling, length",
    [(1, 1, 1, 5), (1, 1, 1, 7), (1, 1, 2, 6), (3, 2, 2, 3), (7, 6, 0, 9), (1, 2, 4, 0), (3, 2, 2, 5), (2, 1, 4, 4)],
)
def test_all_words_match_numpy(n, ny, nr, scheduling, length):
    y, r, p = signals(n, ny, nr, scheduling)
    expected = reference.word_moments(y, r, p, reference.words_up_to(scheduling + 1, length))
    assert_allclose(lpvc.word_moments(y, r, p, length), expected, atol=1e-12)


@given(
    st.lists(st.lists(st.integers(0, 3), max_size=11).map(tuple), min_size=1, max_size=40),
    st.integers(1, 700), st.integers(1, 4), st.integers(1, 4),
)  # fmt: skip
def test_any_list_of_words_matches_numpy(words, n, ny, nr):
    y, r, p = signals(n, ny, nr, 3)
    assert_allclose(lpvc.word_moments(y, r, p, words), reference.word_moments(y, r, p, words), atol=1e-11)


def test_threads_give_the_same_bits_and_the_right_sums():
    y, r, p = signals(400_000, 1, 1, 2)
    one, three = (lpvc.word_moments(y, r, p, 6, workers=workers) for workers in (1, 3))
    assert_array_equal(one, three)
    assert_allclose(one[-3:], reference.word_moments(y, r, p, reference.words_up_to(3, 6)[-3:]), atol=1e-13)


def test_long_sums_keep_their_digits():
    y, r, p = (values + 3 for values in signals(2_000_000, 1, 1, 1))
    exact = math.fsum((y[1:] * r[:-1] * p[:-1]).ravel()) / len(y)
    assert lpvc.word_moments(y, r, p, [(1,)]).item() == pytest.approx(exact, rel=1e-14)


def test_a_column_of_ones_is_the_constant():
    y, r, p = signals(50, 1, 1, 1)
    assert_array_equal(lpvc.word_moments(y, r, reference.with_constant(p, 50), 3), lpvc.word_moments(y, r, p, 3))


@pytest.mark.parametrize(
    "words, message",
    [([(2,)], "out of range"), ([(-1,)], "out of range"), (["01"], "tuple of letters"), (40, "limit"), (1.5, "list")],
)
def test_bad_words_are_refused(words, message):
    with pytest.raises(lpvc.DataError, match=message):
        lpvc.word_moments(*signals(50, 1, 1, 1), words)


@pytest.mark.parametrize("which", range(3))
@pytest.mark.parametrize("sample", [0, 30, 99])
def test_a_missing_sample_is_located(which, sample):
    arrays = list(signals(100, 1, 1, 1))
    arrays[which][sample] = np.nan
    with pytest.raises(lpvc.DataError, match=f"{'yrp'[which]} is NaN.*sample {sample}"):
        lpvc.word_moments(*arrays, 3)
