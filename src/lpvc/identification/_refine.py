"""Refining a model on its prediction or simulation error."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from lpvc.base._checks import Array, as_count, as_flag, require_choice
from lpvc.base._guard import guarded
from lpvc.base._progress import progress_bar
from lpvc.base._threads import thread_count
from lpvc.diagnostics._findings import Call
from lpvc.diagnostics._loops import loops_in
from lpvc.estimation._evaluator import Goal
from lpvc.estimation._problem import Problem
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._added_states import AddedStates
from lpvc.estimation.preparation._dask_records import RemoteRecords, is_remote
from lpvc.estimation.preparation._dead_time import core_of, delayed
from lpvc.estimation.preparation._feedthrough import as_feedthrough, feedthrough_for
from lpvc.estimation.preparation._one_hot import OneHot
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import (
    Labels,
    fitted_on,
    measure,
    output_extremes,
    require_enough,
    require_informative,
    require_measured,
    scheduling_range,
)
from lpvc.estimation.preparation._training import Training
from lpvc.model._model import Experiments, Model, require_model
from lpvc.results._conclusion import MAX_ITER, conclude, polish
from lpvc.results._fit import Fit, Notes
from lpvc.results._proof import made_stable, require_few_corners
from lpvc.signals._data import Data
from lpvc.signals._records import Records


def as_goal(focus: Any, scheduled_output: Any, external: int, others: tuple[str, ...] = ()) -> Goal:
    require_choice(focus, "focus", (*others, "prediction", "simulation"))
    return Goal(focus != "simulation", 1 + external * as_flag(scheduled_output, "scheduled_output"))


def widened(model: Model, p_range: Array) -> Model:
    """The same polynomials, over a range that covers this one."""
    if not model.polynomials:
        return model
    (polynomials, change), system = model.polynomials._widened(p_range), model._system
    blocks = (np.tensordot(change.T, block, 1) for block in (system.dynamics(), system.readout()))
    return Model._of(system.with_blocks(*blocks)._replace(polynomials=polynomials), model.Q, **model._extras())


@guarded
def refine(
    model: Model,
    data: Data | Experiments | Any,
    *,
    focus: Literal["prediction", "simulation"] = "prediction",
    scheduled_output: bool = False,
    feedthrough: bool | Sequence[bool] | Literal["auto"] = "auto",
    stable: bool = False,
    max_iter: int = MAX_ITER,
    workers: int | None = None,
    progress: bool = False,
) -> Fit:
    """Improve a model, to the nearest minimum of its prediction or simulation error, as MATLAB's ``pem`` does.

    All matrices and offsets are free, with an initial state for each record. Outputs are weighted by their noise, and
    on short records what the data do not support is shrunk away. The result is never worse than the start on that
    error. A dead time that `identify` put into the model stays as it is. Polynomials keep their degrees, and their
    range widens to cover the data. NaN in y is a missing output, and no sample is left out as an outlier.

    Parameters
    ----------
    model : Model
        The start.
    data : Data or list of Data
        One record, or several separate experiments. Dask delayed objects, futures or a bag of Data stay on their
        workers.
    focus : {"prediction", "simulation"}, default "prediction"
        The error to minimise.
    scheduled_output : bool, default False
        Let C and D depend on p. They do anyway if those of the start do.
    feedthrough : bool, list of bool or "auto", default "auto"
        As for `identify`. Where the data cannot tell, a D that is zero stays so, and any other is free.
    stable : bool, default False
        Search only among the models that are proved stable over the recorded range of p. The result may then be worse
        than the start.
    max_iter : int, default 200
        The most Levenberg-Marquardt steps. Reaching it gives a ConvergenceWarning.
    workers : int, optional
        The number of threads. By default, all the cores that the process may use. The result does not depend on it.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    Fit

    Warns
    -----
    StabilityWarning
        If the result is unstable.

    Examples
    --------
    >>> truth, u = lpvc.Model([[0.5]], [[1.0]], [[1.0]], [[0.0]]), np.sin(np.arange(200) ** 2)
    >>> fit = lpvc.refine(lpvc.Model([[0.1]], [[2.0]], [[1.0]], [[0.0]]), lpvc.Data(truth.simulate(u), u))
    >>> round(fit.model.A.item(), 6)
    0.5
    """
    model, delays = core_of(require_model(model))
    records = [] if is_remote(data) else [record for record in model._records(data) if len(record)]
    modes = OneHot.for_model(model, records)
    model, records = modes.reduced_model(model), modes.reduced_records(records)
    system, threads, skip = model._system, thread_count(workers), max(delays, default=0)
    goal = as_goal(focus, scheduled_output, system.output_letters - 1)
    if system.has_scheduled_output():
        goal = goal._replace(output_letters=system.output_letters)
    max_iter, progress = as_count(max_iter, "max_iter"), as_flag(progress, "progress")
    if as_flag(stable, "stable"):
        require_few_corners(system.external if system.polynomials else system.letters - 1, modes)
    flags = as_feedthrough(feedthrough, system.nu)
    remote = RemoteRecords(data, model) if is_remote(data) else None
    lengths = remote.lengths if remote else [len(record) for record in records]
    lengths = [max(length - skip, 0) for length in lengths]
    require_enough(lengths, system.nx, (system.ny, system.nu, system.letters - 1), goal.output_letters)
    labels = (remote.labels if remote else Labels.of(records)).filled_from(model)
    statistics = remote.statistics if remote else measure(records, system.functions, threads, missing_outputs=True)
    require_informative(statistics, labels, [function.name for function in model.self_scheduling])
    functions = model.self_scheduling
    if functions:
        functions = fitted_on(functions, remote.extremes if remote else output_extremes(records))
    p_range = remote.p_range if remote else scheduling_range(records)
    model, loops = widened(model, p_range), remote.loops if remote else loops_in(Records.of(records))
    direct = feedthrough_for(loops, flags, labels.u_names, [bool(column.any()) for column in system.D.T])
    scaling = (
        Scaling.of(statistics, labels, functions)
        .suited_to(model._system)
        ._replace(zeros=direct.zeros.for_delays(delays))
    )
    goal = goal._replace(scaling=scaling)
    standard = functools.partial(delayed, scaling=scaling, delays=delays, skip=skip)
    source = (
        remote.source(scaling, standard) if remote else Source(standard(scaling.records(records, threads)), threads)
    )
    require_measured(source.measured, labels, system.nx, system.letters - 1, goal.output_letters)
    call = Call("refine", focus=focus, scheduled_output=goal.output_letters > 1, stable=stable)
    with progress_bar(progress, " steps") as advance, Notes.held_back(call) as notes:
        tick = functools.partial(advance, 1, "refining")
        notes += direct.findings
        point, fields = polish(source, scaling.system(model), goal, max_iter, tick, notes)
        fields |= direct.fields | {"route": f"refinement of the {focus} error"}
        fields["_training"] = None if remote else Training.kept(modes.restored_records(records), False)
        fit = modes.restored(conclude(source, scaling, point, goal.predict, notes, delay=delays, **fields))
        if not stable:
            return fit
        problem = Problem(source, scaling, AddedStates(fit.model, delays, modes), goal, point)
        return made_stable(fit, problem, p_range, max_iter, tick, notes)
