"""What a user is told of the candidates."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lpvc.estimation._spec import Spec
from lpvc.results import _fit
from lpvc.scheduling._learned import arguments_of
from lpvc.search._candidate import Candidate
from lpvc.search._pool import Pool
from lpvc.search._rule import expected_error
from lpvc.search._tuning import TUNING


def _held_out_error(fit: Candidate, pool: Pool) -> float:
    """With no input or no stability there is no free run to judge, so it is Akaike's error of the predictions."""
    if fit.predict and (fit.grows or not fit.system.nu):
        return fit.error * math.exp(fit.determined / (fit.independent_samples * fit.system.ny))
    return expected_error(fit) if pool.setting.rule.can_weigh(fit) else math.nan


def _scheduling(spec: Spec) -> str:
    scheduling, zeros = spec.scheduling, spec.zeros
    if scheduling.has_weights:
        arguments = arguments_of(scheduling, "x", "u", [f"p{k + 1}" for k in range(scheduling.channels)])
        kind = f"learned, {scheduling.count} from {', '.join(arguments)}"
    elif spec.terms:
        kind = f"degree {spec.degree}, {scheduling.count} terms"
    else:
        kind = "affine" if scheduling.count else "none"
    idle = [f"u{j + 1}" for j in zeros.inputs] + [f"p{k + 1}" for k in zeros.signals]
    traits = {
        "scheduled output": spec.scheduled_output and spec.terms is not None,
        f"without {', '.join(idle)}": bool(idle),
        "modal": spec.modal,
        "kept stable": spec.bounded and not scheduling.has_weights,
        "more shrinkage": spec.shrinkage > TUNING.shrinkage,
        "contracting": bool(spec.rate),
    }
    return ", ".join([kind, *(trait for trait, has_it in traits.items() if has_it)])


def listed_candidates(pool: Pool, winner: Candidate) -> tuple[_fit.Candidate, ...]:
    """The best fit of each structure."""
    eligible = pool.eligible()
    ranking, whole = pool.ranking(eligible), pool.ranking(pool.candidates)
    best: dict[tuple[Any, ...], Candidate] = {}
    for fit in (winner, *whole.by_score):
        best.setdefault(fit.shape, fit)

    def reason(fit: Candidate) -> str:
        if fit not in eligible:
            return f"the call asked for another {'focus' if pool.order in (None, fit.order) else 'order'}"
        if ranking.score(fit) >= ranking.score(winner):
            return "its score is worse"
        return ranking.veto(fit) or "its expected error on new signals is larger"

    listed = sorted(best.values(), key=lambda fit: (fit.order + sum(fit.delays), fit.delays, not fit.predict))
    return tuple(
        _fit.Candidate(
            fit.order + sum(fit.delays),
            fit.start.origin,
            math.exp(fit.point.misfit / fit.system.ny),
            held_out,
            not (fit.diverges if fit.scheduling.reads_output else fit.grows),
            fit is winner,
            fit.spec.focus,
            fit.delays,
            _scheduling(fit.spec),
            fit.parameters,
            math.inf if fit.predict and fit.grows else float(np.exp(np.log(fit.free_run_errors).mean() / 2)),
            (ranking if fit in eligible else whole).score(fit),
            "" if fit is winner else reason(fit),
        )
        for fit, held_out in zip(listed, pool.each(lambda fit: _held_out_error(fit, pool), listed), strict=True)
    )
