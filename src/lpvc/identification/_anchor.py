"""An earlier model as a prior: a penalty on how far the response moves from that model's.

A prior on the entries would hang on the state's basis and on the range of the polynomials, and would be far too wide
for a slow pole. One on the response has neither fault.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.diagnostics._findings import Finding, PartOfRange
from lpvc.diagnostics._notes import Notes
from lpvc.estimation._evaluator import Evaluator
from lpvc.estimation._problem import Problem, source_for
from lpvc.estimation._solve import Minimisation, Options, Stall, polish
from lpvc.estimation._spec import Spec
from lpvc.estimation.constraints._penalty import Penalty
from lpvc.estimation.passes._iterate import Iterate, evaluate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import state_moments
from lpvc.estimation.preparation._reduction import Reduction
from lpvc.estimation.preparation._sample import Sample
from lpvc.estimation.preparation._survey import Survey
from lpvc.estimation.structures._entries import Kind
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.monitoring._change import within_range
from lpvc.search._tuning import TUNING
from lpvc.signals._data import Data
from lpvc.signals._excitation import steps, stretched
from lpvc.signals._records import Records

# Of the signals on which two models are compared: some ten thousand samples.
_VALUES = 2**15
# A change elsewhere of up to so many times that on the record is one that the record accounts for.
_ACCOUNTED = 2.0
# Of the variance that the noise gives a fit. A record cannot show that the start is any closer than this.
_LEAST_OF_NOISE = 0.25
# Of a standard output. With errors this small, the prior on an initial state plays no part.
_SMALL = 1e-6
# Of the outputs on the record. A start that goes this far on other signals has no response there to keep.
_DIVERGED = 1e3
# A record that covers this share of the range of p leaves only edges, as any record does.
_MOST_OF_RANGE = 0.8


class Anchor(Penalty):
    """Half the sum of squares, over `variances`, of a free run's errors on records that hold the earlier response."""

    def __init__(self, problem: Problem, records: list[Data]) -> None:
        spec = problem.spec
        self.source = source_for(Survey(records), problem.scaling, spec.delays, False)
        plain = Spec(spec.order, spec.scheduling, False, scheduled_output=spec.scheduled_output)
        self._evaluator = Evaluator(Problem(self.source, problem.scaling, plain))
        self._places = np.flatnonzero(np.append(problem.black_box.entries.kinds != Kind.K, True))
        self.counts, self.variances = self.source.measured, np.ones(len(self.source.measured))

    def _started(self, system: System) -> Iterate:
        """The basis changes as the fit goes, so the initial states are found anew each time."""
        x0, small = np.zeros((len(self.source.lengths), system.nx)), _SMALL**2 * np.eye(system.ny)
        point = self._evaluator.evaluate(system, x0, Iterate(system, x0, small))
        for _ in range(2 if np.isfinite(point.misfit) else 0):
            point = self._evaluator.with_initial_states(point)
        return point

    def distance(self, system: System) -> Array:
        """The mean square for each output."""
        return np.nan_to_num(np.diag(self._started(system).covariance), nan=np.inf, posinf=np.inf)

    def __call__(self, point: Iterate) -> float:
        return float(np.sum(self.counts * self.distance(point.system) / self.variances)) / 2

    def add_to(self, gram: Array, initial: Array, point: Iterate, noise_precision: float) -> None:
        own = self._started(point.system)._replace(covariance=np.diag(self.variances))
        if sums := self._evaluator.equations(own):
            gram[np.ix_(self._places, self._places)] += sums.gram - sums.taken_by_states()


def memory_of(source: Source, point: Iterate, predict: bool) -> float:
    return max(source.run(state_moments, point.x0, point.system, predict, True).correlation_time, 1)


def sample_variances(source: Source, point: Iterate) -> Array:
    """Those of white errors that would say as little of the plant as the free run's do."""
    errors = np.diag(evaluate(source, point.system, point.x0, False).covariance)
    return errors * memory_of(source, point, False) + _SMALL**2


def response(model: Model, u: Array, p: Array) -> Data:
    u, p, y = np.ascontiguousarray(u), np.ascontiguousarray(p), np.empty((len(u), len(model.y_names)))
    model._system.runner().run(False, np.zeros(model.order), u, p, None, y)
    record = Data(y, u)
    record._p, record._p_names = p, model.p_names
    return record


def _usual_size(model: Model) -> Array:
    """The outputs' standard deviations on the records that the model was fitted to, or zeros."""
    spread = np.zeros((model.order,) * 2) if model.state_covariance is None else model.state_covariance
    return np.sqrt(np.abs(np.diag(model.C[0] @ spread @ model.C[0].T)))


def _quieter_by(model: Model, responses: list[Data]) -> float:
    """A linear model keeps no range of u, but the size of its state shows how large that was."""
    sizes = np.concatenate([record.y[len(record) // 2 :] for record in responses]).std(axis=0)
    return float(np.clip(np.nan_to_num(np.min(_usual_size(model) / sizes), nan=1), 1, _DIVERGED))


class Probes(NamedTuple):
    """A model's response to the signals of some records, and to like ones over all the range that it holds for."""

    records: list[Data]
    recorded: list[Data]
    elsewhere: list[Data]
    gaps: list[Finding]  # what to say if the model is held

    @classmethod
    def of(cls, model: Model, records: Sequence[Data], with_steps: bool) -> Probes:
        """`with_steps` adds inputs of all frequencies."""
        records, nu = list(Sample.kept(records, False, values=_VALUES).records), len(model.u_names)
        part = Records.of(records)
        signals, known = np.hstack([part.u, part.p]), model._system.scheduling.known_p_range
        seen = np.column_stack([signals.min(axis=0), signals.max(axis=0)])
        ends = (model._coverage.ranges if model._coverage else seen).copy()
        ends[nu:] = ends[nu:] if known is None else known

        def responses(signals: Array) -> list[Data]:
            return [response(model, *np.hsplit(signals[rows], [nu])) for rows in part.slices()]

        recorded = responses(signals)
        if model.state_covariance is not None and not model._coverage:
            ends[:nu] += np.outer(np.ptp(ends[:nu], axis=1), [-0.5, 0.5]) * (_quieter_by(model, recorded) - 1)
        wide = stretched(signals, ends)
        elsewhere = [] if np.array_equal(ends, seen) else responses(wide)
        # Steps would take a nonlinear model to states that its own records never had.
        if with_steps and nu and not model._system.scheduling.is_computed:
            rng, longest = np.random.default_rng(0), part.lengths.max() / 8
            u = stretched(np.column_stack([steps(rng, len(signals), 1, longest) for _ in range(nu)]), ends[:nu])
            elsewhere += responses(np.hstack([u, wide[:, nu:]]))
        most = _DIVERGED * np.fmax(np.nanstd(part.y, axis=0), _usual_size(model))
        elsewhere = [probe for probe in elsewhere if (np.ptp(probe.y, axis=0) < most).all()]
        # Beyond its range the model is not meant to hold, and its errors there say nothing of it within.
        recorded = [within_range(probe, ends[nu:]) for probe in recorded]
        shares = (np.minimum(seen, ends)[nu:, 1] - np.maximum(seen, ends)[nu:, 0]) / np.ptp(ends[nu:], axis=1)
        gaps: list[Finding] = [
            PartOfRange(model.p_names[k], tuple(seen[nu + k]), tuple(ends[nu + k]))
            for k in model._system.scheduling.used_channels
            if shares[k] < _MOST_OF_RANGE
        ]
        return cls(records, recorded, elsewhere, gaps)

    def with_range(self, records: list[Data]) -> list[Data]:
        """Signals that show where a model holds that is fitted to these records."""
        return records + self.elsewhere if self.gaps else records


def until_stalled(problem: Problem, options: Options) -> Options:
    """A start that is nearly right leaves only a crawl along what the data do not determine."""
    return options._replace(stall=Stall(TUNING.last_stall / problem.source.samples))


def held_minimum(
    problem: Problem, start: System, probes: Probes, reduction: Reduction, options: Options, notes: Notes
) -> tuple[Problem, Iterate, Minimisation]:
    """The nearest minimum, unless that moves the response much more elsewhere than on the records.

    The start is then taken to be about as far off everywhere as the records show it to be, and that is its prior.
    """
    point, run = polish(problem, start, options)
    if not probes.elsewhere:
        return problem, point, run
    real, shown, anchor = (Anchor(problem, reduction.reduced_records(records)) for records in probes[:3])
    count, source = problem.black_box.count, problem.source
    # So much of the change on the records is their own noise.
    noise = sample_variances(source, point) * count / source.measured.sum()
    moved = shown.distance(point.system)
    # A predictor that lacks states for the noise may move the response for the worse, which is no fault of the start.
    change = np.fmin(moved, real.distance(start) - real.distance(point.system))
    accounted = _ACCOUNTED**2 * np.maximum(change if probes.gaps else moved, _LEAST_OF_NOISE * noise)
    if not (np.isfinite(moved).all() and (anchor.distance(point.system) > accounted).any()):
        return problem, point, run
    anchor.variances = np.maximum(change - noise, _LEAST_OF_NOISE * noise) * anchor.counts.sum() / count
    if problem.predict:
        # The criterion takes a predictor's errors for white, and so overrates the records if they are not.
        anchor.variances /= memory_of(source, point, True)
    notes += probes.gaps
    # Priors that are learnt would pull toward zero for ever where the data say little, so the first, weak ones stay.
    problem = problem._replace(penalties=[*problem.penalties, anchor], priors=(0.0,))
    return problem, *polish(problem, start, until_stalled(problem, options)._replace(trial=True))
