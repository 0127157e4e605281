"""Whole public calls against the baselines."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import baselines
import numpy as np
import peer
import reference
import systems
from harness import Row, best_times, duration, in_fresh_process, memory, ratio, timed
from scipy.linalg import blas

import lpvc
from lpvc.estimation.passes import _normal_equations
from lpvc.estimation.passes._source import Source
from lpvc.signals._records import Records, bounds_of

FULL_SETS = [(2, 5, 10**6), (2, 7, 10**6), (3, 6, 10**6), (5, 5, 10**5)]


def _signals(n: int, channels: int, letters: int) -> list[baselines.Array]:
    rng = np.random.default_rng(0)
    return [rng.uniform(-1, 1, (n, width)) for width in (channels, channels, letters - 1)]


def _size(letters: int, length: int) -> int:
    return sum(letters**k for k in range(length + 1))


def moments() -> Iterator[Row]:
    ratios = []
    for letters, length, n in FULL_SETS:
        signals = _signals(n, 1, letters)
        tries = [partial(baselines.blocked_moments, *signals, length, 2**k - 8) for k in range(8, 15)]
        best = tries[int(np.argmin(best_times(*tries, seconds=0)))]
        row = ratio(
            f"`word_moments`, {letters} scheduling functions to length {length}, N = {n:,}; blocked NumPy",
            partial(lpvc.word_moments, *signals, length, workers=1), best, 1.5,
        )  # fmt: skip
        ratios.append(row.value)
        yield row
    yield Row("geometric mean of those", np.exp(np.mean(np.log(ratios))), "×", 2.5)


def share_of_dgemm() -> Iterator[Row]:
    matrix, out = np.random.default_rng(0).standard_normal((2, 2000, 2000))
    other = matrix.copy()
    jobs = [(*job, 1, least) for job, least in zip(FULL_SETS, (55, 60, 80, 85), strict=True)]
    for letters, length, n, channels, least in [*jobs, (3, 6, 10**5, 3, 80), (5, 5, 10**5, 3, 80)]:
        ours = partial(lpvc.word_moments, *_signals(n, channels, letters), length, workers=1)
        seconds, dgemm = best_times(ours, partial(np.matmul, matrix, other, out=out))
        rate, limit = 2e-9 * _size(letters, length) * channels**2 * n / seconds, 2e-9 * len(matrix) ** 3 / dgemm
        job = f"`word_moments`, {_size(letters, length):,} words, {channels} × {channels} channels; the rate of `dgemm`"
        yield Row(job, round(100 * rate / limit), "%", least, detail=f"{rate:.1f} against {limit:.1f} GFLOP/s")


def normal_equations() -> Iterator[Row]:
    """The sensitivities count as in their plain recursion, of which the kernel skips much from order 7 on."""
    matrix, out = np.random.default_rng(0).standard_normal((2, 2000, 2000))
    dsyrk = partial(blas.dsyrk, 1.0, matrix.T, c=out.T, overwrite_c=True)
    for nx, nu, ny, scheduling in [(4, 2, 2, 2), (6, 2, 3, 2), (8, 2, 2, 2), (12, 2, 3, 2), (28, 3, 3, 0)]:
        rng, size = np.random.default_rng(nx), nx * (1 + scheduling) * (nx + nu + 1 + ny) + ny * (nx + nu + 1) + nx
        n, system = 2 * 10**9 // (ny * size**2) + 2000, systems.any_model(nx, nu, ny, scheduling, rng)._system
        signals, weight = (rng.uniform(-1, 1, (n, width)) for width in (ny, nu, scheduling)), np.tri(ny)
        arguments = Source(Records(*signals, bounds_of([n]))), np.zeros((1, nx)), system, True, 1, weight, 1
        seconds, theirs = best_times(partial(_normal_equations.normal_equations, *arguments), dsyrk)
        gram, sensitivities = (1e-9 * n * size * count / seconds for count in (ny * size, 2 * nx * (nx + 2 * ny)))
        rate, limit = gram + sensitivities, 1e-9 * len(matrix) ** 3 / theirs
        job = f"the normal equations, order {nx}, {ny} outputs, {size:,} parameters; the rate of `dsyrk`"
        detail = f"{rate:.1f} against {limit:.1f} GFLOP/s, {gram:.1f} of them for JᵀJ; {duration(seconds / n)} a sample"
        yield Row(job, round(100 * rate / limit), "%", 70, detail=detail)


def selected_words() -> Iterator[Row]:
    words = sorted({*systems.PAPER_SELECTION.words(2), *systems.PAPER_NOISE_SELECTION.words(2)})
    for n in (10**5, 10**6):
        signals = _signals(n, 1, 2)
        yield ratio(
            f"`word_moments`, the published selections' {len(words)} words, N = {n:,}; a NumPy pass for each",
            partial(lpvc.word_moments, *signals, words, workers=1),
            partial(baselines.moments_word_by_word, *signals, words), 10,
        )  # fmt: skip


def recursion() -> Iterator[Row]:
    for order, least in ((3, 5), (12, 4), (30, 3)):
        rng = np.random.default_rng(order)
        model = systems.random_system(order, 1, 1, 1, rng)
        data = systems.respond(model, *systems.white_signals(100_000, 1, 1, rng), rng)
        arrays = [array.copy() for array in (model.A, model.B, model.C[0], model.D[0], model.K, data.u, data.p)]
        for name, ours, measured in (
            ("simulate", partial(model.simulate, data.u, data.p), data.y[:0].copy()),
            ("predict", partial(model.predict, data), data.y.copy()),
        ):
            theirs = partial(baselines.recursion, *arrays, measured)
            yield ratio(f"`{name}`, order {order}, N = 100,000; Numba", ours, theirs, least)


def gain() -> Iterator[Row]:
    for order in (3, 8, 16, 32, 64):
        model, m = systems.random_system(order, 1, 1, 1, np.random.default_rng(order)), np.array([1, 1 / 3])
        A, C, K, Q, S = model.A, model.C[0], model.K, model.Q[0], np.zeros((order, order))
        for _ in range(2000):
            S = np.tensordot(m, A @ S @ A.transpose(0, 2, 1) + K @ Q @ K.transpose(0, 2, 1), 1)
        problem = A, np.sqrt(m)[:, None, None] * (A @ S @ C.T + K @ Q), C, np.array([C @ S @ C.T + Q] * 2), m
        # The baseline is told the number of iterations, and so saves the test for convergence.
        steps = lpvc.innovation_gain(*problem).iterations
        yield ratio(
            f"`innovation_gain`, order {order}, {steps} iterations; NumPy",
            lambda problem=problem: lpvc.innovation_gain(*problem).K,
            lambda problem=problem, steps=steps: reference.gain(*problem, steps)[0],
            20 if order == 3 else 1,
        )  # fmt: skip


def algorithm_4() -> Iterator[Row]:
    data, selections = systems.paper_data(100_000, 0), (systems.PAPER_SELECTION, systems.PAPER_NOISE_SELECTION)
    arguments = data.y.copy(), data.u.copy(), data.p.copy(), *selections, systems.PAPER_MOMENTS, np.array([[0.75]])

    def ours() -> baselines.Array:
        model = lpvc.identify_covariance(data, **systems.AS_PUBLISHED, workers=1).model
        return model.K[:, 3:]

    def theirs() -> baselines.Array:
        return reference.algorithm_4(*arguments, "residual", 50, baselines.simulate)[1][1]

    yield ratio("Algorithm 4, the paper's example; NumPy and Numba", ours, theirs, 2.5)


def _large_model_costs(job: str) -> tuple[float, int]:
    """Seconds and the process's peak bytes. No pole is fast, so no state dies out early."""
    import matplotlib

    matplotlib.use("agg")
    rng = np.random.default_rng(0)
    A = np.array([0.99, 0.005])[:, None, None] * np.linalg.qr(rng.standard_normal((2, 300, 300)))[0]
    model = lpvc.Model(A, rng.standard_normal((2, 300, 1)), rng.standard_normal((30, 300)), np.zeros((30, 1)))
    u, p = systems.white_signals(5000, 1, 1, rng)
    data = lpvc.Data(model.simulate(u, p, e=rng.standard_normal((5000, 30)), x0=rng.standard_normal(300)), u, p)
    getattr(systems.PAPER, job)(systems.paper_data(100, 0))  # so that imports are not timed
    return min(timed(partial(getattr(model, job), data))[1] for _ in range(2)), memory("VmHWM")


initial_state_costs, plot_bode_costs = (partial(_large_model_costs, job) for job in ("initial_state", "plot_bode"))


def large_model() -> Iterator[Row]:
    for job, remark in (("initial_state", "N = 5,000"), ("plot_bode", "9 frozen models on 60 axes")):
        seconds, peak = in_fresh_process("speed", f"{job}_costs")
        yield Row(f"`{job}`, order 300, 30 outputs", seconds, " s", most=2, detail=remark)
        yield Row("and the process's peak memory", round(peak / 1e6), " MB", most=300)


def identify() -> Iterator[Row]:
    """The median of five calls on one record. jax-sysid has to be given the order and the model's form."""
    data, fresh = systems.paper_data(100_000, 0), systems.paper_signals(20_000, np.random.default_rng(1))
    clean = lpvc.Data(systems.PAPER.simulate(*fresh), *fresh)
    theirs = peer.fit_and_simulate([(data, 3, clean, 0)]) if peer.available() else []
    told = {"order": 3} | peer.SAME_FORM
    for given, call, least in (({}, "identify(data)", None), (told, "identify(data, 3, degree=1, delay=0)", 500)):
        fits, times = zip(*(timed(partial(lpvc.identify, data, workers=1, **given)) for _ in range(5)), strict=True)
        seconds, fit = np.median(times), systems.fresh_bfr(fits[0].model, systems.PAPER, *fresh)
        if not theirs:
            yield Row(f"`{call}` on the same", seconds, " s", detail=f"BFR {fit:.2f}; add --peer to compare")
        for simulated, slow in theirs:
            score = lpvc.bfr(clean.y[100:], simulated[100:]).item()
            detail = f"{duration(seconds)} for BFR {fit:.2f}, against {duration(slow)} for {score:.2f}"
            yield Row(f"`{call}` on the same; jax-sysid", slow / seconds, "×", least, detail=detail)


def _twice_at_once(call: Callable[[], object]) -> None:
    """With no work shared, this shows what the machine's second core is worth."""
    with ThreadPoolExecutor(2) as pool:
        for future in [pool.submit(call), pool.submit(call)]:
            future.result()


def threads() -> Iterator[Row]:
    data = systems.paper_data(10**7, 0)
    start = lpvc.identify_covariance(data[:100_000], 3).model
    for job, call in (
        ("`word_moments`, 255 words", lambda workers: lpvc.word_moments(data.y, data.u, data.p, 7, workers=workers)),
        ("`refine`", lambda workers: lpvc.refine(start, data, workers=workers).model.A),
    ):
        np.testing.assert_array_equal(call(1), call(2))
        # Best times would favour one thread, which needs only one core to have a fast spell.
        runs = partial(call, 1), partial(call, 2), partial(_twice_at_once, partial(call, 1))
        rounds, end = [], time.perf_counter() + 30
        while len(rounds) < 7 or time.perf_counter() < end:
            rounds.append([timed(run)[1] for run in runs])
        one, two, both = np.median(rounds, axis=0)
        detail = f"{duration(two)} against {duration(one)}, same bits; two separate calls gain {2 * one / both:.2f}×"
        yield Row(f"{job}, N = 10,000,000, two threads; one", one / two, "×", 1.7, detail=detail)


CASES = [
    moments,
    share_of_dgemm,
    normal_equations,
    selected_words,
    recursion,
    gain,
    algorithm_4,
    large_model,
    identify,
    threads,
]
