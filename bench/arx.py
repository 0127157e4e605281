"""The models that an engineer would try first: ARX and LPV-ARX, by ridge regression. Plain NumPy.

ARX takes p as further inputs. LPV-ARX multiplies each regressor by the Legendre polynomials of each channel of p.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

import lpvc

_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_DEGREES = (1, 2, 3, 4)
# For each sample, on standardised signals.
_RIDGES = np.array([0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1])


def _filled(y: np.ndarray) -> np.ndarray:
    times = np.arange(len(y))
    return np.column_stack([np.interp(times, times[~np.isnan(c)], c[~np.isnan(c)]) for c in y.T])


def _past(signal: np.ndarray, lags: int, first: int) -> np.ndarray:
    """Rows for the samples from `lags` on, the oldest lag first."""
    return np.hstack([signal[lags - lag : len(signal) - lag] for lag in range(lags, first - 1, -1)])


class _Form(NamedTuple):
    """Degree 0 is ARX. The training records set the signals' units and the range of p."""

    lags: int
    degree: int
    mean: np.ndarray
    deviation: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, records: list[lpvc.Data], lags: int, degree: int) -> "_Form":
        signals, p = np.vstack([np.hstack([r.y, r.u, r.p]) for r in records]), np.vstack([r.p for r in records])
        return cls(lags, degree, np.nanmean(signals, axis=0), np.nanstd(signals, axis=0), p.min(axis=0), p.max(axis=0))

    def signals(self, record: lpvc.Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The standardised y, and from sample `lags` on the other regressors and the functions of p."""
        standard = (np.hstack([_filled(record.y), record.u, record.p]) - self.mean) / self.deviation
        y, u, p = np.split(standard, np.cumsum([record.y.shape[1], record.u.shape[1]]), axis=1)
        ones = np.ones((len(y) - self.lags, 1))
        within = np.clip(2 * (record.p[self.lags :] - self.low) / (self.high - self.low) - 1, -1, 1)
        functions = legvander(within, self.degree)[..., 1:].reshape(len(ones), -1)
        drives = _past(u if self.degree else np.hstack([u, p]), self.lags, 0)
        return y, np.hstack([drives, ones]), np.hstack([ones, functions])

    def weights(self, records: list[lpvc.Data], ridges: np.ndarray) -> np.ndarray:
        """By ridge, function of p, regressor and output."""
        blocks = []
        for y, drives, functions in map(self.signals, records):
            products = functions[:, :, None] * np.hstack([_past(y, self.lags, 1), drives])[:, None]
            blocks.append(np.hstack([products.reshape(len(drives), -1), y[self.lags :]]))
        ny, samples = y.shape[1], sum(map(len, blocks))
        triangle = np.linalg.qr(np.vstack(blocks), mode="r")
        left, sizes, right = np.linalg.svd(triangle[:, :-ny], full_matrices=False)
        gains = sizes / (sizes**2 + samples * ridges[:, None] + (1e-12 * sizes[0]) ** 2)
        weights = right.T @ (gains[:, :, None] * (left.T @ triangle[:, -ny:]))
        return weights.reshape(len(ridges), functions.shape[1], -1, ny)

    def free_runs(self, weights: np.ndarray, record: lpvc.Data, initial: int) -> np.ndarray:
        """One for each ridge, after the first samples, which are as measured."""
        (y, drives, functions), lags = self.signals(record), self.lags
        ny, runs = y.shape[1], np.tile(y, (len(weights), 1, 1))
        of_y, of_drives = np.split(weights, [lags * ny], axis=2)
        forced = np.einsum("tf,rfty->try", functions, drives @ of_drives)
        with np.errstate(all="ignore"):
            for t in range(max(initial, lags), len(y)):
                past = runs[:, t - lags : t].reshape(len(runs), 1, 1, -1)
                runs[:, t] = functions[t - lags] @ (past @ of_y)[:, :, 0] + forced[t - lags]
            return runs * self.deviation[:ny] + self.mean[:ny]


class Arx(NamedTuple):
    form: _Form
    weights: np.ndarray

    def simulate(self, record: lpvc.Data, initial: int) -> np.ndarray:
        return self.form.free_runs(self.weights, record, initial)[0]


def _validation_errors(form: _Form, records: list[lpvc.Data], ridges: np.ndarray) -> np.ndarray:
    """For each ridge, that of a fit to three quarters of each record, as it runs through the last quarter."""
    weights, lags = form.weights([r[: 3 * len(r) // 4] for r in records], ridges), form.lags
    rests = [r[3 * len(r) // 4 - lags :] for r in records]
    y = np.vstack([r.y[lags:] for r in rests])
    runs = np.concatenate([form.free_runs(weights, r, lags)[:, lags:] for r in rests], axis=1)
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.mean((y - runs) ** 2, axis=1, where=~np.isnan(y))) / form.deviation[: y.shape[1]]
        return np.nan_to_num(errors.mean(axis=1), nan=np.inf)


def _best(records: list[lpvc.Data], most_lags: int, degrees: Sequence[int], ridges: np.ndarray) -> Arx:
    forms = [_Form.of(records, lags, degree) for lags, degree in itertools.product(_LAGS, degrees) if lags <= most_lags]
    errors = np.array([_validation_errors(form, records, ridges) for form in forms])
    form, ridge = np.unravel_index(errors.argmin(), errors.shape)
    return Arx(forms[form], forms[form].weights(records, ridges[[ridge]]))


def best_models(records: list[lpvc.Data], most_lags: int) -> list[Arx]:
    """The best ARX model and, if there is a p, the best LPV-ARX model. Only these records choose them."""
    if not records[0].p.size:
        # With so few regressors, a ridge that a quarter of a record chooses does more harm than good.
        return [_best(records, most_lags, [0], np.zeros(1))]
    return [_best(records, most_lags, degrees, _RIDGES) for degrees in ([0], _DEGREES)]
