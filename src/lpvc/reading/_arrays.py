"""Files of named arrays: MAT, MAT 7.3 and NumPy's."""

from __future__ import annotations

import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from lpvc.base._checks import MAX_CHANNELS
from lpvc.base._errors import DataError, import_extra
from lpvc.reading._columns import Table
from lpvc.reading._mat_check import Skipped, check_mat, member_name, what_is
from lpvc.reading._simulators import modelica_variables, simulink_table
from lpvc.reading._variables import Variable, variables_table

_MATLAB_NUMBERS = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


def _mat_variables(name: str, value: Any, reasons: dict[str, str]) -> Iterator[Variable]:
    if name in reasons:
        return
    if isinstance(value, np.ndarray) and value.dtype.names:
        for k, element in enumerate(value.ravel("F")):
            for field in value.dtype.names:
                yield from _mat_variables(member_name(name, k, value.size, field), element[field], reasons)
    elif type(value) is np.ndarray and value.dtype.kind in "biufc":
        # The elements of a struct array all have the same fields, so a field's name alone says nothing.
        yield Variable(name, value.shape, lambda: value, "" if "[" in name else name.rpartition(".")[2])
    else:
        reasons[name] = what_is("char" if isinstance(value, np.ndarray) else "sparse")


def mat_table(path: Path) -> Table:
    from scipy.io import loadmat

    skipped = Skipped({}, {})
    with path.open("rb") as stream:
        safe = check_mat(stream, skipped)
        stream.seek(0)
        content = loadmat(safe or stream, chars_as_strings=False)
    named = {name: value for name, value in content.items() if name[:2] != "__"}
    variables = [v for name, value in named.items() for v in _mat_variables(name, value, skipped.reasons)]
    # Struct arrays go last, so that they do not move the positions of the plain variables.
    variables.sort(key=lambda variable: "[" in variable.name)
    if "Aclass" in named:
        return variables_table([*modelica_variables(named), *variables], {})
    return simulink_table(variables, skipped)


def _hdf5_obstacle(item: Any, is_dataset: bool) -> str | None:
    kind = item.attrs.get("MATLAB_class", "")
    kind = "sparse" if "MATLAB_sparse" in item.attrs else kind.decode() if isinstance(kind, bytes) else str(kind)
    # An object is stored as a handle of six integers, which would pass for a signal.
    if kind not in ("", "struct", *_MATLAB_NUMBERS) or "MATLAB_object_decode" in item.attrs:
        return what_is(kind or "object")
    if not is_dataset:
        return None
    if "MATLAB_empty" in item.attrs or item.shape is None:
        return "is empty"
    if item.external or item.is_virtual:
        return "lies in another file, and such links are not followed"
    if item.dtype.names == ("real", "imag"):
        return "is complex: save its real and imaginary parts"
    return None if item.dtype.kind in "biuf" else "holds no plain numbers"


def hdf5_table(file: Any) -> Table:
    h5py = import_extra("h5py", "files", "reading a MAT 7.3 file")
    variables: list[Variable] = []
    in_arrays: list[Variable] = []
    skipped = Skipped({}, {})

    def add(name: str, item: Any, listed: list[Variable]) -> None:
        is_dataset = isinstance(item, h5py.Dataset)
        if obstacle := _hdf5_obstacle(item, is_dataset):
            skipped.reasons[name] = obstacle
            if obstacle == what_is("char") and name.endswith((".label", ".Name")) and "MATLAB_empty" not in item.attrs:
                skipped.texts[name] = item[()].astype("<u2").tobytes().decode("utf-16-le", "replace")
        elif is_dataset:
            # MATLAB stores its arrays transposed.
            short = "" if listed is in_arrays else name.rpartition(".")[2]
            listed.append(Variable(name, item.shape, lambda: item[()].T, short))

    def visit(path: str, item: Any) -> None:
        name = path.replace("/", ".")
        parent, _, field = name.rpartition(".")
        if path.startswith("#") or any(name[:k] in skipped.reasons for k, mark in enumerate(name) if mark == "."):
            return
        # A field of a struct array has no class, and refers to a value for each element.
        refers = isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference
        if refers and parent and "MATLAB_class" not in item.attrs and item.size <= MAX_CHANNELS:
            for k, reference in enumerate(item[()].ravel()):
                add(member_name(parent, k, item.size, field), file[reference], in_arrays)
        else:
            add(name, item, variables)

    file.visititems(visit)
    return simulink_table(variables + in_arrays, skipped)


def _npy_variables(name: str, opened: Callable[[], IO[bytes]], size: int) -> Iterator[Variable]:
    with opened() as stream:
        major, _ = np.lib.format.read_magic(stream)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)

    @functools.cache
    def whole() -> Any:
        if dtype.hasobject:
            raise DataError(f"{name!r} holds Python objects, and nothing is ever unpickled: save it as plain numbers")
        if math.prod(shape) * dtype.itemsize > size:
            raise DataError(f"{name!r} declares the shape {shape}, but the file is too short for that")
        with opened() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    if not dtype.names:
        yield Variable(name, shape, whole, name.rpartition(".")[2])
    for stored in dtype.names or ():
        # Version 3 differs from 2 only in having its header in UTF-8.
        field = stored.encode("latin-1").decode() if major == 3 else stored
        load = functools.partial(lambda field: whole()[field], field)
        yield Variable(f"{name}.{field}", (*shape, *dtype[stored].shape), load, field.rpartition(".")[2])


def npy_table(path: Path) -> Table:
    return variables_table(list(_npy_variables(path.stem, lambda: path.open("rb"), path.stat().st_size)), {})


def npz_table(archive: zipfile.ZipFile) -> Table:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    parts = (_npy_variables(m.filename[:-4], functools.partial(archive.open, m), m.file_size) for m in members)
    return variables_table([variable for part in parts for variable in part], {})
