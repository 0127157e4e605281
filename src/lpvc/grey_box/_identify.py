"""The front door for the user's equations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import Array, as_count, as_finite, as_flag, as_interval, require_choice
from lpvc.base._clock import Clock
from lpvc.base._errors import DataError
from lpvc.base._guard import guarded
from lpvc.base._progress import progress_bar
from lpvc.base._threads import thread_count
from lpvc.diagnostics._assumptions import check_assumptions, shows_feedback
from lpvc.diagnostics._findings import Call, UnexcitedLoop
from lpvc.diagnostics._notes import Notes
from lpvc.estimation.preparation._dask_records import RemoteSurvey, is_remote
from lpvc.estimation.preparation._sample import Sample
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import require_informative, require_usable
from lpvc.estimation.preparation._survey import Survey
from lpvc.grey_box._conclusion import concluded, model_fields
from lpvc.grey_box._equations import Equations
from lpvc.grey_box._estimate import Estimate, Setting
from lpvc.grey_box._family import Family, Form
from lpvc.grey_box._fit import GreyBoxFit
from lpvc.grey_box._parameters import Parameters
from lpvc.grey_box._search import Search
from lpvc.identification._tables import takes_tables
from lpvc.model._model import Experiments
from lpvc.model.continuous._sampling import Sampling
from lpvc.repairs._screening import Screening
from lpvc.signals._data import Data, as_records

# A first fit shows the larger spikes, and a second one those that these hid.
_MOST_FITS = 3


def _as_range(p_range: Any, recorded: Array) -> Array:
    """A channel that never moves gets a sliver around its value, as the equations may be undefined further out."""
    ends = recorded if p_range is None else as_finite(p_range, "p_range", recorded.shape)
    if (ends[:, 0] > recorded[:, 0]).any() or (ends[:, 1] < recorded[:, 1]).any():
        raise DataError(f"p_range must cover the recorded range, which is {recorded.tolist()}, not {ends.tolist()}")
    sliver = 1e-6 * np.where(ends[:, 0] == 0, 1, np.abs(ends[:, 0])) * (ends[:, 0] == ends[:, 1])
    return ends + np.outer(sliver, [-1, 1])


def _scaling(survey: Survey, p_range: Array) -> Scaling:
    """The equations know what a constant input or two alike do, so only the outputs have to be informative."""
    require_informative(survey.statistics, survey.labels._replace(u_names=(), p_names=()))
    scaling = Scaling.of(survey.statistics.uncorrelated(), survey.labels)
    return scaling.spanning(p_range) if len(p_range) else scaling


def _sampling(scaling: Scaling, continuous: bool, between_samples: str, u_before: Any) -> Sampling:
    dt, nu = scaling.labels.dt, len(scaling.u.origin)
    if continuous and not dt:
        raise DataError(
            "equations in continuous time need the sampling interval: give dt= to the Data, or pass continuous=False"
        )
    sampling = Sampling(dt if continuous else None, (between_samples == "linear",) * nu, (0,) * nu, (False,) * nu)
    if u_before is None:
        return sampling
    before = as_finite(u_before, "u_before", (nu,) if np.iterable(u_before) else ())
    return sampling._replace(before=tuple(scaling.u.gain @ (before - scaling.u.origin)))


def _require_enough(sample: Sample, size: int) -> None:
    needed = 2 * (size + len(sample.records[0].y_names) + 1)
    if (values := sum(np.isfinite(record.y).sum() for record in sample.records)) < needed:
        raise DataError(f"the data are too short: {size} parameters need {needed} measured values, not {values}")


@guarded
@takes_tables
def identify_grey_box(
    data: Data | Experiments | Any,
    equations: Callable[..., Any],
    parameters: Mapping[str, ArrayLike],
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    fixed: str | Sequence[str] = (),
    per_record: str | Sequence[str] = (),
    continuous: bool = True,
    between_samples: Literal["auto", "hold", "linear"] = "auto",
    u_before: ArrayLike | None = None,
    p_range: ArrayLike | None = None,
    focus: Literal["auto", "prediction", "simulation"] = "auto",
    at_rest: bool = False,
    outliers: Literal["reject", "keep"] = "reject",
    seed: int = 0,
    time_limit: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> GreyBoxFit:
    """Fit the parameters of your own state-space equations, with standard errors, as MATLAB's ``greyest`` does.

    Parameters
    ----------
    data : Data, FrequencyResponse or a list of either
        One record, or several separate experiments. Dask records stay on their workers, and keep their outliers.
    equations : callable
        ``equations(p, **parameters)`` gets one sample of p as a 1-D array. It returns (A, B, C, D), or a dict of those
        that may add state_offset, output_offset, x0, delay and output_delay.
    parameters : dict
        A start for each name. It may be an array, and may be off by a factor of about 3.
    bounds : dict, optional
        A (low, high) for some of the names, with None for no bound.
    fixed : str or list of str, default ()
        The names that keep their start.
    per_record : str or list of str, default ()
        The names that have a value for each record. A start is one for all, or has a first axis with one for each.
    continuous : bool, default True
        The equations give dx/dt, in the unit of ``data.dt``. If False, they give x(t+1).
    between_samples : {"auto", "hold", "linear"}, default "auto"
        What u does between two samples. "auto" holds each input, unless a straight line fits clearly better.
    u_before : array_like, shape (nu,), optional
        The inputs before each record, for a dead time and for `at_rest`. By default their first values, or zero if
        that clearly fits a dead time better.
    p_range : array_like, shape (np, 2), optional
        Where the model is to hold. By default, the recorded range.
    focus : {"auto", "prediction", "simulation"}, default "auto"
        The error to minimise: that of the prediction one step ahead, or that of a simulation from the inputs alone.
        "auto" takes the second if it is white and there is no feedback.
    at_rest : bool, default False
        Each record starts in equilibrium with its first u and p, as a step test does.
    outliers : {"reject", "keep"}, default "reject"
        Whether spikes, held or frozen outputs, dropouts and absurd values are left out, with a warning.
    seed : int, default 0
        That of the further starts.
    time_limit : float, optional
        After about so many seconds, return the best fit so far, with a ConvergenceWarning.
    workers : int, optional
        The number of threads. By default, all the cores that the process may use. The result does not depend on it.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    GreyBoxFit

    Raises
    ------
    DataError
        If the equations raise an error, give wrong shapes or NaN, or are not smooth in p.

    Warns
    -----
    AssumptionWarning
        If the data cannot separate some parameters, one ends at a bound, or a black-box model fits clearly better.

    Examples
    --------
    >>> u, e = np.random.default_rng(0).standard_normal((2, 2000))
    >>> y = lpvc.Model([[np.exp(-0.2)]], [[3 - 3 * np.exp(-0.2)]], [[1]], [[0]]).simulate(u, e=0.01 * e)
    >>> def lag(p, gain, tau):
    ...     return -1 / tau, gain / tau, 1, 0
    >>> fit = lpvc.identify_grey_box(lpvc.Data(y, u, dt=0.1), lag, {"gain": 1, "tau": 1})
    >>> round(fit.parameters["gain"], 1), round(fit.parameters["tau"], 2)
    (3.0, 0.5)
    """
    require_choice(between_samples, "between_samples", ("auto", "hold", "linear"))
    require_choice(focus, "focus", ("auto", "prediction", "simulation"))
    require_choice(outliers, "outliers", ("reject", "keep"))
    at_rest, continuous, threads = as_flag(at_rest, "at_rest"), as_flag(continuous, "continuous"), thread_count(workers)
    if between_samples == "linear" and not continuous:
        raise DataError('between_samples="linear" has no meaning with continuous=False: leave one of them out')
    given, rng = [] if is_remote(data) else as_records(data), np.random.default_rng(as_count(seed, "seed", 0))
    named = Parameters(parameters, bounds, fixed, per_record, len(given) if all(map(len, given)) else 0)
    require_usable(given)
    survey = Survey(given, None, threads) if given else RemoteSurvey(data, None)
    function, position = Equations(equations, *survey.labels.sizes[:2]), named.first
    with (
        progress_bar(as_flag(progress, "progress"), " steps") as advance,
        Notes.held_back(Call("identify_grey_box", focus=focus)) as notes,
    ):
        clock = Clock(as_interval(time_limit, "time_limit"), advance, progress)
        # A bad input ends a record, unless that would lose what is known of its start.
        first_p = survey.p_range.mean(axis=1)[None]
        gives_x0 = bool(given) and function.gives_x0(first_p, named.arguments(named.typical(position)))
        keeps_starts = at_rest or gives_x0 or u_before is not None or bool(named.per_record)
        screening = Screening(given, keeps_starts) if given and outliers == "reject" else None
        for number in range(_MOST_FITS):
            records = screening.records() if screening else given
            survey = Survey(records, None, threads) if given else survey
            ends, kept = _as_range(p_range, survey.p_range), survey.sample(True)
            scaling = _scaling(survey, ends)
            sample = Sample(tuple(records), 1.0, True) if named.per_record or gives_x0 else kept
            _require_enough(sample, len(position))
            sampling, local = (
                _sampling(scaling, continuous, between_samples, u_before),
                Survey(sample.records, None, threads),
            )
            form = Form(function, named, scaling, ends, sampling, is_cut=not sample.at_rest)
            checks = check_assumptions(scaling.records(kept.records, threads))
            unexcited = tuple(scaling.labels.u_names[j] for j in local.loops.unexcited)
            notes[:] = [UnexcitedLoop(unexcited)] if unexcited else []
            feedback = bool(local.loops.same_sample or unexcited or shows_feedback(checks))
            search = Search(focus, feedback, between_samples == "auto", u_before is None and not at_rest)
            setting = Setting.of(local, scaling, at_rest and sample.at_rest, clock)
            best = part = search.run(setting, Family(form, position), position, rng)
            if sample.share < 1:
                family = Family(part.family.form._replace(is_cut=False), part.position, part.family.state_scale)
                whole = Setting.of(survey, scaling, at_rest, clock)
                best = Estimate(whole, family, part.position, part.noise).minimum()
                form = best.family.form._replace(is_cut=form.is_cut)
                part = Estimate(setting, Family(form, best.position, family.state_scale), best.position, best.noise)
            fields, position = model_fields(best, notes), best.position
            is_last = number == _MOST_FITS - 1 or clock.ends_search()
            if not screening or is_last or not screening.revise(fields["model"], ()):
                break
        fields["rejected"] = screening.report(notes) if screening else ()
        return concluded(best, part, kept._replace(at_rest=at_rest and kept.at_rest), fields, notes)
