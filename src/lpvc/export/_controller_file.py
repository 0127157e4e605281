"""The controller file. Its keys are the names of the fields, so a change to those needs a new version."""

from __future__ import annotations

from typing import Any

import numpy as np

from lpvc.base._checks import frozen_copy, is_finite
from lpvc.base._errors import DataError
from lpvc.control._controller import Controller
from lpvc.control._plant import Channels, is_linear
from lpvc.control._region import MOST_CHANNELS, Region
from lpvc.export._documents import as_document
from lpvc.export._model_file import MODEL_FORM
from lpvc.export._typed import Codec
from lpvc.model._model import Model

_CODEC = Codec({Model: MODEL_FORM}, {})


def _are_positions(positions: tuple[int, ...], count: int) -> bool:
    return len(set(positions) & set(range(count))) == len(positions)


def _channels_agree(channels: Channels, count: int) -> bool:
    used, means, scales = channels
    if not (used and _are_positions(used, count) and means.shape == scales.shape == (count,)):
        return False
    return is_finite(means) and is_finite(scales) and channels.scale.min() > 0


def _region_agrees(region: Region, count: int) -> bool:
    box, smooth, modes = region
    if box.shape != (count, 2) or modes.shape[1:] != (count,) or not len(modes):
        return False
    is_box = is_finite(box) and is_finite(modes) and bool((box[:, 0] < box[:, 1]).all())
    return is_box and _are_positions(smooth, count) and len(smooth) <= MOST_CHANNELS


def _agreements(controller: Controller) -> dict[str, bool]:
    """For each key, whether it fits the plant's model and the other fields."""
    plant, law, limits, start = controller._plant, controller.law._system, controller.limits, controller._start
    model, ny, nu = plant.model._system, len(plant.y.used), len(plant.u.used)
    return {
        "kind": controller.kind == "LQG" or (controller.kind in ("PI", "PID") and (law.nx, ny, nu) == (4, 1, 1)),
        "law": law.sizes == (nu, 2 * ny, model.external) and not law.scheduling.is_computed,
        "limits": limits.shape == (nu, 2) and bool(np.all(limits[:, 0] < limits[:, 1])),
        "start": start.shape == (law.nmu, law.nx, 2 * ny + 1 + nu) and is_finite(start),
        "plant.model": is_linear(plant.model),
        "plant.draws": all(draw.B.shape == model.B.shape and draw._system.sizes == model.sizes for draw in plant.draws),
        "plant.y": _channels_agree(plant.y, model.ny),
        "plant.u": _channels_agree(plant.u, model.nu),
        "plant.region": _region_agrees(plant.region, model.external),
    }


def controller_document(controller: Controller) -> dict[str, Any]:
    return as_document("controller", _CODEC.saved(controller, Controller))


def controller_from(fields: dict[str, Any]) -> Controller:
    controller = _CODEC.restored(fields, Controller, "controller")
    for key, agrees in _agreements(controller).items():
        if not agrees:
            raise DataError(f"the field {key} does not agree with the model or the other fields")
    return Controller(
        controller.kind, controller.law, frozen_copy(controller.limits), controller._start, controller._plant
    )
