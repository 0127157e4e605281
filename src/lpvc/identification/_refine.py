"""Refining a model on its prediction or simulation error."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, Literal

from lpvc.base._checks import Array, as_count, as_flag, require_choice
from lpvc.base._guard import guarded
from lpvc.base._progress import progress_bar
from lpvc.base._threads import thread_count
from lpvc.diagnostics._findings import Call
from lpvc.diagnostics._notes import Notes
from lpvc.estimation._problem import stated
from lpvc.estimation._solve import MAX_ITER, Options
from lpvc.estimation._spec import Spec
from lpvc.estimation.preparation._dask_records import RemoteSurvey, is_remote
from lpvc.estimation.preparation._dead_time import core_of
from lpvc.estimation.preparation._feedthrough import as_feedthrough, feedthrough_for
from lpvc.estimation.preparation._reduction import reduction_for
from lpvc.estimation.preparation._sample import Sample
from lpvc.estimation.preparation._statistics import require_enough, require_informative, require_measured
from lpvc.estimation.preparation._survey import Survey
from lpvc.identification._anchor import Probes, held_minimum
from lpvc.identification._tables import takes_tables
from lpvc.model._mended import mended_for
from lpvc.model._model import Experiments, Model, require_model
from lpvc.results._conclusion import conclude, of_run, restored, with_log
from lpvc.results._fit import Fit
from lpvc.results._proof import made_stable, require_few_corners
from lpvc.signals._data import Data


def as_predict(focus: Any, others: tuple[str, ...] = ()) -> bool:
    require_choice(focus, "focus", (*others, "prediction", "simulation"))
    return focus != "simulation"


def covering(model: Model, y_range: Array, p_range: Array) -> Model:
    return Model._of(model._system.covering(y_range, p_range), model.Q, **model._extras())


@guarded
@takes_tables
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
    The records get the repairs that the model has from `identify`.

    Where the data say little, such as in a part of the model's range of p that they do not visit, the start stands.
    To add a record to those that a fit rests on, use `Fit.update`.

    Parameters
    ----------
    model : Model
        The start.
    data : Data, FrequencyResponse or a list of either
        One record or table, or several experiments. Dask delayed objects, futures or a bag of Data stay on their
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
    whole = require_model(model)
    model, delays = core_of(whole)
    given = [] if is_remote(data) else mended_for(model, model._records(data))
    repairs = model.repairs
    reduction, threads = reduction_for(model, list(filter(len, given))), thread_count(workers)
    model = reduction.reduced_model(model)
    system = model._system
    scheduled_output = as_flag(scheduled_output, "scheduled_output") or system.has_scheduled_output()
    spec = Spec.of(system, as_predict(focus), delays=delays, scheduled_output=scheduled_output)
    max_iter, progress = as_count(max_iter, "max_iter"), as_flag(progress, "progress")
    if as_flag(stable, "stable"):
        require_few_corners(system.scheduling.count if spec.terms is None else system.external, reduction)
    flags = as_feedthrough(feedthrough, system.nu)
    survey = (
        Survey(reduction.reduced_records(given), system.scheduling, threads) if given else RemoteSurvey(data, model)
    )
    lengths = [max(length - max(delays, default=0), 0) for length in survey.lengths]
    require_enough(lengths, system.nx, (system.ny, system.nu, system.nmu - 1), spec.nmu_output)
    labels = survey.labels.filled_from(model)
    require_informative(survey.statistics, labels, system.scheduling.computed_names())
    direct = feedthrough_for(survey.loops, flags, labels.u_names, [bool(column.any()) for column in system.D.T])
    problem, start = stated(covering(model, survey.y_range, survey.p_range), survey, spec._replace(zeros=direct.zeros))
    require_measured(problem.source.measured, labels, system.nx, system.nmu - 1, spec.nmu_output)
    call = Call("refine", focus=focus, scheduled_output=spec.nmu_output > 1, stable=stable)
    with progress_bar(progress, " steps") as advance, Notes.held_back(call) as notes:
        options = Options(max_iter, tick=functools.partial(advance, 1, "refining"))
        notes += direct.findings
        probes = Probes.of(whole, given or survey.sample(False).records, whole.state_covariance is not None)
        problem, point, run = held_minimum(problem, start, probes, reduction, options, notes)
        fields = of_run(problem, run, notes) | direct.fields
        fit = conclude(problem, point, notes, route=f"refinement of the {focus} error", **fields)
        if stable:
            fit = made_stable(fit, problem, point.system, reduction, survey.p_range, options, notes)
        fit = restored(fit, reduction, Sample.kept(given, False) if given else None)
        return with_log(fit, repairs, probes.with_range(given))
