"""The records of a fit to equations, in this process or on Dask workers, and their standard units."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array, as_finite
from lpvc.base._errors import DataError
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._dask_records import RemoteSurvey
from lpvc.estimation.preparation._sample import Sample
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import Labels, Statistics, measure, require_informative, scheduling_range
from lpvc.model.continuous._sampling import Sampling
from lpvc.scheduling._scheduling import AffineScheduling
from lpvc.signals._affine import Affine
from lpvc.signals._data import Data

Sources = Callable[[Sampling], Source]


def _as_range(p_range: Any, recorded: Array) -> Array:
    """A channel that never moves gets a sliver around its value, as the equations may be undefined further out."""
    ends = recorded if p_range is None else as_finite(p_range, "p_range", recorded.shape)
    if (ends[:, 0] > recorded[:, 0]).any() or (ends[:, 1] < recorded[:, 1]).any():
        raise DataError(
            f"p_range must cover the recorded range of p, which is {recorded.tolist()}, not {ends.tolist()}"
        )
    sliver = 1e-6 * np.where(ends[:, 0] == 0, 1, np.abs(ends[:, 0])) * (ends[:, 0] == ends[:, 1])
    return ends + np.outer(sliver, [-1, 1])


def _scaling(labels: Labels, statistics: Statistics, p_range: Array) -> Scaling:
    """The equations know what a constant input or two alike do, so only the outputs have to be informative."""
    (ny, nu, _), (_, mean, covariance) = labels.sizes, statistics
    outputs = statistics._replace(mean=mean[:ny], covariance=covariance[:ny, :ny])
    require_informative(outputs, labels._replace(u_names=(), p_names=()))
    deviations = np.sqrt(np.diag(covariance))
    gains = 1 / np.where(deviations > 1e-12 * np.abs(mean), deviations, np.where(mean == 0, 1, np.abs(mean)))
    y, u = (Affine(mean[part], np.diag(gains[part])) for part in (slice(ny), slice(ny, ny + nu)))
    scaling = Scaling(y, u, Affine.identity(0), labels, np.ones(1), np.ones(ny), AffineScheduling(0))
    return scaling.spanning(p_range) if len(p_range) else scaling


def sources_of(records: Sequence[Data], scaling: Scaling, threads: int) -> Sources:
    standard = functools.cache(lambda: scaling.records(records, threads))
    return functools.lru_cache(1)(lambda sampling: Source(sampling.tapped(standard()), threads))


class Prepared(NamedTuple):
    """The search runs on the `sample`, and its last steps on the `whole`."""

    scaling: Scaling
    sample: Sample
    whole: Sources

    @classmethod
    def local(cls, records: list[Data], p_range: Any, at_rest: bool, threads: int) -> Prepared:
        records = [record for record in records if len(record)]
        ends = _as_range(p_range, scheduling_range(records))
        scaling = _scaling(Labels.of(records), measure(records, threads, True), ends)
        return cls(scaling, Sample.kept(records, at_rest), sources_of(records, scaling, threads))

    @classmethod
    def remote(cls, data: Any, p_range: Any, at_rest: bool) -> Prepared:
        records = RemoteSurvey(data, None)
        scaling = _scaling(records.labels, records.statistics, _as_range(p_range, records.p_range))
        whole = functools.lru_cache(1)(lambda sampling: records.source(scaling, sampling.tapped))
        return cls(scaling, records.sample(at_rest), whole)
