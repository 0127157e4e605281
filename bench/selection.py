"""How well `identify` chooses among its candidates, and what each veto buys.

Every candidate is scored on a test record, as is an ARX model. The scores are free-run BFRs, as the mean over the
test records and outputs, and 0 for a run that is worse than the mean. LPVC_FAMILY draws other simulated records,
and LPVC_RECORDS=tanks,f16 takes only those measured ones.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import records
from arx import best_arx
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
MEASURED = os.environ.get("LPVC_RECORDS", ",".join(records.MEASURED)).split(",")
# Short records, on which a search for a map takes seconds.
_LEARNED = ("tanks", "drives", "pick_and_place", "well_usa", "well_sweden")
# A run that misses by so many standard deviations of the output has diverged.
_DIVERGED = 3.0


class Choice(NamedTuple):
    score: float
    has_unstable_frozen_pole: bool
    lacks_certificate: bool


class Outcome(NamedTuple):
    errors: np.ndarray  # over the standard deviation, for each test record and output
    arx_errors: np.ndarray
    best: float
    without: dict[str, Choice]  # by the veto that is left out, and under "" with all
    detail: str

    @property
    def shortfall(self) -> float:
        return max(self.best - _score(self.errors), 0)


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
        won = pool.winner([name for name in VETOES if name != left_out])
        return Choice(score(won), won.has_unstable_frozen_pole, won.scheduling.has_weights and not won.spec.rate)

    without = {name: choice(name) for name in ("", *VETOES)}
    arx = best_arx(job.training, job.initial)
    errors, arx_errors = job.errors(partial(job.run, fit.model)), job.errors(partial(arx.simulate, initial=job.initial))
    detail = f"order {fit.order - sum(fit.delay)} of {len(pool.eligible())} candidates, {duration(seconds)}"
    return Outcome(errors, arx_errors, max(map(score, pool.eligible())), without, detail)


def _run(jobs: dict[str, Callable[[], Outcome]]) -> dict[str, Outcome]:
    with ProcessPoolExecutor(2) as workers:
        futures = {name: workers.submit(job) for name, job in jobs.items()}
        return {name: future.result() for name, future in futures.items()}


def _simulated_jobs(kinds: list[str], **options: bool) -> dict[str, Callable[[], Outcome]]:
    draws = ((kind, number) for kind in kinds for number in range(records.SIMULATED[kind][0]))
    return {
        f"{kind} {number}": partial(_outcome, partial(records.SIMULATED[kind][1], number, FAMILY), **options)
        for kind, number in draws
    }


@cache
def _outcomes(group: str) -> dict[str, Outcome]:
    if group == "simulated":
        return _run(_simulated_jobs(list(records.SIMULATED)))
    if group == "measured":
        return _run({name: partial(_outcome, records.MEASURED[name]) for name in MEASURED})
    if group == "other splits":
        return _run({name: partial(_outcome, make) for name, make in records.OTHER_SPLITS.items()})
    short = {name: partial(_outcome, records.MEASURED[name], learn_scheduling=True) for name in _LEARNED}
    return _run(_simulated_jobs(["nonlinear"], learn_scheduling=True) | short)


def _rows(group: str) -> Iterator[Row]:
    for name, outcome in _outcomes(group).items():
        detail = f"best candidate {outcome.best:.2f}; ARX {_score(outcome.arx_errors):.2f}; {outcome.detail}"
        yield Row(f"{name}{', learned' * (group == 'learned')}: BFR", _score(outcome.errors), detail=detail)
        if group == "measured":
            ratio, worst = outcome.errors.mean() / outcome.arx_errors.mean(), outcome.errors.max()
            each = " / ".join(f"{100 * (1 - error):.1f}" for error in outcome.errors.mean(axis=0))
            yield Row("its error over that of ARX", ratio, "×", most=1.1, detail=f"BFR by output {each}")
            yield Row("its largest error over the output's standard deviation", worst, most=_DIVERGED)


def simulated() -> Iterator[Row]:
    yield from _rows("simulated")


def measured() -> Iterator[Row]:
    yield from _rows("measured")


def learned() -> Iterator[Row]:
    yield from _rows("learned")


def shortfalls() -> Iterator[Row]:
    groups = {group: list(_outcomes(group).values()) for group in ("simulated", "measured", "learned")}

    def row(job: str, shortfall: Callable[[Outcome], float], most: float | None = None) -> Row:
        values = {group: [shortfall(outcome) for outcome in outcomes] for group, outcomes in groups.items()}
        every = np.concatenate(list(values.values()))
        detail = "; ".join(f"{len(some)} {group} {np.mean(some):.2f}" for group, some in values.items())
        return Row(
            job, every.mean(), most=most, detail=f"{detail}; {np.sum(every > 1)} over 1, the worst {every.max():.1f}"
        )

    yield row("mean shortfall of the returned model from the best candidate", lambda outcome: outcome.shortfall, 1)
    for name in ("", *VETOES):
        job = f"the same without the veto that {name}" if name else "the same before the last refinement"
        mean = row(job, lambda outcome, name=name: outcome.best - outcome.without[name].score)
        _, frozen, unproven = np.sum([o.without[name] for outcomes in groups.values() for o in outcomes], axis=0)
        mean.detail += f"; {frozen:.0f} with an unstable frozen pole, {unproven:.0f} maps with no certificate"
        yield mean


def other_splits() -> Iterator[Row]:
    """Few independent samples make the choice hard, and one split of a record says little about a rule."""
    yield from _rows("other splits")
    outcomes = list(_outcomes("other splits").values())
    ratios = np.array([outcome.errors.mean() / outcome.arx_errors.mean() for outcome in outcomes])
    detail = f"{np.sum(ratios > 1.1)} of {len(ratios)} over 1.1, the worst {ratios.max():.2f}"
    yield Row("median error over that of ARX", np.median(ratios), "×", detail=detail)
    yield Row("mean shortfall of the returned model", np.mean([outcome.shortfall for outcome in outcomes]))
    for name in ("", *VETOES):
        job = f"the same without the veto that {name}" if name else "the same before the last refinement"
        yield Row(job, np.mean([outcome.best - outcome.without[name].score for outcome in outcomes]))


CASES = [simulated, measured, learned, shortfalls, other_splits]
