"""The move that sets the inputs and scheduling signals with no effect to zero."""

from __future__ import annotations

import numpy as np

from lpvc.base._checks import Array
from lpvc.diagnostics._free_run import follows_inputs
from lpvc.estimation.passes._iterate import evaluate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._dead_time import separate_inputs
from lpvc.search._candidate import Candidate, Start
from lpvc.search._pool import Pool
from lpvc.search._tuning import TUNING
from lpvc.signals._affine import Affine
from lpvc.signals._records import Records


def _held(signal: Array, affine: Affine, channel: int) -> Array:
    """The standard signal, with one of the user's channels held at its mean."""
    return signal - np.outer(signal @ affine.inverse().gain[channel], affine.gain[:, channel])


def with_other_signals(fit: Candidate, pool: Pool) -> list[Start]:
    """The fit without each input, and each channel of an affine p, whose effect in it is no more than chance.

    Nothing is refitted for that test, so of two signals that could stand in for each other, both stay.
    """
    point, system, records, zeros = fit.point, fit.system, fit.records, fit.spec.zeros
    scaling, scale = pool.scaling, pool.scale(fit)

    def is_as_good(changed: Records, parameters: float) -> bool:
        misfit = evaluate(Source(changed, fit.source.threads), system, point.x0, fit.predict, point.lead).misfit
        return misfit - point.misfit < min(scale.by_chance(parameters, 1), TUNING.most_idle_effect)

    def is_idle_input(j: int) -> bool:
        parameters = system.nmu * system.nx + fit.spec.nmu_output * system.ny
        if not is_as_good(records._replace(u=_held(records.u, scaling.u, j)), parameters):
            return False
        # It may act through a state or a dead time that the model lacks.
        alone = separate_inputs(fit.residuals.u, scaling)[:, [j]]
        return not follows_inputs(fit.residuals._replace(u=alone), fit.predict)

    def is_idle_signal(k: int) -> bool:
        return is_as_good(records._replace(p=_held(records.p, scaling.external(), k)), fit.determined / system.nmu)

    # The coloured errors of a free run can hide effects that a predictor then shows.
    if fit.predict and fit.misses_inputs and (zeros.inputs or zeros.signals):
        return [fit.as_start("all signals", zeros=zeros._replace(inputs=(), signals=()))]
    channels = range(min(system.scheduling.linear, system.external))
    fewer = zeros._replace(
        inputs=tuple(j for j in range(system.nu) if j in zeros.inputs or is_idle_input(j)),
        signals=tuple(k for k in channels if k in zeros.signals or is_idle_signal(k)),
    )
    delays = tuple(0 if j in fewer.inputs else delay for j, delay in enumerate(fit.delays))
    return [fit.as_start("fewer signals", zeros=fewer, delays=delays)] if fewer != zeros else []
