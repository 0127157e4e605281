"""From a finished Fit back to the minimisation that it came from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvc.estimation._evaluator import Criterion, Goal
from lpvc.estimation._spec import Zeros
from lpvc.estimation.passes._iterate import Iterate, evaluate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._added_states import AddedStates
from lpvc.estimation.preparation._dead_time import delayed
from lpvc.estimation.preparation._one_hot import OneHot
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import Labels, measure, require_informative
from lpvc.model._mapped_state import estimate_state
from lpvc.model._model import Model
from lpvc.model._system import System
from lpvc.results._fit import Fit
from lpvc.signals._data import Data

# The first guess at a state takes its own transient for noise, so it is made again with the errors that are left.
_STATE_ROUNDS = 3
# Of a standard output. It only weighs a first guess against the prior.
_FIRST_NOISE = 0.05


def started(source: Source, system: System, goal: Goal) -> Iterate:
    """The system from the initial states that explain the records."""
    point = evaluate(source, system, np.zeros((len(source.lengths), system.nx)), goal.predict)
    if system.functions or system.network_reads_state:
        # From x = 0 a nonlinear run may take another path altogether.
        signals = ([signal[part] for signal in source.records[:3]] for part in source.records.slices())
        prior, noise = np.eye(system.nx), np.full(system.ny, _FIRST_NOISE**2)
        x0 = np.array([estimate_state(system, y, u, p, prior, noise) for y, u, p in signals])
        point = min(point, evaluate(source, system, x0, goal.predict), key=lambda start: start.misfit)
    criterion = Criterion(source, system, goal)
    for _ in range(_STATE_ROUNDS if np.isfinite(point.misfit) else 0):
        point = criterion.with_initial_states(point)
    return point


def _zeros_of(fit: Fit, core: Model) -> Zeros:
    inputs, signals = (
        tuple(k for k, name in enumerate(names) if name in fit.unused) for names in (core.u_names, core.p_names)
    )
    # A channel may share its name with one of another kind.
    system = core._system
    inputs = tuple(j for j in inputs if not (system.B[..., j].any() or system.D[..., j].any()))
    signals = tuple(k for k in signals if not (system.polynomials or system.dynamics()[1 + k].any()))
    return Zeros(tuple(j for j, has_one in enumerate(fit.feedthrough) if not has_one), inputs, signals).for_delays(
        fit.delay
    )


class Problem(NamedTuple):
    """`point` has the core of the fit's model, in standard units and in the same basis."""

    source: Source
    scaling: Scaling
    added: AddedStates
    goal: Goal
    point: Iterate

    @classmethod
    def of(cls, fit: Fit, records: Sequence[Data], at_rest: bool, threads: int = 1) -> Problem:
        records = [record for record in records if len(record)]
        modes = OneHot.for_model(fit.model, records)
        added, records = AddedStates(fit.model, fit.delay, modes), modes.reduced_records(records)
        core, labels = added.core._system, Labels.of(records).filled_from(added.core)
        statistics = measure(records, core.functions, threads, missing_outputs=True)
        require_informative(statistics, labels, [function.name for function in added.core.self_scheduling])
        scaling = Scaling.of(statistics, labels, added.core.self_scheduling).suited_to(core)
        scaling = scaling._replace(zeros=_zeros_of(fit, added.core))
        skip = 0 if at_rest else max(fit.delay, default=0)
        source = Source(delayed(scaling.records(records, threads), scaling, fit.delay, skip), threads)
        goal = Goal(fit.focus != "simulation", core.output_letters if core.has_scheduled_output() else 1)
        goal = goal._replace(at_rest=at_rest, scaling=scaling)
        return cls(source, scaling, added, goal, started(source, scaling.system(added.core), goal))
