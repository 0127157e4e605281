"""From the chosen fit to a Fit: its dead time, its report and its warnings."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from lpvc.base._errors import AssumptionWarning, StabilityWarning
from lpvc.fitting._dead_time import input_correlations, with_delay_states
from lpvc.fitting._fit import Fit, Notes
from lpvc.fitting._scaling import Scaling
from lpvc.fitting._statistics import Labels
from lpvc.learning._agreement import Agreement
from lpvc.learning._linear import delay_lines_of
from lpvc.learning._member import Member
from lpvc.learning._rule import ALIKE, unpredictable
from lpvc.model._mapped_state import estimate_state
from lpvc.model._model import Model
from lpvc.model._system import System
from lpvc.refinement._iterate import evaluate
from lpvc.refinement._source import Source
from lpvc.signals._records import Records

# Shares of an output's deviation. Errors beyond the first are poor unless they are noise, and beyond the second always.
_POOR, _USELESS = 0.3, 0.9
# Fits that differ by this share of the output's deviation on new inputs have not been pinned down by the record.
_UNDECIDED = 0.15


def with_dead_time(fit: Fit, linear: Fit, scaling: Scaling, records: Records) -> Fit:
    """The map reads a late input where the matrices do: at the end of its register."""
    core, lines = fit.model, delay_lines_of(linear, scaling)
    network, nx, added = core._system.network, core.order, sum(linear.delay)
    assert network is not None and core.scheduling_map is not None and core.scheduling_map.fitted_range is not None
    W1, b1 = np.insert(network.W1, [nx] * added, 0, axis=1), network.b1.copy()
    ranges = np.insert(core.scheduling_map.fitted_range, [nx] * added, 0, axis=0)
    for j, line in lines.places(nx):
        W1[:, line[-1]], W1[:, nx + added + j] = network.W1[:, nx + j] / lines.gain[j], 0
        b1 -= W1[:, line[-1]] * lines.offset[j]
        ranges[line] = lines.gain[j] * ranges[nx + added + j] + lines.offset[j]
    whole = with_delay_states(core, scaling, lines.delays, input_correlations(records, scaling, max(lines.delays)))
    system = whole._system._replace(network=network._replace(W1=W1, b1=b1))
    return dataclasses.replace(fit, model=Model._of(system, whole.Q, ranges, **whole._extras()), delay=lines.delays)


def _listed(names: list[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def dropped(names: list[str]) -> str:
    return f"; dropped from p, as the fit is as good without: {_listed([repr(n) for n in names])}" if names else ""


def describe(member: Member, linear: Member, agreement: Agreement, labels: Labels, integrating: bool) -> str:
    system, network = member.system, member.system.network
    assert network is not None
    _, inputs, external = np.split(network.used, [system.nx, system.nx + system.nu])
    arguments = ["the state"] * system.network_reads_state + ["the input"] * bool(inputs.any())
    arguments += [repr(name) for name, used in zip(labels.p_names, external, strict=True) if used]
    share = member.error / linear.error
    text = f"a map from {_listed(arguments)} to {network.signals} signal{'s' * (network.signals > 1)} "
    text += f"leaves {share:.1%} of a linear model's error"
    text += dropped([name for name, used in zip(labels.p_names, external, strict=True) if not used])
    if agreement.formed:
        text += f"; it was formed from the median of {agreement.peers} fits that explain the record alike"
    if member.rate:
        return f"{text}; it provably contracts, with a time constant of at most {_time_constant(member)} samples"
    why = "the plant integrates" if integrating else "the fits with one were clearly worse"
    return f"{text}; it has no certificate of contraction, as {why}"


def _time_constant(member: Member) -> int:
    return int(np.ceil(-1 / np.log(max(member.proven_rate, 1e-9))))


def _error_from_first_samples(member: Member, predictor: System) -> float:
    """Of the free run on the longest record, from the state that a user would estimate. The fit chose its own."""
    records = member.records._replace(bounds=member.records.bounds[[member.records.lengths.argmax()]])
    y, u, p = (records.joined(signal) for signal in records[:3])
    x0 = estimate_state(predictor, y, u, p, np.eye(predictor.nx), np.diag(member.point.covariance))
    return math.exp(evaluate(Source(records), member.system, x0[None], False).misfit / predictor.ny)


def warn_of_its_start(member: Member, predictor: System, notes: Notes) -> None:
    """A model that forgets slowly can owe its fit to an initial state that no user could find."""
    if not (error := _error_from_first_samples(member, predictor)) < max(_UNDECIDED, ALIKE**2 * member.error):
        notes.add(
            AssumptionWarning(
                f"the fit hangs on its initial state: from the one that initial_state finds, the free run misses the "
                f"training record by {min(error, 1):.0%} of the output's deviation, not {member.error:.0%}. Try "
                "another seed, or use the model to predict"
            )
        )


def warn_of_doubts(member: Member, agreement: Agreement, labels: Labels, notes: Notes) -> None:
    left = np.diag(member.point.covariance)
    poor = (left > _USELESS**2) | ((left > _POOR**2) & (left > 2 * np.diag(unpredictable(member))))
    if poor.any():
        notes.add(
            AssumptionWarning(
                f"even with learned scheduling the free run explains only {max(1 - left[poor.argmax()], 0):.0%} of "
                f"the variance of {labels.y_names[poor.argmax()]!r}. An input may be missing or late, the output may "
                "be disturbed, or the plant may be unstable"
            )
        )
    if agreement.spread > _UNDECIDED:
        notes.add(
            AssumptionWarning(
                f"models that explain the record alike differ by {agreement.spread:.0%} of the output's deviation on "
                "new inputs: record a longer or richer experiment"
            )
        )
    if member.runs_away:
        notes.add(StabilityWarning("the model's free run may run away from another state, or on a larger input"))
