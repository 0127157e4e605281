"""Spreading jobs over threads. Callers cut jobs without regard to the number of threads,
and add the results in order, so that every thread count gives the same bits."""

from __future__ import annotations

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lpvc._kernels import Team
from lpvc.base._checks import as_count

Job = TypeVar("Job")
Result = TypeVar("Result")
Poll = Callable[[], None]


def thread_count(workers: Any) -> int:
    if workers is not None:
        return as_count(workers, "workers")
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Blas(NamedTuple):
    get: Callable[[], int | None]
    set: Callable[[int], None]
    per_thread: bool  # whether a setting may hold for the calling thread only


@functools.cache
def _blas_libraries() -> list[_Blas]:
    """Found once, as the search takes milliseconds."""
    import scipy.linalg  # noqa: F401  SciPy's wheels load a BLAS of their own, beside NumPy's.
    from threadpoolctl import ThreadpoolController

    return [
        _Blas(
            library.get_num_threads,
            # Newer threadpoolctl ignores all threads but the first to set OpenBLAS, and ours may leave in any order.
            getattr(library, "_real_set_num_threads", library.set_num_threads),
            library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp",
        )
        for library in ThreadpoolController().select(user_api="blas").lib_controllers
    ]


class _BlasHold:
    """The threads that are inside `one_blas_thread`, and the host's settings to put back."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.inside: dict[int, list[tuple[_Blas, int]]] = {}
        self._shared: list[tuple[_Blas, int]] = []

    def enter(self, thread: int) -> None:
        libraries = _blas_libraries()
        with self.lock:
            own = self.inside[thread] = []
            for library in libraries:
                if (count := library.get() or 1) > 1:
                    (own if library.per_thread else self._shared).append((library, count))
                    library.set(1)

    def leave(self, thread: int) -> None:
        with self.lock:
            settings = self.inside.pop(thread, [])
            if not self.inside:
                settings, self._shared = settings + self._shared, []
            for library, count in settings:
                library.set(count)

    def forked(self) -> None:
        """Only the thread that forked lives on in the child, so the others will never leave by themselves."""
        self.lock = threading.RLock()
        for thread in set(self.inside) - {threading.get_ident()}:
            self.leave(thread)


_HOLD = _BlasHold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _HOLD.lock.acquire(), after_in_parent=lambda: _HOLD.lock.release(), after_in_child=_HOLD.forked
    )


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread until the last call has left, then put the host's settings back. Also a decorator.

    On small matrices its threads cost more than they give, compete with ours, and change the bits.
    """
    thread = threading.get_ident()
    if thread in _HOLD.inside:
        yield
        return
    try:
        _HOLD.enter(thread)
        yield
    finally:
        _HOLD.leave(thread)


class _Pool:
    """So many threads. They take jobs in Python, or help with compiled ones as a `team`."""

    def __init__(self, threads: int, pools: dict[int, _Pool]) -> None:
        self.executor = executor = ThreadPoolExecutor(threads, "lpvc", _join, (pools,))
        self.team = Team(threads, lambda serve: executor.submit(_help, serve))

    def close(self) -> None:
        self.team.dismiss(1)
        self.executor.shutdown(cancel_futures=True)


class _Call(threading.local):
    """The pools of the call that this thread works for."""

    pools: dict[int, _Pool] | None = None  # by their size
    is_worker = False


_CALL = _Call()


@contextmanager
def one_pool() -> Iterator[None]:
    """Within it threads are started once. They end with it, as a pool that outlived it would be dead in a fork."""
    if _CALL.pools is not None:
        yield
        return
    _CALL.pools = pools = dict[int, _Pool]()
    try:
        yield
    finally:
        _CALL.pools = None
        for pool in pools.values():
            pool.close()


def _join(pools: dict[int, _Pool]) -> None:
    _CALL.pools, _CALL.is_worker = pools, True


def _help(serve: Callable[[], None]) -> None:
    with one_blas_thread(), np.errstate(all="ignore"):
        serve()


def _pool_in(pools: dict[int, _Pool], threads: int) -> _Pool:
    return pools.get(threads) or pools.setdefault(threads, _Pool(threads, pools))


def team_of(threads: int) -> Team | None:
    """For compiled jobs. There is none outside `one_pool`."""
    return _pool_in(_CALL.pools, threads).team if threads > 1 and _CALL.pools is not None else None


def present_team() -> Team | None:
    """That of the call that this thread works for, if that has used any."""
    return next((pool.team for pool in list((_CALL.pools or {}).values())), None)


def map_in_order(
    function: Callable[[Job, Poll], Result], jobs: Sequence[Job], threads: int, is_brief: bool = False
) -> Iterator[Result]:
    """Yield function(job, poll) for each job. A long job calls poll, which raises once the caller has left.

    A job may spread jobs of its own, which idle threads then take. If those are brief and few, the caller does some
    itself, and so spares a thread the time that it takes to wake.
    """
    abandoned = False

    def poll() -> None:
        # In the main thread, running any Python code is what lets Ctrl-C through.
        if abandoned:
            raise CancelledError

    if min(threads, len(jobs)) <= 1:
        for job in jobs:
            yield function(job, poll)
        return
    is_alone = _CALL.pools is None
    pool = _pool_in({} if _CALL.pools is None else _CALL.pools, threads)
    held = one_blas_thread()(function) if threading.get_ident() in _HOLD.inside else function
    helps, pending = _CALL.is_worker or (is_brief and len(jobs) <= threads), deque[tuple[Job, Future[Result]]]()

    def oldest() -> Result:
        job, future = pending[0]
        result = function(job, poll) if helps and future.cancel() else future.result()
        pending.popleft()
        return result

    try:
        pool.team.dismiss(1)
        for number, job in enumerate(jobs):
            pending.append((job, Future() if helps and not number else pool.executor.submit(held, job, poll)))
            if len(pending) > 2 * threads:
                yield oldest()
        while pending:
            yield oldest()
    finally:
        abandoned = True
        pool.team.dismiss(-1)
        wait([future for _, future in pending if not future.cancel()])
        if is_alone:
            pool.close()


def per_thread(make: Callable[[], Result]) -> Callable[[], Result]:
    """A getter for one object for each thread, made on first use."""
    made: dict[int, Result] = {}

    def get() -> Result:
        key = threading.get_ident()
        if key not in made:
            made[key] = make()
        return made[key]

    return get
