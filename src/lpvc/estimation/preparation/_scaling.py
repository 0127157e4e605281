"""Between the user's units and the centred, whitened signals that the estimators work on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._threads import Poll, map_in_order
from lpvc.estimation._spec import Zeros
from lpvc.estimation.preparation._statistics import Labels, Statistics, block_threads, blocks_of
from lpvc.model._model import Model
from lpvc.model._system import System
from lpvc.scheduling._output_functions import OutputFunction, tables_of
from lpvc.scheduling._polynomials import Polynomials
from lpvc.signals._data import Data
from lpvc.signals._records import Records, bounds_of


def _is_diagonal(matrix: Array) -> bool:
    """For one with no zero on its diagonal."""
    return np.count_nonzero(matrix) == len(matrix)


class Affine(NamedTuple):
    """The map v -> gain @ (v - origin), with a lower triangular gain."""

    origin: Array
    gain: Array

    @classmethod
    def whitening(cls, mean: Array, covariance: Array) -> Affine:
        # Through the correlations, as the channels' units may differ by many powers of ten.
        deviations = np.sqrt(covariance.diagonal())
        if _is_diagonal(covariance):
            return cls(mean, np.diag(1 / deviations))
        root = np.linalg.cholesky(covariance / np.outer(deviations, deviations))
        return cls(mean, np.tril(np.linalg.inv(root)) / deviations)

    @classmethod
    def identity(cls, size: int) -> Affine:
        return cls(np.zeros(size), np.eye(size))

    def inverse(self) -> Affine:
        diagonal = self.gain.diagonal()
        if _is_diagonal(self.gain):
            return Affine(-diagonal * self.origin, np.diag(1 / diagonal))
        return Affine(-self.gain @ self.origin, np.tril(np.linalg.inv(self.gain / diagonal)) / diagonal[:, None])

    def matrix(self) -> Array:
        """The same map on [1, v]."""
        matrix = np.eye(len(self.origin) + 1)
        matrix[1:, 0], matrix[1:, 1:] = -self.gain @ self.origin, self.gain
        return matrix

    def apply(self, values: Array, out: Array) -> None:
        if len(self.origin) == 1:
            np.multiply(np.subtract(values, self.origin[0], out=out), self.gain[0, 0], out=out)
        else:
            np.matmul(values - self.origin, self.gain.T, out=out)


def _substituted(system: System, y: Affine, u: Affine, p: Affine) -> System:
    """The system for new signals, where these maps take the new ones to those that it has now."""
    letters, back, network = p.matrix(), y.inverse(), system.network
    if system.polynomials:
        letters = np.eye(system.letters)
    if network:
        # The gain is triangular, so the channels that are letters depend on no others.
        known, cut = slice(1 + system.affine), system.nx + system.nu
        letters = np.eye(system.letters)
        letters[known, known] = p.matrix()[known, known]
        network = network.substituted(slice(system.nx, cut), u.gain, -u.gain @ u.origin)
        network = network.substituted(slice(cut, cut + system.external), p.gain, -p.gain @ p.origin)
    blocks = (
        (letters.T @ block.reshape(len(block), -1)).reshape(block.shape)
        for block in (system.dynamics(), system.readout())
    )
    dynamics, readout = blocks
    A, B, C, D, K, state_offset, output_offset = System.from_blocks(dynamics, readout)[:7]
    B, D = B @ u.gain, D @ u.gain
    output_offset = output_offset - D @ u.origin
    output_offset[0] -= back.origin
    offsets = state_offset - B @ u.origin, output_offset @ back.gain.T
    return System(A, B, back.gain @ C, back.gain @ D, K @ y.gain, *offsets, network=network)


class Visited(NamedTuple):
    """Where a system with a network or polynomials went on its training data."""

    least: Array  # of [x, u, p], with u and p in the user's units
    most: Array
    squares: Array  # the sum of each signal's squares
    samples: int

    def merged(self, other: Visited) -> Visited:
        least, most = np.fmin(self.least, other.least), np.fmax(self.most, other.most)
        return Visited(least, most, self.squares + other.squares, self.samples + other.samples)


class Scaling(NamedTuple):
    """From the user's signals to the standard ones.

    Outputs and functions of them are only centred and scaled, so that a function keeps to
    one output and one letter. `p` covers the external signals and then the functions.
    `p_range` is that of a model's polynomials, and `zeros` says what it holds at zero.
    """

    y: Affine
    u: Affine
    p: Affine
    labels: Labels
    moments: Array  # E[mu^2] of the user's letters
    variances: Array  # of the standard outputs
    functions: tuple[OutputFunction, ...] = ()
    p_range: Array | None = None
    zeros: Zeros = Zeros()

    @classmethod
    def of(
        cls,
        statistics: Statistics,
        labels: Labels,
        functions: tuple[OutputFunction, ...] = (),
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
        return cls(outputs, inputs, scheduling, labels, moments, np.diag(covariance)[y] / np.diag(spread)[y], functions)

    def separated(self) -> Scaling:
        """With the channels of p scaled but not mixed, as a network needs if it is to leave one of them unused."""
        deviations = np.linalg.norm(self.p.inverse().gain, axis=1)
        return self._replace(p=Affine(self.p.origin, np.diag(1 / deviations)))

    def spanning(self, p_range: Array) -> Scaling:
        """With each channel of p running from -1 to 1 over this range, as polynomials need."""
        return self._replace(p=Affine(p_range.mean(axis=1), np.diag(2 / np.ptp(p_range, axis=1))), p_range=p_range)

    def suited_to(self, system: System) -> Scaling:
        """For one in the user's units."""
        if system.polynomials:
            return self.spanning(system.polynomials.p_range)
        return self.separated() if system.network else self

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
        """The standard system with no states, which carries the sizes and the functions."""
        ny, nu, external = self.labels.sizes
        y_scale, p_scale, letters = 1 / np.diag(self.y.gain), 1 / np.diag(self.p.gain), len(self.moments)
        tables = tuple(
            table.rescaled(self.y.origin[table.output], y_scale[table.output], self.p.origin[k], p_scale[k])
            for k, table in enumerate(tables_of(self.functions), external)
        )
        return System.static(letters, np.zeros((ny, nu)))._replace(functions=tables)

    def system(self, model: Model) -> System:
        standard = _substituted(model._system, self.y.inverse(), self.u.inverse(), self.p.inverse())
        polynomials = model.polynomials and Polynomials._standard(model.polynomials._terms, len(model.p_names))
        return standard._replace(functions=self.blank().functions, polynomials=polynomials)

    def in_users_units(self, system: System) -> System:
        converted = _substituted(system, self.y, self.u, self.p)._replace(functions=tables_of(self.functions))
        if system.polynomials:
            assert self.p_range is not None
            converted = converted._replace(polynomials=Polynomials(system.polynomials.degrees, self.p_range))
        # They are zero but for rounding.
        return self.zeros.imposed(converted)

    def model(self, system: System, Q: Array, state_covariance: Array | None, visited: Visited | None = None) -> Model:
        """Q is the standard noise covariance, taken to be independent of p, or that over m for each letter.

        Without `visited`, a network gets no fitted range, and the mean squares of its signals or of
        polynomials are their bound of 1.
        """
        y_scale, moments, fitted_range = 1 / np.diag(self.y.gain), self.moments, None
        if system.network:
            squares = visited.squares / visited.samples if visited else np.ones(system.network.signals)
            moments = np.concatenate([moments[: 1 + system.affine], squares])
            fitted_range = np.column_stack([visited.least, visited.most]) if visited else None
        if system.polynomials:
            moments = np.append(1, visited.squares / visited.samples if visited else np.ones(system.affine))
        return Model._of(
            self.in_users_units(system),
            moments[:, None, None] * Q * np.outer(y_scale, y_scale),
            fitted_range,
            self_scheduling=self.functions,
            state_covariance=state_covariance,
            **self.labels._asdict(),
        )
