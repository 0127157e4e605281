"""Dask gives the results of one process, on a real cluster too."""

import os

import dask
import dask.array as da
import dask.bag
import numpy as np
import pytest
import systems
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from test_streaming import DATA, assert_same_model

import lpvc

LABELS = {"dt": 0.5, "y_names": "level"}
RECORDS = [systems.paper_data(n, n) for n in (3000, 500, 2000, 40)]
START = lpvc.Model(0.8 * systems.PAPER.A, systems.PAPER.B, systems.PAPER.C, systems.PAPER.D)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as connected:
        yield connected


def arrays(chunks):
    return [da.from_array(signal, (chunks, 1)) for signal in (DATA.y, DATA.u, DATA.p)]


def assert_same_refinement(remote):
    ours, local = lpvc.refine(START, remote), lpvc.refine(START, RECORDS)
    assert ours.samples == local.samples
    assert_allclose(systems.markov_table(ours.model), systems.markov_table(local.model), atol=1e-8)


@settings(max_examples=15)
@given(st.lists(st.integers(0, 9) | st.integers(0, 1500), max_size=12))
def test_any_blocks(sizes):
    with dask.config.set(scheduler="synchronous"):
        assert_same_model(lpvc.Covariances.from_dask(*arrays((*sizes, len(DATA) - sum(sizes))), **LABELS), DATA)


def test_signals_with_different_blocks_and_a_record_that_goes_on():
    y, u, p = (array[:15_000] for array in arrays(4000))
    with dask.config.set(scheduler="threads"):
        sums = lpvc.Covariances.from_dask(y[:, 0], u.rechunk(777), p.rechunk(14_998), **LABELS)
    assert_same_model(sums.update(DATA[15_000:]), DATA)


def test_a_gap_is_located():
    y, u, p = arrays(4000)
    u[12_345] = np.nan
    with dask.config.set(scheduler="synchronous"), pytest.raises(lpvc.DataError, match="u is NaN.*sample 12345"):
        lpvc.Covariances.from_dask(y, u, p)


def test_refine_takes_delayed_records_and_bags():
    with dask.config.set(scheduler="synchronous"):
        assert_same_refinement([dask.delayed(record) for record in RECORDS])
        assert_same_refinement(dask.bag.from_delayed([dask.delayed(RECORDS[:3]), dask.delayed(RECORDS[3:])]))


def test_refine_on_a_cluster(client):
    assert_same_refinement([client.submit(lpvc.Data, record.y, record.u, record.p) for record in RECORDS])


def test_a_worker_that_ends_in_mid_run_changes_nothing(client, tmp_path):
    def end_one_worker(block, block_id=None):
        marker = tmp_path / "ended"
        if block_id[0] == 12 and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    y, u, p = arrays(1000)
    calm = lpvc.Covariances.from_dask(y, u, p, **LABELS)
    disturbed = lpvc.Covariances.from_dask(y.map_blocks(end_one_worker, meta=np.empty((0, 0))), u, p, **LABELS)
    assert (tmp_path / "ended").exists()
    assert_same_model(disturbed, DATA)
    assert_array_equal(*(lpvc.identify_covariance(sums, 3).model.A for sums in (calm, disturbed)))
