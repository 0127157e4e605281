"""The closed loop as polynomials in p, for a proof of its stability."""

from __future__ import annotations

from typing import Any

import numpy as np

from lpvc.base._checks import Array, as_real, frozen_copy
from lpvc.base._errors import DataError, import_extra
from lpvc.base._wording import listed
from lpvc.control._frequency import Frozen
from lpvc.control._law import standard_feedback
from lpvc.control._plant import Plant
from lpvc.model._model import Model
from lpvc.model._state_space import System
from lpvc.stability._bounded_rate import Family, decay_rate
from lpvc.stability._certificate import Certificate


def _as_rates(p_rate: Any, channels: int) -> Array:
    rates = as_real(np.inf if p_rate is None else p_rate, "p_rate").ravel()
    if len(rates) not in (1, channels) or not (rates >= 0).all():
        raise DataError(f"p_rate must be a number from 0 for each of {channels} channels of p, not {p_rate}")
    return np.broadcast_to(rates, channels)


def _degrees(system: System) -> list[Array]:
    """Those of A, B, C and D in each channel of p."""
    scheduling = system.scheduling
    if not scheduling.is_affine and scheduling.terms is None:
        raise DataError("a proof needs a model that is affine or polynomial in p: fit one without learn_scheduling")
    terms = np.eye(scheduling.count, dtype=int) if scheduling.is_affine else np.array(scheduling.terms, int)
    terms = terms.reshape(scheduling.count, scheduling.channels)
    return [terms[stack[1:].any(axis=(1, 2))].max(axis=0, initial=0) for stack in system[:4]]


def _closed_loop(law: Model, plant: Plant, rates: Array) -> Family:
    """The law's other states follow the setpoint through fixed lags or none, so they cannot grow."""
    systems, (box, smooth, modes) = (plant.whole, standard_feedback(law, plant)), plant.region
    low, high = box[list(smooth)].T

    def at(z: Array) -> Array:
        p = np.repeat(modes, len(z), axis=0)
        p[:, smooth] = np.tile(low + (high - low) * (z + 1) / 2, (len(modes), 1))
        G, K = (Frozen.of(system, p) for system in systems)
        A = np.block([[G.A + G.B @ K.D @ G.C, G.B @ K.C], [K.B @ G.C, K.A]])
        return A.reshape(len(modes), len(z), *A.shape[1:])

    (A, B, C, _), (Ak, Bk, Ck, Dk) = map(_degrees, systems)
    degrees = np.max([A, B + Dk + C, B + Ck, Bk + C, Ak], axis=0)
    return Family(at, degrees[list(smooth)].tolist(), 2 * rates[list(smooth)] * plant.dt / (high - low))


def certify(law: Model, plant: Plant, p_rate: Any) -> Certificate:
    rates, region = _as_rates(p_rate, len(law.p_names)), plant.region
    family = _closed_loop(law, plant, rates)
    import_extra("clarabel", "certify", "certify")
    rate, is_cut_short = decay_rate(family)
    bounds = [f"{law.p_names[k]} changes by at most {rates[k]:.4g}" for k in region.smooth if np.isfinite(rates[k])]
    motion = f"while {listed(bounds)} in a unit of time" if bounds else "for any speed of the scheduling"
    if rate:
        message = f"the loop is stable {motion}, at a rate of {rate:.6g} a sample or faster"
    else:
        cause = ", and the loop is too large to try every degree" if is_cut_short else ""
        message = (
            f"not proved, and not known to be unstable: no Lyapunov matrix was found that holds {motion}{cause}. "
            "A lower p_rate or a narrower p_range may give a proof"
        )
    return Certificate(rate is not None, None, rate, False, frozen_copy(region.box), message)
