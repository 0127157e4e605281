"""Spreading jobs over threads. Callers cut jobs without regard to the number of threads,
and add the results in order, so that every thread count gives the same bits."""

from __future__ import annotations

import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lpvc._kernels import Call, ThreadPool
from lpvc.base._checks import as_count

Job = TypeVar("Job")
Result = TypeVar("Result")
Poll = Callable[[], None]


def thread_count(workers: Any) -> int:
    if workers is not None:
        return as_count(workers, "workers")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_cpu_quotas()])


@functools.cache
def _cpu_quotas(root: Path = Path("/")) -> list[int]:
    """In cores, rounded up, of this process's control groups and those above them. A container sees only some."""
    quotas = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text("utf-8", "surrogateescape").splitlines():
            _, controllers, group = line.split(":", 2)
            # Version 2 names no controllers. No quota reads "max" there, and -1 in version 1.
            files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            for level in (own := Path(group.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError):
                    folder = root / "sys/fs/cgroup" / controllers / level
                    quota, period = map(int, b" ".join((folder / name).read_bytes() for name in files).split())
                    if quota > 0:
                        quotas.append(math.ceil(quota / period))
    return quotas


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


class _Local(threading.local):
    pool: ThreadPool | None = None  # of the call that this thread works for


_LOCAL = _Local()


def _new_pool() -> ThreadPool:
    hold = one_blas_thread if threading.get_ident() in _HOLD.inside else nullcontext

    def main(pool: ThreadPool) -> None:
        _LOCAL.pool = pool
        with hold(), np.errstate(all="ignore"):
            pool.serve()

    return ThreadPool(main)


@contextmanager
def one_pool() -> Iterator[None]:
    """Within it threads are started once. They end with it, as a pool that outlived it would be dead in a fork."""
    if _LOCAL.pool is not None:
        yield
        return
    with closing(_new_pool()) as _LOCAL.pool:
        try:
            yield
        finally:
            _LOCAL.pool = None


def pool_of(threads: int | None = None) -> ThreadPool | None:
    """That of `one_pool`, with room for so many threads, or by default for the most that have been asked for."""
    if _LOCAL.pool is not None and threads is not None:
        _LOCAL.pool.threads = max(_LOCAL.pool.threads, threads)
    return None if threads == 1 else _LOCAL.pool


def map_in_order(
    function: Callable[[Job, Poll], Result], jobs: Sequence[Job], threads: int, at_once: int | None = None
) -> Iterator[Result]:
    """Yield function(job, poll) for each job. A long job calls poll, which raises once another has.

    A job may spread jobs of its own, which idle threads then take. A result may be large, so by default only two
    for each thread are made `at_once`.
    """
    if min(threads, len(jobs)) <= 1:
        yield from (function(job, Call().check) for job in jobs)
        return
    with nullcontext(_LOCAL.pool) if _LOCAL.pool else closing(_new_pool()) as pool:
        pool.threads = max(pool.threads, threads)
        at_once = at_once or 2 * threads
        for first in range(0, len(jobs), at_once):
            yield from Call(pool).map(function, jobs[first : first + at_once])


class cached(functools.cached_property[Result]):
    """Before Python 3.12, `cached_property` lets only one thread at a time work it out, even for other objects."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))


def per_thread(make: Callable[[], Result]) -> Callable[[], Result]:
    """A getter for one object for each thread, made on first use."""
    made: dict[int, Result] = {}

    def get() -> Result:
        key = threading.get_ident()
        if key not in made:
            made[key] = make()
        return made[key]

    return get
