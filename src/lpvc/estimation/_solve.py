"""Minimising the criterion under its constraints. The loop itself is compiled, in _kernels/_minimisation.pyx."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from lpvc import _kernels
from lpvc.base._checks import Array
from lpvc.base._threads import pool_of
from lpvc.estimation._evaluator import Criterion, Goal, Quadratic
from lpvc.estimation.constraints._limits import bounds, limited_growth
from lpvc.estimation.constraints._penalty import Penalty
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._source import Source, nothing
from lpvc.estimation.structures._structure import Structure
from lpvc.model._system import System


class Minimisation(_kernels.Minimisation):
    """One minimisation, which can be resumed. By default the structure is a black box.

    Its first run, even of no steps, whitens the state and fits the initial states.
    """

    criterion: Criterion
    quadratic: Quadratic | None

    def __init__(
        self,
        source: Source,
        start: Iterate,
        goal: Goal,
        penalties: Sequence[Penalty] = (),
        structure: Structure | None = None,
    ) -> None:
        self.source = source
        criterion = Criterion(source, start.system, goal, False, penalties, structure)
        growth = limited_growth(source, start.system, goal, penalties)
        super().__init__(criterion, Quadratic(criterion, start), start, goal, growth, goal.may_grow / source.longest)
        self._bounds = bounds(source, self.run(0).point.system, goal) if start.system.functions else []
        self.has_bounds = bool(self._bounds)

    def _allows(self, system: System) -> bool:
        return all(allows(system) for allows in self._bounds)

    def priors(self) -> tuple[float, ...]:
        return self.criterion.priors()

    def determined(self) -> float:
        return self.quadratic.determined() if self.quadratic else self.criterion.structure.count

    def plant_covariance(self) -> Array | None:
        """None if the sensitivities overflow. The last step's would not do, as the redundant directions have turned."""
        equations = self.criterion.equations(self.point, with_penalties=False)
        return Quadratic(self.criterion, self.point, equations).plant_covariance() if equations else None

    def without(self, part: Source, states: Array) -> System | None:
        """To first order, the minimum without this part of the records, whose stretches begin at these states."""
        system = self.point.system
        if self.quadratic is None or system.functions or system.network:
            return None
        slopes = self.criterion.slopes(self.point._replace(x0=states), part)
        return self.quadratic.without(slopes, part.samples / self.source.samples, self.point)

    def run(
        self, iterations: int, tick: Callable[[], None] = nothing, gives_up: Callable[[], bool] = bool
    ) -> Minimisation:
        """Go on until it converges or gives up, or until this many iterations have been made in all."""
        advance([self], iterations, tick, gives_up)
        if self.error:
            raise self.error
        return self


def advance(runs: list[Minimisation], iterations: int, tick: Callable[[], None], gives_up: Callable[[], bool]) -> None:
    """`run` for all of them, side by side. One that breaks down stays where it got to, and has an `error`."""
    polls, told = {run.source: run.source.poll for run in runs}, sum(run.iterations for run in runs)

    def report() -> None:
        nonlocal told
        while told < sum(run.iterations for run in runs):
            told += 1
            tick()

    def poll() -> bool:
        polls[runs[0].source]()
        report()
        return gives_up()

    is_open = any(run.iterations < iterations and not run.converged for run in runs)
    call = _kernels.Call(pool_of(runs[0].source.threads), poll)
    try:
        # A pass that Python makes for one run must end too when another is interrupted.
        for run in runs:
            run.source.poll, run.error = call.check, None
        _kernels.advance(call, runs, iterations if is_open and not gives_up() else 0)
    finally:
        for source, own in polls.items():
            source.poll = own
    report()
