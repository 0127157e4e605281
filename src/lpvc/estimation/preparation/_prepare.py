"""From what a user passes to checked, standard records."""

from __future__ import annotations

from typing import Any

from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import (
    Labels,
    Statistics,
    measure,
    output_range,
    require_enough,
    require_informative,
    require_measured,
    scheduling_range,
)
from lpvc.scheduling._arguments import with_functions
from lpvc.scheduling._output_functions import OutputFunction
from lpvc.signals._data import Data, as_records
from lpvc.signals._records import Records


def examine(
    data: Any,
    order: int | None,
    threads: int,
    functions: int = 0,
    nmu_output: int = 1,
    missing_outputs: bool = False,
) -> tuple[list[Data], Labels, Statistics]:
    """The records that have samples, once they are known to be fit for an estimator."""
    records = as_records(data)
    labels, (ny, nu, external) = Labels.of(records), records[0]._sizes()
    require_enough([len(record) for record in records], order, (ny, nu, external + functions), nmu_output)
    statistics = measure(records, threads, missing_outputs)
    require_informative(statistics, labels)
    return [record for record in records if len(record)], labels, statistics


def prepare(
    data: Any,
    order: int | None,
    threads: int,
    functions: tuple[OutputFunction, ...] = (),
    nmu_output: int = 1,
    missing_outputs: bool = False,
) -> tuple[Scaling, Records]:
    records, labels, statistics = examine(data, order, threads, len(functions), nmu_output, missing_outputs)
    scheduling = with_functions(labels.sizes[2], functions)
    if functions:
        scheduling = scheduling.covering(output_range(records), scheduling_range(records))[0]
        statistics = measure(records, threads, missing_outputs, scheduling)
        require_informative(statistics, labels, scheduling.computed_names())
    scaling = Scaling.of(statistics, labels).suited_to(scheduling)
    standard = scaling.records(records, threads)
    require_measured(standard.measured(), labels, order, len(scaling.moments) - 1, nmu_output)
    return scaling, standard
