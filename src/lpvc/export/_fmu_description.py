"""The XML that describes an FMU. The value references are those of fmu/instance.h."""

from __future__ import annotations

from itertools import compress
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from lpvc._kernels import version as lpvc_version
from lpvc.model._model import Model


class Contents(NamedTuple):
    """What an FMU runs. The model gives the names of its signals."""

    model: Model
    continuous: bool
    states: int
    starts: list[tuple[str, float]]  # the parameters that set the first states, with their defaults
    reads: Any  # for each output, the entries of [x, u, p] that it depends on at once

    @classmethod
    def of(cls, model: Model, continuous: bool) -> Contents:
        return cls(model, continuous, model.order, [(f"x_start_{k + 1}", 0) for k in range(model.order)], _reads(model))


class _Variable(NamedTuple):
    name: str
    causality: str
    description: str


def _variables(contents: Contents) -> list[_Variable]:
    """A name keeps its printable characters, and one that is taken gets underscores. The model's own come first."""
    taken = {"time"}

    def named(text: str, causality: str, description: str) -> _Variable:
        name = "".join(c if c.isprintable() else "_" for c in text).strip() or "_"
        while name in taken:
            name += "_"
        taken.add(name)
        return _Variable(name, causality, description)

    model, states = contents.model, [str(k + 1) for k in range(contents.states)]
    groups = (
        (model.u_names, "input", "Input"),
        (model.p_names, "input", "Scheduling signal"),
        (model.y_names, "output", "Output"),
        ([name for name, _ in contents.starts], "parameter", "Start value of state"),
        ([f"x_{k}" for k in states], "local", "State"),
        ([f"der(x_{k})" for k in states if contents.continuous], "local", "Derivative of state"),
    )
    return [_Variable("time", "independent", "Time")] + [
        named(name, causality, f"{what} {k + 1}") for names, causality, what in groups for k, name in enumerate(names)
    ]


def _reads(model: Model) -> Any:
    system, of_p = model._system, model._system.scheduling.of_p
    readout = system.readout() != 0
    reads = np.pad(readout[..., :-1].any(axis=0), ((0, 0), (0, system.external)))
    channels = model.polynomials.degrees > 0 if model.polynomials else np.eye(of_p, system.external, dtype=bool)
    reads[:, system.nx + system.nu :] = readout[1 : 1 + of_p].any(axis=2).T @ channels
    reads[:, system.scheduling.weighted_arguments()] |= readout[1 + of_p :].any(axis=(0, 2))[:, None]
    return reads


def feedthrough(model: Model) -> list[str]:
    """The channels of u and p that reach some output at once, however weakly."""
    reached = _reads(model)[:, model.order :].any(axis=0)
    return list(compress(model.u_names + model.p_names, reached))


def timing(model: Model, version: int) -> str:
    """When a co-simulation gives its outputs, in words for its user."""
    if not (names := feedthrough(model)):
        return "The outputs are those of the model, with no added delay."
    late = f"All outputs are one sample ({model.dt:g}) late, as there is direct feedthrough from {str(names)[1:-1]}."
    return f"{late} An importer that uses the event mode of FMI 3 gets them on time." if version == 3 else late


def _add(parent: ElementTree.Element, tag: str, **attributes: Any) -> ElementTree.Element:
    return ElementTree.SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})


def _document(root: ElementTree.Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _add_variables(root: ElementTree.Element, contents: Contents, version: int) -> None:
    listed, variables, continuous = _add(root, "ModelVariables"), _variables(contents), contents.continuous
    defaults = (default for _, default in contents.starts)
    variabilities = {"parameter": "fixed", "local": "continuous" if continuous else "discrete"}
    for reference, variable in enumerate(variables):
        fields = variable._asdict() | {"valueReference": reference}
        fields["variability"] = variabilities.get(variable.causality, "continuous")
        if initial := {"parameter": "exact", "local": "calculated", "output": "calculated"}.get(variable.causality):
            fields["initial"] = initial
        typed: dict[str, float] = {}
        if variable.causality in ("input", "parameter"):
            typed["start"] = next(defaults) if variable.causality == "parameter" else 0
        if continuous and reference >= len(variables) - contents.states:
            typed["derivative"] = reference - contents.states + (version == 2)
        if version == 2:
            _add(_add(listed, "ScalarVariable", **fields), "Real", **typed)
        else:
            _add(listed, "Float64", **fields, **typed)


def _add_structure(root: ElementTree.Element, contents: Contents, version: int) -> None:
    """FMI 2 counts variables from 1, where FMI 3 uses their references."""
    system = contents.model._system
    structure, base, nx = _add(root, "ModelStructure"), int(version == 2), contents.states
    drives = 1 + np.arange(system.nu + system.external)
    outputs = 1 + len(drives) + np.arange(system.ny)
    starts = outputs[-1] + 1 + np.arange(len(contents.starts))
    states, slopes = outputs[-1] + 1 + len(starts) + np.arange(2 * nx).reshape(2, nx)

    def of_outputs(x: Any) -> list[tuple[Any, Any]]:
        return [
            (y, [*drives[reads[nx:]], *x[reads[: len(x)]]]) for y, reads in zip(outputs, contents.reads, strict=True)
        ]

    if contents.continuous:
        groups = {"Output": of_outputs(states), "Derivative": [(slope, [*drives, *states]) for slope in slopes]}
        of_states = [*zip(states, starts[:, None], strict=True), *((slope, [*drives, *starts]) for slope in slopes)]
    else:
        # Only in the event mode, which FMI 2 lacks, does an output follow an input.
        groups, of_states = {"Output": of_outputs(states[:0]) if version == 3 else [(y, []) for y in outputs]}, []
    groups["InitialUnknown"] = of_outputs(starts) + of_states
    for tag, unknowns in groups.items():
        parent = _add(structure, f"{tag}s") if version == 2 and unknowns else structure
        for unknown, references in unknowns:
            dependencies = " ".join(str(base + reference) for reference in references)
            if version == 2:
                _add(parent, "Unknown", index=base + unknown, dependencies=dependencies)
            else:
                name = "ContinuousStateDerivative" if tag == "Derivative" else tag
                _add(parent, name, valueReference=unknown, dependencies=dependencies)


def _add_sources(parent: ElementTree.Element, tag: str, version: int) -> None:
    for name in (f"fmi{version}.c", "model.c"):
        _add(parent, tag, name=name)


def model_description(contents: Contents, name: str, token: str, version: int) -> bytes:
    model, continuous = contents.model, contents.continuous
    header = {"fmiVersion": f"{version}.0", "modelName": name, "guid" if version == 2 else "instantiationToken": token}
    root = ElementTree.Element("fmiModelDescription", header, generationTool=f"lpvc {lpvc_version()}")
    state = "FMUstate" if version == 2 else "FMUState"
    abilities = [f"canGetAndSet{state}", f"canSerialize{state}"]
    if version == 2:
        abilities.append("canNotUseMemoryManagementFunctions")
    if not continuous:
        abilities.append("canHandleVariableCommunicationStepSize")
        root.set("description", timing(model, version))
    interface = _add(
        root,
        "ModelExchange" if continuous else "CoSimulation",
        modelIdentifier=name,
        **dict.fromkeys(abilities, "true"),
    )
    if version == 2:
        _add_sources(_add(interface, "SourceFiles"), "File", version)
    elif not continuous:
        interface.set("hasEventMode", "true")
        interface.set("fixedInternalStepSize", repr(model.dt))
    _add(_add(root, "LogCategories"), "Category", name="logStatusError")
    _add(root, "DefaultExperiment", startTime=0, **{} if continuous else {"stepSize": model.dt})
    _add_variables(root, contents, version)
    _add_structure(root, contents, version)
    return _document(root)


def build_description(name: str) -> bytes:
    root = ElementTree.Element("fmiBuildDescription", fmiVersion="3.0")
    configuration = _add(root, "BuildConfiguration", modelIdentifier=name)
    _add_sources(_add(configuration, "SourceFileSet", language="C99"), "SourceFile", 3)
    return _document(root)
