"""What rigs and simulators write: LVM, TDMS, MDF, Modelica results and Simulink structures."""

import sys

import h5py
import nptdms
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from record_files import COLUMNS, NAMES, VALUES, WRITERS, values
from scipy.io import savemat

import lpvc

TIMES = 0.25 * np.arange(12)


def segment(rows, x="One", start=0.0, clock="10:00:00", comment=None, steps=(0.25,) * 3, samples=None):
    gap = "\t\t" if x == "Multi" else "\t"
    fields = {
        "Samples": samples or [len(rows)] * 3,
        "Date": ["2024/05/06"] * 3,
        "Time": [clock] * 3,
        "X0": [start] * 3,
        "Delta_X": steps,
    }
    lines = ["\t", "Channels\t3\t\t", *(f"{key}\t{gap.join(map(str, cells))}\t" for key, cells in fields.items())]
    lines += [
        "***End_of_Header***\t\t",
        "X_Value\t" + ("\tX_Value\t" if x == "Multi" else "\t").join(COLUMNS) + "\tComment",
    ]
    for k, row in enumerate(rows):
        times = ["" if x == "No" or cell == "" else start + k * step for step, cell in zip(steps, row, strict=True)]
        cells = [c for pair in zip(times, row, strict=True) for c in pair] if x == "Multi" else [times[0], *row]
        lines.append("\t".join(map(str, cells + [comment] * (comment is not None and k % 5 == 1))))
    return "\n".join([*lines, ""])


def lvm(*segments):
    return "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\n***End_of_Header***\t\n" + "".join(segments)


ROWS = VALUES.tolist()
LVM_FORMS = {
    **{f"X_Columns {x}": lvm(segment(ROWS, x)) for x in ("No", "One", "Multi")},
    "comments": lvm(segment(ROWS, comment="valve 2 open")),
    "commas": lvm(segment(ROWS, "No")).replace("\t", ","),
    "decimal commas": lvm(segment(ROWS)).replace(".", ","),
    "CRLF": lvm(segment(ROWS)).replace("\n", "\r\n"),
    "segments that go on": lvm(segment(ROWS[:8]), segment(ROWS[8:], start=2.0)),
    "segments that start anew": lvm(segment(ROWS[:8], "No"), segment(ROWS[8:], "No", clock="10:00:02.07")),
    "a segment for each sample": lvm(
        *(segment([row], "No", clock=f"10:00:{t:05.2f}", steps=[1.0] * 3) for t, row in zip(TIMES, ROWS, strict=True))
    ),
    "special block": lvm(segment(ROWS), "***Start_Special***\nPacket_Notes\n1\t2\n***End_Special***\n"),
}


@pytest.mark.parametrize("content", LVM_FORMS.values(), ids=LVM_FORMS)
@pytest.mark.parametrize("time", [None, "X_Value"])
def test_lvm(tmp_path, content, time):
    (tmp_path / "r.lvm").write_bytes(content.encode())
    data = lpvc.read(tmp_path / "r.lvm", **NAMES, time=time)
    assert_array_equal(values(data), VALUES)
    assert data.dt == 0.25
    assert lpvc.read(tmp_path / "r.lvm", y=1, dt=3).dt == 3


def test_a_pause_between_segments_is_a_gap(tmp_path):
    (tmp_path / "r.lvm").write_text(lvm(segment(ROWS[:8]), segment(ROWS[8:], clock="10:00:10")))
    with pytest.warns(lpvc.AssumptionWarning, match="uneven.*before sample 8"):
        lpvc.read(tmp_path / "r.lvm", **NAMES)
    data = lpvc.read(tmp_path / "r.lvm", **NAMES, resample=0.25)
    assert_array_equal(values(data), np.vstack([VALUES[:8], np.full((32, 3), np.nan), VALUES[8:]]))


def test_a_fault_in_an_lvm_file_has_its_line(tmp_path):
    (tmp_path / "r.lvm").write_text(lvm(segment(ROWS)).replace("X_Value", '"X_Value'))
    with pytest.raises(lpvc.DataError, match="line 13 cannot be split"):
        lpvc.read(tmp_path / "r.lvm", **NAMES)
    for row, message in (([1, "x", 3], "line 34, column 'in'"), ([1, 2, "3\t4\t5"], "line 34 has 6 columns")):
        (tmp_path / "r.lvm").write_text(lvm(segment(ROWS[:8]), segment([*ROWS[:3], row], start=2.0)))
        with pytest.raises(lpvc.DataError, match=message):
            lpvc.read(tmp_path / "r.lvm", **NAMES)


def write_lvm(path, slow, x="Multi"):
    rows = [[*row[:2], slow[k] if k < len(slow) else ""] for k, row in enumerate(ROWS)]
    path.write_text(lvm(segment(rows, x, steps=(0.25, 0.25, 3 / len(slow)), samples=(12, 12, len(slow)))))


def write_tdms(path, slow):
    channels = [
        nptdms.ChannelObject("rig", name, np.array(column), {"wf_increment": 3 / len(column), "wf_start_offset": 0.0})
        for name, column in (COLUMNS | {"temp": slow}).items()
    ]
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment(channels)


def write_mdf(path, slow, version="4.10"):
    import asammdf

    with asammdf.MDF(version=version) as file:
        file.append([asammdf.Signal(COLUMNS[name], TIMES, name=name) for name in ("out", "in")])
        file.append([asammdf.Signal(np.array(slow), TIMES[:: 12 // len(slow)], name="temp")])
        file.save(path).rename(path)


RIGS = {
    "lvm": write_lvm,
    "lvm without times": lambda path, slow: write_lvm(path, slow, "No"),
    "lvm with one time": lambda path, slow: write_lvm(path, slow, "One"),
    "tdms": write_tdms,
    "mdf 4": write_mdf,
    "mdf 3": lambda path, slow: write_mdf(path, slow, "3.30"),
}


@pytest.mark.parametrize("write", RIGS.values(), ids=RIGS)
def test_channels_bring_their_clocks(tmp_path, write):
    write(tmp_path / "even", COLUMNS["temp"].tolist())
    data = lpvc.read(tmp_path / "even", **NAMES)
    assert_array_equal(values(data), VALUES)
    assert data.dt == 0.25

    slow = COLUMNS["temp"][::3]
    write(tmp_path / "mixed", slow.tolist())
    with pytest.raises(lpvc.DataError, match="out' every 0.25.*temp' every 0.75.*resample=0.25"):
        lpvc.read(tmp_path / "mixed", **NAMES)
    assert_array_equal(
        values(lpvc.read(tmp_path / "mixed", **NAMES, resample=0.25)), np.c_[VALUES[:, :2], slow.repeat(3)]
    )
    y = lpvc.read(tmp_path / "mixed", y="temp", u="in", resample=0.25).y.ravel()
    assert_array_equal(y, np.where(np.arange(12) % 3, np.nan, COLUMNS["temp"]))


@pytest.mark.parametrize("write, module, extra", [(write_tdms, "nptdms", "tdms"), (write_mdf, "asammdf", "mdf")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, write, module, extra):
    write(tmp_path / "r", [1.0, 2.0])
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(lpvc.MissingExtraError, match=rf"lpvc\[{extra}\]"):
        lpvc.read(tmp_path / "r", **NAMES)


def test_a_cut_off_tdms_file_is_reported(tmp_path):
    write_tdms(tmp_path / "r", COLUMNS["temp"])
    (tmp_path / "r").write_bytes((tmp_path / "r").read_bytes()[:-16])
    with pytest.warns(lpvc.AssumptionWarning, match="cut off"):
        assert_array_equal(lpvc.read(tmp_path / "r", y="rig.temp").y.ravel(), COLUMNS["temp"][:10])


def test_mdf_conversions_invalid_samples_and_repeated_names(tmp_path):
    import asammdf

    raw, invalid = np.arange(12, dtype="u1"), np.arange(12) == 4
    table = {"val_0": 0, "text_0": b"off", "val_1": 1, "text_1": b"on"}
    with asammdf.MDF(version="4.10") as file:
        scaled = asammdf.Signal(raw, TIMES, name="v", conversion={"a": 0.5, "b": -1}, invalidation_bits=invalid)
        file.append([scaled, asammdf.Signal(raw % 2, TIMES, name="pump", conversion=table)])
        file.append([asammdf.Signal(raw, TIMES, name="v")])
        file.save(tmp_path / "r.mf4")
    data = lpvc.read(tmp_path / "r.mf4", y="v@0", p="pump")
    assert_array_equal(values(data), np.c_[np.where(invalid, np.nan, raw / 2 - 1), raw % 2])
    assert data.p_names == ("pump=on vs off",)
    with pytest.raises(lpvc.DataError, match="ambiguous.*'v@0'.*'v@1'"):
        lpvc.read(tmp_path / "r.mf4", y="v")


@pytest.mark.parametrize("layout", ["binTrans", "binNormal"])
def test_a_modelica_result_by_name(tmp_path, layout):
    def characters(texts):
        return np.array([list(text.ljust(12)) for text in texts])

    # An event at the sixth sample, and the last one twice.
    rows = np.c_[TIMES, VALUES][[0, 1, 2, 3, 4, 5, 5, 6, 7, 8, 9, 10, 11, 11]]
    rows[5, 1:] = 99
    content = {
        "name": characters(["Time", "mass.m", "mass.s[1]", "der(mass.v)", "flange.f"]),
        "dataInfo": np.array([[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, 4, 0, -1], [2, -3, 0, -1]], "i4"),
        "data_1": np.array([[0, 7.5], [2.75, 7.5]], "f4"),
        "data_2": rows.astype("f4"),
    }
    content = {name: matrix.T.copy() if layout == "binTrans" else matrix for name, matrix in content.items()}
    savemat(tmp_path / "r.mat", {"Aclass": characters(["Atrajectory", "1.1", "", layout])} | content, format="4")
    data = lpvc.read(tmp_path / "r.mat", y="mass.s[1]", u="flange.f", p=["der(mass.v)", "mass.m"])
    assert_allclose(values(data), np.c_[VALUES * [1, -1, 1], np.full(12, 7.5)])
    assert data.dt == lpvc.read(tmp_path / "r.mat", y="flange.f", time="time").dt == 0.25


def write_simulink_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["run/time"] = TIMES[None]
        for k, (name, column) in enumerate(COLUMNS.items()):
            file[f"#refs#/v{k}"], file[f"#refs#/l{k}"] = column[None], np.array([[ord(c)] for c in name], "u2")
            file[f"#refs#/l{k}"].attrs["MATLAB_class"] = np.bytes_("char")
        for field in ("values", "label"):
            references = [[file[f"#refs#/{field[0]}{k}"].ref] for k in range(3)]
            file.create_dataset(f"run/signals/{field}", data=references, dtype=h5py.ref_dtype)


@pytest.mark.parametrize("write", [WRITERS["simulink.mat"], write_simulink_73])
def test_simulinks_structure_with_time(tmp_path, write):
    write(tmp_path / "r.mat")
    data = lpvc.read(tmp_path / "r.mat", y="out", u="run.signals[1].values", p="temp")
    assert_array_equal(values(data), VALUES)
    assert data.dt == 0.25
    assert_array_equal(lpvc.read(tmp_path / "r.mat", y="run.signals.values").y, VALUES)
