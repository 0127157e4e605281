"""The report of a fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from lpvc.base._errors import DataError, IdentificationError, collected_warnings
from lpvc.base._html import table as _table
from lpvc.base._html import text as _text
from lpvc.base._wording import counted
from lpvc.model._mended import mended_for
from lpvc.model._model import Model
from lpvc.monitoring._validate import Validation, validate
from lpvc.plots import _bands, _results
from lpvc.plots._page import figure as _figure
from lpvc.plots._page import note as _note
from lpvc.plots._page import write_page
from lpvc.results._bands import posterior_of
from lpvc.results._fit import Fit
from lpvc.signals._data import Data
from lpvc.signals._records import Records

_LEVEL = 0.95
# Points of BFR. A model that loses more than this on new samples was fitted to something else than the plant.
_NOTABLE_LOSS = 10.0


def _has_uncertainty(fit: Fit) -> bool:
    try:
        return bool(posterior_of(fit))
    except IdentificationError:
        return False


def _on_new_records(fit: Fit, validation: Validation) -> tuple[str, float]:
    """The scores in words, and the most points of BFR that an output has lost against the training data."""
    simulated = validation.simulation.bfr
    each = (f"{bfr:.1f}% for {name}" for name, bfr in zip(fit.model.y_names, simulated, strict=True))
    scores = f"On the records that were passed, its simulation has a best fit rate (BFR) of {', '.join(each)}."
    if records := fit._records():
        # Where the output hardly moves, as at the end of a step test, any model has a low BFR.
        deviation = np.nanstd(Records.of(records).y, axis=0)
        simulated = np.maximum(simulated, 100 * (1 - validation.simulation.rmse / deviation))
        if (np.nanstd(validation.measured, axis=0) < deviation / 2).any():
            scores += " The output moves much less there than in training, which lowers that score."
    return scores, 0.0 if fit.simulation_bfr is None else float(np.max(fit.simulation_bfr - simulated))


def _verdict(fit: Fit, validation: Validation | None, is_new: bool, raised: list[str]) -> str:
    doubts, loss = [str(warning) for warning in fit.warnings] + raised, 0.0
    if validation and is_new:
        scores, loss = _on_new_records(fit, validation)
    elif held_out := fit._held_out():
        scores, loss = f"Its best fit rate (BFR) in % is {held_out}.", held_out.loss
    else:
        scores = "It has not been judged on new samples."
        doubts.append("no new samples bear the model out: pass a record that it has not seen to report")
    if loss > _NOTABLE_LOSS:
        verb = "is" if validation and is_new else "is expected to be"
        doubts.append(f"the model {verb} {loss:.0f} points of BFR worse on new samples than in training")
    if validation and not validation.passed:
        doubts.append(validation.verdict)
    doubts = list(dict.fromkeys(doubts))
    headline = f"{counted(len(doubts), 'reason')} for care" if doubts else "No warning, and no test failed"
    state = "proved stable" if fit.certificate else "stable" if fit.stable else "unstable"
    reasons = f"<ul>{''.join(f'<li>{_text(doubt)}</li>' for doubt in doubts)}</ul>" if doubts else ""
    late = " and a dead time" if any(fit.delay) else ""
    return (
        f'<section class="verdict{" doubtful" if doubts else ""}"><p><strong>Verdict: {headline}.</strong> '
        f"The model has order {fit.order - sum(fit.delay)}{late}, and is {state}. {_text(scores)}</p>"
        f"{reasons}</section>"
    )


def _free_run(fit: Fit, records: list[Data], validation: Validation, is_new: bool) -> str:
    """The summary has the scores on the training data."""
    band = _bands.band_of(fit, validation, records, True, _LEVEL) if _has_uncertainty(fit) else None
    names, simulated, predicted = fit.model.y_names, validation.simulation, validation.prediction
    columns = simulated.bfr, simulated.rmse, predicted.bfr, predicted.rmse
    rows = ((name, *(f"{value:.4g}" for value in values)) for name, *values in zip(names, *columns, strict=True))
    meaning = "The band is where the noise-free response lies, so the measured samples scatter beyond it."
    return (
        _note(meaning if band else "This fit has no band: lpvc.refine gives one that has.")
        + _figure(
            2 * len(names),
            1,
            (9.5, 1.7),
            lambda ax: _results.plot_output_and_error(validation, ax, band),
            sharex=True,
            height_ratios=[2, 1] * len(names),
        )
        + (_table(("output", "free run: BFR %", "RMSE", "one step ahead: BFR %", "RMSE"), rows) if is_new else "")
    )


def _method(fit: Fit) -> str:
    rows = [("route", fit.route), ("why", fit.reason), ("samples", f"{fit.samples:,}")]
    if fit.iterations:
        rows.append(("refinement", f"{fit.iterations} iterations, {'converged' if fit.converged else 'not converged'}"))
    return _table((), (row for row in rows if row[1]))


def _candidates(fit: Fit) -> str:
    header = "order", "dead time", "scheduling", "focus", "simulation error", "expected error", "score", "start", ""
    rows = (
        (c.order - sum(c.delay), ", ".join(map(str, c.delay)), c.scheduling, c.focus,
         *("" if value is None else f"{value:.4g}" for value in (c.simulation_error, c.held_out_error, c.score)),
         c.start, "chosen" if c.chosen else c.reason)
        for c in fit.candidates
    )  # fmt: skip
    several = len({candidate.order for candidate in fit.candidates}) > 1
    return (_figure(1, 1, (6, 2.6), fit.plot_orders) if several else "") + _table(header, rows)


def _frozen_responses(fit: Fit, record: Data | None) -> str:
    model = fit.model
    if record is None and len(model.A) > 1 and model._system.scheduling.p_range is None:
        return _note("There is no record to take the range of the scheduling from: pass one to report.")
    source, (ny, nu, _) = fit if _has_uncertainty(fit) else model, model._system.sizes
    text = "The linear models that result from holding the scheduling still, across its recorded range. "
    text = text if len(model.A) > 1 else ""
    text += "Shades are 95% bands, and dots are poles that fit as well." if source is fit else ""
    bode = _figure(2 * ny, nu, (9.5, 1.8), lambda ax: source.plot_bode(record, ax), sharex=True) if nu else ""
    return _note(text) + bode + _figure(1, 1, (5.4, 3.8), lambda ax: source.plot_poles(record, ax))


def _scheduling(model: Model, record: Data) -> str:
    scheduling = model._system.scheduling
    if columns := scheduling.weighted_arguments():
        shape = scheduling.count - scheduling.of_p, len(columns)
        size = min(3.2 * shape[1], 9.5), 2.2
        return _figure(*shape, size, lambda ax: model.plot_scheduling(record, ax), sharex="col", sharey="row")
    names = (*model.p_names, *scheduling.computed_names())
    signals = scheduling.measured(record.p, record.y)
    return _figure(
        len(names), 1, (9.5, 1.2), lambda ax: _results.plot_signals(signals, names, model.dt, ax), sharex=True
    )


def _joined(records: Sequence[Data]) -> Data:
    """End to end, for plots that only ask where the signals went."""
    whole = records[0]._copy()
    whole._y, whole._u, whole._p = Records.of(records)[:3]
    return whole


def _validated(fit: Fit, records: list[Data], is_new: bool) -> Validation | str:
    """Or why the fit's own records cannot be."""
    if not records:
        return "This fit kept no records: pass one that it has not seen to report."
    try:
        validation = validate(fit.model, records, mend=False)
    except DataError as error:
        if is_new:
            raise
        return f"The records that this fit kept cannot be scored, as {error}."
    # The warnings of identify speak for the free run on the training data. A test can only add a fault to them.
    may_add = is_new or not fit.candidates
    tests = (test for test in validation.tests if test.name != "free run" or (may_add and not test.passed))
    return dataclasses.replace(validation, tests=tuple(tests))


def _body(fit: Fit, data: Any) -> str:
    model, is_new = fit.model, data is not None
    records = mended_for(model, model._records(data)) if is_new else list(fit._records())
    with collected_warnings() as raised:
        outcome = _validated(fit, records, is_new)
    validation = None if isinstance(outcome, str) else outcome
    # The plots would repeat what the verdict says.
    with collected_warnings():
        run = _note(outcome) if isinstance(outcome, str) else _free_run(fit, records, outcome, is_new)
        sections = {f"The free run on the {'records that were passed' if is_new else 'training data'}": run}
        accuracy = Fit._accuracy(fit)  # A grey box would add a whole search for a black box.
        sections["The model"] = _table((), (row for row in (*fit._form(), *accuracy, *fit._plant()) if row[1]))
        if validation is not None:
            figure = _figure(len(model.y_names), 2, (9.5, 2.4), validation.plot_residuals, sharex="col")
            sections["Tests of the prediction errors"] = _table(("test", "", "finding"), validation._tests()) + figure
        record = _joined(fit._records() or records) if records else None
        sections["Frozen responses"] = _frozen_responses(fit, record)
        if record is not None and len(model.A) > 1:
            sections["Scheduling"] = _scheduling(model, record)
        sections["How it was found"] = _method(fit) + (_candidates(fit) if fit.candidates else "")
    verdict = _verdict(fit, validation, is_new, list(map(str, raised)))
    return verdict + "".join(f"\n<h2>{title}</h2>\n{part}" for title, part in sections.items())


def write_report(fit: Fit, path: Any, data: Any) -> None:
    model = fit.model
    parts = zip(
        ("A model of ", " from ", ", scheduled by "), (model.y_names, model.u_names, model.p_names), strict=True
    )
    write_page(path, "".join(lead + ", ".join(names) for lead, names in parts if names), lambda: _body(fit, data))
