"""Between the user's units and the centred, whitened signals that the estimators work on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._threads import Poll, map_in_order
from lpvc.estimation.preparation._statistics import Labels, Statistics, block_threads, blocks_of
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.scheduling._polynomials import PolynomialScheduling
from lpvc.scheduling._scheduling import AffineScheduling, Scheduling, linear_terms
from lpvc.signals._affine import Affine
from lpvc.signals._data import Data
from lpvc.signals._records import Records, bounds_of


def _substituted(system: System, y: Affine, u: Affine, p: Affine, scheduling: Scheduling) -> System:
    """The system for new signals, where these maps take the new ones to those that it has now."""
    # The gain is triangular, so the channels that are scheduling functions depend on no others.
    mixing, back, known = np.eye(system.nmu), y.inverse(), slice(1 + scheduling.linear)
    mixing[known, known] = p.matrix()[known, known]
    blocks = (
        (mixing.T @ block.reshape(len(block), -1)).reshape(block.shape)
        for block in (system.dynamics(), system.readout())
    )
    dynamics, readout = blocks
    A, B, C, D, K, state_offset, output_offset = System.from_blocks(dynamics, readout)[:7]
    B, D = B @ u.gain, D @ u.gain
    output_offset = output_offset - D @ u.origin
    output_offset[0] -= back.origin
    offsets = state_offset - B @ u.origin, output_offset @ back.gain.T
    return System(A, B, back.gain @ C, back.gain @ D, K @ y.gain, *offsets, scheduling)


class Visited(NamedTuple):
    """Where a system went on its training data."""

    least: Array  # of [x, u, p], with u and p in the user's units
    most: Array
    squares: Array  # the sum of each scheduling function's squares, unless it is a measured signal
    samples: int

    def merged(self, other: Visited) -> Visited:
        least, most = np.fmin(self.least, other.least), np.fmax(self.most, other.most)
        return Visited(least, most, self.squares + other.squares, self.samples + other.samples)


class Scaling(NamedTuple):
    """From the user's signals to the standard ones.

    Outputs and functions of them are only centred and scaled, so that a function keeps to
    one output and one slice. `p` covers the external signals and then the functions.
    """

    y: Affine
    u: Affine
    p: Affine
    labels: Labels
    moments: Array  # the mean squares of [1, p, the functions of y], in the user's units
    variances: Array  # of the standard outputs
    scheduling: Scheduling  # the user's

    @classmethod
    def of(
        cls,
        statistics: Statistics,
        labels: Labels,
        *,
        centre: bool = True,
        moments: Array | None = None,
        input_covariance: Array | None = None,
    ) -> Scaling:
        """Given moments, or not centring, say that p is centred and uncorrelated as it is."""
        ny, nu, external = labels.sizes
        y, u, p = slice(ny), slice(ny, ny + nu), slice(ny + nu, None)
        mean, covariance = statistics.mean, statistics.covariance
        raw = covariance + np.outer(mean, mean)
        if centre and moments is None:
            coupled = np.eye(len(mean) - ny - nu)
            coupled[:external, :external] = 1
            scheduling = Affine.whitening(mean[p], coupled * covariance[p, p])
        else:
            scheduling = Affine.whitening(0 * mean[p], np.diag(np.diag(raw)[p] if moments is None else moments[1:]))
        if moments is None:
            moments = np.concatenate([[1], np.diag(raw)[p]])
        origin, spread = (mean, covariance) if centre else (0 * mean, raw)
        outputs = Affine.whitening(origin[y], np.diag(np.diag(spread)[y]))
        inputs = Affine.whitening(origin[u], spread[u, u] if input_covariance is None else input_covariance)
        variances = np.diag(covariance)[y] / np.diag(spread)[y]
        return cls(outputs, inputs, scheduling, labels, moments, variances, AffineScheduling(external))

    def suited_to(self, scheduling: Scheduling) -> Scaling:
        """For one in the user's units."""
        return self._replace(p=scheduling.standard_p(self.p), scheduling=scheduling)

    def separated(self) -> Scaling:
        """As a learned map needs it."""
        return self._replace(p=self.p.separated())

    def spanning(self, p_range: Array) -> Scaling:
        """As polynomials over this range need it."""
        return self.suited_to(PolynomialScheduling(linear_terms(len(p_range)), len(p_range), p_range))

    def centre(self) -> Array:
        """Of [u, p], in the user's units."""
        return np.concatenate([self.u.origin, self.external().origin])

    def external(self) -> Affine:
        count = len(self.labels.p_names)
        return Affine(self.p.origin[:count], self.p.gain[:count, :count])

    def records(self, records: Sequence[Data], threads: int) -> Records:
        """One standard copy of the data."""
        bounds, maps = bounds_of([len(record) for record in records]), (self.y, self.u, self.external())
        y, u, p = (np.empty((bounds[-1, 1], size)) for size in self.labels.sizes)

        def fill(block: tuple[int, slice], poll: Poll) -> None:
            k, part = block
            for affine, given, out in zip(maps, (records[k]._y, records[k]._u, records[k]._p), (y, u, p), strict=True):
                affine.apply(given[part], out[bounds[k, 0] :][part])

        list(map_in_order(fill, blocks_of(records), block_threads(records, threads)))
        return Records(y, u, p, bounds)

    def blank(self) -> System:
        """The standard system with no states, which carries the sizes and the scheduling."""
        ny, nu, _ = self.labels.sizes
        return System.zeros(0, nu, ny, self.scheduling.standardised(self.y, self.u, self.p))

    def standard(self, system: System) -> System:
        scheduling = system.scheduling.standardised(self.y, self.u, self.p)
        return _substituted(system, self.y.inverse(), self.u.inverse(), self.p.inverse(), scheduling)

    def in_users_units(self, system: System) -> System:
        scheduling = system.scheduling.restored(self.y, self.u, self.p, self.scheduling)
        return _substituted(system, self.y, self.u, self.p, scheduling)

    def model(self, system: System, Q: Array, state_covariance: Array | None, visited: Visited | None = None) -> Model:
        """Of a system in the user's units. Q is the standard noise covariance, or one for each scheduling function.

        Without `visited`, the mean square of a function that is no measured signal is its bound of 1.
        """
        y_scale, scheduling = 1 / np.diag(self.y.gain), system.scheduling
        squares = visited.squares / visited.samples if visited else np.ones(scheduling.count - scheduling.linear)
        if visited:
            system = system._replace(scheduling=scheduling.visited(np.column_stack([visited.least, visited.most])))
        Q = np.append(self.moments[: 1 + scheduling.linear], squares)[:, None, None] * Q * np.outer(y_scale, y_scale)
        return Model._of(system, Q, state_covariance=state_covariance, **self.labels._asdict())
