"""BLAS has one thread while a call is inside the hold, and the host's settings afterwards."""

import os
import threading
from contextlib import contextmanager

import pytest
import systems
import threadpoolctl

import lpvc
from lpvc.base import _threads
from lpvc.base._threads import map_in_order, one_blas_thread
from lpvc.monitoring import _validate

HOST = 3


def counts():
    return {entry["num_threads"] for entry in threadpoolctl.threadpool_info() if entry["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def host_setting():
    with threadpoolctl.threadpool_limits(HOST, "blas"):
        if counts() != {HOST}:
            pytest.skip("this BLAS has no thread setting")
        yield


def test_validate_holds_it(monkeypatch):
    """On cores that are busy, BLAS's threads make its many small products up to a hundred times as dear."""
    seen, check = [], _validate.check_residuals
    monkeypatch.setattr(_validate, "check_residuals", lambda *given: seen.append(counts()) or check(*given))
    lpvc.validate(systems.PAPER, systems.paper_data(500, 0))
    assert seen == [{1}] and counts() == {HOST}


@contextmanager
def another_thread_inside():
    entered, may_leave = threading.Event(), threading.Event()

    @one_blas_thread()
    def stay():
        entered.set()
        may_leave.wait()

    thread = threading.Thread(target=stay)
    thread.start()
    entered.wait()
    try:
        yield
    finally:
        may_leave.set()
        thread.join()


def test_nested_calls_and_errors_leave_the_setting_as_it_was():
    @one_blas_thread()
    def fail():
        raise KeyError(counts())

    for _ in range(2):
        with one_blas_thread():
            with pytest.raises(KeyError, match=r"\{1\}"):
                fail()
            assert counts() == {1}
        assert counts() == {HOST}
    with pytest.raises(KeyError, match=r"\{1\}"):
        fail()
    assert counts() == {HOST}


def test_the_first_to_enter_may_leave_first():
    first = one_blas_thread()
    first.__enter__()
    with another_thread_inside():
        first.__exit__(None, None, None)
        assert counts() == {1}
    assert counts() == {HOST}


def test_the_libraries_are_not_searched_again(monkeypatch):
    with one_blas_thread():
        pass
    with monkeypatch.context() as patch:
        patch.delattr(threadpoolctl, "ThreadpoolController")
        with one_blas_thread():
            patch.undo()
            assert counts() == {1}


def test_a_setting_for_each_thread_is_held_in_the_workers_too(monkeypatch):
    local = threading.local()
    library = _threads._Blas(lambda: getattr(local, "count", 8), lambda count: setattr(local, "count", count), True)
    monkeypatch.setattr(_threads, "_blas_libraries", lambda: [library])
    with another_thread_inside():
        with one_blas_thread():
            assert list(map_in_order(lambda job, poll: library.get(), range(4), 2)) == [1] * 4
        assert library.get() == 8


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_does_not_wait_for_threads_that_it_lacks():
    with another_thread_inside():
        if not (child := os.fork()):
            try:
                seen = [counts(), one_blas_thread()(counts)(), counts()]
                os._exit(seen != [{HOST}, {1}, {HOST}])
            finally:
                os._exit(2)
        assert os.waitpid(child, 0)[1] == 0
        assert counts() == {1}
    assert counts() == {HOST}
