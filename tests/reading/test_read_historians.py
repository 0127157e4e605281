"""What historians and rigs export must give the values of a clean file, or a message with the remedy."""

import bz2
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import lpvc
from lpvc.cli import main
from lpvc.export._csv import write_csv

PUMP = np.repeat(np.arange(12) % 2, [5, 90, 7, 8, 9, 6, 4, 70, 3, 9, 9, 80]).astype(float)
LEVEL = np.round(np.sin(np.arange(300) / 9), 4)


def log(start="2023-06-01"):
    return pd.DataFrame({"time": pd.date_range(start, periods=300, freq="2min"), "level": LEVEL, "pump": PUMP})


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    def from_file(frame, **options):
        frame.to_csv(tmp_path / "log.csv", index=False)
        return lpvc.read(tmp_path / "log.csv", **options)

    reader = from_file if request.param == "file" else lpvc.Data.from_frame
    return lambda frame, **options: reader(frame, **{"y": "level", "u": "pump", "time": "time"} | options)


def assert_clean(data):
    assert data.dt == 120
    assert_allclose(np.hstack([data.y, data.u]), np.column_stack([LEVEL, PUMP]), atol=1e-12)


@pytest.mark.parametrize("words", [("False", "True"), ("OFF", "ON"), ("no", "yes")])
def test_switches(read, words):
    assert_clean(read(log().assign(pump=np.array(words)[PUMP.astype(int)])))


def test_status_words(read):
    frame = log().astype({"level": object})
    frame.loc[[3, 200], "level"] = "I/O Timeout", "Shutdown"
    with pytest.raises(lpvc.DataError, match="pass missing='I/O Timeout'"):
        read(frame)
    assert np.flatnonzero(np.isnan(read(frame, missing=["I/O Timeout", "shutdown"]).y)).tolist() == [3, 200]


@pytest.mark.parametrize("resample", [None, 120])
def test_an_input_that_is_written_on_change(read, resample):
    frame = log().assign(pump=lambda frame: frame.pump.where(frame.pump.diff() != 0))
    with pytest.warns(lpvc.AssumptionWarning, match="pass on_change=True"):
        read(frame, resample=resample)
    assert_clean(read(frame, resample=resample, on_change=True))


@pytest.mark.parametrize("start", ["2023-03-12 03:00", "2023-11-05 02:00"])
@pytest.mark.filterwarnings("ignore:.*sampling is uneven")
def test_summer_time(read, start):
    frame = log(start)
    frame["time"] = frame.time.dt.tz_localize("UTC").dt.tz_convert("America/New_York").dt.tz_localize(None)
    with pytest.warns(lpvc.AssumptionWarning, match="jumps by an hour.*timezone="):
        read(frame)
    assert_clean(read(frame, timezone="America/New_York"))
    assert_clean(read(frame.melt("time"), timezone="America/New_York", tags="variable", values="value"))
    with pytest.raises(lpvc.DataError, match="timezone must be a name"):
        read(frame, timezone="Atlantis/Harbour")


@pytest.mark.parametrize("start", ["2022-04-02 12:00", "2022-10-01 12:00"])
@pytest.mark.parametrize("minutes", [5, 60])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("form", ["xlsx", "parquet", "%m/%d/%Y %I:%M %p"])
def test_summer_time_in_each_format(tmp_path, start, minutes, order, form):
    times = pd.date_range(start, periods=200, freq=f"{minutes}min", tz="Australia/Sydney").tz_localize(None)
    frame, path = pd.DataFrame({"time": times, "level": LEVEL[:200]})[::order], tmp_path / "log.xlsx"
    options = {"time_format": "%m/%d/%Y"} if "%" in form else {}
    if options:
        frame.to_csv(path, index=False, date_format=form)
    else:
        (frame.to_excel if form == "xlsx" else frame.to_parquet)(path, index=False)
    data = lpvc.read(path, y="level", time="time", timezone="Australia/Sydney", **options)
    assert data.dt == pytest.approx(60 * minutes) and np.array_equal(data.y[:, 0], LEVEL[:200])


def test_the_change_of_the_clock_settles_the_format_of_a_date(read):
    times = pd.date_range("2023-11-05", periods=300, freq="2min", tz="America/Chicago").strftime("%m/%d/%Y %H:%M")
    assert_clean(read(log().assign(time=times), timezone="America/Chicago"))
    assert_clean(read(log().assign(time=times), timezone="America/Chicago", time_format="%m/%d/%Y"))


def test_times_with_a_zone_of_their_own_are_not_shifted(tmp_path):
    frame = log().assign(time=pd.date_range("2023-10-29", periods=300, freq="2min", tz="Europe/Lisbon"))
    frame.to_parquet(path := tmp_path / "log.parquet")
    for read, source in (
        (lpvc.read, path),
        (lpvc.Data.from_frame, frame),
        (lpvc.Data.from_frame, pl.read_parquet(path)),
    ):
        assert_clean(read(source, y="level", u="pump", time="time"))
        with pytest.raises(lpvc.DataError, match="no offset of their own"):
            read(source, y="level", time="time", timezone="Europe/Lisbon")


def test_one_row_for_each_tag_and_time(read):
    long = log().melt("time", var_name="tag")
    with pytest.raises(lpvc.DataError, match="tags= and values="):
        read(long)
    sparse = long[(long.tag == "level") | (long.value.diff() != 0)].sample(frac=1, random_state=0)
    assert_clean(read(sparse, tags="tag", values="value", resample=120, on_change=True))


def test_the_command_line_has_those_options(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log().melt("time").to_csv("log.csv", index=False)
    lpvc.Model([[0]], [[0]], [[0]], [[2]], u_names="pump").save("m.json")
    options = ["--time", "time", "--tags", "variable", "--values", "value", "--on-change", "--missing", "Bad"]
    assert main(["simulate", "m.json", "log.csv", "-o", "out.csv", "--timezone", "UTC", *options]) == 0
    assert_array_equal(lpvc.read("out.csv", y=0).y[:, 0], 2 * PUMP)


@pytest.mark.parametrize("first", [45_100.25, 739_000.0])
def test_serial_dates_are_pointed_out(read, first):
    with pytest.warns(lpvc.AssumptionWarning, match="count days.*dt=120"):
        read(log().assign(time=first + np.arange(300) / 720))
    assert read(log().assign(time=first + np.arange(300) / 50)).dt == pytest.approx(0.02)


@pytest.mark.parametrize("slip", ["auto.", "Auto!", "au to"])
def test_a_label_with_a_stray_character_is_refused(read, slip):
    modes = np.where(PUMP, "auto", "manual").astype(object)
    modes[20] = slip
    with pytest.raises(lpvc.DataError, match=f"'{slip}'.*spell them alike"):
        read(log().assign(mode=modes), p="mode")


@pytest.mark.parametrize("name", ["#starts", "% open", " +5V", "'a", "=b", "1", "a;b", "nan", "Total"])
def test_what_is_written_is_read_back(name, tmp_path):
    for names in ([name], [name, "other"]):
        write_csv(tmp_path / "out.csv", names, np.tile(LEVEL[:, None], len(names)))
        assert_array_equal(lpvc.read(tmp_path / "out.csv", y=name).y[:, 0], LEVEL)


def test_text_that_expands_without_bound_is_refused(tmp_path):
    text = b"y\n" + b"1\n" * (1 << 20)
    (tmp_path / "a.bz2").write_bytes(bz2.compress(text) + 20 * bz2.compress(text[2:]))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", text + 20 * text[2:])
    for name in ("a.bz2", "a.zip"):
        with pytest.raises(lpvc.DataError, match="limit for compressed text"):
            lpvc.read(tmp_path / name, y="y")


def test_dspace_signals_go_by_name_with_their_own_raster(tmp_path):
    X = np.array([[(np.arange(300) * step,) for step in (0.1, 0.002)]], [("Data", "O")])
    Y = np.array([[("level", 2, LEVEL), ("pump", 2, PUMP)]], [("Name", "O"), ("XIndex", "O"), ("Data", "O")])
    savemat(tmp_path / "rec.mat", {"rec": {"X": X, "Y": Y}})
    data = lpvc.read(tmp_path / "rec.mat", y="level", u="pump")
    assert data.dt == pytest.approx(0.002) and np.array_equal(data.u[:, 0], PUMP)
    with pytest.raises(lpvc.DataError, match="'level', 'pump'"):
        lpvc.read(tmp_path / "rec.mat", y="speed")


def test_mdf_values_with_texts_and_masters_that_are_no_time(tmp_path):
    from asammdf import MDF, Signal

    t, raw, file = 0.5 * np.arange(6), np.array([4, 0, 0, 6, 2, 0], "u1"), MDF(version="4.10")
    named = {"val_0": 0, "text_0": b"Idle", "default_addr": {"a": 0.5, "b": 0}}
    switch = {"val_0": 0, "text_0": b"Shut", "val_1": 1, "text_1": b"Open"}
    file.append(
        [Signal(raw, t, name="flow", conversion=named), Signal(raw.clip(0, 1), t, name="valve", conversion=switch)]
    )
    file.append([Signal(t, t, name="height", master_metadata=("way", 3))])
    file.save(path := tmp_path / "r.mf4")
    data = lpvc.read(path, y="flow", u="valve")
    assert_array_equal(np.hstack([data.y, data.u]).T, [raw / 2, raw > 0])
    assert lpvc.read(path, y="flow", p="valve").p_names == ("valve=Shut vs Open",)
    with pytest.raises(lpvc.DataError, match="'height' against distance"):
        lpvc.read(path, y="height", u="flow", resample=0.5)
    with pytest.warns(lpvc.AssumptionWarning, match="counts distance"):
        lpvc.read(path, y="height")


def test_mdf_codes_for_no_value_and_channels_that_are_all_invalid(tmp_path):
    from asammdf import MDF, Signal

    t, raw, file = 0.5 * np.arange(5), np.array([800, 65_535, 808, 0, 65_535], "u2"), MDF(version="4.10")
    scales = {"speed": 0.125, "count": 1, "lost": 0.125}
    for name, scale in scales.items():
        table = {"val_0": 65_535, "text_0": b"not available", "default_addr": {"a": scale, "b": 0}}
        file.append([Signal(np.full_like(raw, 65_535) if name == "lost" else raw, t, name=name, conversion=table)])
    file.append([Signal(t, t, name="broken")])
    file.groups[-1].channels[1].flags |= 1
    file.save(path := tmp_path / "r.mf4")
    for name, scale in scales.items():
        with pytest.warns(lpvc.AssumptionWarning, match=f"'{name}' holds codes.*NaN"):
            y = lpvc.read(path, y=name).y[:, 0]
        assert_array_equal(y, np.where((raw == 65_535) | (name == "lost"), np.nan, scale * raw))
    with pytest.raises(lpvc.DataError, match="'broken' is flagged as invalid"):
        lpvc.read(path, y="broken")


def test_a_channel_without_a_clock_leaves_the_others_checked(tmp_path):
    from nptdms import ChannelObject, TdmsWriter

    steps = {"a": {"wf_increment": 1.0}, "b": {"wf_increment": 2.0}, "c": {}}
    with TdmsWriter(path := tmp_path / "r.tdms") as writer:
        writer.write_segment([ChannelObject("rig", name, LEVEL, step) for name, step in steps.items()])
    with pytest.raises(lpvc.DataError, match="different times.*leave out 'rig.c'"):
        lpvc.read(path, y="a", u=["b", "c"])
