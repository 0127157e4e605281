"""How well `identify` chooses among its candidates, and what each veto buys.

Every candidate is scored on a test record. "ARX" is the better there of an ARX and an LPV-ARX model. The scores are
free-run BFRs, as the mean over the test records and outputs, and 0 for a run that is worse than the mean. LPVC_FAMILY
draws other simulated records, and LPVC_RECORDS=tanks,kite takes only the splits of those measured ones.
"""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import records
from arx import best_models
from harness import Row, duration, timed

import lpvc
from lpvc.diagnostics._notes import Notes
from lpvc.estimation._solve import with_gain
from lpvc.identification import _estimate
from lpvc.results._conclusion import conclude
from lpvc.search._candidate import Candidate
from lpvc.search._rule import VETOES

# The rule was tuned on family 0.
FAMILY = int(os.environ.get("LPVC_FAMILY", "1"))
_ONLY = os.environ.get("LPVC_RECORDS")
_SPLITS = records.MEASURED | records.OTHER_SPLITS | records.SCHEDULED
# Short records, on which a search for a map takes seconds.
_LEARNED = ("tanks", "drives", "pick_and_place", "well_usa", "well_sweden")
# A run that misses by so many standard deviations of the output has diverged.
_DIVERGED = 3.0
# In a mean over splits, no error counts as larger, so that one failure does not decide it.
_LARGEST_ERROR = 2.0


class Choice(NamedTuple):
    score: float
    has_unstable_frozen_pole: bool
    lacks_certificate: bool


class Outcome(NamedTuple):
    errors: np.ndarray  # over the standard deviation, for each test record and output
    arx_errors: np.ndarray
    best: float
    without: dict[str, Choice]  # by the veto that is left out, and under "" with all
    order: int
    detail: str

    @property
    def ratio(self) -> float:
        return self.errors.mean() / self.arx_errors.mean()


def _score(errors: np.ndarray) -> float:
    return 100 * float(np.mean(1 - np.minimum(errors, 1)))


def _model(fit: Candidate) -> lpvc.Model:
    """As the search left it, with the gain that a test's initial state needs."""
    problem, point = _estimate._with_p(fit.problem, with_gain(fit.problem, fit.point))
    return conclude(problem, point, Notes.unheard(), route="").model


def _outcome(make: Callable[[], records.Job], **options: bool) -> Outcome:
    job = make()
    warnings.simplefilter("ignore")
    with mock.patch.object(_estimate, "listed_candidates", wraps=_estimate.listed_candidates) as listing:
        fit, seconds = timed(partial(lpvc.identify, job.training, workers=1, **options))
    pool = listing.call_args.args[0]

    @cache
    def score(candidate: Candidate) -> float:
        try:
            return _score(job.errors(partial(job.run, _model(candidate))))
        except (lpvc.Error, np.linalg.LinAlgError):
            return 0.0

    def choice(left_out: str) -> Choice:
        with mock.patch.dict(VETOES, {name: veto for name, veto in VETOES.items() if name != left_out}, clear=True):
            won = pool.ranking().select()
        return Choice(score(won), won.has_unstable_frozen_pole, won.scheduling.has_weights and not won.spec.rate)

    without = {name: choice(name) for name in ("", *VETOES)}
    rivals = (job.errors(partial(arx.simulate, initial=job.initial)) for arx in best_models(job.training, job.initial))
    errors, arx_errors = job.errors(partial(job.run, fit.model)), min(rivals, key=np.mean)
    detail = f"{len(pool.eligible())} candidates, {duration(seconds)}"
    return Outcome(errors, arx_errors, max(map(score, pool.eligible())), without, fit.order - sum(fit.delay), detail)


_DONE: dict[str, Outcome] = {}


def _outcomes(jobs: dict[str, Callable[[], records.Job]], **options: bool) -> dict[str, Outcome]:
    """Cases share splits, and each is fitted once."""
    with ProcessPoolExecutor(2) as workers:
        futures = {name: workers.submit(_outcome, make, **options) for name, make in jobs.items() if name not in _DONE}
        _DONE.update({name: future.result() for name, future in futures.items()})
    return {name: _DONE[name] for name in jobs}


def _draws(kinds: Iterable[str]) -> dict[str, Callable[[], records.Job]]:
    draws = ((kind, number) for kind in kinds for number in range(records.SIMULATED[kind][0]))
    return {f"{kind} {number}": partial(records.SIMULATED[kind][1], number, FAMILY) for kind, number in draws}


def _splits(names: Iterable[str]) -> dict[str, Outcome]:
    return _outcomes({name: _SPLITS[name] for name in names if not _ONLY or name.split(",")[0] in _ONLY.split(",")})


def _learned() -> dict[str, Outcome]:
    jobs = _draws(["nonlinear"]) | {name: _SPLITS[name] for name in _LEARNED}
    return _outcomes({f"{name}, learned": make for name, make in jobs.items()}, learn_scheduling=True)


def _rows(outcomes: dict[str, Outcome]) -> Iterator[Row]:
    """The manual lists no record's other splits."""
    for name, outcome in outcomes.items():
        columns = {
            "record": records.title(name),
            "order": outcome.order,
            "BFR": f"{_score(outcome.errors):.1f}",
            "BFR of ARX": f"{_score(outcome.arx_errors):.1f}",
            "error over that of ARX": f"{outcome.ratio:.2f}",
        }
        aside = f"{outcome.ratio:.2f} times ARX; best candidate {outcome.best:.2f}; {outcome.detail}"
        yield Row(name, _score(outcome.errors), aside=aside, columns={} if name in records.OTHER_SPLITS else columns)


def _against_arx(outcomes: dict[str, Outcome], most: float | None = None) -> Iterator[Row]:
    yield from _rows(outcomes)
    errors = np.minimum([(o.errors.mean(), o.arx_errors.mean()) for o in outcomes.values()], _LARGEST_ERROR)
    mean = np.exp(np.log(errors[:, 0] / errors[:, 1]).mean())
    yield Row(f"{len(outcomes)} splits: geometric mean of the error over that of ARX", mean, "×", most=most)
    worst = max(outcomes, key=lambda name: outcomes[name].ratio)
    detail = f"{records.title(worst)}; {sum(outcome.ratio > 1.1 for outcome in outcomes.values())} are over 1.1"
    yield Row("the worst ratio", outcomes[worst].ratio, "×", most=1.5, detail=detail)
    largest = max(outcome.errors.max() for outcome in outcomes.values())
    yield Row("the largest error over the output's standard deviation", largest, most=_DIVERGED)


def simulated() -> Iterator[Row]:
    return _rows(_outcomes(_draws(records.SIMULATED)))


def scheduled() -> Iterator[Row]:
    return _against_arx(_splits(records.SCHEDULED), 0.85)


def measured() -> Iterator[Row]:
    """With other splits of the short records, as one split says little about a rule."""
    return _against_arx(_splits(records.MEASURED | records.OTHER_SPLITS))


def learned() -> Iterator[Row]:
    return _rows(_learned())


def _shortfalls(groups: dict[str, dict[str, Outcome]], most: float | None = None) -> Iterator[Row]:
    def row(job: str, score: Callable[[Outcome], float], most: float | None = None) -> Row:
        values = {group: [max(o.best - score(o), 0) for o in outcomes.values()] for group, outcomes in groups.items()}
        every = np.concatenate(list(values.values()))
        detail = "; ".join(f"{len(some)} {group} {np.mean(some):.2f}" for group, some in values.items())
        detail += f"; {np.sum(every > 1)} over 1, the worst {every.max():.1f}"
        return Row(job, every.mean(), most=most, detail=detail)

    yield row("mean shortfall of the returned model from the best candidate", lambda o: _score(o.errors), most)
    for name in ("", *VETOES):
        job = f"the same without the veto that {name}" if name else "the same before the last refinement"
        mean = row(job, lambda outcome, name=name: outcome.without[name].score)
        _, frozen, unproven = np.sum([o.without[name] for some in groups.values() for o in some.values()], axis=0)
        mean.detail += f"; {frozen:.0f} with an unstable frozen pole, {unproven:.0f} maps with no certificate"
        yield mean


def shortfalls() -> Iterator[Row]:
    groups = {"simulated": _outcomes(_draws(records.SIMULATED)), "measured": _splits(records.MEASURED)}
    yield from _shortfalls(groups | {"learned": _learned()}, 1)
    others = {"other splits": records.OTHER_SPLITS, "scheduled": records.SCHEDULED}
    yield from _shortfalls({group: _splits(names) for group, names in others.items()})


CASES = [simulated, scheduled, measured, learned, shortfalls]
