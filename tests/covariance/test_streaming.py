"""The accumulator: any chunking gives the model of one piece."""

import itertools
import pickle

import numpy as np
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from streamed import DATA, PLAIN, assert_same_model

import lpvc


@given(st.lists(st.integers(0, 9) | st.integers(1000, 1100) | st.integers(0, 5000), max_size=12))
def test_any_chunking(sizes):
    sums = lpvc.Covariances()
    for start, stop in itertools.pairwise([0, *np.cumsum(sizes, dtype=int), None]):
        sums.update(DATA[start:stop])
    assert sums.samples == len(DATA)
    assert_same_model(sums, DATA)


def test_one_sample_at_a_time_from_a_buffer_that_is_reused():
    sums, buffer = lpvc.Covariances(), np.empty(3)
    for row in np.hstack([DATA.y, DATA.u, DATA.p])[:6000]:
        buffer[:] = row
        sums.update(lpvc.Data(*buffer[:, None], dt=0.5, y_names="level"))
    assert_same_model(sums, DATA[:6000])


@given(st.lists(st.integers(1, 19_999), min_size=1, max_size=4, unique=True))
def test_records_and_merging(cuts):
    records = [DATA[start:stop] for start, stop in itertools.pairwise([0, *sorted(cuts), None])]
    in_turn = lpvc.Covariances()
    for record in records:
        in_turn.update(record).end_record()
    assert_same_model(in_turn, records)
    assert_same_model(sum(lpvc.Covariances().update(record) for record in records), records)


def test_asking_pickling_and_saving_do_not_disturb_it(tmp_path):
    sums = lpvc.Covariances().update(DATA[:9000]).update(DATA[9000:9003])
    lpvc.identify_covariance(sums, 3)
    sums.save(tmp_path / "sums.json")
    for twin in (pickle.loads(pickle.dumps(sums)), lpvc.Covariances.load(tmp_path / "sums.json"), sums):
        assert_same_model(twin.update(DATA[9003:]), DATA)


@pytest.mark.parametrize(
    "chunk, message",
    [
        (lpvc.Data([1, np.nan], [1, 2], [3, 4]), "NaN.*sample 5004"),
        (lpvc.Data([1, 2], [1, 2]), "p has 0 channels"),
        (lpvc.Data([1, 2], [1, 2], [3, 4], dt=9), "sampling intervals"),
        (lpvc.Data(*np.full((3, 9), 1e90) * np.arange(9)), "overflow"),
        ([DATA[:50], lpvc.Data([np.inf], [1], [2])], "infinite"),
    ],
)
def test_a_refused_chunk_leaves_it_as_it_was(chunk, message):
    sums = lpvc.Covariances().update(DATA[:5000]).update(DATA[5000:5003])
    with pytest.raises(lpvc.DataError, match=message):
        sums.update(chunk)
    assert_same_model(sums.update(DATA[5003:]), DATA)


def test_forgetting_follows_a_change_whatever_the_chunks():
    rng = np.random.default_rng(0)
    plants = [lpvc.Model([[[pole]], [[0.2]]], [[1]], [[1]], [[0]], Q=[[1]]) for pole in (0.6, -0.3)]
    halves = [systems.respond(plant, *systems.white_signals(60_000, 1, 1, rng), rng) for plant in plants]
    models = []
    for size in (60_000, 777):
        sums = lpvc.Covariances(forgetting=0.9999)
        for half, start in itertools.product(halves, range(0, 60_000, size)):
            sums.update(half[start : start + size])
        models.append(lpvc.identify_covariance(sums, 1).model)
    assert_allclose(models[0].A, plants[1].A, atol=0.05)
    assert_allclose(models[0].A, models[1].A, atol=1e-8)


def test_the_papers_algorithm_from_an_accumulator():
    options = {"selection": lpvc.identify_covariance(PLAIN, 3).selection, "noise": None, "standardize": False}
    streamed, whole = (lpvc.identify_covariance(d, **options) for d in (lpvc.Covariances().update(PLAIN), PLAIN))
    assert_allclose(systems.markov_table(streamed.model), systems.markov_table(whole.model), atol=1e-8)


def test_a_memory_map_is_not_copied(tmp_path):
    np.save(tmp_path / "y.npy", DATA.y)
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    data = lpvc.Data(mapped, DATA.u, DATA.p, dt=0.5, y_names="level")
    assert np.shares_memory(data.y, mapped)
    assert_same_model(lpvc.Covariances().update(data), DATA)


def test_threads_give_the_same_bits():
    data = systems.paper_data(300_000, 0)
    assert_array_equal(*(lpvc.identify_covariance(lpvc.Covariances(workers=k).update(data), 3).model.A for k in (1, 3)))


def test_misuse():
    with pytest.raises(lpvc.DataError, match="empty"):
        lpvc.identify_covariance(lpvc.Covariances())
    with pytest.raises(lpvc.DataError, match="forgetting"):
        lpvc.Covariances(forgetting=1.5)
    with pytest.raises(lpvc.DataError, match="different lengths"):
        lpvc.Covariances(length=5).update(DATA) + lpvc.Covariances().update(DATA)
