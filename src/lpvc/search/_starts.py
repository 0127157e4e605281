"""The methods that give a model in one step, and the ways to give a fitted one more states or fewer."""

from __future__ import annotations

import contextlib
from functools import cache, cached_property

import numpy as np

from lpvc.base._checks import Array
from lpvc.covariance import _joint
from lpvc.estimation._spec import Spec
from lpvc.estimation.constraints._divergence import without_gain
from lpvc.estimation.passes._iterate import misfits
from lpvc.estimation.passes._source import Source
from lpvc.model._state_space import System
from lpvc.realization._grid import Factors, Grid, default_length
from lpvc.search._candidate import Candidate
from lpvc.search._rates import at_full_rate, blocks_for, time_scale
from lpvc.search._tuning import TUNING
from lpvc.signals._affine import Affine
from lpvc.signals._records import Records
from lpvc.stability import _mean_square
from lpvc.subspace._pbsid import MOST_REGRESSORS, Subspace, best_subspace_model, choose_past, family_names

Named = dict[str, System]


def with_past(records: Records, at_rest: bool) -> Records:
    """With the rest before the records, if there is one. Regressions on the past would miss an early step."""
    return records.filled().after_a_rest(int(records.lengths.max()) // 3) if at_rest else records


class Starts:
    """The starts that these records give for each order. `white` allows the covariance method.

    `blank` is a system with no states, for the sizes and the functions. `order` is the one asked for, if any.
    """

    def __init__(
        self,
        records: Records,
        blank: System,
        white: bool,
        order: int | None,
        threads: int,
        spec: Spec | None = None,
        p_dwells: bool = False,
    ) -> None:
        # The estimators in one step need every output, and take the functions of it as scheduling.
        records = records.filled()
        self.records = measured = records._replace(p=blank.scheduling.measured(records.p, records.y))
        self._mixing, self._direct = np.eye(blank.nmu), not (spec and spec.zeros.feedthrough)
        if spec and spec.terms is not None:
            # They also need a white p.
            p = records.joined(records.p)
            whitening = Affine.whitening(p.mean(axis=0), np.atleast_2d(np.cov(p.T)) + 1e-9 * np.eye(p.shape[1]))
            self.records = records._replace(p=(records.p - whitening.origin) @ whitening.gain.T)
            self._mixing = whitening.matrix().T
        self._source, self._most = Source(measured, threads), TUNING.slow_regressors if p_dwells else MOST_REGRESSORS
        self._blank, self._white, self._order, self._threads = blank, white, order, threads
        self.time_scale = time_scale(records)
        self._step = self.time_scale // 4 if self.time_scale >= TUNING.slow else 1
        self._family, self.for_free_run = cache(self._new_family), cache(self._for_free_run)
        self.from_lower_rates = cache(self._from_lower_rates)
        self._richest = list(family_names(self.records))[-1]

    @cached_property
    def _past(self) -> int:
        return choose_past(self.records, self._order)

    def _new_family(self, name: str) -> Subspace:
        """The products of a scheduled one would outlast the refinement on all samples."""
        scheduled = family_names(self.records)[name]
        records = self.records.thinned(TUNING.sample) if scheduled else self.records
        return Subspace(records, self._past, self._order, scheduled, self._threads, self._direct, self._most)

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
        return self.time_scale >= TUNING.slow and self._blank.nu > 0

    def singular_values(self) -> Array:
        if self.is_slow:
            return self._slow_families[self._step].singular_values
        return (self._covariances[1] if self._white else self._family(self._richest)).singular_values

    def _log_error(self, starts: Named) -> float:
        """Of the best free run of these, as they are."""
        states = [np.zeros((len(self._source.lengths), system.nx)) for system in starts.values()]
        return min(misfits(self._source, list(starts.values()), states, False), default=np.inf) / self._blank.ny

    @cached_property
    def _log_errors(self) -> dict[int, float]:
        method = self.from_lower_rates if self.is_slow else self.from_subspaces
        errors: dict[int, float] = {}
        for n in [self._order] if self._order else range(1, TUNING.usual_orders + 1):
            errors[n] = self._log_error(method(n))
            # No higher order could pay for its states.
            if min(error + TUNING.start_gain * (k - n - 1) for k, error in errors.items()) < np.log(TUNING.small):
                break
        return errors

    @property
    def outlook(self) -> tuple[float, int]:
        """The best free run of the unrefined starts, with a penalty on its states, and the order of that one."""
        least = np.log(TUNING.small)
        return min((max(error, least) + TUNING.start_gain * n, n) for n, error in self._log_errors.items())

    def needs_order(self, order: int) -> bool:
        """Whether the starts of all usual orders run poorly, and the linear one of this order runs far better."""
        if self.is_slow or (usual := min(self._log_errors.values())) < np.log(TUNING.poor):
            return False
        return self._log_error(self.from_subspaces(order, "linear subspace")) < min(np.log(TUNING.poor), usual - 1)

    def likely_order(self, predict: bool) -> int:
        """For a free run it errs low, as the search climbs more cheaply than it comes down."""
        if not predict:
            return self.outlook[1]
        if self._white:
            return max(self._covariances[1].significant, 1)
        sample = Source(self.records.thinned(2 * TUNING.sample))
        return best_subspace_model(sample, {self._richest: self._family(self._richest)}, None)[1].system.nx

    def likeliest(self, order: int) -> Named:
        return self.from_covariances(order) or self.from_subspaces(order, self._richest)

    def from_covariances(self, order: int) -> Named:
        if not self._white or order > self._covariances[1].rank:
            return {}
        hankel, factors = self._covariances
        system, G = hankel.realization(factors, order)
        system = _joint.innovation_form(_joint.with_offsets(system), G, hankel.T)[0]
        return {"covariance method": system.mixed(self._mixing)}

    def from_subspaces(self, order: int, *names: str) -> Named:
        kinds, named = family_names(self.records), {}
        for name in names or kinds:
            if order <= (family := self._family(name)).largest:
                origin = "subspace method, linear" if len(kinds) > 1 and not kinds[name] else "subspace method"
                named[origin] = family.system(order).mixed(self._mixing)
        return named

    def _from_lower_rates(self, order: int) -> Named:
        named = {}
        for block, family in self._slow_families.items():
            # A model with a double pole may have no root.
            with contextlib.suppress(np.linalg.LinAlgError):
                if order <= family.largest:
                    named[f"subspace method on means of {block} samples"] = at_full_rate(family.system(order), block)
        return named

    def _for_free_run(self, order: int) -> Named:
        named = self.from_lower_rates(order) | (self.from_below(self._blank) if order == 1 else {})
        if self.time_scale <= TUNING.slow or self._blank.scheduling.reads_output:
            return named | self.from_covariances(order) | self.from_subspaces(order)
        return named

    def from_below(self, system: System) -> Named:
        what, kinds = "a further" if system.nx else "guess of one", zip(("fast", "slow"), TUNING.new_poles, strict=True)
        return {f"{what} {kind} state": grown(system, pole, self._step) for kind, pole in kinds}

    def from_above(self, system: System, order: int, predict: bool) -> Named:
        named = {f"order {system.nx} reduced": reduced(system, order, predict, self._step)}
        if predict:
            # A needless gain hides the minimum of the free run, and makes the wrong states look strong.
            free = reduced(without_gain(system), order, False, self._step)
            named[f"order {system.nx} reduced, without its gain"] = free
        return named


def with_states_for_errors(plant: Candidate, extra: int, for_noise: bool) -> Named:
    """A fit to the free run, beside a subspace model of its errors: as noise, or as a response to the inputs."""
    errors = plant.residuals.thinned(2 * TUNING.sample) if for_noise else plant.residuals
    scale = np.maximum(errors.y.std(axis=0), TUNING.negligible)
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


def reduced(system: System, order: int, predict: bool, step: int) -> System:
    """Without the directions of the state that the outputs see least, by 200 terms of the observability Gramian.

    The state must be white. The scheduling of a slow plant is slow too, so its frozen model at the mean p says enough.
    """
    A = system.A - system.K @ system.C[0] if predict else system.A
    backward = A.transpose(0, 2, 1) / np.sqrt(max(_mean_square.radius(A), 1))
    backward = np.linalg.matrix_power(backward[0], step)[None] if step > 1 else backward
    seen = term = (system.C.transpose(0, 2, 1) @ system.C).sum(axis=0)
    for _ in range(200):
        seen = seen + (term := _mean_square.propagate(backward, term))
        if term.trace() < TUNING.negligible**2 * seen.trace():
            break
    kept = np.linalg.eigh(seen)[1][:, -order:]
    return system.projected(kept.T, kept)
