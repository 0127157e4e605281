"""The structure that a `Spec` describes."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from lpvc.estimation._spec import Spec
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.structures._entries import Entries, Kind, made_once
from lpvc.estimation.structures._fixed_zeros import free_entries, with_zeros_on_axes
from lpvc.estimation.structures._full_matrices import FullMatrices
from lpvc.estimation.structures._modal_form import Modal, modal_entries
from lpvc.estimation.structures._structure import LinearStructure, Restricted
from lpvc.model._state_space import System

# Which of its parameters a fit moves. The plant is everything but the gain K.
Free = Literal["all", "gain", "constant gain", "plant"]


def blank(spec: Spec, scaling: Scaling) -> System:
    ny, nu, _ = scaling.labels.sizes
    return System.zeros(spec.order, nu, ny, spec.scheduling)


def free_parameters(spec: Spec, scaling: Scaling, entries: Entries, free: Free = "all") -> NDArray[np.bool_]:
    kept, like = np.ones(len(entries), bool), blank(spec, scaling)
    if free != "all":
        kept &= (entries.kinds == Kind.K) == (free != "plant")
    if free == "constant gain":
        kept &= entries.slices == 0
    if spec.modal:
        kept &= modal_entries(entries, like)
    if any(spec.zeros):
        kept &= free_entries(entries, like, spec.zeros)
    return kept


def black_box(spec: Spec, scaling: Scaling, free: Free = "all") -> LinearStructure:
    def make() -> LinearStructure:
        like, holds_plant = blank(spec, scaling), free in ("gain", "constant gain")
        whole = with_zeros_on_axes(FullMatrices(like, spec.predict, spec.nmu_output), like, scaling, spec.zeros)
        kept = free_parameters(spec, scaling, whole.entries, free)
        if spec.modal and not holds_plant:
            return Modal(whole, kept, like)
        return whole if kept.all() else Restricted(whole, kept, holds_plant)

    key: tuple[Hashable, ...] = spec.order, scaling.labels.sizes, spec.scheduling.shape, spec.predict, spec.nmu_output
    if any(spec.zeros):
        key += spec.zeros, scaling.u.gain.tobytes(), scaling.external().gain.tobytes()
    return made_once((*key, free, spec.modal), make)
