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
from scipy import signal
from streamed import DATA, assert_same_model

import lpvc
from lpvc.cli import main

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


LATE = lpvc.Model([[[0.8]], [[0.1]]], [[1]], [[1]], [[0]], Q=[[0.01]])


def coloured(number, samples=6000):
    rng = np.random.default_rng([24, number])
    u, p = systems.slow_signals(samples + 5, 1, 1, rng)
    data = systems.respond(LATE, u, np.roll(p, -5, axis=0), rng)
    return lpvc.Data(data.y[:-5], u[5:], data.p[:-5])


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr("lpvc.estimation.preparation._dask_records._SAMPLED_VALUES", 3 * 8000)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize("first", [0, 20, 40])
def test_identify_searches_on_a_sample_and_ends_at_the_minimum_of_all(small_sample, first):
    records = [coloured(first + number) for number in range(4)]
    remote, local = lpvc.identify(list(map(dask.delayed, records))), lpvc.identify(records)
    assert (remote.order, remote.delay, remote.samples) == (6, (5,), local.samples)
    assert remote.log_likelihood == pytest.approx(local.log_likelihood, abs=3)
    new = coloured(9, 300)
    assert lpvc.bfr(*(fit.model.simulate(new.u, new.p)[50:] for fit in (local, remote))) > 99.9
    widths = [np.mean(np.subtract(*fit.band(new.u, new.p))[50:]) for fit in (local, remote)]
    assert widths[1] == pytest.approx(widths[0], rel=0.3)


@pytest.mark.parametrize("first", [0, 20])
def test_identify_finds_bad_samples_outside_its_sample_and_proves_stability(small_sample, first):
    records = [coloured(first + number) for number in range(12)]
    y = records[1].y.copy()
    y[4321] = -9999
    records[1] = lpvc.Data(y, records[1].u, records[1].p)
    with pytest.warns(lpvc.AssumptionWarning, match="1 bad sample was left out"):
        fit = lpvc.identify(dask.bag.from_sequence(records, 1), 1, degree=1, delay=5, stable=True)
    assert fit.rejected == (lpvc.BadSamples(1, "y1", "absurd", (4321,)),) and fit.certificate.holds
    assert fit.model.modes(0).poles == pytest.approx(LATE.modes(0).poles, rel=0.01)


def rarely_curved(seed, samples):
    """The gain is 1 + p / 2, and falls away from that line for p over 1, where 1% of the record is."""
    rng, first = np.random.default_rng(seed), int((0.17 + 0.31 * seed) * samples)
    u, p = rng.standard_normal(samples), np.sin(np.arange(samples) / 20)
    p[first : first + samples // 100] = 1.5 + p[: samples // 100] / 2
    y = signal.lfilter([0, 0.5], [1, -0.5], curved_gain(p) * u)
    return lpvc.Data(y + 0.1 * rng.standard_normal(samples), u, p)


def curved_gain(p):
    return 1 + p / 2 - np.maximum(p - 1, 0) ** 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_remote", [False, True])
def test_a_rare_range_of_p_shapes_the_structure(small_sample, is_remote, seed):
    data = rarely_curved(seed, 60_000)
    parts = [dask.delayed(data[start : start + 3000]) for start in range(0, len(data), 3000)]
    fit = lpvc.identify(parts if is_remote else data, 1, delay=0, workers=1)
    levels = np.array([-1, 0, 1, 1.5, 2])
    assert_allclose([fit.model.dc_gain(p).item() for p in levels], curved_gain(levels), atol=0.1)


def test_identify_on_a_cluster_from_the_command_line(client, tmp_path):
    for number in range(2):
        data = coloured(number, 2000)
        np.savez(tmp_path / f"{number}.npz", y=data.y, u=data.u, p=data.p)
    line = ["identify", *map(str, sorted(tmp_path.glob("*.npz"))), "-y", "y", "-u", "u", "-p", "p", "-o"]
    for name, more in (("local", []), ("remote", ["--dask", client.scheduler.address])):
        assert main([*line, str(tmp_path / name), *more]) == 0
    assert_allclose(lpvc.load(tmp_path / "remote").A, lpvc.load(tmp_path / "local").A, atol=1e-9)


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
