"""The front door for the user's equations."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import as_count, as_flag, require_choice
from lpvc.base._errors import DataError, IdentificationError
from lpvc.base._guard import guarded
from lpvc.base._progress import progress_bar
from lpvc.base._threads import thread_count
from lpvc.diagnostics._assumptions import check_assumptions
from lpvc.diagnostics._findings import BlackBoxIsBetter, Call, Finding, NotConverged, UnexcitedLoop
from lpvc.diagnostics._loops import loops_in
from lpvc.diagnostics._notes import Notes
from lpvc.diagnostics._scores import bfr_of_ratio
from lpvc.estimation._problem import Problem
from lpvc.estimation._solve import with_best_gain
from lpvc.estimation._spec import Spec
from lpvc.estimation.passes._differences import NUDGE
from lpvc.estimation.passes._trajectory import state_moments
from lpvc.estimation.preparation._dask_records import is_remote
from lpvc.estimation.preparation._sample import Sample
from lpvc.estimation.preparation._statistics import Labels, require_usable
from lpvc.grey_box._equations import Equations
from lpvc.grey_box._family import Family
from lpvc.grey_box._fit import GreyBoxFit
from lpvc.grey_box._least_squares import Estimate
from lpvc.grey_box._parameters import Parameters
from lpvc.grey_box._precision import precision
from lpvc.grey_box._records import Prepared, sources_of
from lpvc.grey_box._search import Search, passes_tests
from lpvc.identification._curvature import is_clear_gain
from lpvc.identification._screening import Screening
from lpvc.model._model import Experiments
from lpvc.model.continuous._sampling import Sampling
from lpvc.results._conclusion import conclude
from lpvc.signals._data import Data, as_records

# A first fit shows the larger spikes, and a second one those that these hid.
_MOST_FITS = 3


def _require_enough(sample: Sample, size: int) -> None:
    needed, values = (
        2 * (size + len(sample.records[0].y_names) + 1),
        sum(np.isfinite(r.y).sum() for r in sample.records),
    )
    if values < needed:
        raise DataError(
            f"the data are too short: {size} parameters need {needed} measured values, and there are {values}"
        )


def _sampling(labels: Labels, continuous: bool, between_samples: str) -> Sampling:
    if continuous and not labels.dt:
        raise DataError(
            "equations in continuous time need the sampling interval: give dt= to the Data, or pass continuous=False"
        )
    if between_samples == "linear" and not continuous:
        raise DataError('between_samples="linear" has no meaning with continuous=False: leave one of them out')
    nu = len(labels.u_names)
    return Sampling(labels.dt if continuous else None, between_samples == "linear", (0,) * nu, (False,) * nu)


def _feedback(prepared: Prepared, threads: int) -> tuple[bool, list[Finding]]:
    """Whether the inputs follow the noise, which biases a fit to the simulation error."""
    standard = prepared.scaling.records(prepared.sample.records, threads)
    loops, failed = loops_in(standard), [check.name for check in check_assumptions(standard) if not check.passed]
    names = tuple(prepared.scaling.labels.u_names[j] for j in loops.unexcited)
    return bool(loops.same_sample + loops.unexcited) or "no feedback" in failed, [UnexcitedLoop(names)] if names else []


def _fields(best: Estimate, notes: Notes) -> dict[str, Any]:
    """Those of any Fit. The model gets the best gain for the equations' own states."""
    family, source, nx = best.family, best.source, best.family.nx
    point = best.errors
    if not best.predict or len(best.point.poles):
        plant = best.running_freely()
        point = plant.errors._replace(
            system=with_best_gain(
                Problem(source, family.scaling, Spec.of(plant.system)), plant.errors, free="constant gain"
            ).system
        )
    predict = best.predict and not len(best.point.poles)
    if not math.isfinite(point.misfit):
        point, predict = best.predicting(1.0).errors, True
    fit = conclude(Problem(source, family.scaling, Spec.of(point.system, predict)), point, notes, route="")
    products = source.run(state_moments, point.x0, point.system, predict, False).products
    squares = products[1:, 1:] / products[0, 0]
    model = family.model(
        best.point.position, point.system.K[0, :nx], fit.model.Q, squares + 1e-12 * np.diag(np.diag(squares))
    )
    assert fit.log_likelihood is not None
    count = len(best.point.position) + point.system.K[0].size + point.system.ny * (point.system.ny + 1) // 2
    focus = "prediction" if best.predict else "simulation"
    return {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)} | {
        "model": model,
        "route": f"the equations, fitted to the {focus} error",
        "focus": focus,
        "delay": (0,) * len(model.u_names),
        "unused": (),
        "aic": 2 * (count - fit.log_likelihood),
        "iterations": best.steps,
        "converged": best.converged,
    }


def _of_black_box(fit: GreyBoxFit) -> list[BlackBoxIsBetter]:
    if not fit.black_box or fit.black_box.simulation_bfr is None or not (fit.stable and fit.black_box.stable):
        return []
    ours, theirs = fit._sample_bfr, fit.black_box.simulation_bfr
    worst = int(
        np.argmax((theirs - ours) * (is_clear := is_clear_gain((1 - ours / 100) ** 2, (1 - theirs / 100) ** 2)))
    )
    return [BlackBoxIsBetter(fit.model.y_names[worst], ours[worst], theirs[worst], fit.black_box.order)] * bool(
        is_clear.any()
    )


def _concluded(best: Estimate, part: Estimate, sample: Sample, fields: dict[str, Any], notes: Notes) -> GreyBoxFit:
    """`part` is the best point on the sample."""
    family, position, (covariance, findings, steps) = best.family, best.point.position, precision(best, part)
    notes += [*findings, *[NotConverged(best.steps)] * (not best.converged)]
    named, spread, equations = family.parameters, fields["model"].state_covariance, None
    # Equations that are steeper in p than their samples are can still be had from those.
    with contextlib.suppress(DataError):
        equations = family.continuous(position, spread) if family.sampling.dt else None
    fields["_sample"], fields["_moves"] = sample, family.slopes(position, steps, NUDGE)
    fit = GreyBoxFit(
        **fields,
        parameters=named.named(named.values(position)),
        standard_errors=named.named(np.sqrt(np.diag(covariance))),
        parameter_covariance=covariance,
        _labels=tuple(named.labels),
        _sample_bfr=bfr_of_ratio(np.diag(part.running_freely().errors.covariance)),
        _continuous=equations,
    )
    notes += [] if passes_tests(part) else _of_black_box(fit)
    # In place, as a copy would lose the black box.
    object.__setattr__(fit, "warnings", notes.warnings())
    return fit


@guarded
def identify_grey_box(
    data: Data | Experiments | Any,
    equations: Callable[..., Any],
    parameters: Mapping[str, ArrayLike],
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    fixed: str | Sequence[str] = (),
    continuous: bool = True,
    between_samples: Literal["hold", "linear"] = "hold",
    p_range: ArrayLike | None = None,
    focus: Literal["auto", "prediction", "simulation"] = "auto",
    at_rest: bool = False,
    outliers: Literal["reject", "keep"] = "reject",
    seed: int = 0,
    workers: int | None = None,
    progress: bool = False,
) -> GreyBoxFit:
    """Fit the parameters of your own state-space equations, with standard errors, as MATLAB's ``greyest`` does.

    Parameters
    ----------
    data : Data or list of Data
        One record, or several separate experiments. Dask records stay on their workers, and keep their outliers.
    equations : callable
        ``equations(p, **parameters)`` gets one sample of p as a 1-D array. It returns (A, B, C, D), or a dict of those
        that may add state_offset, output_offset, x0 and delay.
    parameters : dict
        A start for each name. It may be an array, and may be off by a factor of about 3.
    bounds : dict, optional
        A (low, high) for some of the names, with None for no bound.
    fixed : str or list of str, default ()
        The names that keep their start.
    continuous : bool, default True
        The equations give dx/dt, in the unit of ``data.dt``. If False, they give x(t+1).
    between_samples : {"hold", "linear"}, default "hold"
        What u does between two samples.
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
    require_choice(between_samples, "between_samples", ("hold", "linear"))
    require_choice(focus, "focus", ("auto", "prediction", "simulation"))
    require_choice(outliers, "outliers", ("reject", "keep"))
    at_rest, continuous, threads = as_flag(at_rest, "at_rest"), as_flag(continuous, "continuous"), thread_count(workers)
    named, rng = Parameters(parameters, bounds, fixed), np.random.default_rng(as_count(seed, "seed", 0))
    if given := [] if is_remote(data) else as_records(data):
        require_usable(given)
    size, screening = int(named.is_free.sum()), Screening(given, at_rest) if given and outliers == "reject" else None

    with (
        progress_bar(as_flag(progress, "progress"), " steps") as advance,
        Notes.held_back(Call("identify_grey_box", focus=focus)) as notes,
    ):
        tick, position = functools.partial(advance, 1, "fitting the equations"), np.zeros(size)
        for number in range(_MOST_FITS):
            records = screening.records() if screening else given
            prepared = (
                Prepared.local(records, p_range, at_rest, threads) if given else Prepared.remote(data, p_range, at_rest)
            )
            scaling, sample, whole = prepared
            _require_enough(sample, size)
            sampling, (ny, nu, _) = _sampling(scaling.labels, continuous, between_samples), scaling.labels.sizes
            local = Search(sources_of(sample.records, scaling, threads), sample.at_rest, tick)
            family = Family(Equations(equations, ny, nu), named, scaling, sampling, position)
            feedback, findings = _feedback(prepared, threads)
            best = part = local.run(family, focus, feedback, rng, position)
            if sample.share < 1:
                search = Search(whole, at_rest, tick)
                best = search.minimum(search.begun(part.family, part.point))
                part = local.begun(best.family, best.point)
            if not math.isfinite(best.cost):
                raise IdentificationError("the equations diverge from every start: check their signs and units")
            notes[:] = findings
            fields, position = _fields(best, notes), best.point.position
            if not screening or number == _MOST_FITS - 1 or not screening.revise(fields["model"], ()):
                break
        fields["rejected"] = screening.report(fields["model"], notes) if screening else ()
        return _concluded(best, part, sample, fields, notes)
