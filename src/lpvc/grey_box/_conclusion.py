"""From the best estimate to a GreyBoxFit: its model, its standard errors, and what is wrong with it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.base._clock import Clock
from lpvc.diagnostics import _findings as found
from lpvc.diagnostics._notes import Notes
from lpvc.diagnostics._scores import bfr_of_ratio
from lpvc.estimation.passes._trajectory import state_moments
from lpvc.estimation.preparation._sample import Sample
from lpvc.grey_box._estimate import DRIVES, Estimate
from lpvc.grey_box._fit import GreyBoxFit, black_box_of
from lpvc.grey_box._structure import Noise
from lpvc.model._state_space import System
from lpvc.results._conclusion import conclude, training_scores
from lpvc.results._linear import deviations
from lpvc.signals._records import Records

# A parameter that is less certain than its own size is blamed on others if they raise its variance by this factor.
_TIED = 100
# K alone is a small and nearly linear problem.
_GAIN_STEPS = 15
# A gain is clear if it takes away a tenth of an output's error, and as much as 2 points of BFR with no noise.
_CLEAR_FACTOR, _CLEAR_SIZE = 1.1, 0.02


def model_fields(best: Estimate, notes: Notes) -> dict[str, Any]:
    """Those of any Fit. The model is the equations alone, with the best gain for their own states."""
    family, plant, predictor, parameters = best.family, best.with_noise(Noise()), best, best.family.parameters
    if not best.predict or len(best.noise.poles) or len(best.noise.offsets):
        no_gain = plant.with_noise(Noise(np.zeros(plant.system.K[0].size)))
        predictor = min(no_gain, plant.predicting(*DRIVES), key=lambda start: start.misfit)
        predictor = predictor.with_noise(predictor.noise, _GAIN_STEPS, "plant")
    point, focus = predictor.point, best.spec.focus
    fit = conclude(predictor.problem, point, notes, route=f"the equations, fitted to the {focus} error", focus=focus)
    products = best.source.run(state_moments, point.x0, point.system, True, False).products
    squares = products[1:, 1:] / products[0, 0] * (1 + 1e-12 * np.eye(family.nx))
    every = [
        parameters.typical(best.position),
        *(parameters.of_records(best.position) if parameters.per_record else ()),
    ]
    model, *models = (family.model(values, point.system.K[0], fit.model.Q, squares) for values in every)
    count = len(best.position) + point.system.K[0].size + math.comb(point.system.ny + 1, 2)
    assert fit.log_likelihood is not None
    return (
        {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)}
        | training_scores(family.scaling, plant.point, point)
        | {"model": model, "models": tuple(models), "delay": (0,) * len(model.u_names), "unused": ()}
        | {"aic": 2 * (count - fit.log_likelihood), "iterations": best.steps, "converged": best.converged}
    )


def _covariance(best: Estimate, steps: Array, inflation: Array, notes: Notes) -> Array:
    """Of all entries, with zeros for the fixed ones."""
    parameters, is_open, is_free = best.family.parameters, np.isinf(inflation), best.family.parameters.is_free
    values, moves = parameters.values(best.position)[is_free], steps * parameters.slopes(best.position)
    errors, gaps = np.linalg.norm(moves, axis=0), np.abs(values - parameters.own_limits).min(axis=0)
    is_vague = is_open | ((inflation > _TIED) & (errors > np.abs([values, parameters.start[is_free]]).max(axis=0)))
    at_bound = gaps < np.where(is_vague, 1e-9 * parameters.slopes(best.position), errors)
    labels, kinds = np.array(parameters.labels)[is_free], {found.Inseparable: is_vague, found.AtBounds: at_bound}
    notes += [kind(tuple(labels[mask].tolist())) for kind, mask in kinds.items() if mask.any()]
    own, covariance = moves.T @ moves, np.zeros((len(is_free),) * 2)
    own[is_open], own[:, is_open], own[is_open, is_open] = np.nan, np.nan, np.inf
    covariance[np.ix_(is_free, is_free)] = own
    return covariance


def _moves(best: Estimate, steps: Array) -> tuple[Array, Array]:
    """How the model's dynamics and readout change along each row."""
    family, structure, count = best.family, best.problem.structure, len(best.position)
    here, slopes = family.whole(family.parameters.typical(best.position))[0], []
    for axis in np.eye(count, len(structure.groups)):
        near, size = structure.nudged(best.point, axis)
        system = family.whole(family.parameters.typical(structure.vector_at(near)[:count]))[0]
        slopes.append([(part(system) - part(here)) / size for part in (System.dynamics, System.readout)])
    dynamics, readout = (np.tensordot(steps, np.array(part), 1) for part in zip(*slopes, strict=True))
    return dynamics, readout


def _is_clear_gain(old: Array, new: Array) -> NDArray[np.bool_]:
    """For the mean squares of two free runs' errors, in standard outputs."""
    return (old > _CLEAR_FACTOR**2 * new) & (old - new > _CLEAR_SIZE**2)


def _outputs_in_p(sample: Sample) -> Iterator[found.Finding]:
    """A function of y rises and falls with it, or against it, at every sample."""
    first, (y, _, p, _) = sample.records[0], Records.of(sample.records)
    for output, turns in zip(first.y_names, np.sign(np.diff(y, axis=0)).T, strict=True):
        for signal, own in zip(first.p_names, np.sign(np.diff(p, axis=0)).T, strict=True):
            if {-1, 1} <= set(np.unique(turns)) and abs(np.nansum(turns * own)) == np.nansum(np.abs(turns)):
                yield found.OutputAsScheduling(signal, output)


def _of_black_box(fit: GreyBoxFit, clock: Clock) -> Iterator[found.Finding]:
    if clock.ends_search():
        return
    other = black_box_of(fit._sample, clock.left())
    if not clock.ends_search():
        vars(fit)["black_box"] = other
    if other and (theirs := other.simulation_bfr) is not None and fit.stable and other.stable:
        gains = (theirs - fit._sample_bfr) * _is_clear_gain((1 - fit._sample_bfr / 100) ** 2, (1 - theirs / 100) ** 2)
        if gains[worst := int(gains.argmax())] > 0:
            yield found.BlackBoxIsBetter(fit.model.y_names[worst], fit._sample_bfr[worst], theirs[worst], other.order)


def concluded(best: Estimate, part: Estimate, sample: Sample, fields: dict[str, Any], notes: Notes) -> GreyBoxFit:
    """`part` is the best point on the records of the search."""
    family, named, model, count = best.family, best.family.parameters, fields["model"], len(best.position)
    steps, inflation = deviations(best.problem, best.point, part.problem, part.point)
    covariance, plant = _covariance(best, steps[:, :count], inflation[:count], notes), part.with_noise(Noise())
    fields["_sample"], fields["_moves"] = sample, _moves(best, steps[:, :count])
    fit = GreyBoxFit(
        **fields,
        parameters=named.named(named.values(best.position)),
        standard_errors=named.named(np.sqrt(np.diag(covariance))),
        parameter_covariance=covariance,
        between_samples=tuple("linear" if is_linear else "hold" for is_linear in family.sampling.is_linear),
        _late_states=model.order - family.nx,
        _miss=family.interpolation.miss,
        _labels=tuple(named.labels),
        _sample_bfr=bfr_of_ratio(np.diag(plant.point.covariance)),
        _continuous=family.continuous(named.typical(best.position), model.state_covariance),
    )
    notes += _outputs_in_p(sample)
    clock = best.setting.clock
    if not (best.converged or clock.was_hit):
        notes.add(found.NotConverged(best.steps))
    if family.form.moves_delay:
        notes.add(found.DelayAtOutput())
    errors = (np.diag(own.point.covariance) for own in (plant, part.running_freely()))
    if len(best.noise.offsets) and _is_clear_gain(*errors).any():
        notes.add(found.MissingOffset())
    elif not plant.passes_tests:
        # No model simulates clearly better than a free run that leaves only white noise.
        notes += _of_black_box(fit, clock)
    if clock.was_hit:
        notes.add(found.OutOfTime(clock.limit))
    # In place, as a copy would lose the black box.
    object.__setattr__(fit, "warnings", notes.warnings())
    return fit
