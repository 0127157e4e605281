"""A model on its way from a start to a minimum, and what the rule needs to know of it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lpvc._kernels import correlation_time, damped_where_needed, misfit, noise_weight
from lpvc.base._checks import Array
from lpvc.base._threads import cached
from lpvc.base._wording import counted
from lpvc.diagnostics._free_run import follows_inputs
from lpvc.diagnostics._residuals import is_nearly_white, residual_checks, ringing_time
from lpvc.estimation._evaluator import Evaluator
from lpvc.estimation._problem import Problem
from lpvc.estimation._solve import Minimisation, Options, advance
from lpvc.estimation._spec import Spec, Zeros
from lpvc.estimation.constraints._contraction import Contraction, barrier, bound, contracting
from lpvc.estimation.constraints._divergence import (
    NONLINEAR_SHARES,
    diverges_on_new_signals,
    growth_rate,
    kalman_gain,
    marginal_rate,
    stabilised,
    with_nonlinear_share,
    without_gain,
)
from lpvc.estimation.constraints._frozen_poles import StableWhenFrozen, frozen_radii, operating_points
from lpvc.estimation.constraints._penalty import Penalty
from lpvc.estimation.passes._growth import shuffled, shuffled_at_same_size
from lpvc.estimation.passes._iterate import Iterate, evaluate
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.estimation.structures._modal_form import in_modal_form, is_modal
from lpvc.model._state_space import System
from lpvc.results._standard_error import sensitivity, standard_error
from lpvc.search._form import form_parts
from lpvc.search._tuning import TUNING
from lpvc.signals._records import Records


class Start(NamedTuple):
    """`origin` names the method that gave the first model in its line of descent, and `move` the last change."""

    origin: str
    system: System
    spec: Spec
    move: str = ""
    x0: Array | None = None
    basis: Array | None = None  # a T that proves the spec's rate, if one is known
    is_near: bool = False  # to a minimum
    integrates: bool = False  # the plant is known to, so a map is fitted on short segments
    repairs: int = 0  # how many were made to its records, each of which counts as a part

    @property
    def key(self) -> tuple[Any, ...]:
        """What tells it from the starts that have been tried."""
        spec = self.spec
        return self.move or self.origin, spec.order, spec.predict, spec.delays, spec.bounded, spec.form

    def changed(self, **changes: Any) -> Start:
        """In its own fields or in those of its spec. Another system brings its order and its scheduling."""
        of_spec = {name: changes.pop(name) for name in Spec._fields if name in changes}
        if system := changes.get("system"):
            of_spec = {"order": system.nx, "scheduling": system.scheduling} | of_spec
        return self._replace(spec=changes.pop("spec", self.spec)._replace(**of_spec), **changes)


def contraction_rates(records: Records) -> tuple[float, float]:
    """The limits of a fast and of a slow contraction. The slow one has a time constant of the longest record."""
    longest, (count, fastest) = int(records.lengths.max()), TUNING.fast_contraction
    return math.exp(-min(count / longest, 1 / fastest)), math.exp(-1 / longest)


def _spec_of(start: Start) -> Spec:
    """A map may use every signal. It schedules the output, unless that would give an input a forbidden feedthrough."""
    spec = start.spec
    if not spec.scheduling.has_weights:
        return spec
    zeros = Zeros(spec.zeros.feedthrough)
    is_forbidden = zeros.for_delays(spec.delays).feedthrough and spec.scheduling.reads_input
    return spec._replace(scheduled_output=not is_forbidden, zeros=zeros)


def _first_point(problem: Problem, system: System, start: Start) -> Iterate:
    source, predict = problem.source, problem.predict
    system = system if predict else without_gain(system)
    is_tested = problem.spec.bounded and system.scheduling.reads_output and not start.is_near
    if is_tested and diverges_on_new_signals(source, system):
        tamer = (stabilised(source, with_nonlinear_share(system, share), predict).system for share in NONLINEAR_SHARES)
        if not (bounded := next((each for each in tamer if not diverges_on_new_signals(source, each)), None)):
            raise np.linalg.LinAlgError("even the linear part of the start diverges")
        system = bounded
    points = [] if start.x0 is None else [evaluate(source, system, start.x0, predict)]
    if points and system.ny <= points[0].covariance.trace() < math.inf:
        # Its initial states may be all that is wrong. Damping would then cost an integrator its fit.
        points = [Evaluator(problem).with_initial_states(points[0])]
    if not (points and points[0].covariance.trace() < system.ny):
        points.append(stabilised(source, system, predict))
    if not math.isfinite((point := min(points, key=lambda point: point.misfit)).misfit):
        raise np.linalg.LinAlgError("the start diverges")
    return point


class Candidate:
    """It solves the problem for the start's spec. A start that cannot run is a LinAlgError."""

    def __init__(self, start: Start, problem: Problem, options: Options) -> None:
        if start.spec.modal and not is_modal(start.system):
            start = start._replace(system=in_modal_form(start.system), x0=None, basis=None)
        self.start, self.spec, basis = start, (spec := _spec_of(start)), start.basis
        self.order, self.predict, self.delays, self.scheduling = spec.order, spec.predict, spec.delays, spec.scheduling
        self.source = source = problem.source.with_channels(spec.scheduling.channels)
        self.records, own = source.records, spec._replace(zeros=spec.zeros.for_delays(spec.delays))
        self.problem = problem = problem._replace(source=source, spec=own, may_grow=spec.predict or not spec.bounded)
        if spec.scheduling.has_weights:
            options = options._replace(stall=TUNING.map_stall, trial=False)
        elif spec.modal:
            options = options._replace(stall=TUNING.stall if options.trial else TUNING.fine_stall)
        system, self.options = problem.projected(spec.applied(start.system)), options
        if spec.rate and (basis is None or bound(system.A, basis) >= spec.rate):
            system, basis = contracting(system, spec.rate)
        if not (problem.may_grow or system.scheduling.is_computed) and (rate := growth_rate(source, system, False)) > 0:
            system = damped_where_needed(system, False, rate, math.exp(-rate))
        point = _first_point(problem, system, start)
        self._contraction: Contraction | None = None
        penalties: list[Penalty] = []
        if spec.rate and basis is not None:
            arguments = problem.black_box.entries, barrier(spec.rate, system.A), basis, source.samples, start.is_near
            self._contraction = Contraction(point.system, *arguments)
            penalties.append(self._contraction)
        elif spec.bounded and not spec.scheduling.reads_output:
            p, tolerance = operating_points(source, system).p, marginal_rate(source)
            entries = problem.black_box.entries
            penalties.append(StableWhenFrozen(system.mu(p), entries, system, tolerance, source.samples))
        self.run = Minimisation(problem._replace(penalties=penalties), point, options)
        self.parameters = problem.parameters
        self.fitted_parameters = self.parameters - (0 if spec.predict else system.K.size)

    def advanced(
        self, steps: int, tick: Callable[[], None], is_late: Callable[[float], bool] = lambda work: False
    ) -> Candidate:
        if not side_by_side([self], steps, tick, is_late):
            raise self.run.error
        return self

    def as_start(self, move: str, **changes: Any) -> Start:
        """From where it is. For other records, `x0` must be among the changes."""
        basis = self._contraction.basis(self.system.A) if self._contraction else None
        here = self.start.changed(spec=self.spec, system=self.system, x0=self.point.x0, basis=basis, is_near=True)
        return here.changed(move=move, **changes)

    def known_states(self, records: Records) -> Array:
        """For each of these records, the fitted state at its start if there is one, and zero otherwise."""
        known = dict(zip(self.records.bounds[:, 0].tolist(), self.point.x0, strict=True))
        return np.array([known.get(first, np.zeros(self.order)) for first in records.bounds[:, 0].tolist()])

    @property
    def description(self) -> str:
        delay = f", delay {max(self.delays)}" if any(self.delays) else ""
        return f"order {self.order}{delay}, with {counted(self.scheduling.count, 'scheduling function')}"

    def __str__(self) -> str:
        score = 100 * (1 - np.sqrt(np.diag(self.point.covariance)).mean())
        return f"order {self.order}, BFR {score:.2f} {'one step ahead' if self.predict else 'simulated'}"

    @cached
    def point(self) -> Iterate:
        return self.run.point

    @cached
    def system(self) -> System:
        return self.point.system

    @cached
    def shape(self) -> tuple[Any, ...]:
        """What tells its structure from others, with the dead time first."""
        scheduling, is_kept = self.scheduling, self.spec.bounded or bool(self.spec.rate)
        arguments = scheduling.has_weights, scheduling.reads_state, scheduling.reads_input, *scheduling.used_channels
        return self.delays, self.order, self.predict, scheduling.count, arguments, is_kept, self.spec.form

    @cached
    def parts(self) -> int:
        """States, dead times, scheduling functions and what the form counts, or a map's arguments and slowness."""
        scheduling = self.scheduling
        parts = self.order + sum(min(delay, TUNING.heavy_parts) for delay in self.delays) + scheduling.count
        parts += self.start.repairs
        if not scheduling.has_weights:
            return parts + form_parts(self.spec)
        arguments = scheduling.reads_state + scheduling.reads_input + len(scheduling.used_channels)
        return parts + arguments + (TUNING.heavy_parts if self.forgets_slowly else 0)

    @cached
    def proven_rate(self) -> float:
        return bound(self.system.A, self._contraction.basis(self.system.A)) if self._contraction else math.inf

    @property
    def forgets_slowly(self) -> bool:
        """Whether it has no proof of a fast contraction. A slow state can follow a drift that only this record has."""
        return self.proven_rate > contraction_rates(self.records)[0]

    @property
    def is_large(self) -> bool:
        return self.spec.modal or self.parameters > TUNING.large_parameters or self.step_work > TUNING.large_work

    @property
    def step_work(self) -> float:
        """The multiply-adds in J'J."""
        return self.source.samples * self.start.system.ny * self.fitted_parameters**2 / 2

    @property
    def covariance_work(self) -> float:
        """In J'J on the record and on new signals, and in its inverse."""
        return 2 * self.step_work + self.fitted_parameters**3

    @cached
    def misfit(self) -> float:
        """The sum over the outputs of the log of the error that was minimised."""
        return misfit(self.point.covariance, self.problem.floor)

    @cached
    def error(self) -> float:
        """Over the outputs' standard deviation."""
        return math.exp(self.misfit / self.system.ny)

    @property
    def is_poor(self) -> bool:
        return self.error > TUNING.poor

    @cached
    def is_negligible(self) -> bool:
        return bool(np.diag(self.point.covariance).max() < self.problem.floor**2)

    @cached
    def is_exact(self) -> bool:
        """Any model predicts a slow plant with little noise almost exactly, so the free run must be close too."""
        return self.is_negligible and (not self.system.nu or bool(self.free_run_errors.max() < TUNING.close**2))

    @cached
    def _correlation_time(self) -> float:
        return correlation_time(self.residuals.y)

    @cached
    def independent_samples(self) -> float:
        """Correlated errors count as fewer, whether they are slow or oscillate."""
        return float(self.source.measured.mean()) / max(self._correlation_time, ringing_time(self.residuals.y))

    @cached
    def dispersion(self) -> float:
        """How much more a free run's misfit varies by chance than for Gaussian errors, independent between outputs.

        It is large where a few stretches hold most of the errors, or where the outputs err alike.
        """
        if self.predict:
            return 1.0
        weight = noise_weight(self.point.covariance, self.problem.floor)
        measured = ~np.isnan(self.records.joined(self.records.y))
        excess = np.sum(((self.residuals.y @ weight.T) ** 2 - 1) * measured, axis=1)
        return max(float(excess.var()) * len(excess) / (2 * measured.sum()), 1.0)

    @cached
    def residuals(self) -> Records:
        """With the errors as y, but for those of exact outputs beside noisy ones, and with the functions of y in p."""
        records, errors = self.records, trajectory(self.records, self.point.x0, self.system, self.predict)
        errors[np.isnan(records.joined(records.y))], variances = 0, np.diag(self.point.covariance)
        errors *= variances >= min(TUNING.negligible**2, variances.max())
        p = self.scheduling.measured(records.p, records.filled().y)
        return records._replace(p=p).compacted()._replace(y=errors)

    @cached
    def misses_inputs(self) -> bool:
        """Whether the errors follow from earlier inputs."""
        return not self.is_exact and follows_inputs(self.residuals, self.predict)

    @property
    def has_slow_errors(self) -> bool:
        return self._correlation_time > 2

    @cached
    def is_nearly_white(self) -> bool:
        return not self.has_slow_errors and is_nearly_white(self.residuals.y, TUNING.residual_lags)

    def _passes_but_for(self, share: float) -> bool:
        if self.is_exact or not self.is_nearly_white:
            return self.is_exact
        share += TUNING.gap_share * (1 - float(self.source.measured.mean()) / self.records.samples)
        late = bool(self.problem.spec.zeros.feedthrough)
        checks = residual_checks(self.residuals, self.system.external, share, TUNING.residual_lags, from_lag=int(late))
        return all(check.passed for check in checks) and not self.misses_inputs

    @cached
    def passes_tests(self) -> bool:
        """Whether the residuals are unrelated to their own past, to u however far back, and to p."""
        return self._passes_but_for(0)

    @cached
    def nearly_passes(self) -> bool:
        return self.passes_tests or self._passes_but_for(TUNING.little_share)

    @cached
    def grows(self) -> bool:
        """Whether an unforced state does along the recorded signals, by more than the data can tell from none."""
        least = min(marginal_rate(self.source), TUNING.segment_growth if self.start.integrates else math.inf)
        return not self.spec.rate and growth_rate(self.source, self.system, False) > least

    @cached
    def diverges(self) -> bool:
        """Whether it grows, or a nonlinear run goes too far on new signals. On those an integrator drifts by right."""
        is_tried = self.scheduling.is_computed and not self.start.integrates
        return self.grows or (is_tried and diverges_on_new_signals(self.source, self.system))

    @cached
    def standard_error(self) -> float:
        """That of its free run on new signals, over the output's standard deviation."""
        with contextlib.suppress(np.linalg.LinAlgError):
            if not self.diverges and (covariance := self.run.plant_covariance()) is not None:
                new = self.source.kept(shuffled if self.scheduling.is_computed else shuffled_at_same_size)
                return standard_error(covariance, sensitivity(new, np.zeros((1, self.order)), self.point, self.problem))
        return math.inf

    @cached
    def determined(self) -> float:
        """The effective number of its parameters: one that a prior holds cannot follow the noise."""
        return self.run.determined()

    @cached
    def has_unstable_frozen_pole(self) -> bool:
        if self.spec.rate or self.system.nmu == 1:
            return False
        radii = frozen_radii(self.system, *operating_points(self.source, self.system)[:2])
        return bool(radii.max(initial=0) > 1 + marginal_rate(self.source))

    @cached
    def is_unstable(self) -> bool:
        """In any way that a refit can mend. A pole just outside passes for an integrator on this record alone."""
        if self.scheduling.is_computed:
            return self.diverges if self.scheduling.reads_output else self.has_unstable_frozen_pole
        may_creep = not (self.predict or self.spec.bounded)
        return self.has_unstable_frozen_pole or (may_creep and growth_rate(self.source, self.system, False) > 0)

    @cached
    def free_run_errors(self) -> Array:
        """The mean square for each output.

        An unstable plant has no free run. Its nearest kin is the predictor with the least gain that is stable.

        See Forssell and Ljung, "Identification of unstable systems using output error and Box-Jenkins model
        structures", IEEE Transactions on Automatic Control 45 (2000).
        """
        if not self.predict:
            return np.diag(self.point.covariance)
        needs_gain = self.grows and not self.scheduling.reads_output
        gain = kalman_gain(self.system, TUNING.negligible**3) if needs_gain else None
        system = self.system if gain is None else self.system._replace(K=gain)
        point = evaluate(self.source, system, self.point.x0, gain is not None, self.point.lead)
        if math.isfinite(point.misfit):
            point = Evaluator(self.problem.with_spec(predict=gain is not None)).with_initial_states(point)
        return np.nan_to_num(np.diag(point.covariance), nan=np.inf)

    @cached
    def free_run_misfit(self) -> float:
        """Output by output, as a user judges it. Errors that are close to none cannot fall much further."""
        floor = TUNING.close / TUNING.negligible * self.problem.floor
        return float(np.log(self.free_run_errors + floor**2).sum()) / 2

    @property
    def needs_little_gain(self) -> bool:
        """Whether its free run is nearly as close as its predictions."""
        return self.free_run_misfit < self.misfit + self.system.ny * math.log(TUNING.clearly_better)


_DERIVED = {name for name, member in vars(Candidate).items() if isinstance(member, cached)}


def side_by_side(
    fits: list[Candidate],
    steps: int,
    tick: Callable[[], None],
    is_late: Callable[[float], bool] = lambda work: False,
    to_beat: list[float] | None = None,
) -> list[Candidate]:
    """After so many steps in all. One that breaks down stays where it got to, and one that cannot begin goes.

    A fit stops once it cannot get its misfit below the one that it has `to_beat`.
    """
    before = [fit.run.moves for fit in fits]
    for k, fit in enumerate(fits):
        fit.run.cost_to_beat = to_beat[k] if to_beat else math.inf
    if fits:
        advance([fit.run for fit in fits], steps, tick, partial(is_late, sum(fit.step_work for fit in fits)))
    for fit, moves in zip(fits, before, strict=True):
        for name in _DERIVED.intersection(vars(fit)) if fit.run.moves != moves else ():
            delattr(fit, name)
    return [fit for fit in fits if fit.run.has_begun]
