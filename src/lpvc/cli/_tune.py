"""`lpvc tune`: from a saved fit to a controller."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

import lpvc
from lpvc.base._files import require_writable
from lpvc.base._wording import listed
from lpvc.export._controller import FORMATS, export
from lpvc.export._export import require_format
from lpvc.plots._axes import pyplot

_OF_PID = "max_sensitivity", "noise_gain", "setpoint_weight"


def _channels(given: list[str] | None, names: tuple[str, ...]) -> list[int | str] | None:
    return [int(key) if key not in names and key.isdecimal() else key for key in given] if given else None


def _check(options: Namespace) -> None:
    """Before the work is done."""
    is_lqg = options.kind == "lqg"
    if is_lqg and options.response_time is None:
        raise lpvc.DataError("--kind lqg needs --response-time")
    for name in _OF_PID if is_lqg else ("response_time",):
        if getattr(options, name) is not None:
            raise lpvc.DataError(f"--{name.replace('_', '-')} has no meaning with --kind {options.kind}")
    require_format(options.to, ("json", *FORMATS), options.precision)
    if options.to != "json" and not options.output:
        raise lpvc.DataError(f"--to {options.to} needs -o, with the file to write")
    require_writable(options.output, [options.model])
    require_writable(options.report, [options.model])
    if options.report:
        if options.output and os.path.realpath(options.output) == os.path.realpath(options.report):
            raise lpvc.DataError("-o and --report name the same file: choose another name for one of them")
        pyplot()


def _designed(options: Namespace) -> lpvc.Controller:
    if isinstance(saved := lpvc.load(options.model), lpvc.Controller):
        raise lpvc.DataError(f"{options.model} holds a controller: pass a fit file, or use lpvc export")
    model = saved.model if isinstance(saved, lpvc.Fit) else saved
    given = {name: getattr(options, name) for name in (*_OF_PID, "limits", "y_range", "u_range", "p_range")}
    given |= {"y": _channels(options.y, model.y_names), "u": _channels(options.u, model.u_names)}
    given = {name: value for name, value in given.items() if value is not None} | {"robust": not options.exact}
    if options.kind == "lqg":
        return lpvc.design_lqg(saved, options.response_time, **given)
    return lpvc.design_pid(saved, derivative=options.kind == "pid", **given)


def tune(options: Namespace) -> tuple[str, dict[str, Any]]:
    _check(options)
    controller, files = _designed(options), []
    lines = [str(controller)]
    fields: dict[str, Any] = {"kind": controller.kind, "margins": controller.margins()._asdict()}
    if options.certify is not None:
        certificate = controller.certify(options.certify or None)
        lines.append(f"proof            {certificate.message}")
        fields["certificate"] = {name: getattr(certificate, name) for name in ("holds", "rate", "message")}
    if options.to != "json":
        files = [os.fspath(path) for path in export(controller, options.output, options.to, options.precision)]
    elif options.output:
        controller.save(options.output)
        files = [options.output]
    if options.report:
        controller.report(options.report)
        files.append(options.report)
    lines.append(f"wrote            {listed(files) or 'nothing: add -o controller.json'}")
    return "\n".join(lines), fields | {"files": files}
