"""The front door."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from lpvc.base._checks import as_flag, as_interval, as_order, require_choice
from lpvc.base._clock import Clock
from lpvc.base._errors import DataError
from lpvc.base._guard import guarded
from lpvc.base._progress import progress_bar
from lpvc.base._threads import thread_count
from lpvc.diagnostics._findings import Call, OutOfTime
from lpvc.diagnostics._notes import Notes
from lpvc.estimation._restated import Restated
from lpvc.estimation._solve import Options
from lpvc.estimation.preparation._dask_records import RemoteSurvey, is_remote
from lpvc.estimation.preparation._feedthrough import as_feedthrough
from lpvc.estimation.preparation._one_hot import OneHot
from lpvc.estimation.preparation._sample import Sample
from lpvc.estimation.preparation._statistics import require_usable, scheduling_range
from lpvc.identification._distributed import on_all_records
from lpvc.identification._mending import mended_fit
from lpvc.identification._refine import as_predict
from lpvc.identification._tables import takes_tables
from lpvc.model._model import Experiments
from lpvc.results._conclusion import restored, with_log
from lpvc.results._fit import Fit
from lpvc.results._proof import made_stable, require_few_corners
from lpvc.scheduling._output_functions import OutputFunction, as_functions
from lpvc.search._request import Request, as_degree, as_delays, as_learning
from lpvc.signals._data import Data, as_records


@guarded
@takes_tables
def identify(
    data: Data | Experiments | Any,
    order: int | None = None,
    *,
    focus: Literal["auto", "prediction", "simulation"] = "auto",
    degree: int | Sequence[int] | Literal["auto"] = "auto",
    feedthrough: bool | Sequence[bool] | Literal["auto"] = "auto",
    delay: int | Sequence[int] | Literal["auto"] = "auto",
    at_rest: bool = False,
    scheduled_output: bool = False,
    self_scheduling: Sequence[OutputFunction] | None = None,
    outliers: Literal["reject", "keep"] = "reject",
    learn_scheduling: bool | int = False,
    learn_from: str | Sequence[str] | None = None,
    stable: bool = False,
    seed: int = 0,
    time_limit: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a state-space model to recorded signals, and choose its order, its dead time and how it depends on p.

    It fits many candidates, from subspace and covariance estimates, and returns one with about the least error to be
    expected on new signals.
    Inputs and channels of p with no effect are set to zero. NaN in y is a missing output, which the fit goes through.

    Parameters
    ----------
    data : Data, FrequencyResponse or a list of either
        One record or table, or several experiments. Dask delayed objects, futures or a bag of Data stay on their
        workers.
    order : int, optional
        The number of the plant's own states, without those of a dead time. By default it is chosen from the data.
    focus : {"auto", "prediction", "simulation"}, default "auto"
        The error to minimise: that of the prediction one step ahead, or that of a simulation from the inputs alone.
        "auto" takes the first, unless the second simulates much better.
    degree : int, list of int or "auto", default "auto"
        That of the matrices as polynomials in p, for all channels or for each. Unless it is 1, C and D depend on p too
        where that pays. With `self_scheduling` or `learn_scheduling`, "auto" is 1.
    feedthrough : bool, list of bool or "auto", default "auto"
        Whether D is free, for all inputs or for each. With "auto" it is zero for an input that a controller computes
        from the y of the same sample.
    delay : int, list of int or "auto", default "auto"
        The dead time in samples, for all inputs or for each. It becomes states beyond those that `order` counts.
    at_rest : bool, default False
        Each record starts in equilibrium with its first u and p, as a step test does.
    scheduled_output : bool, default False
        Let C and D depend on p.
    self_scheduling : list of OutputFunction, optional
        Scheduling signals that the model computes from its own output.
    outliers : {"reject", "keep"}, default "reject"
        Whether bad samples, such as spikes, are left out and faults of the log are mended, with a warning. `Repair`
        lists the faults.
    learn_scheduling : bool or int, default False
        Also try models whose scheduling is a small learned map. A number says how many signals the map has.
    learn_from : str or list of str, optional
        What the map reads, out of "x", "u" and "p". By default it is chosen.
    stable : bool, default False
        Return a model with a proof of stability over the recorded range of p at any speed, as `Fit.certificate`. If the
        best fit has none, it is refitted.
    seed : int, default 0
        That of the random starts of a learned map.
    time_limit : float, optional
        After about so many seconds, return the best model so far, with a ConvergenceWarning.
    workers : int, optional
        The number of threads. By default, all the cores that the process may use. The result does not depend on it.
    progress : bool, default False
        Show a progress bar. Without it, a long call reports to the logger "lpvc" once a minute.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the data or an argument cannot be used.

    Warns
    -----
    AssumptionWarning
        If samples were left out, the data do not determine the model, or it explains far less than it should. The
        message names the likely cause.
    StabilityWarning
        If the model is unstable, or has an unstable frozen pole.

    Examples
    --------
    >>> u, p, e = np.random.default_rng(0).uniform(-1, 1, (3, 5000))
    >>> y = lpvc.Model([[[0.5]], [[0.3]]], [[1.0]], [[1.0]], [[0.0]]).simulate(u, p, e=0.01 * e)
    >>> lpvc.identify(lpvc.Data(y, u, p)).model.A.round(2).ravel().tolist()
    [0.5, 0.3]
    """
    order, threads, progress = as_order(order), thread_count(workers), as_flag(progress, "progress")
    require_choice(outliers, "outliers", ("reject", "keep"))
    remote = RemoteSurvey(data, None) if is_remote(data) else None
    sample = remote.sample(as_flag(at_rest, "at_rest"), covers=True) if remote else None
    records = list(sample.records) if sample else as_records(data)
    require_usable(records)
    modes = OneHot.among(records)
    records = modes.reduced_records(records)
    ny, nu, external = records[0]._sizes()
    if modes.groups and np.iterable(degree) and not isinstance(degree, str):
        degree = modes.reduced_channels(list(degree))
    predict, at_rest = as_predict(focus, ("auto",)), as_flag(at_rest, "at_rest")
    scheduled_output = as_flag(scheduled_output, "scheduled_output") and external > 0
    if not predict and not nu + external:
        raise DataError('focus="simulation" needs an input or a scheduling signal: use focus="prediction" for y alone')
    functions, delays = as_functions(self_scheduling, ny), as_delays(delay, nu)
    conflicts = {
        "self_scheduling": bool(functions),
        "at_rest": at_rest,
        'focus="prediction"': focus == "prediction",
        "the last of some columns of p that mark modes and add up to 1": bool(modes.groups),
    }
    learning = as_learning(learn_scheduling, learn_from, seed, (ny, nu, external), conflicts)
    degrees = as_degree(degree, external, {"self_scheduling": bool(functions), "learn_scheduling": bool(learning)})
    if as_flag(stable, "stable"):
        require_few_corners((learning.signals or 1) if learning else external + len(functions), modes)
    # A stretch from the middle of a record does not start at rest.
    starts_at_rest = sample.at_rest if sample else at_rest
    screens = outliers == "reject"
    call = Call(
        "identify",
        finds_order=not order,
        finds_delay=delays is None or not nu,
        focus=focus,
        scheduled_output=scheduled_output or bool(degrees),
        learns=bool(learning),
        at_rest=at_rest,
        stable=stable,
        finds_degree=degrees == "auto" or bool(learning or functions),
    )
    with progress_bar(progress, " steps") as advance, Notes.held_back(call) as notes:
        clock, flags = Clock(as_interval(time_limit, "time_limit"), advance, progress), as_feedthrough(feedthrough, nu)
        request = Request(
            order, focus, degrees, flags, delays, starts_at_rest, scheduled_output, functions, learning, threads, clock
        )
        fit, records = mended_fit(records, request, notes, screens)
        repairs, log = fit.repairs, modes.restored_records(records)
        kept, p_range = Sample.kept(log, starts_at_rest), scheduling_range(records)
        problem = system = None
        if remote and sample and sample.share < 1:
            p_range = modes.reduced_range(remote.p_range)
            sample, request = sample._replace(records=tuple(records)), request._replace(at_rest=at_rest)
            fit, problem, system = on_all_records(fit, sample, modes, remote, request, screens, notes)
            # The uncertainty takes the rest to be like what is kept, so a rare range must have no more than its share.
            even = remote.sample(at_rest)
            kept = Sample.kept(modes.restored_records(list(even.records)), even.at_rest)
            kept = kept._replace(share=kept.share * even.share)
        if stable:
            if problem is None or system is None:
                assert fit._spec is not None
                problem, system, *_ = Restated.of(fit.model, fit._spec, records, at_rest, threads)
            options = Options(tick=functools.partial(clock.tick, "refining"), gives_up=clock.ends_call)
            fit = dataclasses.replace(fit, warnings=notes.warnings())
            fit = made_stable(fit, problem, system, modes, p_range, options, notes)
        if clock.was_hit:
            notes.add(OutOfTime(clock.limit))
        return with_log(restored(dataclasses.replace(fit, warnings=notes.warnings()), modes, kept), repairs, log)
