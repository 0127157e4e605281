"""What polynomials of p, or a scheduled output, would gain over a fit that was asked to be affine."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.diagnostics._findings import Curvature, Finding, SpareStates
from lpvc.diagnostics._scores import bfr_of_ratio
from lpvc.search._candidate import Candidate, Start
from lpvc.search._candidate_set import CandidateSet
from lpvc.search._form_moves import FormMoves, with_order
from lpvc.search._halving import is_large
from lpvc.search._rule import CLEARLY_BETTER, LEAST_STATE_GAIN

# A gain is clear if it takes away a tenth of an output's error, and as much as 2 points of BFR with no noise.
_CLEAR_FACTOR, _CLEAR_SIZE = 1.1, 0.02
# So is a mode that the plant does not have, or a single state that makes up for as much.
_CLEAR_STATES = 2
# A clear gain shows on so many samples.
_SAMPLES = 4096
# A reduced model is near its minimum after so many.
_STEPS = 15
# A linearisation foretells at least this share of a gain.
_FORETOLD = 0.25


def is_clear_gain(old: Array, new: Array) -> NDArray[np.bool_]:
    """For the mean squares of two free runs' errors, in standard outputs."""
    return (old > _CLEAR_FACTOR**2 * new) & (old - new > _CLEAR_SIZE**2)


def _clear_gains(before: Candidate, after: Candidate) -> Array:
    """For each output, the fall in the free run's mean square if it is clear, and otherwise 0."""
    old, new = (np.minimum(fit.free_run_errors, 1) for fit in (before, after))
    return np.where(is_clear_gain(old, new), old - new, 0)


def _white_errors_follow_p(fit: Candidate) -> bool:
    """Errors that pass the residual tests can hide only what acts within a sample, which a regression shows."""
    e, u, p, _ = fit.residuals
    y, squares = (
        np.nan_to_num(fit.records.joined(fit.records.y)),
        np.hstack([p * p[:, k, None] for k in range(p.shape[1])]),
    )
    signals = np.column_stack([np.ones(len(e) - 1), u[1:], u[:-1], y[:-1]])
    for function in np.hstack([p, squares[:, np.triu(np.ones((p.shape[1],) * 2, bool)).ravel()], p**3]).T:
        regressors = np.hstack([signals * function[1:, None], signals * function[:-1, None]])
        explained = regressors @ np.linalg.lstsq(regressors.T @ regressors, regressors.T @ e[1:], rcond=1e-9)[0]
        shares = np.sum(explained**2, axis=0) / (np.sum(e**2, axis=0) + 1e-300) - 2 * regressors.shape[1] / len(e)
        if shares.max() > _FORETOLD**2 * math.log(_CLEAR_FACTOR):
            return True
    return False


class _Trial:
    """Copies of a plain search's fits, under polynomials of degree 1."""

    def __init__(self, fit: Candidate, plain: CandidateSet, p_range: Array) -> None:
        self._old, self._work, self.scaling = plain.setting.scaling, plain.work, plain.setting.scaling.spanning(p_range)
        records, p = fit.records.thinned(_SAMPLES), np.empty_like(fit.records.p)
        self._old.p.inverse().apply(records.p, p)
        self.scaling.p.apply(p, p)
        setting = plain.setting.with_problem(scaling=self.scaling).with_options(rough=False)._replace(watch=None)
        self._records = records._replace(p=p)
        self.pool = CandidateSet(setting, lambda _: self._records, None)
        self._form: dict[str, Any] = {
            "scheduling": self.scaling.blank().scheduling,
            "zeros": fit.spec.zeros._replace(signals=()),
        }
        self._form |= {"scheduled_output": fit.spec.scheduled_output, "modal": fit.spec.modal}
        self.forms = FormMoves(self.pool, self._records, True, not fit.spec.scheduled_output)

    def entered(self, start: Start, steps: int) -> Candidate | None:
        if fit := self.pool.probe(start.changed(**self._form, bounded=False), steps):
            self.pool.add(fit)
        return fit

    def copy_of(self, fit: Candidate) -> Candidate | None:
        system = self.scaling.standard(self._old.in_users_units(fit.system))
        return self.entered(fit.as_start("", system=system, x0=fit.known_states(self._records)), 0)

    def curved(self, fit: Candidate, gain: float) -> Candidate:
        """The best form at this order, unless far less than this fall of the misfit is foretold."""

        def leader() -> Candidate:
            return self.pool.ranking(c for c in self.pool.candidates if c.order == fit.order).winner

        if self.forms.gain(fit) > _FORETOLD * gain:
            self.pool.climb(leader, self.forms, self.pool.work + self._work)
        return leader()


def _of_error(trial: _Trial, first: Candidate) -> list[Finding]:
    if not first.free_run_errors.max() > _CLEAR_SIZE**2 or (first.passes_tests and not _white_errors_follow_p(first)):
        return []
    best, scaling = trial.curved(first, math.log(_CLEAR_FACTOR)), trial.scaling
    degree, gains = best.spec.degree, _clear_gains(first, best)
    if not gains.any() or (degree == 1 and best.spec.scheduled_output == first.spec.scheduled_output):
        return []
    output = int(gains.argmax())
    before, after = (float(bfr_of_ratio(c.free_run_errors / scaling.variances)[output]) for c in (first, best))
    return [Curvature(degree, best.spec.scheduled_output, scaling.labels.y_names[output], before, after)]


def _of_states(trial: _Trial, first: Candidate, plain: CandidateSet) -> list[Finding]:
    """It goes down in order until the affine fit is clearly worse, and asks whether curvature makes up for a loss."""
    fit, loss = first, 0.0
    while fit.order > 1 and loss < math.log(_CLEAR_FACTOR):
        known = plain.closest(fit.order - 1, fit.predict, fit.delays)
        if not (lower := trial.copy_of(known) if known else trial.entered(with_order(fit, fit.order - 1), _STEPS)):
            break
        fit, loss = lower, lower.misfit - first.misfit
        may_be_clear = first.order - fit.order >= _CLEAR_STATES or _clear_gains(fit, first).any()
        best = trial.curved(fit, loss) if may_be_clear and loss > LEAST_STATE_GAIN else fit
        is_as_good = trial.pool.ranking([first, best]).winner is best and not _clear_gains(best, first).any()
        is_clear = first.order - best.order >= _CLEAR_STATES or _clear_gains(fit, best).any()
        if best is not fit and is_as_good and is_clear and fit.misfit - best.misfit > loss / 2:
            return [SpareStates(first.order, best.order)]
    return []


def curvature(fit: Candidate, plain: CandidateSet, p_range: Array, p_is_white: bool) -> list[Finding]:
    """For the winner of a `plain` search. A state can make up for curvature only if p outlasts it."""
    if fit.grows or fit.is_exact or not (first := (trial := _Trial(fit, plain, p_range)).copy_of(fit)):
        return []
    lower = (
        c.free_run_misfit - fit.free_run_misfit if not c.predict else c.misfit - fit.misfit
        for c in plain.candidates
        if c.order < fit.order and c.predict <= fit.predict
    )
    is_close = min(lower, default=math.inf) < fit.system.ny * math.log(CLEARLY_BETTER)
    may_have_spare = is_close and not (plain.order or p_is_white or is_large(fit))
    return _of_error(trial, first) or (_of_states(trial, first, plain) if may_have_spare else [])
