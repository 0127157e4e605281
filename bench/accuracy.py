"""Known systems with fixed seeds. A score is the simulation BFR on fresh, noise-free data, and
the limit is the score of the refinement started at the true system, on the same record."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import systems
from harness import Row, duration, exponent, timed

import lpvc

FRESH = 10_000


class Draw(NamedTuple):
    truth: lpvc.Model
    data: lpvc.Data
    fresh: Any

    @classmethod
    def of(cls, truth: lpvc.Model, signals: Callable[..., Any], n: int, rng: np.random.Generator) -> "Draw":
        return cls(truth, systems.respond(truth, *signals(n, rng=rng), rng), signals(FRESH, rng=rng))

    def clean(self) -> lpvc.Data:
        return lpvc.Data(self.truth.simulate(*self.fresh), *self.fresh)

    def score(self, model: lpvc.Model) -> float:
        return systems.fresh_bfr(model, self.truth, *self.fresh)

    def limit(self) -> float:
        return self.score(lpvc.refine(self.truth, self.data).model)


def random_draw(k: int) -> Draw:
    rng = np.random.default_rng([48, k])
    nu, ny, scheduling = rng.integers(1, 4, 3).tolist()
    signals = partial(systems.slow_signals if k % 3 else systems.white_signals, nu=nu, scheduling=scheduling)
    return Draw.of(systems.random_system(2 + k % 5, nu, ny, scheduling, rng), signals, 10_000, rng)


def known_draws() -> dict[str, Iterator[Draw]]:
    def draws(truth: lpvc.Model, signals: Callable[..., Any], n: int) -> Iterator[Draw]:
        return (Draw.of(truth, signals, n, np.random.default_rng([n, seed])) for seed in range(20))

    fresh = systems.paper_signals(FRESH, np.random.default_rng(30))
    return {
        "paper, N = 1,000": draws(systems.PAPER, systems.paper_signals, 1000),
        "paper, N = 10,000": draws(systems.PAPER, systems.paper_signals, 10_000),
        "paper in closed loop, N = 30,000": (
            Draw(systems.PAPER, systems.paper_closed_loop(30_000, seed), fresh) for seed in range(20)
        ),
        "verdult, N = 1,000": draws(systems.VERDULT, systems.verdult_signals, 1000),
        "flapping, N = 1,000": draws(systems.FLAPPING, systems.flapping_signals, 1000),
    }


def _random_systems(order_given: bool) -> Iterator[Row]:
    shortfalls, times, right = [], [], 0
    for draw in map(random_draw, range(48)):
        fit, seconds = timed(partial(lpvc.identify, draw.data, draw.truth.order if order_given else None, workers=1))
        shortfalls.append(draw.limit() - draw.score(fit.model))
        times.append(seconds)
        right += fit.order == draw.truth.order
    missed = ", ".join(f"number {k} by {gap:.2f}" for k, gap in enumerate(shortfalls) if gap > 0.5) or "none"
    aside = f"missed: {missed}; median {duration(np.median(times))}, at most {duration(max(times))}"
    job = f"48 random systems, order {'given' if order_given else 'left out'}: within 0.5 of the limit"
    detail = f"the largest shortfall is {max(shortfalls):.2f}" + ("" if order_given else f"; the true order in {right}")
    share = round(100 * np.mean(np.array(shortfalls) <= 0.5))
    yield Row(job, share, "%", 95 if order_given else 85, detail=detail, aside=aside)


def order_given() -> Iterator[Row]:
    return _random_systems(True)


def order_left_out() -> Iterator[Row]:
    return _random_systems(False)


def known_systems() -> Iterator[Row]:
    targets = iter([90, 97.5, 97.5])
    for name, lazy in known_draws().items():
        draws, target = list(lazy), next(targets, None)
        limit = np.median([draw.limit() for draw in draws])
        for order in (draws[0].truth.order, None):
            fits = [lpvc.identify(draw.data, order, workers=1) for draw in draws]
            pairs = [(draw, fit.model) for draw, fit in zip(draws, fits, strict=True)]
            scores, job = [draw.score(model) for draw, model in pairs], f"{name}, order {order or 'left out'}"
            detail = f"limit {limit:.2f}, worst {min(scores):.2f}"
            if name.startswith("verdult"):
                vaf = np.mean([lpvc.vaf(d.clean().y[100:], model.simulate(*d.fresh)[100:]) for d, model in pairs])
                yield Row(f"{job}: mean VAF of 20", vaf, least=99.99, detail=f"BFR {np.median(scores):.2f}, {detail}")
            else:
                yield Row(
                    f"{job}: median of 20", np.median(scores), least=target or round(limit - 0.5, 2), detail=detail
                )


def awkward_systems() -> Iterator[Row]:
    for name, truth in systems.AWKWARD.items():
        draws = [
            Draw.of(truth, partial(systems.white_signals, nu=truth.B.shape[2], scheduling=1), 10_000, rng)
            for rng in map(np.random.default_rng, range(5))
        ]
        fits = [lpvc.identify(draw.data, workers=1) for draw in draws]
        detail = f"the true order in {sum(fit.order == truth.order for fit in fits)}"
        if truth.B.size:
            score, limit = np.median([(d.score(f.model), d.limit()) for d, f in zip(draws, fits, strict=True)], axis=0)
            yield Row(f"{name}, all defaults: median of 5", score, detail=f"limit {limit:.2f}, {detail}")
        else:
            fresh = systems.respond(truth, *draws[0].fresh, np.random.default_rng(5))
            score = np.median([lpvc.bfr(truth.predict(fresh), fit.model.predict(fresh)) for fit in fits])
            yield Row(f"{name}, all defaults: median of 5, one step ahead", score, detail=detail)


def many_signals() -> Iterator[Row]:
    counts, times = (2, 5, 10, 15, 20), []
    for count in counts:
        rng = np.random.default_rng([8, count])
        signals = partial(systems.white_signals, nu=1, scheduling=count)
        draw = Draw.of(systems.many_signals_system(8, count, rng), signals, 200_000, rng)
        fit, seconds = timed(partial(lpvc.identify_covariance, draw.data, 8, workers=1))
        times.append(seconds)
        job = f"`identify_covariance`, order 8, {count} scheduling signals, N = 200,000"
        yield Row(job, draw.score(fit.model), least=85, detail=f"{fit.words:,} words", aside=duration(seconds))
    yield Row("its time grows as the number of signals to the power", exponent(counts, times), most=3, columns={})


CASES = [order_given, order_left_out, known_systems, awkward_systems, many_signals]
