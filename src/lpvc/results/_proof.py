"""The best model that comes with a proof of stability over the recorded range of p.

The fit without that demand stands if a proof is found for it. Otherwise A is shrunk until there is one, and the
minimisation goes on from there behind the barrier of `_contraction.py`.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError, IdentificationError
from lpvc.diagnostics._findings import CostlyProof, Instability, NotConverged
from lpvc.estimation._problem import Problem, started
from lpvc.estimation._solve import Minimisation
from lpvc.estimation.constraints import _contraction
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.preparation._one_hot import OneHot
from lpvc.model._model import Model
from lpvc.model._system import System
from lpvc.results._conclusion import conclude, with_best_gain
from lpvc.results._fit import Fit, Notes
from lpvc.stability import _lyapunov
from lpvc.stability._certificate import Certificate, checked
from lpvc.stability._polytope import Hull, letter_box

# Eight signals. The barrier and the check both take a turn at each corner.
_MOST_CORNERS = 256
# The barrier's derivatives take order^4 operations for each corner and pair of letters, which then is about a second.
_MOST_ENTRIES = 50_000_000
# Rounds of the method of centres that look for a proof of the fit as it is.
_CENTRES = 60
# The barrier's weight changes with each step, so the minimisation is over once a round of steps gains less than this
# share of the error, or than chance gives one parameter.
_LEAST_GAIN = 1e-3
# Points of BFR. A model that has lost more is another model than the data ask for.
_DEAR = 5.0


def _sets(signals: int, modes: OneHot) -> list[int]:
    """How many letters go together: those of a set of modes, of which at most one is on, or a single signal."""
    sizes, first = [], 0
    for left_out, group in enumerate(modes.groups):
        sizes += [1] * (group[0] - left_out - first) + [len(group) - 1]
        first = sum(sizes)
    return sizes + [1] * (signals - first)


def require_few_corners(signals: int, modes: OneHot) -> None:
    if (corners := math.prod(size + 1 for size in _sets(signals, modes))) > _MOST_CORNERS:
        raise DataError(
            f"stable=True needs a proof at each corner of the scheduling's range, and {signals} signals make "
            f"{corners:,} of them, where {_MOST_CORNERS} can be handled: use fewer signals, or leave stable out "
            "and try model.certify"
        )


def _corners(box: Array, modes: OneHot) -> Array:
    """Their letters in the user's units, as rows."""
    sizes = _sets(len(box), modes)
    ends = itertools.product(*(np.eye(size + 1, size, -1) for size in sizes))
    shares = np.array([np.concatenate([np.empty(0), *parts]) for parts in ends])
    return np.column_stack([np.ones(len(shares)), np.where(shares, box[:, 1], box[:, 0])])


def _region(system: System, p_range: Array, modes: OneHot) -> Array:
    """The corners for a system in the user's units."""
    if not system.polynomials:
        return _corners(letter_box(system, p_range, system.A), modes)
    if (hull := Hull.of(system, None, np.ones(system.letters))).count() > _MOST_CORNERS:
        raise IdentificationError(
            f"stable=True needs a proof at each of the polynomials' {hull.count():,} Bernstein coefficients, where "
            f"{_MOST_CORNERS} can be handled: give a lower degree, or leave stable out"
        )
    return np.pad(hull.close_corners(), ((0, 0), (1, 0)), constant_values=1)


def _in_standard_units(corners: Array, problem: Problem) -> Array:
    if (system := problem.point.system).polynomials:
        return corners
    known = 1 + system.affine if system.network else system.letters
    return np.hstack([corners[:, :known] @ problem.scaling.p.matrix()[:known, :known].T, corners[:, known:]])


def _certificate(model: Model, problem: Problem, basis: Array, corners: Array) -> Certificate | None:
    if model.polynomials:
        return checked(model._system, basis, corners, model.polynomials.p_range, "in the box")
    modes = problem.added.modes
    for group in modes.groups:
        corners = np.insert(corners, 1 + group[-1], 1 - corners[:, 1 + group[0] : 1 + group[-1]].sum(axis=1), axis=1)
    box = np.column_stack([corners.min(axis=0), corners.max(axis=0)])[1:]
    return checked(model._system, basis, corners, box, "in the box" + ", with one mode at a time" * bool(modes.groups))


def _is_affordable(system: System, corners: Array) -> bool:
    return len(corners) * (system.letters + 1) * system.nx**4 <= _MOST_ENTRIES


def _best_basis(system: System, corners: Array, rate: float) -> Array | None:
    """A T that may prove stability, or None if a corner is unstable by itself."""
    if not system.nx:
        return np.eye(0)
    if (least := float(np.abs(np.linalg.eigvals(np.tensordot(corners, system.A, 1))).max())) >= 1:
        return None
    halves = np.ptp(corners[:, 1:], axis=0) / 2
    centre = corners.min(axis=0) + np.append(0, halves) if system.polynomials else corners.mean(axis=0)
    stack = np.concatenate([np.tensordot(centre, system.A, 1)[None], halves[:, None, None] * system.A[1:]])
    basis = _lyapunov.without_solver(stack, least, (corners - centre)[:, 1:] / halves if system.polynomials else None)
    rounds = _CENTRES * _is_affordable(system, corners)
    return _contraction.toward_rate(system.A, basis, max(rate, (1 + least) / 2), rounds, corners)


def _refitted(
    problem: Problem, corners: Array, rate: float, max_iter: int, tick: Callable[[], None], gives_up: Callable[[], bool]
) -> tuple[Iterate, Array, int, bool]:
    """The minimum, its T, the steps that it took, and whether they came to rest."""
    source, _, _, goal, point = problem
    if not _is_affordable(point.system, corners):
        raise IdentificationError(
            f"no proof of stability was found for the best fit, and order {point.system.nx} with {len(corners)} "
            "corners is too large to refit with one: try a lower order or fewer scheduling signals"
        )
    system, basis = _contraction.contracting(point.system, rate, corners)
    start = started(source, system, goal)
    if goal.predict and not start.misfit < 0:
        # The old gain need not suit the new A.
        start = started(source, with_best_gain(source, start, goal, tick).system, goal)
    samples, barrier = source.samples, _contraction.barrier(rate, start.system.A, corners)
    penalty = _contraction.Contraction(start.system, goal.structure(system).entries, barrier, basis, samples)
    run = Minimisation(source, start, goal._replace(least_gain=max(_LEAST_GAIN, 0.5 / samples / system.ny)), [penalty])
    point = run.run(max_iter, tick, gives_up).point
    point = point if goal.predict else point._replace(system=with_best_gain(source, point, goal, tick).system)
    return point, penalty.basis(point.system.A), run.iterations, run.converged


def made_stable(
    fit: Fit,
    problem: Problem,
    p_range: Array,
    max_iter: int,
    tick: Callable[[], None],
    notes: Notes,
    gives_up: Callable[[], bool] = bool,
) -> Fit:
    """`notes` must be held back, as those on the stability of a fit that is replaced are taken out."""
    (source, scaling, added, goal, point), rate = problem, math.exp(-1 / problem.source.longest)
    corners = _region(added.core._system, p_range, added.modes)
    basis = _best_basis(point.system, _in_standard_units(corners, problem), rate)
    if basis is not None and fit.stable and (proof := _certificate(fit.model, problem, basis, corners)):
        notes.drop(Instability)
        return dataclasses.replace(fit, certificate=proof, warnings=notes.warnings())

    if point.system.network:
        # The weights move, and with them any narrower range of the signals.
        box = letter_box(added.core._system, p_range, point.system.A)
        box[point.system.affine :] = -1, 1
        corners = _corners(box, added.modes)
    point, basis, steps, rests = _refitted(
        problem, _in_standard_units(corners, problem), rate, max_iter, tick, gives_up
    )
    notes.drop(Instability, NotConverged)
    core = conclude(source, scaling, point, goal.predict, Notes.unheard(), route="")
    model = added.model(core.model)
    assert core.aic is not None
    if not (proof := _certificate(model, problem, basis, corners)):
        raise IdentificationError("rounding spoils the proof of stability for these data: try a lower order")
    result = dataclasses.replace(
        fit, model=model, route=f"{fit.route}, then again with a proof of stability", stable=True, growth=core.growth,
        simulation_bfr=core.simulation_bfr, prediction_bfr=core.prediction_bfr, iterations=steps, converged=rests,
        certificate=proof, unconstrained=fit, _marginal="", log_likelihood=core.log_likelihood,
        aic=core.aic + 2 * sum(map(bool, fit.delay)),
    )  # fmt: skip
    if not rests:
        notes.add(NotConverged(steps))
    if max(result._lost_bfr()) > _DEAR:
        notes.add(CostlyProof(result._cost_of_stability()))
    return dataclasses.replace(result, warnings=notes.warnings())
