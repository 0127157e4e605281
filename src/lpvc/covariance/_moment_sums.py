"""All that the covariance method needs of the data, as sums that can be merged."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lpvc._kernels import WordSums
from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.base._threads import Poll, map_in_order, per_thread
from lpvc.diagnostics._assumptions import Check, correlation_checks
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import Statistics
from lpvc.realization._grid import default_length
from lpvc.signals._affine import Affine
from lpvc.signals._words import Word, count_words, pack_all, require_few_words

LAGS = 3
_BLOCK = 16_384
_BLOCKS_PER_THREAD = 4
# The origin follows the mean once they are this many deviations apart.
_DRIFT = 2


def word_length(length: int | None, sizes: tuple[int, int, int]) -> int:
    ny, nu, scheduling = sizes
    length = length or default_length(scheduling + 1)
    require_few_words(count_words(scheduling + 1, length), (1 + ny) * (1 + ny + nu))
    return length


def last_rows(past: Array, signals: Sequence[Array], count: int) -> Array:
    """The last rows of [y, u, p], after those of `past`."""
    return np.concatenate([past, np.hstack([signal[-count:] for signal in signals])])[-count:]


def overflow_error() -> DataError:
    return DataError("the products of these signals overflow: scale them toward 1, or use a smaller length")


class MomentSums(NamedTuple):
    """Sums of z - origin, where z is [y, u, p]. Products of raw values would lose their digits when centred later.

    `words` has all words up to `length`, of [1, y] against [1, y, u]. `lags` has [1, z] against itself.
    """

    sizes: tuple[int, int, int]
    length: int
    origin: Array
    words: Array
    lags: Array
    squared_weights: float

    @classmethod
    def of(
        cls, past: Array, signals: Sequence[Array], length: int, origin: Array | None, forgetting: float, threads: int
    ) -> MomentSums:
        """The terms of the signals [y, u, p], whose lags reach into the rows of z in `past`."""
        (ny, nu, scheduling), n = (signal.shape[1] for signal in signals), len(signals[0])
        if origin is None:
            origin = np.concatenate([signal[:: n // 1024 + 1].mean(axis=0) for signal in signals])
        channels, first_p = 1 + len(origin), 1 + ny + nu
        word_plan = per_thread(lambda: WordSums(*pack_all(scheduling + 1, length), 1 + ny, first_p, scheduling))
        lag_plan = per_thread(lambda: WordSums(*pack_all(1, LAGS), channels, channels, 0))
        columns = [signal[:, k] for signal in signals for k in range(signal.shape[1])]
        # The channels of [1, z] that the kernel takes. The blocks share arrays, as fresh ones cost page faults.
        parts = range(channels), range(1 + ny), range(first_p), range(first_p, channels)
        buffers = per_thread(lambda: [np.ones((min(n, _BLOCK) + max(length, len(past)), len(part))) for part in parts])

        def of_block(start: int, poll: Poll) -> tuple[Array, Array, float]:
            stop, first = min(start + _BLOCK, n), max(start - length, 0)
            before = past if start == 0 else past[:0]
            z, outputs, inputs, p = arrays = [buffer[: len(before) + stop - first] for buffer in buffers()]
            for array, part in zip(arrays, parts, strict=True):
                for place, k in enumerate(part):
                    if k:
                        array[: len(before), place] = before[:, k - 1] - origin[k - 1]
                        np.subtract(columns[k - 1][first:stop], origin[k - 1], out=array[len(before) :, place])
            weighted, squares = z, float(stop - start)
            if forgetting < 1:
                weights = forgetting ** (n - stop + np.arange(len(z))[::-1, None])
                weighted, outputs, squares = z * weights, outputs * weights, float(np.sum(weights[start - stop :] ** 2))
            span = np.array([[0, len(z) - (stop - start), len(z)]], np.int64)
            return word_plan().sums(outputs, inputs, p, span), lag_plan().sums(weighted, z, z[:, :0], span), squares

        def quietly(start: int, poll: Poll) -> tuple[Array, Array, float]:
            with np.errstate(all="ignore"):
                return of_block(start, poll)

        blocks = map_in_order(quietly, range(0, n, _BLOCK), min(threads, n // (_BLOCKS_PER_THREAD * _BLOCK) + 1))
        with np.errstate(all="ignore"):
            totals = functools.reduce(lambda a, b: (a[0] + b[0], a[1] + b[1], a[2] + b[2]), blocks)
        return cls((ny, nu, scheduling), length, origin, *totals)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.words).all() and np.isfinite(self.lags).all())

    @property
    def effective_samples(self) -> float:
        return float(self.lags[0, 0, 0] ** 2 / self.squared_weights)

    def statistics(self) -> Statistics:
        weight = self.lags[0, 0, 0]
        mean = self.lags[0, 0, 1:] / weight
        covariance = self.lags[0, 1:, 1:] / weight - np.outer(mean, mean)
        return Statistics(float(weight), self.origin + mean, covariance)

    def faded(self, factor: float) -> MomentSums:
        squares = factor**2 * self.squared_weights
        return self._replace(words=factor * self.words, lags=factor * self.lags, squared_weights=squares)

    def _mapped(self, z: Affine) -> MomentSums:
        """The sums of an affine map of z that keeps y, u and p apart. Each word is multilinear in its letters."""
        (ny, nu, scheduling), matrix = self.sizes, z._replace(origin=z.origin - self.origin).matrix()
        outputs, inputs, kept = 1 + ny, 1 + ny + nu, [0, *range(1 + ny + nu, len(matrix))]
        words, letters = (
            matrix[:outputs, :outputs] @ self.words @ matrix[:inputs, :inputs].T,
            matrix[np.ix_(kept, kept)],
        )
        for length in range(1, self.length + 1) if scheduling else ():
            level = words[count_words(len(kept), length - 1) : count_words(len(kept), length)]
            for place in range(length):
                by_letter = level.reshape(len(kept) ** place, len(kept), -1)
                by_letter[...] = letters @ by_letter
        return self._replace(origin=z.origin, words=words, lags=matrix @ self.lags @ matrix.T)

    def moved(self, origin: Array) -> MomentSums:
        return self if (origin == self.origin).all() else self._mapped(Affine(origin, np.eye(len(origin))))

    def merged(self, other: MomentSums) -> MomentSums:
        origin = self.origin
        with np.errstate(all="ignore"):
            if other.lags[0, 0, 0] > 0 and not self.lags[0, 0, 0] > 1e-200:
                return other
            both = self.statistics().merged(other.statistics())
            if ((both.mean - origin) ** 2 > _DRIFT**2 * np.diag(both.covariance)).any():
                origin = both.mean
            ours, theirs = self.moved(origin), other.moved(origin)
            squares = self.squared_weights + other.squared_weights
            return ours._replace(words=ours.words + theirs.words, lags=ours.lags + theirs.lags, squared_weights=squares)

    def table(self, scaling: Scaling) -> Callable[[list[Word]], Array]:
        """From words to the standard signals' moments of y against [u, 1, y]."""
        from scipy.linalg import block_diag

        (ny, nu, scheduling), maps = self.sizes, (scaling.y, scaling.u, scaling.p)
        gain = block_diag(*(affine.gain for affine in maps))
        standard = self._mapped(Affine(np.concatenate([affine.origin for affine in maps]), gain))
        moments = standard.words[:, 1:, [*range(1 + ny, 1 + ny + nu), *range(1 + ny)]] / self.lags[0, 0, 0]

        def look_up(words: list[Word]) -> Array:
            if (longest := max(map(len, words))) > self.length:
                raise DataError(f"the selections read words of length {longest}: use Covariances(length={longest})")
            return moments[[functools.reduce(lambda k, s: k * (scheduling + 1) + s + 1, word, 0) for word in words]]

        return look_up

    def checks(self) -> tuple[Check, ...]:
        statistics = self.statistics()
        standard = self._mapped(Affine(statistics.mean, np.diag(np.diag(statistics.covariance) ** -0.5)))
        return tuple(
            correlation_checks(standard.lags[:, 1:, 1:] / statistics.samples, self.sizes, self.effective_samples)
        )
