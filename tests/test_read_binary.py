"""MAT, NumPy, XLSX and Parquet files, and frames."""

import io
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

import lpvc

VALUES = np.random.default_rng(0).integers(-999, 999, (12, 3)) / 8
COLUMNS = dict(zip(("out", "in", "temp"), VALUES.T, strict=True))
NAMES = {"y": "out", "u": "in", "p": "temp"}


def write_mat_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, column in COLUMNS.items():
            file[f"log/{name}"] = column[None]


def write_xlsx(path, sheets=("run",)):
    book = openpyxl.Workbook()
    book.active.append(["notes on the rig"])
    for sheet in map(book.create_sheet, sheets):
        for row in (["Run 4"], [], ["Out", "In", "Temp"], ["m", "V", "K"], *VALUES.tolist()):
            sheet.append(row)
    book.save(path)


WRITERS = {
    "rows.mat": lambda path: savemat(path, COLUMNS | {"note": "text", "dt": 0.1}),
    "columns.mat": lambda path: savemat(path, COLUMNS, oned_as="column", do_compression=True),
    "version4.mat": lambda path: savemat(path, COLUMNS, format="4"),
    "struct.mat": lambda path: savemat(path, {"log": {"out": VALUES[:, 0], "rig": COLUMNS | {"out": "text"}}}),
    "version73.mat": write_mat_73,
    "record.npz": lambda path: np.savez_compressed(path, **COLUMNS),
    "record.npy": lambda path: np.save(path, np.rec.fromarrays(VALUES.T, names=list(COLUMNS))),
    "record.xlsx": write_xlsx,
    "record.parquet": lambda path: pd.DataFrame(COLUMNS | {"note": ["a"] * 12}).to_parquet(path),
}


def values(data):
    return np.hstack([data.y, data.u, data.p])


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_values_and_lists_its_columns(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_array_equal(values(lpvc.read(tmp_path / name, **NAMES)), VALUES)
    with pytest.raises(lpvc.DataError, match=r"(?i)no column 'speed'.*temp"):
        lpvc.read(tmp_path / name, y="speed")


@pytest.mark.parametrize("matrix", [VALUES, VALUES.T])
def test_a_matrix_is_several_channels(tmp_path, matrix):
    savemat(tmp_path / "m.mat", {"z": matrix})
    assert_array_equal(lpvc.read(tmp_path / "m.mat", y="z").y, VALUES)
    assert_array_equal(values(lpvc.read(tmp_path / "m.mat", y="z[0]", u=[1, 2])), VALUES)


def test_variables_of_unequal_length_or_complex_are_refused(tmp_path):
    savemat(tmp_path / "m.mat", {"a": np.ones(5), "b": np.ones(6), "c": 1j * np.ones(5)})
    for column, message in (("b", "unequal lengths"), ("c", "complex")):
        with pytest.raises(lpvc.DataError, match=message):
            lpvc.read(tmp_path / "m.mat", y="a", u=column)


def test_two_sheets_need_a_choice(tmp_path):
    write_xlsx(tmp_path / "r.xlsx", ("first", "second"))
    with pytest.raises(lpvc.DataError, match="'first', 'second'.*sheet="):
        lpvc.read(tmp_path / "r.xlsx", **NAMES)
    assert_array_equal(values(lpvc.read(tmp_path / "r.xlsx", **NAMES, sheet="second")), VALUES)


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "r.npz", out=np.array([1, 2, None]))
    with pytest.raises(lpvc.DataError, match="unpickled"):
        lpvc.read(tmp_path / "r.npz", y="out")


def test_a_huge_declared_size_is_refused_before_any_allocation(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)})
    with zipfile.ZipFile(tmp_path / "r.npz", "w") as archive:
        archive.writestr("out.npy", header.getvalue())
    with h5py.File(tmp_path / "r.mat", "w") as file:
        file.create_dataset("out", (1, 10**13), float, chunks=(1, 1000))
    for name in ("r.npz", "r.mat"):
        with pytest.raises(lpvc.DataError, match="past the limit"):
            lpvc.read(tmp_path / name, y="out")


@pytest.mark.parametrize(
    "name, module", [("record.xlsx", "openpyxl"), ("record.parquet", "pyarrow.parquet"), ("version73.mat", "h5py")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(lpvc.MissingExtraError, match=r"lpvc\[files\]"):
        lpvc.read(tmp_path / name, **NAMES)


def test_a_missing_file(tmp_path):
    with pytest.raises(lpvc.FileError, match="absent.csv: cannot be read"):
        lpvc.read(tmp_path / "absent.csv", y=0)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames(frame):
    times = np.datetime64("2024-01-01", "ms") + 20 * np.arange(12)
    data = lpvc.Data.from_frame(frame(COLUMNS | {"t": times, "note": ["a"] * 12}), **NAMES, time="t")
    assert_array_equal(values(data), VALUES)
    assert (data.dt, data.p_names) == (0.02, ("temp",))
    assert_array_equal(lpvc.Data.from_frame(frame({"a": [1, None, 3]}), y="a").y.ravel(), [1, np.nan, 3])
    with pytest.raises(lpvc.DataError, match="column 'note'.*not a number"):
        lpvc.Data.from_frame(frame({"note": ["a", "b"]}), y="note")


def test_nullable_columns_and_a_time_index():
    index = pd.date_range("2024-01-01", periods=3, freq="2s", tz="UTC", name="t")
    data = lpvc.Data.from_frame(pd.DataFrame({"a": pd.array([1, None, 3], "Int16")}, index), y="a", time="t")
    assert_array_equal(data.y.ravel(), [1, np.nan, 3])
    assert data.dt == 2
