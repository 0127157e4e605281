"""One function for each command. It returns the text to print, and the same as fields for --json."""

from __future__ import annotations

import contextlib
import functools
import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

import lpvc
from lpvc._kernels import variant
from lpvc.base._checks import as_count
from lpvc.base._dask import import_dask, task
from lpvc.base._files import as_path, reading, require_writable
from lpvc.base._progress import progress_bar
from lpvc.cli._arguments import output_function
from lpvc.covariance._stream import accumulate
from lpvc.estimation.preparation._statistics import Labels
from lpvc.export._continuous import export as export_continuous
from lpvc.export._controller import export as export_controller
from lpvc.export._csv import write_csv
from lpvc.export._export import export as export_model
from lpvc.plots._axes import pyplot, write_figure
from lpvc.reading._columns import Request
from lpvc.reading._read import as_request, read_chunks, read_signals, read_tables, with_all_modes
from lpvc.signals._data import require_same_meaning

Result = tuple[str, dict[str, Any]]


def _request(options: Namespace, model: lpvc.Model | None = None) -> Request:
    y, u, p = (getattr(options, s) or (getattr(model, f"{s}_names") if model else None) for s in "yup")
    u = options.u if getattr(options, "frequency", None) else u
    names = "decimal sheet resample missing on_change timezone tags values encoding time_format"
    return as_request(y, u, p, options.dt, options.time, **{name: getattr(options, name) for name in names.split()})


def _records_in(path: str, options: Namespace, request: Request) -> list[Any]:
    of_tables = [getattr(options, name, None) for name in ("frequency", "form", "coherence", "variance")]
    if any(of_tables):
        return read_tables(path, request, options.dt, *of_tables)
    whole, dt = read_signals(path, request, options.dt)
    if options.split_gaps:
        return whole.data(dt).split_at_gaps(keep_missing_outputs=True)
    (record := whole.data(dt))._require_finite(f" in {path}", missing_outputs=True)
    return [record]


def _records(options: Namespace, request: Request) -> list[Any]:
    if not (records := [record for path in options.files for record in _records_in(path, options, request)]):
        raise lpvc.DataError("every sample has a missing value: check the columns")
    return records


@contextlib.contextmanager
def _to_identify(options: Namespace, request: Request) -> Iterator[tuple[list[Any], Sequence[str]]]:
    """The records or the Dask tasks that read them, and the names of the outputs."""
    if options.dask is None:
        yield (records := _records(options, request)), records[0].y_names
        return
    if options.frequency:
        raise lpvc.DataError("--dask is for long records, and cannot take --frequency")
    with import_dask("distributed").Client(options.dask) if options.dask else contextlib.nullcontext():
        reader = task(functools.partial(_records_in, options=options, request=request))
        parts = [reader(os.path.abspath(path)) for path in options.files]
        yield parts, parts[0][0].y_names.compute() if options.self_scheduling else ()


def _streamed(options: Namespace, request: Request) -> lpvc.Fit:
    names = "scheduled_output self_scheduling resample at_rest learn_scheduling signals learn_from stable time_limit"
    asked = {name: getattr(options, name) for name in (*names.split(), "on_change", "timezone", "tags")}
    asked["frequency"] = options.frequency
    asked["dask"] = options.dask is not None
    asked |= {"degree": options.degree not in ("auto", 1), "delay": options.delay not in ("auto", 0)}
    asked |= {"feedthrough": options.feedthrough not in ("auto", True)}
    for name, given in (asked | {"focus": options.focus == "simulation"}).items():
        if given:
            raise lpvc.DataError(f"--stream makes one pass, so it cannot take --{name.replace('_', '-')}")
    sums = lpvc.Covariances(workers=options.workers)
    with progress_bar(sys.stderr.isatty(), " samples") as advance:
        for path in options.files:
            accumulate(sums, read_chunks(path, request, options.dt), path, options.split_gaps, advance)
    return lpvc.identify_covariance(sums, options.order)


def _require_outputs(options: Namespace, inputs: list[str]) -> None:
    taken: dict[str, str] = {}
    for option, path in (("-o", options.output), ("--fit", options.fit), ("--report", options.report)):
        require_writable(path, inputs)
        if path and (first := taken.setdefault(os.path.realpath(path), option)) != option:
            raise lpvc.DataError(f"{first} and {option} name the same file: choose another name for one of them")
    if options.report:
        pyplot()  # for its error, before the work is done


def identify(options: Namespace) -> Result:
    request = _request(options)
    _require_outputs(options, options.files)
    if options.stream or len(options.files) > 1:
        request = with_all_modes(options.files, request)
    if options.stream:
        return _fitted(_streamed(options, request), options)
    with _to_identify(options, request) as (records, outputs):
        fit = lpvc.identify(
            records, options.order, focus=options.focus, scheduled_output=options.scheduled_output,
            self_scheduling=[output_function(text, outputs) for text in options.self_scheduling],
            learn_scheduling=options.learn_scheduling if options.signals is None else options.signals,
            degree=options.degree, feedthrough=options.feedthrough,
            learn_from=options.learn_from, stable=options.stable, seed=options.seed,
            delay=options.delay, at_rest=options.at_rest, outliers=options.outliers, time_limit=options.time_limit,
            workers=options.workers, progress=sys.stderr.isatty(),
        )  # fmt: skip
    return _fitted(fit, options)


def _definitions(path: str) -> dict[str, Any]:
    with reading(as_path(path), "file of equations"):
        source = as_path(path).read_bytes()
    names: dict[str, Any] = {"__name__": "equations", "__file__": path}
    try:
        exec(compile(source, path, "exec"), names)
    except Exception as error:
        raise lpvc.DataError(f"running {path} raised {type(error).__name__}: {error}") from error
    if missing := [name for name in ("equations", "parameters") if name not in names]:
        raise lpvc.DataError(f"{path} must define {' and '.join(missing)}, as lpvc.identify_grey_box takes them")
    known = "equations", "parameters", "bounds", "fixed", "per_record", "u_before", "p_range"
    return {name: names[name] for name in known if name in names}


def grey_box(options: Namespace) -> Result:
    request = _request(options)
    _require_outputs(options, [options.equations, *options.files])
    definitions = _definitions(options.equations)
    records = _records(options, with_all_modes(options.files, request) if len(options.files) > 1 else request)
    fit = lpvc.identify_grey_box(
        records, **definitions, continuous=not options.discrete, between_samples=options.between_samples,
        focus=options.focus, at_rest=options.at_rest, outliers=options.outliers, seed=options.seed,
        time_limit=options.time_limit, workers=options.workers, progress=sys.stderr.isatty(),
    )  # fmt: skip
    text, fields = _fitted(fit, options)
    return text, fields | {
        name: getattr(fit, name)
        for name in ("parameters", "standard_errors", "parameter_covariance", "between_samples")
    }


def _fitted(fit: lpvc.Fit, options: Namespace) -> Result:
    if options.output:
        fit.model.save(options.output)
    if options.fit:
        fit.save(options.fit)
    if options.report:
        fit.report(options.report)
    names = (
        "order route reason samples stable growth singular_values simulation_bfr prediction_bfr iterations converged"
    )
    fields = {name: getattr(fit, name) for name in (*names.split(), "focus", "delay", "log_likelihood", "aic")}
    fields |= {name: getattr(fit, name) for name in ("degree", "feedthrough", "unused")}
    fields |= {
        name: [asdict(entry) for entry in getattr(fit, name)] for name in ("assumptions", "candidates", "rejected")
    }
    if fit.certificate:
        fields["certificate"] = {name: getattr(fit.certificate, name) for name in ("P", "rate", "box")}
        free = fit.unconstrained or fit
        fields["unconstrained"] = {name: getattr(free, name) for name in ("simulation_bfr", "prediction_bfr")}
    saved = f"model            {options.output or options.fit or 'not saved: add -o model.json'}"
    for name in ("fit", "report"):
        if path := getattr(options, name):
            saved, fields[name] = f"{saved}\n{name:<17}{path}", path
    return f"{fit}\n{saved}", fields | {"warnings": list(map(str, fit.warnings)), "output": options.output}


def _model_of(saved: lpvc.Model | lpvc.Fit | lpvc.Controller) -> lpvc.Model:
    if isinstance(saved, lpvc.Controller):
        raise lpvc.DataError("the file holds a controller, where a model or a fit is needed")
    return saved.model if isinstance(saved, lpvc.Fit) else saved


def _fit_in(path: str) -> lpvc.Fit:
    if not isinstance(saved := lpvc.load(path), lpvc.Fit):
        raise lpvc.DataError(f"{path} holds no fit: write a fit file with --fit, or with fit.save")
    return saved


def update(options: Namespace) -> Result:
    """The new fit may replace the old, as a file is written whole or not at all."""
    require_writable(options.output, [options.model])
    require_writable(options.report, [options.model])
    _require_outputs(options, options.files)
    fit = _fit_in(options.model)
    newer = fit.update(
        _records(options, _request(options, fit.model)), forgetting_factor=options.forgetting_factor,
        at_rest=options.at_rest, outliers=options.outliers, workers=options.workers,
    )  # fmt: skip
    return _fitted(newer, options)


def compare(options: Namespace) -> Result:
    fit = _fit_in(options.model)
    change = fit.compare(_records(options, _request(options, fit.model)))
    names = "changed", "gain", "gain_error", "speed", "speed_error", "verdict"
    return str(change), {"inputs": fit.model.u_names} | {name: getattr(change, name) for name in names}


def plan(options: Namespace) -> Result:
    for path in (options.output, options.plot):
        require_writable(path, [options.model] if options.model else [])
    if options.plot and os.path.realpath(options.plot) == os.path.realpath(options.output):
        raise lpvc.DataError("-o and --plot name the same file: choose another name for one of them")
    given = {name: getattr(options, name) for name in ("u_range", "p_range", "time_constant", "dt", "seed")}
    fit, rates = _fit_in(options.model) if options.model else None, options.p_rate
    planned = lpvc.plan_experiment(fit, options.samples, p_rate=rates and np.squeeze(rates), **given)
    if options.plot:
        write_figure(options.plot, planned.plot)
    planned.save(options.output)
    text = f"wrote {len(planned.u):,} samples to {options.output}"
    if planned.band_ratio is not None:
        text += f", which should narrow the bands to {planned.band_ratio:.0%} of their width"
    return text, {"samples": len(planned.u), "band_ratio": planned.band_ratio, "output": options.output}


def report(options: Namespace) -> Result:
    require_writable(options.output, [options.fit, *options.files])
    if isinstance(saved := lpvc.load(options.fit), lpvc.Model):
        raise lpvc.DataError(f"{options.fit} holds a model alone: write a fit file with --fit, or with fit.save")
    if options.files:
        saved.report(options.output, _records(options, _request(options, _model_of(saved))))
    else:
        saved.report(options.output)
    return f"wrote {options.output}", {"output": options.output}


def validate(options: Namespace) -> Result:
    require_writable(options.plot, [options.model, *options.files])
    model = _model_of(lpvc.load(options.model))
    result = lpvc.validate(model, _records(options, _request(options, model)), initial=options.initial)
    if options.plot:
        write_figure(options.plot, result.plot)
    if isinstance(result, lpvc.FrequencyValidation):
        return str(result), {name: getattr(result, name) for name in ("passed", "error", "misfit")}
    fields = {
        "outputs": model.y_names,
        "samples": len(result.measured),
        "initial": result.initial,
        "passed": result.passed,
    }
    fields |= {"simulation": asdict(result.simulation), "prediction": asdict(result.prediction)}
    return str(result), fields | {"tests": [asdict(test) for test in result.tests]}


def simulate(options: Namespace) -> Result:
    require_writable(options.output, [options.model, options.file])
    model, initial = _model_of(lpvc.load(options.model)), as_count(options.initial, "--initial", 0)
    request = _request(options, model)
    if not initial and (model.u_names or model.p_names):
        request = request._replace(signals=([], *request.signals[1:]))
    whole, dt = read_signals(options.file, request, options.dt)
    require_same_meaning(model, Labels(dt, *map(tuple, whole.names)), "the model and the data")
    x0 = model.initial_state(whole.data(dt)[:initial]) if initial else None
    y = model.simulate(*whole.signals[1:], x0=x0)
    if not np.isfinite(y).all():
        raise lpvc.DataError("the simulation overflowed, so nothing was written")
    write_csv(options.output, model.y_names, y)
    return f"wrote {len(y):,} samples to {options.output}", {"samples": len(y), "output": options.output}


def export(options: Namespace) -> Result:
    require_writable(options.output, [options.model])
    saved, path = lpvc.load(options.model), as_path(options.output)
    if options.p_range and not options.continuous:
        raise lpvc.DataError("--p-range has no meaning without --continuous")
    if options.continuous:
        model = _model_of(saved)
        plant = model.to_continuous(p_range=options.p_range) if options.p_range else saved.to_continuous()
        written = export_continuous(plant, path, options.to, options.precision)
    elif isinstance(saved, lpvc.Controller):
        written = export_controller(saved, path, options.to, options.precision)
    else:
        written = export_model(_model_of(saved), path, options.to, options.precision)
    paths = [os.fspath(path) for path in written]
    return f"wrote {' and '.join(paths)}", {"files": paths}


def config(options: Namespace) -> Result:
    flags = {"cflags": [f"-I{lpvc.get_include()}"], "libs": [f"-L{lpvc.get_library_dir()}", "-llpvc", "-lm"]}
    wanted = [flag for name, listed in flags.items() if getattr(options, name) for flag in listed]
    text = " ".join(wanted) if os.name == "nt" else shlex.join(wanted)
    return text or f"lpvc {lpvc.__version__}, {variant()} kernels", {
        "version": lpvc.__version__,
        "kernel": variant(),
    } | flags
