"""Taking a mode that stands in for curvature out of a model.

Such a mode hardly shows at any one p, but the others are coupled to it, so to cut its states off would detune them.
At each p they are therefore kept as they are, and polynomials are fitted through the result.
"""

from __future__ import annotations

import numpy as np

from lpvc.base._checks import Array
from lpvc.estimation._spec import Spec
from lpvc.estimation.structures._modal_form import modal_basis
from lpvc.model._state_space import System
from lpvc.model.continuous._interpolation import as_system
from lpvc.search._tuning import TUNING


def without_stand_in(system: System, p: Array, wider: Spec) -> System | None:
    """With the terms of `wider`, a scheduled output and no gain. None if every mode shows at these rows of p."""
    axes, modes = modal_basis(system.A[0])
    to_modes, mu, nx = np.linalg.inv(axes), system.mu(p), system.nx
    dynamics, readout = np.tensordot(mu, system.dynamics()[..., : -system.ny], 1), np.tensordot(mu, system.readout(), 1)
    poles, right = np.linalg.eig(dynamics[..., :nx])
    left = np.linalg.inv(right)
    # Each frozen pole's part in the response to a white input, and in each state of the modes at the mean p.
    gains = np.linalg.norm(readout[..., :nx] @ right, axis=1) * np.linalg.norm(left @ dynamics[..., nx:-1], axis=2)
    sizes = gains / np.sqrt(np.maximum(1 - np.abs(poles) ** 2, TUNING.negligible))
    parts = np.abs((left @ axes) * (to_modes @ right).swapaxes(1, 2))
    owned = [parts[..., mode].sum(axis=2).argsort(axis=1)[:, -len(mode) :] for mode in modes]
    shares = [np.median(np.take_along_axis(sizes, own, 1).sum(axis=1) / sizes.sum(axis=1)) for own in owned]
    if not shares[weakest := int(np.argmin(shares))] < TUNING.small:
        return None
    np.put_along_axis(is_kept := np.ones(poles.shape), owned[weakest], 0, 1)
    states = [k for k in range(nx) if k not in modes[weakest]]
    projector = ((right * is_kept[:, None]) @ left).real
    to_new = to_modes[states] @ projector
    to_old = projector @ axes[:, states] @ np.linalg.inv(to_new @ axes[:, states])
    rows = np.concatenate([to_new @ dynamics, readout], axis=1)
    blocks = np.concatenate([rows[..., :nx] @ to_old, rows[..., nx:]], axis=2)
    functions = np.column_stack([np.ones(len(p)), wider.scheduling.evaluate(p)])
    coefficients = np.tensordot(np.linalg.pinv(functions), blocks, 1)
    return as_system(coefficients, len(states), wider.scheduling) if np.isfinite(coefficients).all() else None
