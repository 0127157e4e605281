"""The model that an engineer would try first: ARX by least squares, with p as further inputs. Plain NumPy."""

from typing import NamedTuple

import numpy as np

import lpvc

_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)


def _filled(y: np.ndarray) -> np.ndarray:
    times = np.arange(len(y))
    return np.column_stack([np.interp(times, times[~np.isnan(c)], c[~np.isnan(c)]) for c in y.T])


def _past(signal: np.ndarray, lags: int, first: int) -> np.ndarray:
    """Rows for the samples from `lags` on, the oldest lag first."""
    return np.hstack([signal[lags - lag : len(signal) - lag] for lag in range(lags, first - 1, -1)])


def _drives(record: lpvc.Data, lags: int) -> np.ndarray:
    return np.column_stack([_past(np.hstack([record.u, record.p]), lags, 0), np.ones(len(record) - lags)])


class Arx(NamedTuple):
    lags: int
    of_y: np.ndarray
    of_drives: np.ndarray

    @classmethod
    def fitted(cls, records: list[lpvc.Data], lags: int) -> "Arx":
        rows = np.vstack([np.hstack([_past(_filled(r.y), lags, 1), _drives(r, lags)]) for r in records])
        sizes = np.linalg.norm(rows, axis=0)
        targets = np.vstack([_filled(r.y)[lags:] for r in records])
        weights = np.linalg.lstsq(rows / sizes, targets, rcond=None)[0] / sizes[:, None]
        return cls(lags, *np.split(weights, [lags * targets.shape[1]]))

    def simulate(self, record: lpvc.Data, initial: int) -> np.ndarray:
        """The free run after the first samples, which are as measured."""
        y, forced, lags = _filled(record.y), _drives(record, self.lags) @ self.of_drives, self.lags
        with np.errstate(all="ignore"):
            for t in range(max(initial, lags), len(y)):
                y[t] = y[t - lags : t].ravel() @ self.of_y + forced[t - lags]
        return y


def best_arx(records: list[lpvc.Data], most_lags: int) -> Arx:
    """With the lags whose fit to three quarters of each record runs best through the last quarter."""

    def held_out_error(lags: int) -> float:
        model = Arx.fitted([r[: 3 * len(r) // 4] for r in records], lags)
        rests = [r[3 * len(r) // 4 - lags :] for r in records]
        errors = np.vstack([(r.y - model.simulate(r, lags))[lags:] for r in rests])
        with np.errstate(all="ignore"):
            total = np.mean(np.sqrt(np.nanmean(errors**2, axis=0)) / np.nanstd(records[0].y, axis=0))
        return total if np.isfinite(total) else np.inf

    return Arx.fitted(records, min((lags for lags in _LAGS if lags <= most_lags), key=held_out_error))
