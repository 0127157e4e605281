"""MAT, NumPy, XLSX and Parquet files, and frames."""

import contextlib
import datetime
import io
import sys
import zipfile

import dask.dataframe
import h5py
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from record_files import COLUMNS, NAMES, VALUES, WRITERS, values, write_xlsx
from scipy.io import savemat
from scipy.sparse import csc_matrix

import lpvc


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_values_and_lists_its_columns(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_array_equal(values(lpvc.read(tmp_path / name, **NAMES)), VALUES)
    with pytest.raises(lpvc.DataError, match=r"(?i)no column 'speed'.*(temp|signals\[2\])"):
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


@pytest.mark.parametrize("log, side", [(1, 4), (1, 7), (4, 1)])
@pytest.mark.parametrize("first, titled", [(1, False), (2, True), (9, False), (9, True), (30, True)])
@pytest.mark.parametrize("by_name", [True, False])
def test_a_longer_table_beside_the_log_is_passed_over(tmp_path, log, side, first, titled, by_name):
    sheet = (book := openpyxl.Workbook()).active
    for r, row in enumerate([list(COLUMNS), *VALUES.tolist()], 1):
        for k, value in enumerate(row):
            sheet.cell(r, log + k, value)
    for k, title in enumerate(["gain", "phase"]):
        sheet.cell(1, side + k, title if titled else None)
        for r in range(first, 90):
            sheet.cell(r, side + k, r / 3)
    book.save(tmp_path / "r.xlsx")
    keys = NAMES if by_name else {"y": log - 1, "u": log, "p": log + 1}
    assert_array_equal(values(lpvc.read(tmp_path / "r.xlsx", **keys)), VALUES)


def test_formulas_with_no_stored_value_are_refused_where_they_are_asked_for(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    for row in (["raw", "scaled"], [1.5, 3], [None, "=2*A3"], [4.5, "=2*A4"]):
        sheet.append(row)
    sheet["A3"].number_format = "0.00"
    book.save(tmp_path / "r.xlsx")
    with pytest.warns(lpvc.AssumptionWarning, match="row 3 is empty"):
        assert_array_equal(lpvc.read(tmp_path / "r.xlsx", y="raw").y[:, 0], [1.5, np.nan, 4.5])
    with pytest.raises(lpvc.DataError, match="formulas with no stored values, from B3"):
        lpvc.read(tmp_path / "r.xlsx", y="scaled")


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


@pytest.mark.parametrize("columns", [["out"], ["out", "in", "temp"]])
@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
def test_a_gap_that_pandas_wrote_stays_a_gap(tmp_path, writer, columns):
    frame = pd.DataFrame(COLUMNS)[columns]
    frame.iloc[[2, 7, 8]] = np.nan
    getattr(frame, writer)(tmp_path / "r.xlsx", index=False)
    with contextlib.nullcontext() if writer == "to_parquet" else pytest.warns(lpvc.AssumptionWarning, match="is empty"):
        assert_array_equal(lpvc.read(tmp_path / "r.xlsx", y=columns).y, frame)


@pytest.mark.parametrize("decimal", [None, ","])
@pytest.mark.parametrize(
    "start, step, form",
    [(0.4, 0.0002, "mm:ss.000"), (45_000.5, 0.0004, "yyyy-mm-dd hh:mm"), (0, 7200, "h:mm"), (0, 0.0003, "[h]:mm:ss")],
)
def test_a_workbooks_times_keep_their_precision(tmp_path, start, step, form, decimal):
    book = openpyxl.Workbook()
    book.active.append(["t", "out"])
    for k in range(40):
        book.active.append([start + k * step / 86_400, k / 4])
        book.active.cell(k + 2, 1).number_format = form
    book.save(tmp_path / "r.xlsx")
    data = lpvc.read(tmp_path / "r.xlsx", y="out", time="t", decimal=decimal)
    assert data.dt == pytest.approx(step, rel=1e-4)
    assert_array_equal(data.y.ravel(), np.arange(40) / 4)


@pytest.mark.parametrize(
    "dt",
    [np.timedelta64(250, "ms"), np.timedelta64(250_000_000, "ns"), datetime.timedelta(0, 0.25), pd.Timedelta("250ms")],
)
def test_a_duration_counts_in_seconds(dt):
    assert lpvc.Data([1, 2], dt=dt).dt == lpvc.Data.from_frame(pd.DataFrame(COLUMNS), y=0, dt=dt).dt == 0.25


@pytest.mark.parametrize("dt", [np.timedelta64(3), np.timedelta64(1, "M"), np.timedelta64("NaT", "s"), pd.NaT])
def test_a_duration_without_a_length_is_refused(dt):
    with pytest.raises(lpvc.DataError, match="dt must be"):
        lpvc.Data([1, 2], dt=dt)


def test_integer_labels_are_not_mistaken_for_positions():
    frame = pd.DataFrame(VALUES, columns=[2, 0, 70])
    with pytest.raises(lpvc.DataError, match="0 is ambiguous.*'0' for the first, or '2' for the second"):
        lpvc.Data.from_frame(frame, y=0)
    assert_array_equal(lpvc.Data.from_frame(frame, y=["2", "0", 70]).y, VALUES)
    assert_array_equal(lpvc.Data.from_frame(pd.DataFrame(VALUES), y=[0, 1, -1]).y, VALUES)


@pytest.mark.parametrize(
    "index, name, dt",
    [
        (pd.RangeIndex(5, 41, 3, name="tick"), "tick", 3),
        (pd.date_range("2024-01-01", periods=12, freq="2s"), "index", 2),
        (pd.MultiIndex.from_product([["a"], 0.5 * np.arange(12)], names=["run", "t"]), "t", 0.5),
    ],
)
def test_an_index_goes_by_its_name_and_is_not_the_last_column(tmp_path, index, name, dt):
    frame = pd.DataFrame(COLUMNS, index)
    frame.to_parquet(tmp_path / "r.parquet")
    for data in (lpvc.Data.from_frame(frame, y=-1, time=name), lpvc.read(tmp_path / "r.parquet", y=-1, time=name)):
        assert (data.dt, data.y_names) == (dt, ("temp",))


def test_what_is_no_column_of_numbers_is_refused():
    for frame, y, message in (
        (pd.DataFrame(COLUMNS), 3, "no column 3"),
        (pd.DataFrame({"a": ["1", "#2", "3"]}), "a", "row 1, column 'a'"),
        (pl.DataFrame({"a": VALUES}), "a", "several values in each row"),
        (dask.dataframe.from_pandas(pd.DataFrame(COLUMNS), 2), "out", "Dask frame"),
    ):
        with pytest.raises(lpvc.DataError, match=message):
            lpvc.Data.from_frame(frame, y=y)


def test_a_variable_that_gives_no_column_is_named_for_what_it_is(tmp_path):
    odd = {
        "cell array": np.array([VALUES, "a"], object),
        "sparse": csc_matrix(VALUES),
        "text": "words",
        "single value": 1.5,
        "shape": np.ones((2, 3, 4)),
        "300 channels": np.ones((300, 400)),
        "struct array of 300": np.zeros(300, [("a", float)]),
    }
    savemat(tmp_path / "r.mat", {"log": {f"v{k}": value for k, value in enumerate(odd.values())}} | COLUMNS)
    for k, what in enumerate(odd):
        for key in (f"log.v{k}", f"v{k}", f"log.v{k}.speed"):
            with pytest.raises(lpvc.DataError, match=f"'log.v{k}' .*{what}"):
                lpvc.read(tmp_path / "r.mat", y=key)


def test_objects_in_a_version_73_file_are_not_read_as_their_handles(tmp_path):
    with h5py.File(tmp_path / "r.mat", "w", userblock_size=512) as file:
        file["log"] = np.array([[0xDD000000, 2, 1, 1, 3, 4]], "u4")
        file["log"].attrs.update(MATLAB_class=np.bytes_("timetable"), MATLAB_object_decode=3)
        file["few/data"] = np.ones(4)
        file["few"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=7)
    for key, message in (("log", "MATLAB timetable"), ("few.data", "sparse"), (0, "no vector.*sparse.*timetable")):
        with pytest.raises(lpvc.DataError, match=message):
            lpvc.read(tmp_path / "r.mat", y=key)


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_field_names_outside_latin_1(tmp_path):
    np.save(tmp_path / "r.npy", np.rec.fromarrays(VALUES.T, names=["ω", "Δu", "T"]))
    assert_array_equal(values(lpvc.read(tmp_path / "r.npy", y="ω", u="Δu", p=2)), VALUES)


def test_a_file_too_large_for_memory_is_not_called_damaged(tmp_path, monkeypatch):
    WRITERS["record.npz"](tmp_path / "r.npz")
    monkeypatch.setattr(np.lib.format, "read_array", lambda *_, **__: np.empty(1 << 58))
    with pytest.raises(lpvc.DataError, match="r.npz: does not fit in memory.*--stream"):
        lpvc.read(tmp_path / "r.npz", y="out")
