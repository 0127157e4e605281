"""The thread pool: the order of its results, its errors, its life, and its default size."""

import os
import subprocess
import sys
import threading

import pytest

from lpvc.base import _threads
from lpvc.base._threads import map_in_order, one_pool, thread_count


def test_jobs_may_spread_jobs_and_no_thread_outlives_the_call():
    def outer(job, poll):
        return list(map_in_order(lambda k, poll: 10 * job + k, range(3), 2))

    before = threading.active_count()
    with one_pool():
        assert list(map_in_order(outer, range(9), 2)) == [[10 * job + k for k in range(3)] for job in range(9)]
        with pytest.raises(ZeroDivisionError):
            list(map_in_order(lambda job, poll: 1 / job, [1, 0], 2))
    assert threading.active_count() == before


def test_so_many_threads_work_at_once_with_the_caller_among_them():
    together, before = threading.Barrier(3, timeout=60), threading.active_count()

    def meet(job, poll):
        together.wait()
        return threading.get_ident()

    threads = set(map_in_order(meet, range(12), 3))
    assert len(threads) == 3 and threading.get_ident() in threads
    assert threading.active_count() == before


def test_an_error_in_one_job_ends_another_at_its_next_poll():
    together = threading.Barrier(2, timeout=60)

    def fail_or_go_on(job, poll):
        together.wait()
        while job:
            poll()
        raise KeyError(job)

    with pytest.raises(KeyError, match="0"):
        list(map_in_order(fail_or_go_on, range(2), 2))


def test_the_caller_works_alone_where_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert list(map_in_order(lambda job, poll: job * job, range(20), 4)) == [job * job for job in range(20)]


def test_no_thread_is_left_by_an_interrupt_while_it_starts(monkeypatch):
    def interrupt(event, timeout=None):
        raise KeyboardInterrupt

    before = threading.active_count()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(threading.Event, "wait", interrupt)  # where Thread.start waits for the new thread
        list(map_in_order(lambda job, poll: job, range(2), 2))
    assert threading.active_count() == before


def test_a_fit_in_a_thread_goes_on_after_the_main_script_has_ended():
    script = """
import threading, numpy as np, lpvc
u, p, e = np.random.default_rng(3).uniform(-1, 1, (3, 6000))
data = lpvc.Data(lpvc.Model([[[0.5]], [[0.2]]], [[1]], [[1]], [[0]]).simulate(u, p, e=0.1 * e), u, p)

def fit():
    threading.main_thread().join()
    print(lpvc.identify(data, workers=3).model.order)

threading.Thread(target=fit).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["1"], done.stderr


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", {"cpu.max": "5000 50000\n"}, 1),
        ("0::/", {"cpu.max": "max 100000\n"}, 16),
        ("0::/", {"cpu.max": "6400000 100000\n"}, 16),
        ("0::/pod/a:b", {"pod/a:b/cpu.max": "800000 100000\n", "pod/cpu.max": "200000 50000\n"}, 4),
        ("5:memory:/docker/a\n4:cpu,cpuacct:/docker/a\n0::/", version_1("cpu,cpuacct", 200_000), 2),
        ("4:cpu:/job", version_1("cpu/job", 500_000) | version_1("cpu", -1), 5),
        ("4:cpu:/", version_1("cpu", -1), 16),
        (None, {}, 16),
    ],
)
def test_the_default_number_of_workers_respects_a_cpu_quota(groups, files, expected, tmp_path, monkeypatch):
    if os.name == "nt":
        pytest.skip("control groups have names that Windows does not allow")
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups} if groups else files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    quotas = _threads._cpu_quotas(tmp_path)
    monkeypatch.setattr(_threads, "_cpu_quotas", lambda: quotas)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(16)), raising=False)
    assert thread_count(None) == expected
    assert thread_count(7) == 7
