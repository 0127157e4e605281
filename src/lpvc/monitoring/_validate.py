"""Judging a model on a record."""

from __future__ import annotations

import dataclasses
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, overload, runtime_checkable

import numpy as np

from lpvc.base import _html
from lpvc.base._checks import Array, as_count, as_flag
from lpvc.base._errors import DataError, Error, collected_warnings
from lpvc.base._threads import one_blas_thread
from lpvc.base._wording import counted
from lpvc.diagnostics._assumptions import Check
from lpvc.diagnostics._bad_samples import Mask, find_spikes, least_spikes, prediction_errors, without_misfit
from lpvc.diagnostics._findings import Call, RelatedErrors, UnexcitedLoop
from lpvc.diagnostics._free_run import call_for, check_free_run, scheduling_along
from lpvc.diagnostics._loops import Loops, loops_in
from lpvc.diagnostics._residuals import check_residuals
from lpvc.diagnostics._scores import bfr, vaf
from lpvc.model._initial_state import samples_for_state
from lpvc.model._mended import mended_for
from lpvc.model._model import Experiments, Model, require_model
from lpvc.monitoring._bode import FrequencyValidation, on_tables
from lpvc.monitoring._change import change_in
from lpvc.results._fit import Fit
from lpvc.signals._data import Data
from lpvc.signals._records import Records
from lpvc.signals._repair import Repair
from lpvc.signals._tables import FrequencyResponse, as_tables

# The least that sets the state: enough to see each state above the noise of a fast plant.
_SAMPLES_PER_STATE, _MOST_AT_LEAST = 4, 50
# Of the errors. A feedthrough that takes up less of the noise by way of the controller does little harm.
_MOST_DIRECT = 0.1
# Of the errors. A change that leaves less explains more of their variance than all other causes together.
_LEFT_BY_CHANGE = 0.5**0.5
_KINDS = "simulation", "prediction"
_CAUSES = "spikes", "excitation", "feedthrough", "change", "free run"
_SCORES = "output", "", "BFR %", "VAF %", "RMSE"


@runtime_checkable
class HasModel(Protocol):
    @property
    def model(self) -> Model: ...


@dataclass(frozen=True, eq=False)
class Scores:
    """How close a model's output is to the measured one, with one entry for each output.

    Attributes
    ----------
    bfr : ndarray
        The best fit rate, in per cent: see `bfr`.
    vaf : ndarray
        The variance accounted for, in per cent: see `vaf`.
    rmse : ndarray
        The root mean square error, in the output's unit.

    Examples
    --------
    >>> model, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
    >>> result = lpvc.validate(model, lpvc.Data(model.simulate(u, e=0.1 * e), u))
    >>> result.simulation.rmse.round(1).tolist()
    [0.1]
    """

    bfr: Array
    vaf: Array
    rmse: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation:
    """What `validate` found. ``print`` gives the scores and the verdict.

    Attributes
    ----------
    model : Model
        What was validated.
    simulation, prediction : Scores
        Those of the simulation from the inputs alone, and of the prediction one step ahead.
    tests : tuple of Check
        The prediction errors are tested for whiteness, and for correlation with u, with p and with their products. A
        test fails if chance cannot explain it, at 0.1%, and it covers over 0.5% of the errors' variance. One more
        judges the simulation, and further ones fail if the record has spikes, hides the plant behind a controller, or
        shows another gain or speed than the model's.
    initial : int
        How many samples of each record set the state, and were not scored.
    measured, simulated, predicted : ndarray, shape (N, ny)
        The scored samples of all records, end to end.
    repairs : tuple of Repair
        Those that the records got before they were scored.

    Examples
    --------
    >>> model, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
    >>> result = lpvc.validate(model, lpvc.Data(model.simulate(u, e=0.1 * e), u))
    >>> result.passed, result.simulation.bfr.round().tolist()
    (True, [91.0])
    """

    model: Model
    simulation: Scores
    prediction: Scores
    tests: tuple[Check, ...]
    initial: int
    measured: Array
    simulated: Array
    predicted: Array
    _residuals: Records
    _spikes: Mask | None = None
    repairs: tuple[Repair, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_residuals": tuple(self._residuals)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _residuals=Records(*state["_residuals"]))

    @property
    def passed(self) -> bool:
        """Whether every residual test passed."""
        return all(test.passed for test in self.tests)

    @property
    def verdict(self) -> str:
        """The most likely cause of the tests that failed, with a remedy; or that none did. The wording may change."""
        failed = {test.name: test for test in self.tests if not test.passed}
        if not failed:
            return "every test passed" if self.tests else "the prediction errors could not be tested"
        # A fault of the record makes the other tests fail too, and so does a poor simulation.
        if plainest := next((failed[name] for name in _CAUSES if name in failed), None):
            return plainest.message
        if len(self.tests) == 1:
            return self.tests[0].message
        clearest = max(failed.values(), key=lambda test: test.statistic - test.threshold)
        return RelatedErrors(clearest.name).message(call_for(self.model._system))

    def _scores(self) -> list[tuple[str, ...]]:
        kinds = ("simulation", self.simulation), ("prediction", self.prediction)
        names = enumerate(self.model.y_names)
        return [
            (name, kind, f"{s.bfr[k]:.2f}", f"{s.vaf[k]:.2f}", f"{s.rmse[k]:.4g}")
            for k, name in names
            for kind, s in kinds
        ]

    def _tests(self) -> list[tuple[str, str, str]]:
        """The verdict is not told twice."""
        return [
            (
                test.name,
                "passed" if test.passed else "FAILED",
                "see the verdict" if test.message == self.verdict else test.message,
            )
            for test in self.tests
        ]

    def _repr_html_(self) -> str:
        return _html.for_notebook(
            ((), [("verdict", self.verdict), *(("mended", str(repair)) for repair in self.repairs)]),
            (_SCORES, self._scores()),
            (("test", "", "finding"), self._tests()),
        )

    def __repr__(self) -> str:
        return f"Validation(simulation BFR {self.simulation.bfr.round(2).tolist()}, passed={self.passed})"

    def __str__(self) -> str:
        width = max(map(len, (*self.model.y_names, "output")))
        lines = [textwrap.fill(self.verdict, 110, initial_indent="verdict: ", subsequent_indent=" " * 9)]
        lines += [f"mended: {repair}" for repair in self.repairs]
        lines.append(f"{len(self.measured):,} samples scored; the first {self.initial} of each record set the state")
        lines += [
            f"{name:{width}}  {kind:10}  {a:>7}  {b:>7}  {c:>10}" for name, kind, a, b, c in (_SCORES, *self._scores())
        ]
        lines += ["tests of the prediction errors:"] if self.tests else []
        for name, outcome, message in self._tests():
            lead = f"  {name:12}{outcome}  "
            lines.append(textwrap.fill(message, 110, initial_indent=lead, subsequent_indent=" " * len(lead)))
        return "\n".join(lines)

    def plot_output(self, ax: Any = None) -> Any:
        """Draw the measured and the simulated output, on one axes for each output.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> model, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
        >>> result = lpvc.validate(model, lpvc.Data(model.simulate(u, e=0.1 * e), u))
        >>> axes = result.plot_output()
        """
        from lpvc.plots._results import plot_output

        return plot_output(self, ax)

    def plot_residuals(self, ax: Any = None) -> Any:
        """Draw the prediction errors' correlations with 99% bands, on (ny, 2) axes, as MATLAB's ``resid`` does.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> model, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
        >>> result = lpvc.validate(model, lpvc.Data(model.simulate(u, e=0.1 * e), u))
        >>> axes = result.plot_residuals()
        """
        from lpvc.plots._results import plot_residuals

        return plot_residuals(self, ax)

    def plot(self, ax: Any = None) -> Any:
        """Draw the outputs and the correlations, on (ny, 3) axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> model, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
        >>> result = lpvc.validate(model, lpvc.Data(model.simulate(u, e=0.1 * e), u))
        >>> axes = result.plot()
        """
        from lpvc.plots._results import plot_validation

        return plot_validation(self, ax)


def _scores(y: Array, y_hat: Array, names: tuple[str, ...]) -> Scores:
    rows = []
    for measured, computed, name in zip(y.T, y_hat.T, names, strict=True):
        seen = ~np.isnan(measured)
        measured, computed = measured[seen], computed[seen]
        if not len(measured) or np.ptp(measured) == 0:
            raise DataError(
                f"output {name!r} is constant or missing in the scored samples: use a record where it varies"
            )
        with np.errstate(all="ignore"):
            rmse = np.sqrt(np.mean((measured - computed) ** 2))
        rows.append((bfr(measured, computed)[0], vaf(measured, computed)[0], np.inf if np.isnan(rmse) else rmse))
    return Scores(*np.array(rows).T)


def _default_initial(model: Model, record: Data) -> int:
    least = min(_SAMPLES_PER_STATE * model.order, _MOST_AT_LEAST, len(record) // 2)
    system, noise = model._system, np.sqrt(np.diag(model.Q[0]))
    scheduling = system.scheduling.measured(record.p, np.nan_to_num(record.y))
    with np.errstate(all="ignore"):
        if system.scheduling.has_weights:
            system, scheduling = system.opened(), scheduling_along(system, Records.of([record]))
        return samples_for_state(system, scheduling, noise if noise.all() else np.ones_like(noise), least)


def _spikes(model: Model, record: Data, x0: Array) -> Mask:
    def errors_without(hidden: Mask) -> Array:
        return prediction_errors(model._system, x0, (record.y, record.u, record.p), hidden)

    none = np.zeros(record.y.shape, bool)
    with np.errstate(all="ignore"):
        spikes = find_spikes(record.y, errors_without, none, none, least_spikes(record.y))
    # The first samples' errors are the state's.
    spikes &= ~np.logical_and.accumulate(spikes)
    return without_misfit(spikes, np.hstack([record.u, record.p])) if spikes.any() else spikes


def _spike_check(spikes: Mask) -> tuple[Check, ...]:
    """Only where there are any."""
    count = int(spikes.sum())
    message = f"the record has {counted(count, 'spike')}. Spikes spoil the scores and the other tests: set them to NaN"
    return (Check("spikes", False, count, 0, message),) if count else ()


def _loop_checks(model: Model, loops: Loops, residuals: Records) -> tuple[Check, ...]:
    """Only where they fail. Under feedback a wrong model can leave white errors."""
    checks = []
    if loops.unexcited:
        finding = UnexcitedLoop(tuple(model.u_names[j] for j in loops.unexcited))
        checks.append(Check("excitation", False, 0, 0, finding.message(Call())))
    for j in loops.same_sample:
        # The usual step of u is the controller's answer to the noise.
        direct = np.abs(model.D[0, :, j]) * np.median(np.abs(np.diff(residuals.u[:, j])))
        share = float(np.max(direct / (np.median(np.abs(np.diff(residuals.y, axis=0)), axis=0) + 1e-300)))
        message = (
            f"a controller computes {model.u_names[j]!r} from the y of the same sample, and the model takes that for a "
            "feedthrough of the plant: fit it with feedthrough=False"
        )
        checks += [Check("feedthrough", False, share, _MOST_DIRECT, message)] if share > _MOST_DIRECT else []
    return tuple(checks)


@overload
def validate(
    model: Model | HasModel, data: Data | Experiments, *, initial: int | None = ..., mend: bool = ...
) -> Validation: ...
@overload
def validate(model: Model | HasModel, data: FrequencyResponse | Sequence[FrequencyResponse]) -> FrequencyValidation: ...
@one_blas_thread()
def validate(
    model: Model | HasModel, data: Any, *, initial: int | None = None, mend: bool = True
) -> Validation | FrequencyValidation:
    """Score a model's simulation and prediction, and test its residuals, as MATLAB's ``compare`` and ``resid`` do.

    Parameters
    ----------
    model : Model or Fit
        What is to be judged.
    data : Data, FrequencyResponse or a list of either
        Records that the fit has not seen. Missing outputs are skipped.
    initial : int, optional
        So many samples of each record set the state, and are not scored. By default, as many as the plant's time
        constants and dead time need, and at most half of a record.
    mend : bool, default True
        Whether the records first get the `Fit.repairs`. Pass False for records that do not have those faults.

    Returns
    -------
    Validation, or FrequencyValidation for frequency responses

    Examples
    --------
    >>> model, u = lpvc.Model([[0.5]], [[1.0]], [[1.0]], [[0.0]]), np.sin(np.arange(200) ** 2)
    >>> lpvc.validate(model, lpvc.Data(model.simulate(u, x0=[3.0]), u)).simulation.bfr.round(6).tolist()
    [100.0]
    """
    fit = model if isinstance(model, Fit) and model._sample else None
    model = require_model(model.model if isinstance(model, HasModel) else model)
    if tables := as_tables(data, model):
        return on_tables(model, tables)
    records, repairs = model._records(data), model.repairs if as_flag(mend, "mend") else ()
    for record in records:
        record._require_finite(missing_outputs=True)
    records = mended_for(model, records) if repairs else records
    result = _validated(model, records, initial, repairs)
    change = () if result.passed else _change_check(result, records, initial, fit)
    return dataclasses.replace(result, tests=result.tests + change)


def _change_check(result: Validation, records: list[Data], initial: int | None, fit: Fit | None) -> tuple[Check, ...]:
    """Only where it fails. Any misfit moves the gain and the speed a little, so their change must account for it."""
    try:
        if not (change := change_in(result.model, list(filter(len, records)), fit)).changed:
            return ()
        with collected_warnings():
            after = _validated(change.model, records, initial, ())
    except Error:
        return ()
    with np.errstate(all="ignore"):
        simulated, predicted = (getattr(after, kind).rmse / getattr(result, kind).rmse for kind in _KINDS)
    # A free run that is no better than the mean, as that of an unstable plant, is no judge.
    left = float(np.min(np.where(np.maximum(result.simulation.bfr, after.simulation.bfr) > 0, simulated, predicted)))
    is_cause = after.passed or left < _LEFT_BY_CHANGE
    return (Check("change", False, 1 - left, 1 - _LEFT_BY_CHANGE, change.verdict),) if is_cause else ()


def _validated(model: Model, records: list[Data], initial: int | None, repairs: tuple[Repair, ...]) -> Validation:
    by_default = initial is None
    initial = _default_initial(model, max(records, key=len)) if initial is None else as_count(initial, "initial", 0)
    scored, simulated, predicted, flags = [], [], [], []
    for record in records:
        skip = min(initial, len(record) // 2) if by_default else initial
        if len(record) > skip:
            x0 = model.initial_state(record[:skip])
            scored.append(record[skip:])
            simulated.append(model.simulate(record.u, record.p, x0=x0)[skip:])
            predicted.append(model.predict(record, x0=x0)[skip:])
            flags.append(_spikes(model, record, x0)[skip:])
    if not scored:
        raise DataError(
            f"no samples are left to score after the first {initial}: pass a longer record or a lower initial"
        )
    joined, y_simulated, y_predicted = Records.of(scored), np.concatenate(simulated), np.concatenate(predicted)
    with np.errstate(all="ignore"):
        errors = np.where(np.isnan(joined.y), 0, joined.y - y_predicted)
    scheduling = model._system.scheduling.measured(joined.p, np.where(np.isnan(joined.y), y_predicted, joined.y))
    residuals = joined._replace(y=errors, p=scheduling)
    simulation, prediction = (_scores(joined.y, run, model.y_names) for run in (y_simulated, y_predicted))
    if not np.abs(errors).max() < 1e100:
        tests: tuple[Check, ...] = (
            Check(
                "whiteness",
                False,
                1.0,
                0.0,
                "the predictor diverged on these signals: add records like them to the fit",
            ),
        )
    else:
        # What is left of an exact fit is rounding, which need not be white.
        residuals = residuals._replace(y=errors * (prediction.bfr < 100 - 1e-7))
        loops = loops_in(Records.of(records))
        after_y = [
            j for j in (*loops.same_sample, *loops.perhaps_same_sample, *loops.unclear) if not model.D[..., j].any()
        ]
        tests = check_residuals(residuals, model._system.external, bool(after_y)) + _loop_checks(
            model, loops, residuals
        )
        with np.errstate(all="ignore"):
            tests += check_free_run(model._system, residuals, joined.y, y_simulated)
    spikes = np.concatenate(flags)
    return Validation(
        model=model, simulation=simulation, prediction=prediction, tests=tests + _spike_check(spikes), initial=initial,
        measured=joined.y, simulated=y_simulated, predicted=y_predicted, _residuals=residuals, _spikes=spikes,
        repairs=repairs,
    )  # fmt: skip
