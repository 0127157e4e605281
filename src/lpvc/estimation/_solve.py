"""The one optimiser. Its loop is compiled, in _kernels/."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvc import _kernels
from lpvc.base._checks import Array
from lpvc.base._threads import pool_of
from lpvc.estimation._evaluator import Evaluator, Quadratic
from lpvc.estimation._problem import Problem
from lpvc.estimation._spec import Spec
from lpvc.estimation.constraints._divergence import kalman_gain, marginal_rate, stabilised, without_gain
from lpvc.estimation.constraints._frozen_poles import StablePredictor, operating_points
from lpvc.estimation.constraints._limits import bounds, limited_growth
from lpvc.estimation.passes._iterate import Iterate, evaluate
from lpvc.estimation.passes._source import Source, nothing
from lpvc.estimation.structures._black_box import Free
from lpvc.model._mapped_state import estimate_state
from lpvc.model._state_space import System

MAX_ITER = 200
# K alone is a small and nearly linear problem. Along the edge of the stable predictors it takes longer.
_GAIN_STEPS, _STABLE_STEPS = 15, 40
# In log likelihood. If a predictor that forgets costs more, the plant's own may be slow, or under a fast p unstable.
_CHANCE = 10.0
# From a predictor that all but ignores y to one that follows it at once.
_GAIN_DRIVES = (1e-4, 1e-2, 1, 100)
# The first guess at a state takes its own transient for noise, so it is made again with the errors that are left.
_STATE_ROUNDS = 3
# Of a standard output. It only weighs a first guess against the prior.
_FIRST_NOISE = 0.05


class Stall(NamedTuple):
    """A minimisation has converged too once its error falls by less than this share in so many steps."""

    gain: float = 0.0
    steps: int = 10


class Options(NamedTuple):
    """How far `solve` goes."""

    steps: int = MAX_ITER  # the most in all
    trial: bool = False  # one of many in a search, which has to be close to its minimum and no more
    rough: bool = False  # for a start that many more samples will refine
    hasty: bool = False  # it learns its priors on the way, and steps without K where that would let it grow
    evidence_steps: int = 4  # of MacKay's iteration for the priors, which come within a few per cent of its fixed point
    stall: Stall = Stall()
    tick: Callable[[], None] = nothing  # called for each step
    gives_up: Callable[[], bool] = bool  # asked now and then


# Priors that are learnt far from the minimum go only part of the way, or they would hold back what has yet to grow.
HASTY = Options(trial=True, hasty=True, evidence_steps=2)


class Minimisation(_kernels.Minimisation):
    """One that can be resumed. Its first run, even of no steps, whitens the state and fits the initial states."""

    evaluator: Evaluator
    quadratic: Quadratic | None

    def __init__(self, problem: Problem, start: Iterate, options: Options) -> None:
        self.source, evaluator = problem.source, Evaluator(problem, False)
        growth = limited_growth(problem, start.system, options.stall.gain > 0)
        least_limit = 1 / self.source.longest if problem.may_grow else 0
        super().__init__(evaluator, Quadratic(evaluator, start), start, options, growth, least_limit)
        self._bounds = bounds(problem, self.run(0).point.system) if start.system.scheduling.reads_output else []
        self.has_bounds = bool(self._bounds)

    def _allows(self, system: System) -> bool:
        return all(allows(system) for allows in self._bounds)

    def priors(self) -> tuple[float, ...]:
        return self.evaluator.priors()

    def determined(self) -> float:
        return self.quadratic.determined() if self.quadratic else self.evaluator.structure.count

    def plant_covariance(self) -> Array | None:
        """None if the sensitivities overflow. The last step's would not do, as the redundant directions have turned."""
        equations = self.evaluator.equations(self.point, with_penalties=False)
        return Quadratic(self.evaluator, self.point, equations).plant_covariance() if equations else None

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


def solve(problem: Problem, start: Iterate, options: Options) -> Minimisation:
    return Minimisation(problem, start, options).run(options.steps, options.tick, options.gives_up)


def started(problem: Problem, system: System) -> Iterate:
    """The system from the initial states that explain the records."""
    source = problem.source
    point = evaluate(source, system, np.zeros((len(source.lengths), system.nx)), problem.predict)
    if system.scheduling.feeds_back:
        # From x = 0 a nonlinear run may take another path altogether.
        signals = ([signal[part] for signal in source.records[:3]] for part in source.records.slices())
        prior, noise = np.eye(system.nx), np.full(system.ny, _FIRST_NOISE**2)
        x0 = np.array([estimate_state(system, y, u, p, prior, noise) for y, u, p in signals])
        point = min(point, evaluate(source, system, x0, problem.predict), key=lambda start: start.misfit)
    evaluator = Evaluator(problem)
    for _ in range(_STATE_ROUNDS if np.isfinite(point.misfit) else 0):
        point = evaluator.with_initial_states(point)
    return point


def _first_predictor(source: Source, point: Iterate) -> Iterate:
    """K = 0 repeats the free run. It is a poor start for a slow plant, and a self-scheduled one may diverge with it."""
    plain = without_gain(point.system)
    gains = [plain.K, *(kalman_gain(plain, drive) for drive in _GAIN_DRIVES if plain.nx)]
    starts = (evaluate(source, plain._replace(K=K), point.x0, True, point.lead) for K in gains if K is not None)
    return min(starts, key=lambda start: start.misfit)


def _of_gain(problem: Problem, system: System, free: Free = "gain") -> Problem:
    spec = Spec.of(system, scheduled_output=False, zeros=problem.spec.zeros)
    return Problem(problem.source, problem.scaling, spec, free=free)


def with_best_gain(
    problem: Problem, point: Iterate, tick: Callable[[], None] = nothing, free: Free = "gain"
) -> Iterate:
    """The same plant with the K that predicts best, and that predictor's errors."""
    source, first = problem.source, _first_predictor(problem.source, point)
    best = solve(_of_gain(problem, point.system, free), first, Options(_GAIN_STEPS, tick=tick)).point
    # A nonlinear predictor may hold from its own initial state alone, and from that of the plant be worse than none.
    if point.system.scheduling.is_computed and evaluate(source, best.system, point.x0, True, best.lead).misfit > 0:
        return first
    return best


def _with_stable_predictor(problem: Problem, point: Iterate, tick: Callable[[], None]) -> Iterate:
    """A predictor can decay along the record, and still grow wherever p dwells. The plant stays as it is."""
    source, system = problem.source, point.system
    if system.scheduling.feeds_back or not system.nx:
        return point
    of_gain, (u, p, is_slow) = _of_gain(problem, system), operating_points(source, system)
    penalty = StablePredictor(system.mu(p, u), of_gain.black_box.entries, system, marginal_rate(source), source.samples)
    # A plant that cannot stay at every p asks no such thing of its predictor.
    if penalty.plant.max() > 1 + marginal_rate(source) or (excess := penalty.excess(system).max()) < 1 / 2:
        return point
    # A fit to the prediction error keeps these initial states, so they stay under its constraint.
    of_gain = of_gain._replace(penalties=[penalty], at_rest=problem.at_rest and problem.predict)
    held = solve(of_gain, point, Options(_STABLE_STEPS, tick=tick)).point
    is_wanted = (is_slow and excess > 1) or (held.misfit - point.misfit) * source.samples < _CHANCE
    return held if is_wanted and penalty.excess(held.system).max() < 1 else point


def with_gain(problem: Problem, point: Iterate, tick: Callable[[], None] = nothing) -> Iterate:
    """With the K that the model keeps. A fit to the simulation error gets its first, and keeps its errors."""
    if problem.predict:
        return _with_stable_predictor(problem, point, tick)
    return point._replace(system=_with_stable_predictor(problem, with_best_gain(problem, point, tick), tick).system)


def polish(problem: Problem, system: System, options: Options) -> tuple[Iterate, Minimisation]:
    """The nearest minimum, with a gain, and the run that found it."""
    source, system = problem.source, problem.projected(system)
    run = solve(problem, stabilised(source, system, problem.predict), options._replace(steps=0))
    start, point = run.point, run.run(options.steps, options.tick, options.gives_up).point
    if not problem.at_rest:
        # The priors may cost a little fit, but never more than the start had to spare.
        given = evaluate(source, system, np.zeros_like(start.x0), problem.predict)
        point = min(point, start, given, key=lambda candidate: candidate.misfit)
    return with_gain(problem, point, options.tick), run
