"""A model as an FMU: the generated C, the interface in fmu/, and a binary where there is a compiler."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import subprocess
import tempfile
import uuid
import zipfile
from importlib.resources import files
from pathlib import Path

import numpy as np

from lpvc.base._errors import AssumptionWarning, DataError, Warning, warn
from lpvc.base._files import writing
from lpvc.export._c_code import Interface, c_code, identifier
from lpvc.export._fmu_description import Contents, build_description, feedthrough, model_description, timing
from lpvc.model._model import Model

# By a word in the compiler's target: the system's names in FMI 2 and in FMI 3, and a library's suffix.
_SYSTEMS = {
    "linux": ("linux", "linux", ".so"),
    "darwin": ("darwin", "darwin", ".dylib"),
    "mingw": ("win", "windows", ".dll"),
    "windows": ("win", "windows", ".dll"),
}
_PROCESSORS = {"arm64": "aarch64", "amd64": "x86_64", "i386": "x86", "i586": "x86", "i686": "x86"}


class _NoBinary(Exception):
    """With the reason."""


def _compiler() -> list[str]:
    if given := os.environ.get("CC", "").strip():
        try:
            return [given] if shutil.which(given) else shlex.split(given, posix=os.name == "posix")
        except ValueError as error:
            raise _NoBinary(f"CC is no command ({error})") from None
    if found := next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None):
        return [found]
    raise _NoBinary("none of cc, gcc and clang was found")


def _printed_by(command: list[str]) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL)
    except OSError as error:
        raise _NoBinary(f"{command[0]} cannot be run ({error.strerror})") from None
    if done.returncode:
        raise _NoBinary(f"{command[0]} failed ({done.stderr.strip()[-300:]})")
    return done.stdout.strip()


def _binary(sources: dict[str, bytes], name: str, version: int) -> dict[str, bytes]:
    """For the platform that the compiler builds for, so CC may name a cross-compiler."""
    compiler = _compiler()
    target = _printed_by([*compiler, "-dumpmachine"])
    if not (system := next((names for word, names in _SYSTEMS.items() if word in target), None)):
        raise _NoBinary(f"FMI has no name for the compiler's platform, {target}")
    old_name, new_name, suffix = system
    processor = _PROCESSORS.get(first := target.partition("-")[0], "aarch32" if first.startswith("arm") else first)
    # FMI 2 keeps its short names for x86, but FMPy looks under them on 64-bit ARM too.
    platforms = [] if version == 2 and processor.startswith("x86") else [f"{processor}-{new_name}"]
    if version == 2 and processor in ("x86", "x86_64", "aarch64"):
        platforms.append(old_name + ("64" if "64" in processor else "32"))
    flags = ["-std=c99", "-O2", "-shared", "-DFMI2_OVERRIDE_FUNCTION_PREFIX"]
    if suffix != ".dll":
        flags += ["-fPIC", "-fvisibility=hidden"]
    try:
        with tempfile.TemporaryDirectory() as folder:
            for file, content in sources.items():
                Path(folder, file).write_bytes(content)
            library = Path(folder, name + suffix)
            units = [str(Path(folder, file)) for file in sources if file.endswith(".c")]
            _printed_by([*compiler, *flags, *units, "-o", str(library)])
            return {f"binaries/{platform}/{library.name}": library.read_bytes() for platform in platforms}
    except OSError as error:
        raise _NoBinary(f"it cannot be built in a temporary folder ({error.strerror})") from None


def _prefixed_names(source: bytes, name: str) -> bytes:
    """What the standard's header does with the prefix, for a build without it."""
    functions = re.findall(r"^(?:FUNCTION|EXPORTED) [^(\n]*?(fmi2\w+)\(", source.decode(), re.M)
    lines = [f"#define FMI2_FUNCTION_PREFIX {name}_", "#ifndef STANDARD_HEADER"]
    return "\n".join(
        [*lines, *(f"#define {function} {name}_{function}" for function in functions), "#endif\n"]
    ).encode()


def export_fmu(model: Model, path: Path, version: int, continuous: bool = False) -> list[Path]:
    """For co-simulation, or if the model's state equation gives dx/dt, for model exchange."""
    step = "derivative(x, u, p, x, y)" if continuous else "step(x, u, p, y)"
    remedy = "To have them on time in any importer, export to_continuous() for model exchange"
    return write_fmu(Contents.of(model, continuous), Interface.of(model, continuous), step, path, version, remedy)


def write_fmu(
    contents: Contents, interface: Interface, step: str, path: Path, version: int, if_late: str
) -> list[Path]:
    """`step` is the call of the interface's first function that returns nothing, without the prefix."""
    model, continuous = contents.model, contents.continuous
    if not (model.dt or continuous):
        raise DataError(
            "an FMU runs in time, but this model has no dt: give dt= to the Data or the Model, "
            "or name the time column when reading the record"
        )
    name, system = identifier(path.stem), model._system
    source, header = c_code(model, name, interface)
    token = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, source + header)}}}"
    macros = {"NX": contents.states, "NU": system.nu, "NP": system.external, "NY": system.ny, "DT": model.dt or 1.0}
    macros |= {"NSTART": len(contents.starts), "CONTINUOUS": int(continuous)}
    spread = np.ones(system.nx) if model.state_covariance is None else np.sqrt(np.diag(model.state_covariance))
    nominals = ", ".join(map(repr, [*np.where(spread > 0, spread, 1).tolist(), 1.0]))
    starts = ", ".join(map(repr, [*(default for _, default in contents.starts), 0]))
    others = {"TOKEN": f'"{token}"', "NOMINALS": nominals, "STARTS": starts, "STEP(x, u, p, y)": f"{name}_{step}"}
    macros["FEEDTHROUGH"] = int(bool(feedthrough(model)))
    sizes = "".join(f"#define {macro} {value}\n" for macro, value in (macros | others).items())
    sizes += next(line for line in header.splitlines() if line.startswith("void ")) + "\n"
    sources = {"model.c": source.encode(), "model.h": header.encode(), "sizes.h": sizes.encode()}
    for file in ("instance.h", f"fmi{version}.c"):
        sources[file] = files("lpvc.export").joinpath("fmu").joinpath(file).read_bytes()
    if version == 2:
        sources["prefix.h"] = _prefixed_names(sources["fmi2.c"], name)

    content = {"modelDescription.xml": model_description(contents, name, token, version)}
    content |= {f"sources/{file}": text for file, text in sources.items()}
    if version == 3:
        content["sources/buildDescription.xml"] = build_description(name)
    reason = None
    with writing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        try:
            content |= _binary(sources, name, version)
        except _NoBinary as error:
            reason = str(error)
        for file, packed in content.items():
            # With no date, so that one model always gives the same bytes.
            entry = zipfile.ZipInfo(file)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, packed, zipfile.ZIP_DEFLATED)
    if macros["FEEDTHROUGH"] and not continuous:
        warn(AssumptionWarning(f"{path}: {timing(model, version)} {if_late}"))
    if reason:
        remedy = "Set CC to GCC or Clang, or build it where it is to run, as with `fmpy compile`"
        warn(Warning(f"{path} has its sources but no binary, as {reason}. {remedy}"))
    return [path]
