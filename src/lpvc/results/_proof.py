"""The best model that comes with a proof of stability over the recorded range of p.

The fit without that demand stands if a proof is found for it. Otherwise A is shrunk until there is one, and the
minimisation goes on from there behind the barrier of `_contraction.py`.
"""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError, IdentificationError
from lpvc.diagnostics._findings import CostlyProof, Instability, NotConverged
from lpvc.diagnostics._notes import Notes
from lpvc.estimation._problem import Problem
from lpvc.estimation._solve import Minimisation, Options, Stall, solve, started, with_best_gain, with_gain
from lpvc.estimation.constraints import _contraction
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.preparation._reduction import Reduction
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.results._conclusion import of_run, renewed
from lpvc.results._fit import Fit
from lpvc.scheduling._scheduling import Scheduling
from lpvc.stability import _lyapunov
from lpvc.stability._certificate import Certificate, checked
from lpvc.stability._polytope import Region

# Eight signals. The barrier and the check both take a turn at each corner.
_MOST_CORNERS = 256
# The barrier's derivatives take order^4 operations for each corner and pair of functions, which then is about a second.
_MOST_ENTRIES = 50_000_000
# Rounds of the method of centres that look for a proof of the fit as it is.
_CENTRES = 60
# The barrier's weight changes with each step, so the minimisation is over once a round of steps gains less than this
# share of the error, or than chance gives one parameter.
_LEAST_GAIN = 1e-3
# Points of BFR. A model that has lost more is another model than the data ask for.
_DEAR = 5.0


def _sets(signals: int, modes: Reduction) -> list[int]:
    """How many functions go together: those of a set of modes, of which at most one is on, or a single signal."""
    sizes, first = [], 0
    for left_out, group in enumerate(modes.groups):
        sizes += [1] * (group[0] - left_out - first) + [len(group) - 1]
        first = sum(sizes)
    return sizes + [1] * (signals - first)


def require_few_corners(signals: int, modes: Reduction) -> None:
    if (corners := math.prod(size + 1 for size in _sets(signals, modes))) > _MOST_CORNERS:
        raise DataError(
            f"stable=True needs a proof at each corner of the scheduling's range, and {signals} signals make "
            f"{corners:,} of them, where {_MOST_CORNERS} can be handled: use fewer signals, or leave stable out "
            "and try model.certify"
        )


def _corners(box: Array, modes: Reduction) -> Array:
    """Their scheduling functions in the user's units, as rows."""
    sizes = _sets(len(box), modes)
    ends = itertools.product(*(np.eye(size + 1, size, -1) for size in sizes))
    shares = np.array([np.concatenate([np.empty(0), *parts]) for parts in ends])
    return np.column_stack([np.ones(len(shares)), np.where(shares, box[:, 1], box[:, 0])])


def _region(scheduling: Scheduling, p_range: Array, modes: Reduction) -> Array:
    """The corners for a scheduling in the user's units."""
    p_range = p_range if scheduling.p_range is None else scheduling.p_range
    box, hull = Region.of(scheduling, p_range, np.ones(1 + scheduling.count))
    if not hull:
        return _corners(box, modes)
    if hull.count() > _MOST_CORNERS:
        raise IdentificationError(
            f"stable=True needs a proof at each of the polynomials' {hull.count():,} Bernstein coefficients, where "
            f"{_MOST_CORNERS} can be handled: give a lower degree, or leave stable out"
        )
    return np.pad(hull.close_corners(), ((0, 0), (1, 0)), constant_values=1)


def _in_standard_units(corners: Array, problem: Problem) -> Array:
    known = 1 + problem.spec.scheduling.linear
    return np.hstack([corners[:, :known] @ problem.scaling.p.matrix()[:known, :known].T, corners[:, known:]])


def _certificate(model: Model, modes: Reduction, basis: Array, corners: Array) -> Certificate | None:
    system = modes.restored_system(model._system)
    if system.scheduling.p_range is not None:
        return checked(system, basis, corners, system.scheduling.p_range, "in the box")
    for group in modes.groups:
        corners = np.insert(corners, 1 + group[-1], 1 - corners[:, 1 + group[0] : 1 + group[-1]].sum(axis=1), axis=1)
    box = np.column_stack([corners.min(axis=0), corners.max(axis=0)])[1:]
    return checked(system, basis, corners, box, "in the box, with one mode at a time" if modes.groups else "in the box")


def _is_affordable(system: System, corners: Array) -> bool:
    return len(corners) * (system.nmu + 1) * system.nx**4 <= _MOST_ENTRIES


def _best_basis(system: System, corners: Array, rate: float) -> Array | None:
    """A T that may prove stability, or None if a corner is unstable by itself."""
    if not system.nx:
        return np.eye(0)
    if (least := float(np.abs(np.linalg.eigvals(np.tensordot(corners, system.A, 1))).max())) >= 1:
        return None
    in_hull = system.scheduling.linear < system.scheduling.of_p
    halves = np.ptp(corners[:, 1:], axis=0) / 2
    centre = corners.min(axis=0) + np.append(0, halves) if in_hull else corners.mean(axis=0)
    stack = np.concatenate([np.tensordot(centre, system.A, 1)[None], halves[:, None, None] * system.A[1:]])
    basis = _lyapunov.without_solver(stack, least, (corners - centre)[:, 1:] / halves if in_hull else None)
    rounds = _CENTRES * _is_affordable(system, corners)
    return _contraction.toward_rate(system.A, basis, max(rate, (1 + least) / 2), rounds, corners)


def _refitted(
    problem: Problem, system: System, corners: Array, rate: float, options: Options
) -> tuple[Iterate, Array, Minimisation]:
    """The minimum, its T, and the run that found it."""
    if not _is_affordable(system, corners):
        raise IdentificationError(
            f"no proof of stability was found for the best fit, and order {system.nx} with {len(corners)} "
            "corners is too large to refit with one: try a lower order or fewer scheduling signals"
        )
    system, basis = _contraction.contracting(system, rate, corners)
    start = started(problem, system)
    if problem.predict and not start.misfit < 0:
        # The old gain need not suit the new A.
        start = started(problem, with_best_gain(problem, start, options.tick).system)
    samples, barrier = problem.source.samples, _contraction.barrier(rate, start.system.A, corners)
    penalty = _contraction.Contraction(start.system, problem.black_box.entries, barrier, basis, samples)
    options = options._replace(stall=Stall(max(_LEAST_GAIN, 0.5 / samples / system.ny)))
    run = solve(problem._replace(penalties=[*problem.penalties, penalty]), start, options)
    point = with_gain(problem, run.point, options.tick)
    return point, penalty.basis(point.system.A), run


def made_stable(
    fit: Fit, problem: Problem, system: System, modes: Reduction, p_range: Array, options: Options, notes: Notes
) -> Fit:
    """For a fit that is not yet restored from its `modes`, and its standard system.

    `notes` must be held back, as those on the stability of a fit that is replaced are taken out.
    """
    problem, scheduling = problem.with_spec(modal=False), fit.model._system.scheduling
    corners, rate = _region(scheduling, p_range, modes), math.exp(-1 / problem.source.longest)
    basis = _best_basis(system, _in_standard_units(corners, problem), rate)
    if basis is not None and fit.stable and (proof := _certificate(fit.model, modes, basis, corners)):
        notes.drop(Instability)
        return dataclasses.replace(fit, certificate=proof, warnings=notes.warnings())

    if scheduling.has_weights:
        # They move, and with them any narrower range of the signals.
        signals = np.tile([-1.0, 1.0], (scheduling.count - scheduling.of_p, 1))
        corners = _corners(np.vstack([p_range[: scheduling.of_p], signals]), modes)
    point, basis, run = _refitted(problem, system, _in_standard_units(corners, problem), rate, options)
    notes.drop(Instability, NotConverged)
    route = f"{fit.route}, then again with a proof of stability"
    result = renewed(
        fit, problem, point, Notes.unheard(), route=route, unconstrained=fit, **of_run(problem, run, notes)
    )
    if not (proof := _certificate(result.model, modes, basis, corners)):
        raise IdentificationError("rounding spoils the proof of stability for these data: try a lower order")
    if max(result._lost_bfr()) > _DEAR:
        notes.add(CostlyProof(result._cost_of_stability()))
    return dataclasses.replace(result, stable=True, _marginal="", certificate=proof, warnings=notes.warnings())
