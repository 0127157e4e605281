"""The rows of `print(fit)` that say what the plant is like."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError, Error
from lpvc.estimation.preparation._sample import Sample
from lpvc.model._linearization import linearize
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.results._bands import deviation
from lpvc.results._figures import Figures
from lpvc.results._fit import Fit
from lpvc.results._summary import Row
from lpvc.signals._data import Data
from lpvc.signals._records import Records

# The measured values times the square of the parameters, for about a second.
_MOST_WORK = 2e9
# Fewer values for each parameter do not stand for the rest of the records.
_LEAST_VALUES = 10


def _points(model: Model, records: Sequence[Data], centre: Array | None) -> tuple[Array, Array]:
    """The mean input, and recorded rows of p: at both ends and in the middle of the channel that matters most."""
    system, nu = model._system, len(model.u_names)
    if not records:
        return (np.zeros(nu), np.empty((0, system.external))) if centre is None else (centre[:nu], centre[None, nu:])
    u, p = (np.concatenate([getattr(record, name) for record in records]) for name in "up")
    if not p.shape[1]:
        return u.mean(axis=0), p[:1]
    middle = np.tile(np.median(p, axis=0), (2, 1))

    def effect(k: int) -> float:
        ends = np.where(np.arange(p.shape[1]) == k, [p.min(axis=0), p.max(axis=0)], middle)
        low, high = (linearize(system, np.zeros(system.nx), u.mean(axis=0), end) for end in ends)
        return sum(
            float(np.abs(a - b).sum() / (np.abs(a).sum() + 1e-300)) for a, b in zip(low[:4], high[:4], strict=True)
        )

    effects = list(map(effect, range(p.shape[1])))
    column = p[:, int(np.argmax(effects))]
    if not max(effects):
        return u.mean(axis=0), middle[:1]
    levels = column.min(), (column.min() + column.max()) / 2, column.max()
    return u.mean(axis=0), p[list(dict.fromkeys(int(np.abs(column - level).argmin()) for level in levels))]


def _affordable(fit: Fit) -> Fit | None:
    """With no more of its records than give the uncertainty quickly. None if those would be too few."""
    if fit._moves or not fit._sample:
        return fit
    (records, share, at_rest), system = fit._sample, fit.model._system
    nx = system.nx - sum(fit.delay)
    parameters = system.nmu * (nx + system.ny) * (nx + system.nu + system.ny)
    samples = int(_MOST_WORK / (system.ny * parameters**2))
    if samples >= sum(map(len, records)):
        return fit
    if samples * system.ny < _LEAST_VALUES * parameters:
        return None
    part = Sample.kept(records, at_rest, values=samples * sum(records[0]._sizes()))
    return dataclasses.replace(fit, _sample=part._replace(share=part.share * share))


def _standard_errors(fit: Fit, u: Array, points: Array, figures: list[Figures]) -> list[Array]:
    """For each point. They are NaN for a fit that has no uncertainty to give, or none that is quick."""

    def difference(*systems: System) -> Array:
        changes = []
        for p, own in zip(points, figures, strict=True):
            up, down = (linearize(system, np.zeros(system.nx), u, p)[:4] for system in systems)
            changes.append(own.change(*map(np.subtract, up, down)))
        return np.concatenate(changes)

    ends = np.cumsum([0, *map(len, figures)])
    errors = np.full(ends[-1], np.nan)
    with contextlib.suppress(Error):
        if quick := _affordable(fit):
            errors[:] = deviation(quick, difference)
    return np.split(errors, ends[1:-1])


def _scales(model: Model, records: Sequence[Data]) -> Array:
    if not records:
        return np.zeros(model.D.shape[1:])
    y, u, *_ = Records.of(records)
    return np.outer(np.sqrt(np.ma.masked_invalid(y).var(axis=0).filled(0)), 1 / u.std(axis=0))


def dynamics(fit: Fit) -> Iterator[Row]:
    model, records = fit.model, fit._records()
    system, rows, errors = model._system, list[Row](), list[Array]()
    with contextlib.suppress(DataError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        u, points = _points(model, records, fit._centre)
        figures = [Figures(linearize(system, np.zeros(system.nx), u, p), fit.samples) for p in points]
        errors, scales = _standard_errors(fit, u, points, figures) if figures else [], _scales(model, records)
        for p, own, error in zip(points, figures, errors, strict=True):
            parts = own.gains(error, model.y_names, model.u_names, scales), "; ".join(own.modes(error, model.dt or 1))
            levels = np.where(np.abs(p) < 1e-4 * np.ptp(points, axis=0), 0, p)  # zero, to the digits of the others
            where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(model.p_names, levels, strict=True))
            is_varying = len(points) > 1 or (not records and len(p))
            # Several gains take a line of their own.
            texts = list(filter(None, parts)) if scales.size > 1 else ["; ".join(filter(None, parts))]
            rows += zip([f"  {where}" if is_varying else "", ""], texts, strict=False)
    if any(text for _, text in rows):
        unit = f"the unit of dt = {model.dt:.6g}" if model.dt else "samples"
        is_nonlinear = system.scheduling.feeds_back or system.scheduling.reads_input
        held = "with p held still" if rows[0][0] else ""
        notes = (
            "linearised at the mean state and input" if is_nonlinear else held,
            f"times in {unit}, frequencies in cycles per {'unit' if model.dt else 'sample'}",
            "" if np.isnan(errors[0]).all() else "+/- one standard error",
        )
        yield "dynamics", "; ".join(filter(None, notes))
        yield from rows
