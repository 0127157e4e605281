"""Telling a file's format from its content, as its ending often misleads, and opening it as a table."""

from __future__ import annotations

import importlib
import io
import re
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from lpvc.base._checks import MAX_COMPRESSION
from lpvc.base._errors import DataError, import_extra
from lpvc.reading import _arrays, _frames, _instruments
from lpvc.reading._columns import Request, Table, listing
from lpvc.reading._lvm import is_lvm, lvm_table
from lpvc.reading._text import text_table
from lpvc.reading._workbook import xlsx_table

_HDF5 = b"\x89HDF\r\n\x1a\n"
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\x00"}
_HEAD_CHARACTERS = 1 << 16
# So much is read in seconds, whatever it is.
_UNLIMITED_BYTES = 1 << 25


def _text(stream: IO[bytes], request: Request, opened: ExitStack) -> Table:
    # Bytes that do not decode are kept, and refused only in what is asked for.
    text = opened.enter_context(io.TextIOWrapper(stream, request.encoding, "surrogateescape"))
    if "\0" in (head := text.read(_HEAD_CHARACTERS)).rstrip("\0"):
        raise DataError(
            "has NUL characters, so it is not a text table, nor is it a MAT, NPZ, XLSX, Parquet, TDMS or MDF file: "
            'unpack it, or if it is "Unicode text", pass encoding="utf-16" (--encoding)'
        )
    text.seek(0)
    return lvm_table(text.read(), request) if is_lvm(head) else text_table(text, request)


def _require_moderate(unpacked: int, packed: int) -> None:
    """A log shrinks 3 to 30 times. A small file that stands for gigabytes would be parsed for hours."""
    if unpacked > max(_UNLIMITED_BYTES, MAX_COMPRESSION * packed):
        raise DataError(f"expands over {MAX_COMPRESSION} times, which is past the limit for compressed text: unpack it")


def _archive(path: Path, request: Request, opened: ExitStack) -> Table:
    archive = opened.enter_context(zipfile.ZipFile(path))
    # macOS adds a folder of its own to an archive.
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if "[Content_Types].xml" in names:
        return xlsx_table(path, archive, request)
    if any(name.endswith(".npy") for name in names):
        return _arrays.npz_table(archive)
    if len(names) != 1:
        raise DataError(f"is an archive of {len(names)} files ({listing(names)}): unpack it, and name one of them")
    _require_moderate(archive.getinfo(names[0]).file_size, archive.getinfo(names[0]).compress_size)
    return _text(archive.open(names[0]), request, opened)


def open_table(path: Path, request: Request, opened: ExitStack) -> Table:
    """The table can be read until `opened` is closed."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise DataError("is a pipe or a device, which cannot be read twice: save it to a file")
    with path.open("rb") as stream:
        head = stream.read(520)
    if head.startswith(_HDF5) or head[512:] == _HDF5:
        h5py = import_extra("h5py", "files", "reading a MAT 7.3 file")
        return _arrays.hdf5_table(opened.enter_context(h5py.File(path, "r")))
    if head.startswith(b"TDSm") and 0 in head[4:12]:
        nptdms = import_extra("nptdms", "tdms", "reading a TDMS file")
        file = nptdms.TdmsFile.open(opened.enter_context(path.open("rb")))
        return _instruments.tdms_table(opened.enter_context(file))
    if re.match(rb"(MDF {5}|UnFinMF )\d\.\d", head):
        asammdf = import_extra("asammdf", "mdf", "reading an MDF file")
        return _instruments.mdf_table(opened.enter_context(asammdf.MDF(path, process_bus_logging=False)))
    if head.startswith(b"PK\3\4"):
        return _archive(path, request, opened)
    for module, mark in _COMPRESSIONS.items():
        if re.match(mark, head):
            with path.open("rb") as packed, importlib.import_module(module).open(packed) as text:
                while text.read(_UNLIMITED_BYTES // 16):
                    _require_moderate(text.tell(), packed.tell())
            return _text(importlib.import_module(module).open(path), request, opened)
    is_version_4 = 0 in head[:4] and (path.suffix.lower() == ".mat" or head[20:27] == b"Aclass\0")
    if head[124:128] in (b"\0\1IM", b"\1\0MI") or is_version_4:
        return _arrays.mat_table(path)
    if head.startswith(b"PAR1") and not head[4:5].decode("latin-1").isprintable():
        return _frames.parquet_table(path, request, opened)
    return _arrays.npy_table(path) if head.startswith(b"\x93NUMPY") else _text(path.open("rb"), request, opened)
