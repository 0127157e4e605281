"""Which starts are tried at one order, given what has been fitted so far."""

from __future__ import annotations

from lpvc.search._contender import Contender
from lpvc.search._field import Field
from lpvc.search._rates import SLOW
from lpvc.search._rule import admissible, smallest_unbeaten
from lpvc.search._starts import Named, with_noise_states


class Trials:
    def __init__(self, field: Field) -> None:
        self._field, self._setting = field, field.setting

    def neighbours(self, order: int, predict: bool, quick: bool = False) -> Named:
        field = self._field
        below, above = field.best(predict, order - 1), field.best(predict, order + 1)
        starts = field.starts.from_above(above.system, predict) if above else {}
        if below and not (quick and field.solution(predict) and not below.complete):
            return starts | field.starts.from_below(below.system, only_fast=quick and below.complete)
        return starts | field.starts.from_below(self._setting.blank) if order == 1 and not quick else starts

    def _try_free_run(self, order: int) -> None:
        field, starts = self._field, self._field.starts
        named = starts.from_lower_rates(order) | self.neighbours(order, False)
        if predictor := field.best(True, order):
            named[f"{predictor.start}, one step ahead"] = predictor.system
        if starts.pace <= SLOW or self._setting.blank.functions:
            named |= starts.from_covariances(order) | starts.from_subspaces(order)
        field.enter(named, False)

    def _try_prediction(self, order: int) -> None:
        """Ever costlier kinds of start, until one leaves pure noise."""
        field, starts, plant = self._field, self._field.starts, self._field.best(False, self._field.order)
        if (solution := field.solution(True)) and solution.order != order:
            # The covariances show a weak state as well as a fit does. A subspace model may miss it.
            near = {} if starts.from_covariances(order) else self.neighbours(order, True, quick=True)
            field.enter(starts.likeliest(order) | near, True)
        elif solution:
            field.enter(self.neighbours(order, True, quick=True), True)
        elif plant and plant.order <= order:
            field.enter(with_noise_states(plant, order), True)
        else:
            field.enter(starts.likeliest(order) | self.neighbours(order, True, quick=True), True)
        if plant and field.is_large(order) and not (self._setting.feedback or plant.is_poor):
            return
        if not (self.is_solved(True) or starts.is_slow):
            field.enter(starts.from_subspaces(order) | self.neighbours(order, True), True)
        doubted = plant and (self._setting.feedback or plant.misses_inputs or plant.is_poor)
        if (doubted or not self._setting.blank.nu) and not self.is_solved(True):
            self._try_far_ahead(order)

    def _try_far_ahead(self, order: int) -> None:
        """A lower rate's gain, held fixed, predicts a block ahead. That suits feedback and unstable plants."""
        field, goal = self._field, self._setting.goal._replace(predict=True, moves="plant")
        entrants = field.race(field.starts.from_lower_rates(order), goal)
        field.enter({entrant.name: entrant.point.system for entrant in entrants} | self.neighbours(order, True), True)

    def is_solved(self, predict: bool) -> bool:
        return any(contender.complete for contender in self._field.of(predict, self._field.order))

    def leader(self, predict: bool) -> Contender | None:
        field = self._field
        rivals, plant = field.of(predict, field.order), field.best(False, field.order)
        if predict and plant and self._setting.focus == "auto":
            # If none may stand beside the free run, the search stays near that one's order.
            return smallest_unbeaten(list(admissible(rivals, plant, self._setting.feedback)) or [plant], False)
        return smallest_unbeaten(rivals, False) if rivals else None

    def make(self, order: int, predict: bool) -> None:
        (self._try_prediction if predict else self._try_free_run)(order)

    def give_spare_states_to_the_noise(self, order: int, plant: Contender) -> None:
        """Left to a free run, states that the plant does not need would fit what only this record has."""
        field = self._field
        while plant.order > 1 and not field.is_large(plant.order):
            field.enter(field.starts.from_above(plant.system, False), False)
            if not (smaller := field.best(False, plant.order - 1)) or smallest_unbeaten([smaller, plant]) is plant:
                break
            plant = smaller
        if plant.order < order:
            field.enter(with_noise_states(plant, order), True)
