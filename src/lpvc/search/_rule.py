"""The rule that chooses among the candidates: the best penalised likelihood that no veto stops.

docs/method.md states it in words, and bench/selection.py shows what each veto buys.
"""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from lpvc._kernels import misfit
from lpvc.base._checks import Array
from lpvc.search._candidate import Candidate
from lpvc.search._form import is_curved

# On top of Akaike's 1 for each parameter, in units of log likelihood. A spare mode is free to go to whichever of N
# frequencies the noise favours, and so gains about log N. Each of its states pays a little over half of that.
_PART_PENALTY = 0.6
# A record's initial state gains 1/2 by chance, and is not part of the model that has to generalise.
_INITIAL_STATE_PENALTY = 0.75
# Where no model passes the residual tests, every further part gains something. Less than this share is of no use.
_LEAST_GAIN = 0.01
# A spare state can stand in for several polynomials, and then fits up to about 1% better than the plant's own order.
# So against a curved model, each further state must gain this share.
LEAST_STATE_GAIN = 0.015
# Rounding errors that dwell at a few levels of y are this much larger or smaller than uniform ones.
_NEAR_RESOLUTION = 1.2
# Under an input with few levels the rounding repeats itself, and spare states follow over half of it.
_NOT_ROUNDED = 10.0
# Two fits explain a record alike if their errors are within this factor. Beyond the second, one is clearly better.
ALIKE, CLEARLY_BETTER = 1.5, 2.0


class _Margin(NamedTuple):
    """What a safer model may cost: a factor on the free run's error, or if the residuals pass, log likelihood."""

    factor: float
    likelihood: float


# A plant is stable unless the data clearly object. But many stable plants have unstable frozen poles, so against those
# only chance counts: to hold a parameter at its true value costs over 2 in 1 case of 20.
_DIVERGENCE, _FROZEN_POLE = _Margin(CLEARLY_BETTER, 10.0), _Margin(CLEARLY_BETTER, 2.0)
# A map that seems stable without a proof mostly is.
_PROOF = _Margin(1.15, 10.0)
# Expected errors within this factor are alike, as they depend on the draw of the new signals by about as much.
_SURER = 1.06
# Of the output's standard deviation. A smaller standard error is no reason to give up a closer fit.
_LEAST_DOUBT = 0.03


def expected_error(fit: Candidate, standard_error: float | None = None) -> float:
    """That of its free run on new signals, as in Akaike's final prediction error.

    The parameters' variance counts twice: by so much the fit is closer to its record than the plant is, and by so much
    it will be further from the next.
    """
    doubt = fit.standard_error if standard_error is None else standard_error
    return math.sqrt(fit.free_run_errors.mean() + 2 * doubt**2)


def _weighed(fit: Candidate) -> float:
    return expected_error(fit, max(fit.standard_error, _LEAST_DOUBT))


def _has_free_run(fit: Candidate) -> bool:
    """One that it can be judged by. A plant may be unstable, and short segments say nothing of a long run."""
    may_be_unstable = fit.diverges and (fit.predict or fit.scheduling.is_computed)
    return bool(fit.system.nu) and not (may_be_unstable or fit.start.integrates)


def is_doubtful(fit: Candidate) -> bool:
    """Whether a rival could win by being better determined."""
    return _has_free_run(fit) and _weighed(fit) > _SURER * expected_error(fit, _LEAST_DOUBT)


@functools.lru_cache(8)
def _floor(resolution: tuple[float, ...]) -> float:
    return misfit(np.diag((_NEAR_RESOLUTION * np.array(resolution)) ** 2))


class Scale(NamedTuple):
    """How the fits of one focus are scored, which the closest of them decide."""

    samples: float
    least_gain: float
    floor: float

    @classmethod
    def of(cls, closest_first: list[Candidate], resolution: Array) -> Scale:
        closest, ny = closest_first[0], closest_first[0].system.ny
        # Spare states make the errors look less correlated than they are, and a poor model's look more so.
        close = (
            [closest]
            if closest.is_nearly_white
            else [c for c in closest_first if c.error < CLEARLY_BETTER * closest.error]
        )
        samples = max(statistics.median(c.independent_samples / c.dispersion for c in close), closest.parameters / ny)
        # More states gain by fitting a sensor's rounding. If next to none is left, y only seemed to be rounded.
        floor = _floor(tuple(resolution.tolist()))
        is_rounded = closest.misfit > floor - closest.system.ny * math.log(_NOT_ROUNDED)
        return cls(samples, 0.0 if closest.passes_tests else _LEAST_GAIN, floor if is_rounded else -math.inf)

    def by_chance(self, parameters: float, parts: int) -> float:
        return (parameters + _PART_PENALTY * math.log(self.samples) * parts) / self.samples

    def of_more(self, parameters: float, parts: int) -> float:
        return self.by_chance(parameters, parts) + self.least_gain * parts

    def penalty(self, candidate: Candidate, parameters: float) -> float:
        parts, system = candidate.parts, candidate.system
        parameters += _INITIAL_STATE_PENALTY * candidate.point.x0.size
        # As in AICc: each parameter gains more, the fewer values the others have left over. The search keeps two
        # values for each parameter, but initial states and the samples that a dead time costs can go past that.
        parameters /= 1 - min(parameters / (candidate.source.samples * system.ny), 0.5)
        by_chance = self.by_chance(parameters, parts)
        # A fit to the free run gets its K afterwards, from errors that are independent.
        later = (candidate.parameters - candidate.fitted_parameters) / candidate.source.samples
        return by_chance + later + self.least_gain * parts * (system.nmu if candidate.scheduling.has_weights else 1)


class Ranking:
    """`resolution` is the error that rounding by the sensor gives each output."""

    def __init__(
        self, candidates: Iterable[Candidate], resolution: Array, feedback: bool, vetoes: Iterable[str] | None = None
    ) -> None:
        candidates, self.feedback = sorted(candidates, key=lambda candidate: candidate.misfit), feedback
        of_focus = {predict: [c for c in candidates if c.predict == predict] for predict in (True, False)}
        self._scales = {predict: Scale.of(some, resolution) for predict, some in of_focus.items() if some}
        self.by_score = sorted(candidates, key=self.score)
        self._vetoes = list(VETOES if vetoes is None else vetoes)
        self._verdicts: dict[Candidate, str | None] = {}

    def scale(self, candidate: Candidate) -> Scale:
        return self._scales[candidate.predict]

    def penalty(self, candidate: Candidate, parameters: float | None = None) -> float:
        return self._scales[candidate.predict].penalty(candidate, parameters or candidate.determined)

    def score(self, candidate: Candidate) -> float:
        """The penalised negative log likelihood for each sample."""
        return max(candidate.misfit, self._scales[candidate.predict].floor) + self.penalty(candidate)

    def veto(self, candidate: Candidate) -> str | None:
        if candidate not in self._verdicts:
            self._verdicts[candidate] = next((name for name in self._vetoes if VETOES[name](candidate, self)), None)
        return self._verdicts[candidate]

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
        fits = (c for c in self.by_score if not c.predict and (maps_count or not c.scheduling.has_weights))
        return min(c.free_run_misfit + c.determined / (2 * self._scales[False].samples) for c in fits)

    @property
    def leader(self) -> Candidate:
        return self.first() or self.best_free_run or self.by_score[0]

    def select(self) -> Candidate:
        """The best score among those whose expected error is about the least.

        The search asks only at its end, as the way to a well determined model may lead through doubtful ones.
        """
        leader = self.leader
        is_rounding = leader.free_run_misfit < self.scale(leader).floor
        if is_rounding or not _has_free_run(leader) or UNSAFE_RUN not in self._vetoes:
            return leader
        # Under feedback a fit to the free run follows the noise, by more than its standard error shows.
        is_biased = self.feedback and leader.predict and leader.passes_tests
        rivals = [fit for fit in self.by_score if fit.predict or not is_biased]
        # If the leader leaves only noise, a rival that leaves more misses something, and may miss it by far elsewhere.
        closest = min(expected_error(fit, 0) for fit in self.by_score if fit is leader or not fit.predict)
        is_right = expected_error(leader, 0) < _SURER * closest and leader.passes_tests

        def reaches(fit: Candidate, limit: float) -> bool:
            is_rival = expected_error(fit, _LEAST_DOUBT) <= limit and (not is_right or fit.passes_tests)
            return is_rival and not self.veto(fit) and _weighed(fit) <= limit

        least = limit = _weighed(leader) / _SURER
        for fit in rivals:
            least = _weighed(fit) if fit is not leader and reaches(fit, least) else least
        return leader if least == limit else next(fit for fit in rivals if reaches(fit, _SURER * least))

    def has_safe_rival(self, candidate: Candidate, is_safe: Callable[[Candidate], bool], margin: _Margin) -> bool:
        if candidate.passes_tests:
            limit = self.score(candidate) + margin.likelihood / self._scales[candidate.predict].samples
            return any(self.score(rival) < limit and is_safe(rival) for rival in self.by_score)
        scale = self._scales.get(False) or self._scales[True]

        def free_run_score(fit: Candidate) -> float:
            return fit.free_run_misfit + scale.penalty(fit, fit.determined)

        limit = free_run_score(candidate) + candidate.system.ny * math.log(margin.factor)
        return any(free_run_score(rival) < limit and is_safe(rival) for rival in self.by_score)


def _diverges(candidate: Candidate, ranking: Ranking) -> bool:
    """The plant itself may be unstable, but then no stable model comes close."""
    return candidate.diverges and ranking.has_safe_rival(candidate, lambda rival: not rival.diverges, _DIVERGENCE)


def _is_stable(candidate: Candidate) -> bool:
    return not (candidate.has_unstable_frozen_pole or candidate.diverges)


def _has_unstable_frozen_pole(candidate: Candidate, ranking: Ranking) -> bool:
    return candidate.has_unstable_frozen_pole and ranking.has_safe_rival(candidate, _is_stable, _FROZEN_POLE)


def _lacks_proof(candidate: Candidate, ranking: Ranking) -> bool:
    """No test on signals shows that a learned map is stable from every state."""
    if not candidate.scheduling.has_weights or candidate.spec.rate:
        return False
    return ranking.has_safe_rival(candidate, lambda rival: bool(rival.spec.rate) and not rival.diverges, _PROOF)


def _has_spare_states(candidate: Candidate, ranking: Ranking) -> bool:
    """The rival is the best of its own order, so its curvature pays there."""
    if candidate.spec.terms is None:
        return False
    lower: dict[int, Candidate] = {}
    for fit in ranking.by_score:
        if fit.predict == candidate.predict and fit.order < candidate.order:
            lower.setdefault(fit.order, fit)
    return any(
        rival.misfit < candidate.misfit + LEAST_STATE_GAIN * (candidate.order - order)
        for order, rival in lower.items()
        if is_curved(rival.spec) and not ranking.veto(rival)
    )


def _runs_poorly(candidate: Candidate, ranking: Ranking) -> bool:
    """A predictor can lean on the measured output, and leave the response to u wrong."""
    if not candidate.predict or not (free := ranking.best_free_run) or (ranking.feedback and candidate.passes_tests):
        return False
    # A fit to the free run that leaves no slow errors may have followed the noise, so the scores decide.
    if (
        not (free.has_slow_errors or free.scheduling.has_weights)
        and candidate.is_nearly_white
        and not candidate.misses_inputs
    ):
        return False
    return candidate.free_run_misfit > ranking.attainable + candidate.passes_tests * free.system.ny * math.log(ALIKE)


UNSAFE_RUN = "its free run diverges or is uncertain on signals like the recorded ones"
# By the reason that a user is given.
VETOES: dict[str, Callable[[Candidate, Ranking], bool]] = {
    "it simulates worse than a fit to the simulation error": _runs_poorly,
    UNSAFE_RUN: _diverges,
    "it has an unstable frozen pole within the range of p": _has_unstable_frozen_pole,
    "a map that provably contracts fits about as well": _lacks_proof,
    "polynomials of p fit about as well with fewer states": _has_spare_states,
}
