"""From what a user passes to checked, standard records."""

from __future__ import annotations

from typing import Any

from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import (
    Labels,
    Statistics,
    fitted_on,
    measure,
    output_extremes,
    require_enough,
    require_informative,
    require_measured,
)
from lpvc.scheduling._output_functions import OutputFunction, tables_of
from lpvc.signals._data import Data, as_records
from lpvc.signals._records import Records


def examine(
    data: Any,
    order: int | None,
    threads: int,
    functions: int = 0,
    output_letters: int = 1,
    missing_outputs: bool = False,
) -> tuple[list[Data], Labels, Statistics]:
    """The records that have samples, once they are known to be fit for an estimator."""
    records = as_records(data)
    labels, (ny, nu, external) = Labels.of(records), records[0]._sizes()
    require_enough([len(record) for record in records], order, (ny, nu, external + functions), output_letters)
    statistics = measure(records, (), threads, missing_outputs)
    require_informative(statistics, labels)
    return [record for record in records if len(record)], labels, statistics


def prepare(
    data: Any,
    order: int | None,
    threads: int,
    functions: tuple[OutputFunction, ...] = (),
    output_letters: int = 1,
    missing_outputs: bool = False,
) -> tuple[Scaling, Records]:
    records, labels, statistics = examine(data, order, threads, len(functions), output_letters, missing_outputs)
    if functions:
        functions = fitted_on(functions, output_extremes(records))
        statistics = measure(records, tables_of(functions), threads, missing_outputs)
        require_informative(statistics, labels, [function.name for function in functions])
    scaling = Scaling.of(statistics, labels, functions)
    standard = scaling.records(records, threads)
    require_measured(standard.measured(), labels, order, len(scaling.moments) - 1, output_letters)
    return scaling, standard
