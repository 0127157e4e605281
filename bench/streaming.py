"""The accumulator on 1e9 samples of the paper's example, and the estimators on Dask workers."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import systems
from harness import Row, best_times, duration, exponent, in_fresh_process, memory, timed

import lpvc

CHUNK = 10**6
LEGS = 10


def _error(model: lpvc.Model) -> float:
    return float(np.sqrt(np.mean((systems.markov_table(model) - systems.markov_table(systems.PAPER)) ** 2)))


def _legs() -> Iterator[dict[str, Any]]:
    rng, sums, x, seconds, errors = np.random.default_rng(0), lpvc.Covariances(workers=1), None, 0.0, {}
    while True:
        u, p = systems.paper_signals(CHUNK, rng)
        y, x = systems.PAPER.simulate(u, p, e=rng.standard_normal(CHUNK), x0=x, return_state=True)
        seconds += timed(partial(sums.update, lpvc.Data(y, u, p)))[1]
        if sums.samples in (10**6, 10**7, 10**8, 10**9):
            errors[sums.samples] = _error(lpvc.identify_covariance(sums, 3).model)
        if sums.samples % (10**9 // LEGS) == 0:
            yield {"rate": sums.samples / seconds, "peak": memory("VmHWM"), "errors": list(errors.items())}


_STREAM = _legs()


def _next_leg() -> dict[str, Any]:
    return next(_STREAM)


def stream() -> Iterator[Row]:
    """The stream has a process of its own, for its memory. It takes turns with the others, as the machine drifts."""
    data = systems.paper_data(2 * 10**7, 0)
    in_memory = {
        "the accumulator on a whole record in memory": lambda: lpvc.Covariances(workers=1).update(data),
        "`identify_covariance` in memory": partial(lpvc.identify_covariance, data, 3, noise="subtraction", workers=1),
    }
    times = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        for _ in range(LEGS):
            result = process.submit(_next_leg).result()
            times.append([timed(call)[1] for call in in_memory.values()])
    yield Row("peak memory of a process that streams 10⁹ samples", round(result["peak"] / 1e6), " MB", most=300)
    for name, rate in zip(in_memory, len(data) / np.mean(times, axis=0), strict=True):
        detail = f"{result['rate'] / 1e6:.1f} against {rate / 1e6:.1f} million samples a second"
        yield Row(f"its mean rate, over that of {name}", round(100 * result["rate"] / rate), "%", 80, detail=detail)
    sizes, errors = np.transpose(result["errors"])
    detail = "; ".join(f"{error:.2g} at N = {size:,}" for size, error in result["errors"])
    yield Row("its error falls as N to the power", round(exponent(sizes, errors), 2), most=-0.4, detail=detail)


def _block(seed: int) -> np.ndarray:
    data = systems.paper_data(2 * CHUNK, seed)
    return np.hstack([data.y, data.u, data.p])


def dask_workers() -> Iterator[Row]:
    import dask
    import dask.array
    from distributed import Client, LocalCluster, wait

    times = []
    for count in (1, 2):
        options = {"n_workers": count, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(**options) as cluster, Client(cluster):
            blocks = [dask.array.from_delayed(dask.delayed(_block)(k), (2 * CHUNK, 3), float) for k in range(40)]
            whole = dask.array.concatenate(blocks).persist()
            wait(whole)
            times += best_times(partial(lpvc.Covariances.from_dask, *whole.T))
    detail = f"{duration(times[1])} against {duration(times[0])}"
    yield Row("`from_dask`, 80,000,000 samples, two workers over one", times[0] / times[1], "×", detail=detail)


FLEET = systems.random_system(2, 1, 1, 1, np.random.default_rng(24))


def _vehicle(number: int) -> lpvc.Data:
    rng = np.random.default_rng([24, number])
    return systems.respond(FLEET, *systems.slow_signals(CHUNK, 1, 1, rng), rng)


def _judged(data: Any) -> dict[str, float]:
    fit, seconds = timed(partial(lpvc.identify, data))
    score = systems.fresh_bfr(fit.model, FLEET, *systems.slow_signals(10_000, 1, 1, np.random.default_rng(1)))
    return {"seconds": seconds, "peak": memory("VmHWM"), "score": float(score), "samples": fit.samples}


def _on_workers() -> dict[str, float]:
    import dask
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, memory_limit=0) as cluster, Client(cluster):
        return _judged([dask.delayed(_vehicle)(number) for number in range(100)])


def _on_a_tenth() -> dict[str, float]:
    return _judged([_vehicle(number) for number in range(10)])


def fleet() -> Iterator[Row]:
    remote, local = (in_fresh_process("streaming", function) for function in ("_on_workers", "_on_a_tenth"))
    job = f"`identify` on {remote['samples']:,} coloured samples in Dask records: peak memory of the client"
    yield Row(job, round(remote["peak"] / 1e6), " MB", most=1000, detail=duration(remote["seconds"]))
    detail = f"{remote['score']:.4f} against {local['score']:.4f}, which took {duration(local['seconds'])}"
    yield Row("its BFR less that of a local fit to a tenth", remote["score"] - local["score"], least=0, detail=detail)


CASES = [stream, dask_workers, fleet]
