"""Whether a plant has changed: its `Factors` are fitted to new records, with all else as in the model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from lpvc._kernels import noise_weight
from lpvc.base._checks import Array
from lpvc.base._errors import DataError, IdentificationError
from lpvc.base._guard import guarded
from lpvc.base._wording import listed
from lpvc.diagnostics._assumptions import check_assumptions, shows_feedback
from lpvc.estimation._problem import Problem, source_for
from lpvc.estimation._solve import Options, solve, started
from lpvc.estimation._spec import Spec
from lpvc.estimation.passes._differences import outputs
from lpvc.estimation.passes._iterate import Iterate, evaluate
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.estimation.preparation._sample import Sample
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import require_informative, require_usable
from lpvc.estimation.preparation._survey import Survey
from lpvc.estimation.structures._structure import NUDGE
from lpvc.model._delay import DelayLines, delay_lines
from lpvc.model._mended import mended_for
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.monitoring._factors import Factors
from lpvc.results._bands import posterior_of
from lpvc.results._fit import Fit
from lpvc.results._linear import deviations
from lpvc.signals._data import Data

# For all factors together. The standard errors are estimates themselves, so it is half of the 5% that is promised.
_FALSE_ALARMS = 0.025
# With little noise, what any model misses of its plant would pass for a change.
_LEAST_CHANGE = 0.01
# Output values for each factor and initial state. With fewer, the errors do not show their own colour.
_LEAST_VALUES = 10
# Of the records. Fewer would give too rough a scatter, and more would each be too short to be independent.
_PARTS = 8
# A true change is no harm to the free run. Factors that multiply its error by this follow what the model misses.
_WORSE = 2.0
# A standard error. An integrator's speed is its gain over again, and would leave both undetermined, so it is then held.
_OPEN_SPEED = 0.5
# The end of the route of such a fit.
ON_TABLES = "on multisines that stand for the frequency responses"
# Rows of the scheduling functions, to fit their products to.
MU_ROWS = 2048


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Change:
    """What `Fit.compare` found. ``print`` gives the verdict and the factors.

    Attributes
    ----------
    gain : ndarray, shape (nu,)
        The plant's gain from each input over the model's.
    gain_error : ndarray, shape (nu,)
        Its standard error, which is infinite where the records do not show the gain.
    speed : float
        The same for the speed: 1.1 means that frequencies are 10% higher, and time constants that much shorter.
    speed_error : float
        Its standard error.
    model : Model
        With those factors, and with the levels of the records.

    Examples
    --------
    >>> plant, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
    >>> fit = lpvc.identify(lpvc.Data(plant.simulate(u, e=0.02 * e), u))
    >>> fit.compare(lpvc.Data(plant.simulate(0.9 * e, e=0.02 * u), e)).gain.round(2).tolist()
    [0.9]
    """

    gain: Array
    gain_error: Array
    speed: float
    speed_error: float
    model: Model

    def _factors(self) -> list[tuple[str, float, float]]:
        names = self.model.u_names
        gains = [f"gain from {name!r}" for name in names] if len(names) > 1 else ["gain"] * len(names)
        return [*zip(gains, self.gain, self.gain_error, strict=True), ("speed", self.speed, self.speed_error)]

    def _clear(self) -> list[tuple[str, float]]:
        chance = -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / (len(self.gain) + 1))
        moves = ((name, value - 1, max(chance * error, _LEAST_CHANGE)) for name, value, error in self._factors())
        return [(name, move) for name, move, least in moves if abs(move) > least]

    @property
    def changed(self) -> bool:
        """Whether a factor differs from 1 by more than chance, and by more than 1%."""
        return bool(self._clear())

    @property
    def verdict(self) -> str:
        """The same in words. The wording may change."""
        if not (clear := self._clear()):
            return "no change of the gain or the speed shows in these records"
        parts = [f"the {name} is {abs(move):.0%} {'higher' if move > 0 else 'lower'}" for name, move in clear]
        return f"{listed(parts)} than the model's: the plant may have changed"

    def __repr__(self) -> str:
        return f"Change(changed={self.changed}, gain={self.gain.round(3).tolist()}, speed={self.speed:.3f})"

    def __str__(self) -> str:
        width, lines = max(len(name) for name, *_ in self._factors()), [f"verdict: {self.verdict}"]
        for name, value, error in self._factors():
            found = f"{value:.3f} +/- {error:.3f} times the model's" if np.isfinite(error) else "not determined"
            lines.append(f"{name:{width}}  {found}")
        return "\n".join(lines)


def lines_of(model: Model, spec: Spec | None = None) -> DelayLines:
    """Its dead time, which no speed changes."""
    system = model._system
    return (
        DelayLines.of(system, spec.delays) if spec else delay_lines(system) or DelayLines.of(system, (0,) * system.nu)
    )


def require_noise(fit: Fit) -> None:
    """For what weighs new records against those of the fit."""
    if fit.route.endswith(ON_TABLES):
        raise IdentificationError(
            "a fit to frequency responses knows neither the noise nor the levels of a record: first make one that "
            "does, with lpvc.refine(fit.model, data)"
        )


def within_range(record: Data, ends: Array) -> Data:
    """With missing outputs wherever p is outside these."""
    own = record._copy()
    own._y = np.where(((record.p < ends[:, 0]) | (record.p > ends[:, 1])).any(axis=1, keepdims=True), np.nan, record.y)
    return own


def _judged(model: Model, records: list[Data]) -> list[Data]:
    """Polynomials hold p at the edge of their range, so a plant that goes beyond differs without any change."""
    records = list(Sample.kept(records, False).records)
    if not (watch := model._watch()) or model._system.scheduling.p_range is None:
        return records
    records = [within_range(record, watch.limits[:, -len(model.p_names) :].T) for record in records]
    if not any(np.isfinite(record.y).any() for record in records):
        raise DataError("p is never within the range of the model in these records: fit.update widens that range")
    return records


def _problem(model: Model, lines: DelayLines, records: list[Data], predict: bool) -> tuple[Problem, Factors, Iterate]:
    """No channel is mixed with another, and any of u and p may be constant."""
    core = lines.core_of(model._system)
    if not core.scheduling.for_kernel():
        raise DataError("a model with these scheduling functions cannot be compared with a record")
    survey = Survey(records, core.scheduling)
    statistics, labels = survey.statistics, survey.labels.filled_from(model)
    require_informative(statistics, labels._replace(u_names=(), p_names=()))
    scaling = Scaling.of(statistics.uncorrelated(), labels).suited_to(core.scheduling)
    source, system = source_for(survey, scaling, lines.delays, False), scaling.standard(core)
    needed = _LEAST_VALUES * (2 * system.nu + 1 + system.ny) + system.nx * len(records)
    if not len(source.lengths) or source.measured.sum() < needed:
        raise DataError(f"the data are too short: a comparison needs {needed} measured values beyond the dead time")
    if not predict:
        predict = shows_feedback(check_assumptions(source.records))
    problem = Problem(source, scaling, Spec.of(system, predict), floor=NUDGE)
    start, states = started(problem, system), np.empty((source.samples, system.nx))
    if not np.isfinite(start.misfit):
        raise IdentificationError("the model diverges on these records, so it cannot be compared with them")
    errors = trajectory(source.records, start.x0, system, predict, states)
    y, u, p = map(source.records.joined, source.records[:3])
    rows = slice(None, None, source.samples // MU_ROWS + 1)
    factors = Factors(system, system.mu(p[rows], u[rows], states[rows], np.nan_to_num(y - errors)[rows]))
    return problem._replace(own_structure=factors), factors, start._replace(parameters=factors.unchanged)


def _estimator(problem: Problem, factors: Factors, point: Iterate) -> tuple[Array, Callable[..., Array]]:
    """Each output value's pull on each factor, and a function that gives by how much those differ for two plants."""
    source, vector, weight = problem.source, factors.vector_at(point), noise_weight(point.covariance, problem.floor)

    def differences(systems: list[System], starts: list[Array]) -> Iterator[Array]:
        """For each record, the weighted outputs of the other runs less those of the first, as rows."""
        runs = [[system] for system in systems]
        for _, y, results in outputs(source, np.stack(starts, axis=1), runs, problem.predict, source.longest):
            yield (np.where(np.isnan(y), 0, results[1:] - results[0]) @ weight.T).reshape(len(runs) - 1, y.size)

    nudged = [
        factors.system(np.clip(vector + step, *factors.bounds), point.system) for step in NUDGE * np.eye(len(vector))
    ]
    starts = [point.x0 + shift for shift in NUDGE * np.eye(point.system.nx)]
    rows = differences([point.system] * (1 + len(starts)) + nudged, [point.x0, *starts] + [point.x0] * len(nudged))
    # Each record's initial state takes its share first.
    parts = (np.split(own, [len(starts)]) for own in rows)
    slopes = np.hstack([rest - rest @ np.linalg.pinv(states, NUDGE) @ states for states, rest in parts]) / NUDGE
    inverse = np.linalg.pinv(slopes.T, NUDGE)

    def difference(*plants: System) -> Array:
        systems = [factors.applied(vector, plant) for plant in plants]
        return inverse @ np.hstack(list(differences(systems, [point.x0] * 2)))[0]

    errors = np.nan_to_num(trajectory(source.records, point.x0, point.system, problem.predict)) @ weight.T
    return inverse * errors.ravel(), difference


def _minimum(problem: Problem, start: Iterate) -> tuple[Iterate, Array]:
    """With the factors' variances."""
    point = solve(problem, start, Options()).point
    moves, inflation = deviations(problem, point, problem, point)
    return point, np.where(np.isinf(inflation), np.inf, np.sum(moves**2, axis=0))


@guarded
def change_in(model: Model, records: list[Data], fit: Fit | None = None) -> Change:
    """For records that have their repairs. Without its `fit`, the model counts as exact."""
    lines, records, nu = lines_of(model, fit._spec if fit else None), _judged(model, records), len(model.u_names)
    problem, factors, start = _problem(model, lines, records, not (fit and fit.focus == "simulation"))
    point, variances = _minimum(problem, start)
    before, after = (evaluate(problem.source, each.system, each.x0, False).misfit for each in (start, point))
    if before < 0 and after > before + len(model.y_names) * np.log(_WORSE):
        problem = problem.with_spec(predict=False)
        start = started(problem._replace(own_structure=None), start.system)._replace(parameters=factors.unchanged)
        point, variances = _minimum(problem, start)
    if variances[nu] > _OPEN_SPEED**2:
        factors.bounds[:, nu] = 1
        point, variances = _minimum(problem, start)
    vector = factors.vector_at(point)
    # What a model misses of its plant is no stationary noise, and shows as parts of the records that disagree.
    pulls, difference = _estimator(problem, factors, point)
    parts = np.array([part.sum(axis=1) for part in np.array_split(pulls, _PARTS, axis=1)])
    variances = np.maximum(variances, _PARTS * parts.var(axis=0, ddof=1))
    if fit:
        for *pair, scale in posterior_of(fit).nudged():
            variances += (scale * difference(*(problem.scaling.standard(lines.core_of(each)) for each in pair))) ** 2
    errors = np.sqrt(np.where(np.isnan(variances), np.inf, variances))
    changed = Model._of(lines.before(problem.in_users_units(point.system)), model.Q, **model._extras())
    return Change(
        gain=vector[:nu], gain_error=errors[:nu], speed=float(vector[nu]), speed_error=float(errors[nu]), model=changed
    )


def compare(fit: Fit, data: Any) -> Change:
    require_usable(records := fit.model._records(data))
    if not any(map(len, records)):
        raise DataError("the records have no samples")
    return change_in(fit.model, mended_for(fit.model, list(filter(len, records))), fit)
