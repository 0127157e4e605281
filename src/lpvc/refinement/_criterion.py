"""What the refinement minimises, and its Gauss-Newton model.

The criterion is the negative log posterior: with n samples and the errors' covariance S,

    n/2 log det S + 1/2 sum of precision * parameter^2 + sum over records of a prior on x0 + penalties.

The first term is the prediction-error criterion of Ljung, "System identification: theory for
the user" (1999), chapter 7, and weights each output by its noise. The priors take their scale
from a state that is centred and white. That on x0 is Student's t: near the operating point it
acts as |x0|^2 / 2, and a record that starts far from there pays little more.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc._kernels._step import Elimination, invert_scaled, misfit, noise_weight, row_products, solve_scaled
from lpvc.base._checks import Array
from lpvc.fitting._evidence import group_precisions
from lpvc.fitting._scaling import Scaling
from lpvc.model._initial_state import PRIOR_FREEDOM, prior_precision
from lpvc.model._system import System
from lpvc.refinement._at_rest import AtRest
from lpvc.refinement._columns import Columns
from lpvc.refinement._gradient import Slopes, slopes
from lpvc.refinement._iterate import Iterate, evaluate
from lpvc.refinement._modal import modal_equations
from lpvc.refinement._normal_equations import NormalEquations, head_equations, normal_equations
from lpvc.refinement._penalty import Penalty
from lpvc.refinement._sketch import Sketch, sketched_equations
from lpvc.refinement._source import Source
from lpvc.structure._entries import Entries, Kind
from lpvc.structure._fixed_zeros import free_entries, with_zeros_on_axes
from lpvc.structure._full_matrices import FullMatrices, black_box
from lpvc.structure._modal_form import Modal, modal_entries
from lpvc.structure._structure import Restricted, Structure

# The first guess at an initial state needs only the samples that it still affects. The steps see to the rest.
_INITIAL_SAMPLES = 2048
# MacKay's iteration comes within a few per cent of its fixed point in so many steps.
_EVIDENCE_STEPS = 4
# A precision times its group's mean square. The linearisation does not reach far, so a large group shrinks in rounds.
_STRONGEST = 30
# The fewest independent output values for each parameter that correlated errors may be taken for.
_LEAST_VALUES = 10


class Goal(NamedTuple):
    predict: bool
    output_letters: int
    moves: Literal["all", "gain", "constant gain", "plant"] = "all"  # the plant is everything but the gain K
    trial: bool = False  # one of many in a search, which has to be close to its minimum and no more
    rough: bool = False  # for a start that many more samples will refine
    bounded: bool = False  # a self-scheduled start that does not diverge on new signals stays so
    floor: float = 0.0  # errors well below this, in standard outputs, count as none
    at_rest: bool = False
    priors: tuple[float, ...] = ()  # each group's precision, as a like fit has learnt it, or 0
    least_gain: float = 0.0  # it has converged too once `patience` steps gain less than this share of the error
    patience: int = 10
    scaling: Scaling | None = None  # for its zeros
    may_grow: bool = True  # by a factor of e over a record, so that steps can pass an integrator
    modal: bool = False

    @property
    def has_zeros(self) -> bool:
        return bool(self.scaling and any(self.scaling.zeros))

    @property
    def holds_plant(self) -> bool:
        return self.moves in ("gain", "constant gain")

    def free(self, entries: Entries, like: System) -> NDArray[np.bool_]:
        free = np.ones(len(entries), bool) if self.moves == "all" else (entries.kinds == Kind.K) == self.holds_plant
        free = free & (entries.letters == 0) if self.moves == "constant gain" else free
        free = free & modal_entries(entries, like) if self.modal else free
        return free & free_entries(entries, like, self.scaling.zeros) if self.scaling and self.has_zeros else free

    def structure(self, like: System) -> Structure:
        """The black box in which that moves."""
        whole: Structure = black_box(like, self.predict, self.output_letters)
        whole = with_zeros_on_axes(whole, like, self.scaling) if self.scaling else whole
        free = self.free(whole.entries, like)
        if self.modal and not self.holds_plant:
            return Modal(whole, free, like)
        return whole if free.all() else Restricted(whole, free, self.holds_plant)

    def projected(self, system: System) -> System:
        """The nearest system that has the zeros."""
        if not self.has_zeros:
            return system
        structure = self._replace(predict=True, output_letters=system.output_letters, moves="all").structure(system)
        return structure.system(
            structure.vector(system), system.with_blocks(0 * system.dynamics(), 0 * system.readout())
        )

    def parameters(self, like: System, delays: tuple[int, ...] = ()) -> int:
        """The count for any information criterion. Every model gets a K in the end, so that is among them."""
        return self._replace(predict=True, moves="all").structure(like).count + sum(map(bool, delays))


def _middle(values: Array) -> float:
    (values := values.copy()).sort()
    return float(values[len(values) // 2])


class Criterion:
    """For systems of one shape on one source. `memory` is how many samples are worth one independent one.

    Unless it `is_exact`, J'J may come from some stretches of the records.
    """

    def __init__(
        self,
        source: Source,
        like: System,
        goal: Goal,
        is_exact: bool = True,
        penalties: Sequence[Penalty] = (),
        structure: Structure | None = None,
    ) -> None:
        self.source, self.goal, self.samples = source, goal, source.samples
        self.structure = structure or goal.structure(like)
        self.groups = self.structure.groups
        self.precisions, self.memory = np.zeros(len(self.groups)), 1.0
        self._last: tuple[System | None, Array] = None, np.empty(0)
        self.sketch = Sketch(source, goal.predict, like, self.structure, is_exact)
        self.penalties = [*penalties, AtRest(source, like, goal.predict)] if goal.at_rest else list(penalties)
        self._is_polynomial, self._counts = bool(like.polynomials), source.measured.astype(float)

    @property
    def start_weight(self) -> float:
        """Of the prior on x0. Correlated errors weaken it as they do the data, so that a record may start anywhere.

        But under polynomials a slow mode's transient from far away can pass for a term in p, which a user's run lacks.
        """
        return 1.0 if self._is_polynomial else 1 / self.memory

    def __call__(self, point: Iterate) -> float:
        x0, vector = point.x0, self.vector(point)
        starts = (PRIOR_FREEDOM + x0.shape[1]) * np.log1p((x0 * x0).sum(axis=1) / PRIOR_FREEDOM).sum()
        priors = float(self.precisions @ (vector * vector) + self.start_weight * starts) / 2
        errors = misfit(point.covariance, self.goal.floor, self._counts)
        return errors / self.memory + priors + sum(penalty(point) for penalty in self.penalties)

    def evaluate(self, system: System, x0: Array, like: Iterate) -> Iterate:
        for penalty in self.penalties:
            x0 = penalty.settled(like._replace(system=system, x0=x0))
        return evaluate(self.source, system, x0, self.goal.predict, like.lead)

    def vector(self, point: Iterate) -> Array:
        if self._last[0] is not point.system:
            self._last = point.system, self.structure.vector(point.system)
        return self._last[1]

    def mean_squares(self, point: Iterate) -> Array:
        """Of each parameter's group."""
        sums = np.bincount(self.groups, self.vector(point) ** 2)
        return (sums / np.maximum(np.bincount(self.groups), 1))[self.groups]

    def set_first_priors(self, point: Iterate) -> None:
        squares = self.mean_squares(point)
        self.precisions = self.structure.first_precisions(squares)
        if self.goal.priors:
            known = np.append(self.goal.priors, 0)[np.minimum(self.groups, len(self.goal.priors))]
            self.precisions = np.where(known > 0, np.minimum(known, _STRONGEST / (squares + 1e-200)), self.precisions)
        self.set_precisions(self.precisions)

    def set_precisions(self, precisions: Array) -> None:
        least = self.structure.least_precisions
        self.precisions = precisions if least is None else np.maximum(precisions, least)

    def priors(self) -> tuple[float, ...]:
        """As a Goal takes them."""
        return tuple(np.bincount(self.groups, self.precisions) / np.maximum(np.bincount(self.groups), 1))

    def set_memory(self, correlation_time: float, outputs: int) -> None:
        """Correlated errors count as fewer samples, but not so few that the priors take over."""
        self.memory = max(
            min(correlation_time, self.source.measured.mean() * outputs / (_LEAST_VALUES * len(self.groups))), 1.0
        )

    def _weight(self, point: Iterate) -> Array:
        return noise_weight(point.covariance, self.goal.floor)

    def slopes(self, point: Iterate, source: Source | None = None) -> Slopes:
        """The last column of the equations, or the share that other records would have in it."""
        arguments = point.system, self.goal.predict, self.goal.output_letters, self._weight(point) / self.memory**0.5
        return (source or self.source).run(slopes, point.x0, *arguments)

    def _sums(
        self, function: Callable[..., NormalEquations], point: Iterate, first: tuple[Any, ...], *last: Any
    ) -> NormalEquations:
        weight = self._weight(point)
        # The kernel skips a weight of 1.
        size = weight[0, 0]
        arguments = point.system, self.goal.predict, self.goal.output_letters, weight / size, point.lead
        sums, factor = self.source.run(function, point.x0, *first, *arguments, *last), size**2 / self.memory
        return NormalEquations(sums.errors, factor * sums.gram, factor * sums.initial, sums.lead)

    def data_equations(self, point: Iterate) -> NormalEquations:
        """In the entries, and without the penalties."""
        columns = self.sketch.columns(point)
        chosen = columns.chosen if columns else None
        if modes := self.sketch.modes(point.system):
            sums = self._sums(modal_equations, point, (modes,), chosen)
        elif plan := self.sketch.plan(point.system):
            sums = self._sums(sketched_equations, point, (plan,), chosen)
        else:
            sums = self._sums(normal_equations, point, (), chosen)
        return columns.whole(sums) if columns else sums

    def penalised(self, sums: NormalEquations, point: Iterate) -> NormalEquations:
        if self.penalties and sums.finite:
            sums = sums._replace(gram=sums.gram.copy(), initial=sums.initial.copy())
            for penalty in self.penalties:
                penalty.add_to(sums, point, float(np.mean(self._weight(point) ** 2)) / self.memory)
        return sums

    def equations(self, point: Iterate) -> NormalEquations:
        return self.penalised(self.data_equations(point), point)

    def with_initial_states(self, point: Iterate) -> Iterate:
        """The same system, from the states that explain the start of each record."""
        entries, nx = self.structure.entries, point.system.nx
        none = Columns(np.arange(len(entries)) >= entries.of_matrices)
        sums = self._sums(head_equations, point, (_INITIAL_SAMPLES,), none.chosen)
        sums = self.penalised(none.whole(sums), point) if self.penalties else sums
        if not (nx and sums.finite):
            return point
        rows, empty = sums.initial, np.empty(0)
        alone = Elimination(
            np.empty((0, 0)), empty, rows[..., :nx], rows[..., -1], rows[..., :0], point.x0, prior_precision(point.x0)
        )
        moved = self.evaluate(point.system, point.x0 + alone.reduced(0)[2].reshape(-1, nx), point)
        return moved if self.goal.at_rest else min(point, moved, key=lambda candidate: candidate.misfit)


class Quadratic:
    """The criterion's Gauss-Newton model around one point."""

    def __init__(self, criterion: Criterion, point: Iterate, equations: NormalEquations) -> None:
        self._criterion, self._point, self._vector = criterion, point, criterion.vector(point)
        gram, initial, nx = equations.gram, equations.initial, point.system.nx
        own = self._chained(self._chained(gram[:-1, :-1]).T).T
        self._diagonal, self._typical = own.diagonal(), _middle(gram.diagonal())
        states = initial[..., :nx], initial[..., -1], self._chained(initial[..., nx:-1]), point.x0
        precision = prior_precision(point.x0) * criterion.start_weight
        self._equations = Elimination(own, self._chained(gram[:-1, -1]), *states, precision)
        self._redundant = row_products(criterion.structure.redundant(point.system))
        self._set_scales()

    def _chained(self, by_entries: Array) -> Array:
        return self._criterion.structure.chained(by_entries, self._point.system)

    def _set_scales(self) -> None:
        precisions = self._criterion.precisions
        # With a white state the parameters share one scale, so they share one damping.
        self.curvature = _middle(self._diagonal + precisions)
        # A penalty on the redundant directions, along which the prior alone would otherwise pull.
        self.stiffness = (self._typical + 10 * precisions.max()) * self._redundant

    def _reduced(self) -> tuple[Array, Array]:
        """J'J and J'e of the parameters, with the initial states eliminated."""
        return self._equations.reduced(0)[:2]

    def minimum(self, damping: float) -> tuple[Array, Array, System, Array, float]:
        """The damped step, the downhill gradient, the system and states that it leads to, and the stiffness's share."""
        criterion, vector = self._criterion, self._vector
        step, gradient, x0, idle = self._equations.step(
            damping, self.curvature, criterion.precisions, vector, self.stiffness
        )
        return step, gradient, criterion.structure.system(vector + step, self._point.system), x0, idle

    def without(self, part: Array, share: float, point: Iterate) -> System:
        """Where the minimum would lie without this share of the samples, which adds `part` to J'e."""
        criterion = self._criterion
        precision = (1 - share) * self._reduced()[0] + self.stiffness + np.diag(criterion.precisions)
        step = solve_scaled(precision, self._chained(part))
        return criterion.structure.system(criterion.vector(point) - step, point.system)

    def covariance(self) -> Array:
        """Of the free parameters, by Laplace's approximation, and but for the redundant directions."""
        return invert_scaled(self._reduced()[0] + self.stiffness + np.diag(self._criterion.precisions))

    def plant_covariance(self) -> Array:
        """The same in the entries of everything but the gain K."""
        structure = self._criterion.structure
        plant, covariance = structure.entries.kinds != Kind.K, self.covariance()
        if isinstance(structure, FullMatrices):
            return covariance[plant][:, plant]
        slopes = self._chained(np.eye(len(plant))[plant])
        return slopes @ covariance @ slopes.T

    def determined(self) -> float:
        """How many parameters the data determine, and not the priors."""
        return float(np.sum(self.covariance() * self._reduced()[0]))

    def restricted_minima(self) -> Callable[[NDArray[np.bool_]], tuple[float, float]]:
        """A function of the kept parameters, with the others at zero: the criterion's change, and `determined`."""
        (information, gradient), precisions = self._reduced(), self._criterion.precisions
        hessian, gradient = information + self.stiffness + np.diag(precisions), gradient - precisions * self._vector

        def minimum(kept: NDArray[np.bool_]) -> tuple[float, float]:
            dropped, block = np.where(kept, 0, self._vector), np.ix_(kept, kept)
            slope, inverse = gradient + hessian @ dropped, invert_scaled(hessian[block])
            change = ((gradient + slope) @ dropped - slope[kept] @ inverse @ slope[kept]) / 2
            return float(change), float(np.sum(inverse * information[block]))

        return minimum

    def learn_priors(self) -> bool:
        """Give the criterion the precisions of greatest evidence. True if that moves the optimum."""
        criterion, vector, (information, gradient) = self._criterion, self._vector, self._reduced()
        fixed, precisions, steps = information + self.stiffness, criterion.precisions, []
        for _ in range(_EVIDENCE_STEPS):
            inverse = invert_scaled(fixed + np.diag(precisions))
            steps.append(inverse @ (gradient - precisions * vector))
            determined = np.einsum("ij,ij->i", inverse, information)
            precisions = group_precisions(criterion.groups, determined, (vector + steps[-1]) ** 2, np.diag(information))
        criterion.set_precisions(np.minimum(precisions, _STRONGEST / (criterion.mean_squares(self._point) + 1e-200)))
        self._set_scales()
        moved = steps[-1] - steps[0]
        return bool(moved @ information @ moved > 1)
