"""Frequency responses from the columns of a file."""

from __future__ import annotations

from typing import Any

import numpy as np

from lpvc.base._checks import require_choice
from lpvc.base._errors import DataError
from lpvc.reading._columns import Request, as_keys
from lpvc.signals._tables import FrequencyResponse

FORMS = ("real-imaginary", "decibel-degree")


def for_tables(request: Request, frequency: Any, form: Any, coherence: Any, variance: Any) -> Request:
    """The columns that are no response go in the place of u."""
    require_choice(form, "form, with frequency,", FORMS)
    if request.signals[1] or request.time is not None or request.resample or request.on_change:
        raise DataError("a frequency response has no u and no times: leave out u, time, resample and on_change")
    if len(keys := as_keys(frequency, "frequency")) != 1 or (coherence is not None and variance is not None):
        raise DataError("frequency must be one column, and either coherence or variance may come with it")
    others = [*keys, *as_keys(coherence, "coherence"), *as_keys(variance, "variance")]
    return request._replace(signals=(request.signals[0], others, request.signals[2]))


def tables_in(signals: list[Any], names: list[list[str]], form: str, weights: str, dt: Any) -> list[FrequencyResponse]:
    """One for each value of p, in the order of the file. `weights` names what the further columns of u are."""
    y, others, p = signals
    if y.shape[1] % 2 or others.shape[1] - 1 not in (0, y.shape[1] // 2):
        raise DataError(f"y must name two columns for each output, {form}, and {weights} one if any")
    # Rows with no number at all lie between the blocks of a sweep.
    y, others, p = (signal[~np.isnan(np.column_stack([y, others[:, 0]])).all(axis=1)] for signal in signals)
    if not (len(y) and np.isfinite(p).all()):
        raise DataError("a row has no p, or there is none with a response: fill in the operating point in each row")
    first, second = y[:, ::2], y[:, 1::2]
    with np.errstate(all="ignore"):
        response = first + 1j * second if form == FORMS[0] else 10 ** (first / 20) * np.exp(1j * np.radians(second))
    tables = []
    for point in dict.fromkeys(map(tuple, p.tolist())):
        rows = (p == point).all(axis=1)
        further: dict[str, Any] = {weights: others[rows, 1:]} if others.shape[1] > 1 else {}
        try:
            tables.append(FrequencyResponse(others[rows, 0], response[rows], point, dt, p_names=names[2], **further))
        except DataError as error:
            raise DataError(f"at p = {list(point)}, {error}" if point else str(error)) from None
    return tables
