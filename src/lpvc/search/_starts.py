"""The methods that give a model in one step, and the ways to give a fitted one more states or fewer."""

from __future__ import annotations

import contextlib
from functools import cached_property

import numpy as np

from lpvc.base._checks import Array
from lpvc.covariance import _joint
from lpvc.estimation._spec import Spec
from lpvc.estimation.constraints._divergence import without_gain
from lpvc.estimation.passes._iterate import misfits
from lpvc.estimation.passes._source import Source
from lpvc.model._state_space import System
from lpvc.realization._grid import Factors, Grid, default_length
from lpvc.search._candidate import NEGLIGIBLE, POOR, Candidate
from lpvc.search._rates import SLOW, at_full_rate, blocks_for, time_scale
from lpvc.signals._affine import Affine
from lpvc.signals._records import Records
from lpvc.stability import _mean_square
from lpvc.subspace._pbsid import Subspace, best_subspace_model, choose_past, family_names

# Enough terms of the observability Gramian to rank the states, in steps of the time scale, and the least that counts.
_HORIZON, _FADED = 200, 1e-9
# The poles of a new state, at the plant's time scale: one that is over at once, and one that outlasts the others.
_NEW_POLES = {"fast": 0.2, "slow": 0.9}

# Among unrefined starts, 15% for a state is no sign of a better order, and nor is anything below an error of 2%.
_GAIN_PER_STATE, _CLOSE = 0.15, 0.02
# Beyond this order a plant is taken for a structure with many modes.
USUAL_ORDERS = 8
# Enough for a start that is refined afterwards.
_QUICK_SAMPLES = 16_384
# Some twenty for each regressor of a scheduled subspace model, whose products would otherwise outlast the refinement.
_SCHEDULED_SAMPLES = 8192

Named = dict[str, System]


class Starts:
    """The starts that these records give for each order. `white` allows the covariance method.

    `blank` is a system with no states, for the sizes and the functions. `order` is the one asked for, if any.
    """

    def __init__(
        self, records: Records, blank: System, white: bool, order: int | None, threads: int, spec: Spec | None = None
    ) -> None:
        # The estimators in one step need every output, and take the functions of it as scheduling.
        records = records.filled()
        self.records = measured = records._replace(p=blank.scheduling.measured(records.p, records.y))
        self._mixing, self._direct = np.eye(blank.nmu), not (spec and spec.zeros.feedthrough)
        if spec and spec.terms is not None:
            # They also need a white p.
            p = records.joined(records.p)
            whitening = Affine.whitening(p.mean(axis=0), np.atleast_2d(np.cov(p.T)) + 1e-9 * np.eye(p.shape[1]))
            self.records, self._mixing = (
                records._replace(p=(records.p - whitening.origin) @ whitening.gain.T),
                whitening.matrix().T,
            )
        self._source = Source(measured, threads)
        self._blank, self._white, self._order, self._threads = blank, white, order, threads
        self.time_scale = time_scale(records)
        self._families: dict[str, Subspace] = {}
        self._of_lower_rates: dict[int, Named] = {}
        self._richest = list(family_names(self.records))[-1]

    def _unmixed(self, system: System) -> System:
        return system.mixed(self._mixing)

    @cached_property
    def _past(self) -> int:
        return choose_past(self.records, self._order)

    def _family(self, name: str) -> Subspace:
        if name not in self._families:
            scheduled = family_names(self.records)[name]
            self._families[name] = Subspace(
                self.records.thinned(_SCHEDULED_SAMPLES) if scheduled else self.records,
                self._past,
                self._order,
                scheduled,
                self._threads,
                self._direct,
            )
        return self._families[name]

    @cached_property
    def _slow_families(self) -> dict[int, Subspace]:
        """By the length of their blocks."""
        families, means, last = {}, self.records, 1
        for block in blocks_for(self.records, self.time_scale):
            means, last = means.block_means(block // last), block
            families[block] = Subspace(means, choose_past(means, self._order), self._order, False)
        return families

    @cached_property
    def _covariances(self) -> tuple[_joint.Hankel, Factors]:
        nmu, records = self._blank.nmu, self.records.compacted()
        grid = Grid.full(nmu, default_length(nmu))
        hankel = _joint.from_residuals(grid, records, self._order, True, self._threads)
        return hankel, hankel.factors(True, True)

    @property
    def is_slow(self) -> bool:
        """Whether the last few samples say so little that the search should look far ahead first."""
        return self.time_scale >= SLOW and self._blank.nu > 0

    def singular_values(self) -> Array:
        if self.is_slow:
            return self._slow_families[self.time_scale // 4].singular_values
        return (self._covariances[1] if self._white else self._family(self._richest)).singular_values

    def _log_error(self, starts: Named) -> float:
        """Of the best free run of these, as they are."""
        states = [np.zeros((len(self._source.lengths), system.nx)) for system in starts.values()]
        return min(misfits(self._source, list(starts.values()), states, False), default=np.inf) / self._blank.ny

    @cached_property
    def _log_errors(self) -> dict[int, float]:
        method = self.from_lower_rates if self.is_slow else self.from_subspaces
        errors: dict[int, float] = {}
        for n in [self._order] if self._order else range(1, USUAL_ORDERS + 1):
            errors[n] = self._log_error(method(n))
            # No higher order could pay for its states.
            if min(error + _GAIN_PER_STATE * (k - n - 1) for k, error in errors.items()) < np.log(_CLOSE):
                break
        return errors

    @property
    def outlook(self) -> tuple[float, int]:
        """The best free run of the unrefined starts, with a penalty on its states, and the order of that one."""
        return min((max(error, np.log(_CLOSE)) + _GAIN_PER_STATE * n, n) for n, error in self._log_errors.items())

    def needs_order(self, order: int) -> bool:
        """Whether the starts of all usual orders run poorly, and the linear one of this order runs far better."""
        if self.is_slow or (usual := min(self._log_errors.values())) < np.log(POOR):
            return False
        return self._log_error(self.from_subspaces(order, "linear subspace")) < min(np.log(POOR), usual - 1)

    def likely_order(self, predict: bool) -> int:
        """For a free run it errs low, as the search climbs more cheaply than it comes down."""
        if not predict:
            return self.outlook[1]
        if self._white:
            return max(self._covariances[1].significant, 1)
        sample = Source(self.records.thinned(_QUICK_SAMPLES))
        return best_subspace_model(sample, {self._richest: self._family(self._richest)}, None)[1].system.nx

    def likeliest(self, order: int) -> Named:
        return self.from_covariances(order) or self.from_subspaces(order, self._richest)

    def from_covariances(self, order: int) -> Named:
        if not self._white or order > self._covariances[1].rank:
            return {}
        hankel, factors = self._covariances
        system, G = hankel.realization(factors, order)
        return {"covariance method": self._unmixed(_joint.innovation_form(_joint.with_offsets(system), G, hankel.T)[0])}

    def from_subspaces(self, order: int, *names: str) -> Named:
        kinds, named = family_names(self.records), {}
        for name in names or kinds:
            if order <= (family := self._family(name)).largest:
                origin = "subspace method, linear" if len(kinds) > 1 and not kinds[name] else "subspace method"
                named[origin] = self._unmixed(family.system(order))
        return named

    def from_lower_rates(self, order: int) -> Named:
        if order not in self._of_lower_rates:
            starts = self._of_lower_rates[order] = {}
            for block, family in self._slow_families.items():
                # A model with a double pole may have no root.
                with contextlib.suppress(np.linalg.LinAlgError):
                    if order <= family.largest:
                        name = f"subspace method on means of {block} samples"
                        starts[name] = at_full_rate(family.system(order), block)
        return dict(self._of_lower_rates[order])

    def from_below(self, system: System, only_fast: bool = False) -> Named:
        step, kinds = self.time_scale / 4 if self.time_scale >= SLOW else 1, ["fast"] if only_fast else _NEW_POLES
        return {f"a {kind} state more": grown(system, _NEW_POLES[kind], step) for kind in kinds}

    def from_nothing(self) -> Named:
        starts = self.from_below(self._blank).values()
        return {f"guess of one {kind} state": start for kind, start in zip(_NEW_POLES, starts, strict=True)}

    def from_above(self, system: System, order: int, predict: bool) -> Named:
        name, time_scale = f"order {system.nx} reduced", self.time_scale if self.time_scale >= SLOW else 1
        named = {name: reduced(system, order, predict, time_scale)}
        if predict:
            # A needless gain hides the minimum of the free run, and makes the wrong states look strong.
            named[f"{name}, without its gain"] = reduced(without_gain(system), order, False, time_scale)
        return named


def with_states_for_errors(plant: Candidate, extra: int, for_noise: bool) -> Named:
    """A fit to the free run, beside a subspace model of its errors: as noise, or as a response to the inputs."""
    errors = plant.residuals.thinned(_QUICK_SAMPLES) if for_noise else plant.residuals
    scale = np.maximum(errors.y.std(axis=0), NEGLIGIBLE)
    errors = errors._replace(y=errors.y / scale, u=errors.u[:, :0] if for_noise else errors.u, p=errors.p[:, :0])
    starts = Starts(errors, System.static(1, np.zeros(errors.sizes[:2])), False, extra, 1)
    parts = starts.from_subspaces(extra) | ({} if for_noise else starts.from_lower_rates(extra))
    order, own, named = plant.order + extra, slice(plant.order, None), {}
    for name, part in parts.items():
        wide = without_gain(plant.system).projected(np.eye(order, plant.order), np.eye(plant.order, order))
        wide.A[0, own, own], wide.C[0, :, own] = part.A[0], scale[:, None] * part.C[0]
        if for_noise:
            wide.K[0, own] = part.K[0] / scale
        else:
            wide.B[0, own] = part.B[0]
        named[f"{extra} more for the {'noise' if for_noise else 'errors'}, by the {name}"] = wide
    return named


def grown(system: System, pole: float, step: float) -> System:
    """With one more state, which everything drives and nothing reads yet, so the outputs stay as they are.

    It decays by the factor `pole` in `step` samples.
    """
    nx, wide = system.nx, system.projected(np.eye(system.nx + 1, system.nx), np.eye(system.nx, system.nx + 1))
    dynamics = wide.dynamics()
    # Any generic weights will do; these need no random generator.
    dynamics[:, nx] = np.cos(np.arange(1.0, dynamics[:, nx].size + 1) ** 2).reshape(system.nmu, -1)
    dynamics[1:, nx] *= 0.5
    dynamics[:, nx, nx] = 0
    dynamics[:, nx] /= step
    dynamics[0, nx, nx] = pole ** (1 / step)
    return system.with_blocks(dynamics, wide.readout())


def reduced(system: System, order: int, predict: bool, time_scale: int) -> System:
    """Without the directions of the state that the outputs see least. The state must be white."""
    A = system.A - system.K @ system.C[0] if predict else system.A
    backward = A.transpose(0, 2, 1) / np.sqrt(max(_mean_square.radius(A), 1))
    if time_scale > 1:
        # The scheduling of a slow plant is slow too, so its frozen model at the mean p says enough.
        backward = np.linalg.matrix_power(backward[0], time_scale // 4)[None]
    seen = term = (system.C.transpose(0, 2, 1) @ system.C).sum(axis=0)
    # With one matrix, its square doubles the terms.
    for _ in range(_HORIZON if len(backward) > 1 else _HORIZON.bit_length()):
        term = _mean_square.propagate(backward, term if len(backward) > 1 else seen)
        seen, backward = seen + term, backward if len(backward) > 1 else backward @ backward
        if term.trace() < _FADED * seen.trace():
            break
    kept = np.linalg.eigh(seen)[1][:, -order:]
    return system.projected(kept.T, kept)
