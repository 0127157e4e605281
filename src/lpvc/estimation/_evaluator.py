"""What the refinement minimises, and its Gauss-Newton model.

The criterion is the negative log posterior: with n samples and the errors' covariance S,

    n/2 log det S + 1/2 sum of precision * parameter^2 + sum over records of a prior on x0 + penalties.

The first term is the prediction-error criterion of Ljung, "System identification: theory for
the user" (1999), chapter 7, and weights each output by its noise. The priors take their scale
from a state that is centred and white. That on x0 is Student's t: near the operating point it
acts as |x0|^2 / 2, and a record that starts far from there pays little more.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc import _kernels
from lpvc._kernels import invert_scaled, noise_weight, solve_scaled
from lpvc.base._checks import Array
from lpvc.estimation.constraints._at_rest import AtRest
from lpvc.estimation.constraints._penalty import Penalty
from lpvc.estimation.passes._gradient import Slopes, slopes
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._modal import modal_equations
from lpvc.estimation.passes._normal_equations import (
    NormalEquations,
    cut_for,
    head_equations,
    heads,
    normal_equations,
    uncut,
)
from lpvc.estimation.passes._sketch import Sketch, sketched_equations
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import StateMoments, moment_sample, state_moments
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.structures._entries import Entries, Kind
from lpvc.estimation.structures._fixed_zeros import free_entries, with_zeros_on_axes
from lpvc.estimation.structures._full_matrices import FullMatrices, black_box
from lpvc.estimation.structures._modal_form import Modal, modal_entries
from lpvc.estimation.structures._structure import Restricted, Structure
from lpvc.model._initial_state import PRIOR_FREEDOM
from lpvc.model._system import System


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
        key: tuple[Hashable, ...] = Entries.of(like, self.predict, self.output_letters), like.external, like.affine
        if self.scaling and self.has_zeros:
            key += self.scaling.zeros, self.scaling.u.gain.tobytes(), self.scaling.external().gain.tobytes()
        return _structure(_Wanted((*key, self.moves, self.modal), self, like))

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


@dataclasses.dataclass(frozen=True)
class _Wanted:
    """The key has all that the structure depends on. A search asks for the same few hundreds of times."""

    key: tuple[Hashable, ...]
    goal: Goal = dataclasses.field(compare=False)
    like: System = dataclasses.field(compare=False)


@functools.lru_cache(64)
def _structure(wanted: _Wanted) -> Structure:
    goal, like = wanted.goal, wanted.like
    whole: Structure = black_box(like, goal.predict, goal.output_letters)
    whole = with_zeros_on_axes(whole, like, goal.scaling) if goal.scaling else whole
    free = goal.free(whole.entries, like)
    if goal.modal and not goal.holds_plant:
        return Modal(whole, free, like)
    return whole if free.all() else Restricted(whole, free, goal.holds_plant)


class Equations(NamedTuple):
    """J'J in the parameters and, last, the error. For each record, the rows of J'J that its initial state has."""

    gram: Array
    initial: Array


class Criterion(_kernels.Criterion):
    """For systems of one shape on one source. `memory` is how many samples are worth one independent one.

    Unless it `is_exact`, J'J may come from some stretches of the records. The private methods are the passes that
    the compiled class cannot make itself.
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
        self.source, self.goal, self.structure = source, goal, (structure := structure or goal.structure(like))
        self._sketch, self._sketched_basis = Sketch(source, goal.predict, like, structure, is_exact), 0
        penalties = [*penalties, AtRest(source, like, goal.predict)] if goal.at_rest else penalties
        known = np.append(goal.priors, 0)[np.minimum(structure.groups, len(goal.priors))] if goal.priors else None
        passes = None
        if source.is_local:
            cut = cut_for(source, like, self._sketch.columns)
            passes = source.kept(uncut), cut, source.kept(heads), source.kept(moment_sample)
        super().__init__(source, like, goal, structure, penalties, self._sketch, passes, known, PRIOR_FREEDOM)

    def priors(self) -> tuple[float, ...]:
        """As a Goal takes them."""
        groups = self.structure.groups
        return tuple(np.bincount(groups, self.precisions) / np.maximum(np.bincount(groups), 1))

    def equations(self, point: Iterate, with_penalties: bool = True) -> Equations | None:
        """None if the sensitivities overflow."""
        return Equations(*sums) if (sums := self.sums(point, with_penalties)) else None

    def slopes(self, point: Iterate, source: Source) -> Array:
        """The share that these records would have in J'e."""
        weight = noise_weight(point.covariance, self.goal.floor) / self.memory**0.5
        numbers = source.run(slopes, point.x0, point.system, self.goal.predict, weight).numbers
        return self.structure.chained(numbers[self.structure.entries.places], point.system)

    def _errors(self, point: Iterate) -> NormalEquations:
        return self.source.run(normal_equations, point.x0, point.system, self.goal.predict, 1, None, point.lead)

    def _slopes(self, point: Iterate, weight: Array) -> Slopes:
        return self.source.run(slopes, point.x0, point.system, self.goal.predict, weight)

    def _moments(self, point: Iterate, with_memory: bool) -> StateMoments:
        return self.source.run(state_moments, point.x0, point.system, self.goal.predict, with_memory)

    def _sums(
        self, point: Iterate, weight: Array, chosen: NDArray[np.bool_] | None, of_heads: bool
    ) -> NormalEquations | None:
        """None if no other route is cheaper than the kernel on local records."""
        if self._sketched_basis != self.bases:
            self._sketched_basis = self.bases
            self._sketch.forget_time_constant()
        arguments: tuple[Any, ...] = (
            point.system,
            self.goal.predict,
            self.goal.output_letters,
            weight,
            point.lead,
            chosen,
        )
        if of_heads:
            return self.source.run(head_equations, point.x0, *arguments)
        if modes := self._sketch.modes(point.system):
            return self.source.run(modal_equations, point.x0, modes, *arguments)
        if plan := self._sketch.plan(point.system):
            return self.source.run(sketched_equations, point.x0, plan, *arguments)
        return None if self.source.is_local else self.source.run(normal_equations, point.x0, *arguments)


class Quadratic(_kernels.Quadratic):
    """The criterion's Gauss-Newton model around one point."""

    criterion: Criterion

    def without(self, part: Array, share: float, point: Iterate) -> System:
        """Where the minimum would lie without this share of the samples, which adds `part` to J'e."""
        structure, (information, _, added) = self.criterion.structure, self.reduced()
        step = solve_scaled((1 - share) * information + added, part)
        return structure.system(structure.vector(point.system) - step, point.system)

    def covariance(self) -> Array:
        """Of the free parameters, by Laplace's approximation, and but for the redundant directions."""
        information, _, added = self.reduced()
        return invert_scaled(information + added)

    def plant_covariance(self) -> Array:
        """The same in the entries of everything but the gain K."""
        structure = self.criterion.structure
        plant, covariance = structure.entries.kinds != Kind.K, self.covariance()
        if isinstance(structure, FullMatrices):
            return covariance[plant][:, plant]
        slopes = structure.chained(np.eye(len(plant))[plant], self.point.system)
        return slopes @ covariance @ slopes.T

    def restricted_minima(self) -> Callable[[NDArray[np.bool_]], tuple[float, float]]:
        """A function of the kept parameters, with the others at zero: the criterion's change, and `determined`."""
        (information, gradient, added), vector = self.reduced(), self.criterion.structure.vector(self.point.system)
        hessian, gradient = information + added, gradient - self.criterion.precisions * vector

        def minimum(kept: NDArray[np.bool_]) -> tuple[float, float]:
            dropped, block = np.where(kept, 0, vector), np.ix_(kept, kept)
            slope, inverse = gradient + hessian @ dropped, invert_scaled(hessian[block])
            change = ((gradient + slope) @ dropped - slope[kept] @ inverse @ slope[kept]) / 2
            return float(change), float(np.sum(inverse * information[block]))

        return minimum
