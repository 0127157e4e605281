"""The faults of the logger that explain a poor fit."""

from __future__ import annotations

import numpy as np

from lpvc.diagnostics import _findings as found
from lpvc.diagnostics._findings import Finding
from lpvc.diagnostics._log_faults import LEAST_COST, noisy_input, wrapping_period
from lpvc.estimation.preparation._dead_time import separate_inputs
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.identification._late_input import late_input
from lpvc.identification._verdict import _in_users_units
from lpvc.search._candidate import Candidate

# Of each record. It keeps the search for a fault of the log from copying a long one.
_LOG_SAMPLES = 200_000


def of_the_log(fit: Candidate, scaling: Scaling) -> list[Finding]:
    """The plainest fault of the logger that explains a poor free run."""
    records, labels, left = fit.records, scaling.labels, np.fmin(fit.free_run_errors, 1)
    if left.max() < LEAST_COST**2:
        return []
    part = records.heads(_LOG_SAMPLES).compacted()
    signals = _in_users_units(part.joined(part.y), scaling.y), _in_users_units(part.joined(part.u), scaling.u)
    for name, values in zip(labels.y_names + labels.u_names, np.hstack(signals).T, strict=True):
        if period := wrapping_period(values):
            return [found.WrappedAngle(name, period)]
    if not fit.spec.zeros.feedthrough and (late := late_input(fit, scaling)):
        return [found.LateInput(labels.y_names[late[0]], labels.u_names[late[1]], late[2])]
    records = part._replace(u=separate_inputs(part.u, scaling))
    noisy = noisy_input(records, left)
    return [] if noisy is None else [found.NoisyInput(labels.u_names[noisy])]
