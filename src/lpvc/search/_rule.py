"""The rule that chooses among the candidates. docs/method.md states it, and bench/selection.py shows what it buys."""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Callable, Iterable
from typing import NamedTuple

from lpvc.search._candidate import Candidate
from lpvc.search._form import is_curved
from lpvc.search._tuning import TUNING


class Rule(NamedTuple):
    """What it needs to know of the call."""

    rounding: float = -math.inf  # the misfit that the sensor's rounding alone would leave
    feedback: bool = False
    is_for_prediction: bool = False
    p_dwells: bool = False  # near each value for a while
    is_late: Callable[[float], bool] = lambda work: False

    def can_weigh(self, fit: Candidate) -> bool:
        """Whether its standard error is known, or there is time for it."""
        return "standard_error" in vars(fit) or not self.is_late(fit.covariance_work)


def expected_error(fit: Candidate, standard_error: float | None = None) -> float:
    """That of its free run on new signals, as in Akaike's final prediction error.

    The parameters' variance counts twice: by so much the fit is closer to its record than the plant is, and by so much
    it will be further from the next.
    """
    doubt = fit.standard_error if standard_error is None else standard_error
    return math.sqrt(fit.free_run_errors.mean() + 2 * doubt**2)


def _weighed(fit: Candidate) -> float:
    return expected_error(fit, max(fit.standard_error, TUNING.least_doubt))


class Scale(NamedTuple):
    """How the fits of one focus are scored, which the closest of them decide."""

    samples: float
    least_gain: float
    floor: float

    @classmethod
    def of(cls, closest_first: list[Candidate], rounding: float) -> Scale:
        closest, ny = closest_first[0], closest_first[0].system.ny
        # Spare states make the errors look less correlated than they are, and a poor model's look more so.
        limit = 0 if closest.is_nearly_white else TUNING.clearly_better * closest.error
        close = [closest, *(c for c in closest_first[1:] if c.error < limit)]
        samples = max(statistics.median(c.independent_samples / c.dispersion for c in close), closest.parameters / ny)
        # More states gain by fitting a sensor's rounding. If next to none is left, y only seemed to be rounded.
        floor = rounding if closest.misfit > rounding - ny * math.log(TUNING.far_better) else -math.inf
        return cls(samples, 0.0 if closest.passes_tests else TUNING.least_gain, floor)

    def by_chance(self, parameters: float, parts: int) -> float:
        return (parameters + TUNING.part_penalty * math.log(self.samples) * parts) / self.samples

    def of_more(self, parameters: float, parts: int) -> float:
        return self.by_chance(parameters, parts) + self.least_gain * parts

    def penalty(self, fit: Candidate, parameters: float) -> float:
        parameters += TUNING.initial_state_penalty * fit.point.x0.size
        # As in AICc: each parameter gains more, the fewer values the others have left over. The search keeps two
        # values for each parameter, but initial states and the samples that a dead time costs can go past that.
        parameters /= 1 - min(parameters / (fit.source.samples * fit.system.ny), 0.5)
        # A fit to the free run gets its K afterwards, from errors that are independent.
        later = (fit.parameters - fit.fitted_parameters) / fit.source.samples
        functions = fit.system.nmu if fit.scheduling.has_weights else 1
        return self.by_chance(parameters, fit.parts) + later + self.least_gain * fit.parts * functions


class Ranking:
    """Of fits to the same samples of y, in the same units."""

    def __init__(self, candidates: Iterable[Candidate], rule: Rule) -> None:
        candidates, self.rule = sorted(candidates, key=lambda candidate: candidate.misfit), rule
        of_focus = {predict: [c for c in candidates if c.predict == predict] for predict in (True, False)}
        self.scales = {predict: Scale.of(some, rule.rounding) for predict, some in of_focus.items() if some}
        self.by_score = sorted(candidates, key=self.score)
        self._verdicts: dict[Candidate, str | None] = {}

    def score(self, fit: Candidate) -> float:
        """The penalised negative log likelihood for each sample."""
        return max(fit.misfit, self.scales[fit.predict].floor) + self.scales[fit.predict].penalty(fit, fit.determined)

    def veto(self, fit: Candidate) -> str | None:
        if fit not in self._verdicts:
            self._verdicts[fit] = next((name for name, stops in VETOES.items() if stops(fit, self)), None)
        return self._verdicts[fit]

    def first(self, predict: bool | None = None) -> Candidate | None:
        """The best of this focus, or of either, that no veto stops."""
        return next((c for c in self.by_score if predict in (None, c.predict) and not self.veto(c)), None)

    @functools.cached_property
    def best_free_run(self) -> Candidate | None:
        """The best fit to the simulation error."""
        return self.first(False) or next((c for c in self.by_score if not c.predict), None)

    @functools.cached_property
    def attainable(self) -> float:
        """The true plant's free-run misfit, or more. A fit to the free run beats that by 1/2 for each parameter."""
        # A map is the best of many random starts, and gains more than that by chance. So maps count once one leads.
        maps_count = bool(self.best_free_run and self.best_free_run.scheduling.has_weights)
        fits = (c for c in self.by_score if not c.predict and c.scheduling.has_weights <= maps_count)
        return min(
            (c.free_run_misfit + c.determined / (2 * self.scales[False].samples) for c in fits), default=math.inf
        )

    @property
    def leader(self) -> Candidate:
        """The search follows it, as the way to a well determined model may lead through doubtful ones."""
        return self.first() or self.best_free_run or self.by_score[0]

    def has_free_run(self, fit: Candidate) -> bool:
        """One to judge it by. A plant may be unstable, and short segments say nothing of a long run."""
        may_be_unstable = fit.diverges and (fit.predict or fit.scheduling.is_computed)
        is_judged = fit.system.nu and not (self.rule.is_for_prediction or may_be_unstable or fit.start.integrates)
        return bool(is_judged) and self.rule.can_weigh(fit) and fit.free_run_misfit >= self.scales[fit.predict].floor

    def is_doubtful(self, fit: Candidate) -> bool:
        """Whether a rival could win by being better determined."""
        return self.has_free_run(fit) and _weighed(fit) > TUNING.surer * expected_error(fit, TUNING.least_doubt)

    def select(self) -> Candidate:
        """The best score among those whose expected error is about the least."""
        if not self.has_free_run(leader := self.leader):
            return leader
        # Under feedback a fit to the free run follows the noise, by more than its standard error shows.
        is_biased = self.rule.feedback and leader.predict and leader.passes_tests
        # If the leader leaves only noise, a rival that the data reject misses something, and by far elsewhere.
        is_right = leader.passes_tests and leader.free_run_misfit < self.attainable + leader.system.ny * math.log(
            TUNING.surer
        )
        worst = self.score(leader) + TUNING.evidence / self.scales[leader.predict].samples if is_right else math.inf
        rivals = [fit for fit in self.by_score if (fit.predict or not is_biased) and self.score(fit) < worst]

        def reaches(fit: Candidate, limit: float) -> bool:
            is_rival = expected_error(fit, TUNING.least_doubt) <= limit and not self.veto(fit)
            return is_rival and self.rule.can_weigh(fit) and _weighed(fit) <= limit

        least = limit = _weighed(leader) / TUNING.surer
        for fit in rivals:
            least = _weighed(fit) if fit is not leader and reaches(fit, least) else least
        return leader if least == limit else next(fit for fit in rivals if reaches(fit, TUNING.surer * least))


def _runs_poorly(fit: Candidate, ranking: Ranking) -> bool:
    """A predictor can lean on the measured output, and leave the response to u wrong."""
    if not fit.predict or not (free := ranking.best_free_run) or (ranking.rule.feedback and fit.passes_tests):
        return False
    # A fit to the free run that leaves no slow errors may have followed the noise, so the scores decide.
    if not (free.has_slow_errors or free.scheduling.has_weights) and fit.is_nearly_white and not fit.misses_inputs:
        return False
    return fit.free_run_misfit > ranking.attainable + (
        fit.system.ny * math.log(TUNING.alike) if fit.passes_tests else 0
    )


def _risk(fit: Candidate) -> int:
    """From a model that is stable as far as can be told, to one that diverges."""
    return 3 if fit.diverges else 2 if fit.is_unstable else int(fit.scheduling.has_weights and not fit.spec.rate)


def _is_less_stable(fit: Candidate, ranking: Ranking) -> bool:
    """A plant is stable unless the data clearly object. Under a fast p, many a one has an unstable frozen pole."""
    if not (risk := _risk(fit)):
        return False
    if fit.passes_tests:
        score, margin = ranking.score, TUNING.evidence / ranking.scales[fit.predict].samples
        if risk == 2:
            # In open loop, an unstable pole where p dwells would have made the output run away, and gain far more.
            is_plain = ranking.rule.p_dwells and not ranking.rule.feedback
            margin = margin + TUNING.least_gain if is_plain else margin * TUNING.chance / TUNING.evidence
    else:
        scale = ranking.scales.get(False) or ranking.scales[True]
        # A nonlinear model that leaves more than noise is only an approximation, and no witness for a run-away.
        factor = TUNING.far_better if fit.scheduling.reads_output else TUNING.clearly_better
        margin = fit.system.ny * math.log(TUNING.proof if risk == 1 else factor)

        def score(fit: Candidate) -> float:
            return fit.free_run_misfit + scale.penalty(fit, fit.determined)

    return any(score(rival) < score(fit) + margin and _risk(rival) < risk for rival in ranking.by_score)


def _has_spare_states(fit: Candidate, ranking: Ranking) -> bool:
    """The rival is the best of its own order, so its curvature pays there."""
    lower = {c.order: c for c in ranking.by_score[::-1] if c.predict == fit.predict and c.order < fit.order}
    return any(
        rival.misfit < fit.misfit + TUNING.state_gain * (fit.order - order)
        for order, rival in lower.items()
        if fit.spec.terms is not None and is_curved(rival.spec) and not ranking.veto(rival)
    )


# By the reason that a user is given.
VETOES: dict[str, Callable[[Candidate, Ranking], bool]] = {
    "it simulates worse than a fit to the simulation error": _runs_poorly,
    "a model that is more surely stable fits about as well": _is_less_stable,
    "polynomials of p fit about as well with fewer states": _has_spare_states,
}
