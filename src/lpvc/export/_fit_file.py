"""The fit file. Its keys are the names of the fields, so a change to those of any class in it needs a new version."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import MAX_CHANNELS, Array
from lpvc.base._errors import AssumptionWarning, ConvergenceWarning, DataError, StabilityWarning, Warning
from lpvc.estimation._spec import Spec, Zeros
from lpvc.export._documents import as_document
from lpvc.export._model_file import MODEL_FORM
from lpvc.export._typed import Codec, Form
from lpvc.grey_box._fit import GreyBoxFit
from lpvc.model._model import Model
from lpvc.model.continuous._model import ContinuousModel
from lpvc.results._fit import Fit
from lpvc.signals._data import Data


class _Record(NamedTuple):
    y: Array
    u: Array
    p: Array
    dt: float | None
    y_names: tuple[str, ...]
    u_names: tuple[str, ...]
    p_names: tuple[str, ...]


class _Settings(NamedTuple):
    """The part of a Spec that the model does not give."""

    predict: bool
    delays: tuple[int, ...]
    scheduled_output: bool
    zeros: Zeros
    modal: bool
    shrinkage: float


class _Continuous(NamedTuple):
    rates: Model
    delay: Array


def _named(name: Any, *kinds: type) -> Any:
    for kind in kinds:
        if name == kind.__name__:
            return kind
    raise DataError(f"{name!r:.40} stands where one of {', '.join(kind.__name__ for kind in kinds)} must be")


def _warning(saved: tuple[str, str]) -> Warning:
    return _named(saved[0], Warning, AssumptionWarning, ConvergenceWarning, StabilityWarning)(saved[1])


def _record(saved: _Record) -> Data:
    if not all(signal.ndim == 2 and len(signal) == len(saved.y) > 0 for signal in saved[:3]):
        raise DataError("y, u and p of a record must be matrices with the same number of rows, and at least one")
    # Given the signals themselves, Data would drop a mode that is 1 throughout, and take a short record for transposed.
    y, u, p = (np.zeros((MAX_CHANNELS, signal.shape[1])) for signal in saved[:3])
    record = Data(y, u, p, dt=saved.dt, y_names=saved.y_names, u_names=saved.u_names, p_names=saved.p_names)
    record._y, record._u, record._p = saved[:3]
    record._require_finite(" of a record", missing_outputs=True)
    return record


_CODEC = Codec(
    {
        Model: MODEL_FORM,
        ContinuousModel: Form(_Continuous, lambda s: ContinuousModel(*s), lambda c: _Continuous(c._rates, c._delay)),
        Data: Form(_Record, _record),
        Spec: Form(_Settings, _Settings._asdict),
        Warning: Form(tuple[str, str], _warning, lambda warning: (type(warning).__name__, str(warning))),
    },
    {"_sample": "training", "_spec": "settings"},
)


def _agreements(fit: Fit) -> dict[str, bool]:
    """For each key, whether its sizes are those of the model and of the other fields."""
    system, sample, spec, free = fit.model._system, fit._sample, fit._spec, fit.unconstrained
    (ny, nu, external), blocks = system.sizes, (system.dynamics(), system.readout())
    has_scores = np.shape(fit.simulation_bfr) == np.shape(fit.prediction_bfr) == (ny,)  # type: ignore[arg-type]
    found = {
        "samples": fit.samples > 0,
        "simulation_bfr or prediction_bfr": has_scores or fit.simulation_bfr is fit.prediction_bfr is free is None,
        "singular_values": fit.singular_values.ndim == 1,
        "delay": len(fit.delay) in (0, nu) and sum(fit.delay) <= fit.order,
        "feedthrough": len(fit.feedthrough) in (0, nu),
        "unconstrained": not free or (free.model._system.sizes == system.sizes and free.simulation_bfr is not None),
        "centre": fit._centre is None or bool(sample) or fit._centre.shape == (nu + external,),
    }
    if sample:
        found["training"] = 0 < sample.share <= 1 and {record._sizes() for record in sample.records} == {system.sizes}
    if spec:
        inputs, signals = spec.zeros.feedthrough + spec.zeros.inputs, spec.zeros.signals
        are_channels = all(j < nu for j in inputs) and all(k < external for k in signals)
        found["settings"] = are_channels and (spec.delays or (0,) * nu) == fit.delay
    if fit.certificate and fit.certificate.P is not None:
        found["certificate"] = fit.certificate.P.shape == (fit.order, fit.order)
    if fit._moves:
        shapes = [(*fit._moves[0].shape[:1], *block.shape) for block in blocks]
        found["moves"] = [move.shape for move in fit._moves] == shapes
    if isinstance(fit, GreyBoxFit):
        count = sum(map(np.size, fit.parameters.values()))
        is_square = fit.parameter_covariance.shape == (count, count)
        found["parameters"] = is_square and len(fit._labels) == count and [*fit.standard_errors] == [*fit.parameters]
        found["sample_bfr"], found["late_states"] = fit._sample_bfr.shape == (ny,), fit._late_states <= fit.order
        found["models"] = all(model._system.sizes == system.sizes for model in fit.models)
    return found


def _completed(fit: Any) -> Fit:
    """Checked, and with a Spec for its settings."""
    spec = fit._spec and Spec.of(fit.model._system, **fit._spec)
    fit = dataclasses.replace(fit, _spec=spec, unconstrained=fit.unconstrained and _completed(fit.unconstrained))
    for key, agrees in _agreements(fit).items():
        if not agrees:
            raise DataError(f"the field {key} does not agree with the model or the other fields")
    return fit


def fit_document(fit: Fit) -> dict[str, Any]:
    kind = GreyBoxFit if isinstance(fit, GreyBoxFit) else Fit
    return as_document("fit", {"kind": kind.__name__} | _CODEC.saved(fit, kind))


def fit_from(fields: dict[str, Any]) -> Fit:
    return _completed(_CODEC.restored(fields, _named(fields["kind"], Fit, GreyBoxFit), "fit"))
