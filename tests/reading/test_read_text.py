"""Text tables as loggers and spreadsheets write them: the right values, or an error with the place."""

import bz2
import contextlib
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import lpvc

ROWS = ["1.5,-2,300.25", "0.125,4e-3,299.5", "-7,5.5,301"]
CLEAN = "\n".join(["out,in,temp", *ROWS, ""])
VALUES = np.array([[1.5, -2, 300.25], [0.125, 4e-3, 299.5], [-7, 5.5, 301]])


def table(header, row="{}"):
    return "\n".join([header, *map(row.format, ROWS), ""])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "record.csv"

    def read_text(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return lpvc.read(path, **({"y": "out", "u": "in", "p": "temp"} | options))

    return read_text


def values(data):
    return np.hstack([data.y, data.u, data.p])


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "units that do not decode": table("out,in,temp\nµm,€,°C").encode("cp1252"),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",", "   ").replace("\n", "\n  "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted header": table('"out","in","temp"'),
    "all quoted, decimal commas": "".join(
        f'"{line}"\n'.replace(",", '";"').replace(".", ",").replace(";", ",") for line in CLEAN.split()
    ),
    "header after #": table("# out,in,temp"),
    "header after # and blanks": table("# made on Monday\n# out in temp").replace(",", " "),
    "title": table("Rig 4, run 12\n\nout,in,temp"),
    "title with a number": table("rate,100\nout,in,temp"),
    "units": table("out,in,temp\n[m],1/s,K"),
    "units with ones": table("out,in,temp\nm,1,1"),
    "units with ones below a time": table("when,out,in,temp\nUTC,1,1,1", "2024-01-02 10:00,{}"),
    "commas at line ends": CLEAN.replace("\n", ",\n"),
    "blank lines": CLEAN.replace("\n", "\n\n  \n"),
    "empty rows around the table": table(",,\nout,in,temp\n,,") + ",,\n,,\n",
    "comment among the rows": CLEAN.replace("-7", "# paused\n-7"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "case and spaces": table(" OUT , In,Temp ").replace(",", " , "),
    "text and date columns": table("when,out,in,temp,note", '2024-01-02 10:00,{},"so, so"'),
    "half-empty column": table("Ts,out,in,temp", ",{}").replace(",1.5", "4,1.5"),
    "Fortran exponent": CLEAN.replace("4e-3", "4.0D-03"),
    "Unicode minus": CLEAN.replace("-", "\u2212"),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_clean_values(read, content):
    assert_array_equal(values(read(content)), VALUES)


@pytest.mark.parametrize("content", ["\n".join(ROWS), CLEAN, FORMS["title"], FORMS["units"], FORMS["decimal commas"]])
def test_columns_by_position(read, content):
    assert_array_equal(values(read(content, y=0, u=[1], p=2)), VALUES)


def test_names_and_dt_travel_with_the_data(read):
    data = read(CLEAN, y=["temp", 0], u=None, p="in", dt=0.1)
    assert (data.y_names, data.u.shape, data.p_names, data.dt) == (("temp", "out"), (3, 0), ("in",), 0.1)


@pytest.mark.parametrize("missing", ["", "NaN", "NA", "#N/A"])
@pytest.mark.parametrize("cell", ["1.5", "5.5", "299.5"])
def test_a_missing_cell_keeps_its_place(read, missing, cell):
    assert_array_equal(values(read(CLEAN.replace(cell, missing))), np.where(float(cell) == VALUES, np.nan, VALUES))


@pytest.mark.parametrize(
    "content, message",
    [
        (CLEAN.replace("temp", "tmep"), "no column 'temp'.*'out', 'in', 'tmep'"),
        (table("out,in,Temp,TEMP", "{},1"), "ambiguous"),
        ("\n".join(ROWS), "no names, so give positions"),
        (CLEAN.replace("5.5", "5.5 V"), "line 4, column 'in': '5.5 V' is not a number"),
        (CLEAN.replace("1.5", "1.5x"), "line 2, column 'out'"),
        (CLEAN.replace("299.5", "299,5"), "line 3 has 4 columns"),
        (CLEAN.replace(",5.5,301", ",5"), "line 4 has 2 columns"),
        (CLEAN.replace(".", ","), "names 3 columns"),
        (CLEAN.replace(",", ";").replace("0.125", "0,125"), "line 3, column 'out'.*decimal mark"),
        ('out,in,temp\n"1,234",1,2\n"2,345",3,4\n', "line 2, column 'out'.*decimals or thousands"),
        ("out;in;temp\n1.234,5;1;2\n2,5;3;4\n", "line 2, column 'out'.*thousands"),
        ("", "empty"),
        ("out,in,temp\n", "no numbers"),
        (b"\x1f\x8b\x08\0\0\0\0\0\0\3abc", "is damaged"),
        (b"7z\xbc\xaf\x27\x1c\0\4abc", "not a text table"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_refused(read, content, message):
    with pytest.raises(lpvc.DataError, match=f"record.csv: .*{message}"):
        read(content)


def test_the_decimal_mark_can_be_given(read):
    assert read('out,in,temp\n"1,234",1,2\n"2,345",3,4\n', decimal=",").y.ravel().tolist() == [1.234, 2.345]


def test_a_fault_deep_in_a_long_file_has_its_line(read):
    lines = ["out,in,temp", *ROWS * 40_000]
    assert_array_equal(values(read("\n".join(lines))), np.tile(VALUES, (40_000, 1)))
    lines[100_000] = "1,oops,3"
    with pytest.raises(lpvc.DataError, match="line 100001, column 'in'"):
        read("\n".join(lines))


@pytest.mark.parametrize(
    "times, dt",
    [
        (["0", "0.25", "0.5"], 0.25),
        (["1700000000.01", "1700000000.02", "1700000000.03"], 0.01),
        (["2024-02-29T23:59:59.5", "2024-03-01T00:00:00", "2024-03-01T00:00:00.5"], 0.5),
        (["01.02.2024 23:59", "02.02.2024 00:00", "02.02.2024 00:01"], 60),
        (["2024-03-31 01:00+01:00", "2024-03-31 03:00+02:00", "2024-03-31 04:00+02:00"], 3600),
        (["31.12.99 23:59", "01.01.00 00:00", "01.01.00 00:01"], 60),
        (["Jan 31, 2024", "Feb 1, 2024", "Feb 2, 2024"], 86_400),
        (["2021-07-01,10:00", "2021-07-01,10:02", "2021-07-01,10:04"], 120),
        (["2021-07", "2021-08", "2021-09"], 31 * 86_400),
        (["20191231", "20200101", "20200102"], 86_400),
        (["20230630235958", "20230701000000", "20230701000002"], 2),
        (["20230630", "20230640", "20230650"], 10),
        (["59:59.5", "00:00.0", "00:00.5"], 0.5),
        (["23:00:00", "35:00:00", "47:00:00"], 43_200),
        (["05/06/2023 10:00", "05/06/2023 10:05:00", "05/06/2023 10:10:00.0"], 300),
        (["2024-05-01T10:00Z", "2024-05-01T05:31-04:30", "2024-05-01T12:02+02"], 60),
        (["02/28/00 12:00", "02/29/00 12:00", "03/01/00 12:00"], 86_400),
        (["98-05-11 23:00", "98-05-12 00:00", "98-05-12 01:00"], 3600),
        (["31-Jan-2024 23:59:58", "01-Feb-2024 00:00:00", "1-Feb-2024 00:00:02"], 2),
        (["11:59:58 PM", "12:00:00 AM", "12:00:02 AM"], 2),
    ],
)
def test_dt_from_a_time_column(read, times, dt):
    data = read(table("t,out,in,temp", '"%s",{}') % tuple(times), time="t")
    assert data.dt == pytest.approx(dt, rel=1e-4)
    assert_array_equal(values(data), VALUES)


def test_uneven_and_backward_times(read):
    rows = "t,out,in,temp\n" + "".join(f"{t},1,2,3\n" for t in (0, 1, 2, 5, 6))
    with pytest.warns(lpvc.AssumptionWarning, match="uneven.*before sample 3"):
        assert read(rows, time="t").dt == 1
    with pytest.raises(lpvc.DataError, match="does not increase"):
        read(rows, time="out")


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, lambda text: zipped(log=text)])
def test_compressed_text(read, pack):
    assert_array_equal(values(read(pack(CLEAN.encode("utf-16")), encoding="utf-16")), VALUES)
    with pytest.raises(lpvc.DataError, match="is damaged"):
        read(pack(CLEAN.encode())[:-12])


def test_an_archive_of_several_files_is_refused(read):
    with pytest.raises(lpvc.DataError, match=r"2 files \(a, b\): unpack it"):
        read(zipped(a=CLEAN, b=CLEAN))


def test_an_empty_row_is_a_sample_only_where_the_clock_leaves_room(read):
    data = read("t,out\n0,1\n2,2\n,\n4,3\n,\n,\n10,4\n12,5\n", u=None, p=None, time="t")
    assert_array_equal(data.y.ravel(), [1, 2, 3, np.nan, np.nan, 4, 5])
    assert data.dt == 2
    with pytest.raises(lpvc.DataError, match="no value at sample 1"):
        read("t,out\n0,1\n,2\n4,3\n", u=None, p=None, time="t")


def test_a_gap_longer_than_a_batch_keeps_its_length(read):
    with pytest.warns(lpvc.AssumptionWarning, match="line 5 is empty, and is read as a missing sample"):
        data = read(CLEAN + ",,\n" * 30_000 + "\n".join(ROWS * 5000))
    assert [len(part) for part in data.split_at_gaps()] == [3, 15_000] and len(data) == 45_003


@pytest.mark.parametrize("first", ["7", " 7", "2024-01-02 10:00"])
@pytest.mark.parametrize("summary", ["Total,1,2,3\n", "\n,,,\nMean:,1,2,3\nSum,3,6,9\n,,,\n"])
def test_a_summary_is_left_out_and_named(read, first, summary):
    with pytest.warns(lpvc.AssumptionWarning, match="line [57] begins with a word.*left out"):
        assert_array_equal(values(read(table("t,out,in,temp", first + ",{}") + summary)), VALUES)


def readings(count, first="{}"):
    rows = np.random.default_rng(count).normal([40, 0], 3, (count, 2))
    return rows, "t,out,in\n" + "".join(f"{first.format(k)},{a:.17g},{b:.17g}\n" for k, (a, b) in enumerate(rows))


@pytest.mark.parametrize("count", [9, 40_000])
@pytest.mark.parametrize("first, label", [("{}", ""), ("run {}", "Łącznie"), ("idle", "Total"), ("{}", "0")])
def test_totals_are_known_by_their_sums(read, count, first, label):
    rows, text = readings(count, first)
    (a, b), (c, d) = rows.sum(axis=0), rows.mean(axis=0)
    for summary in (f"{a:.1f},{b:.3f}", f"{a:.1f},", f"{a},{d}", f"{c},{d}\n{label},{a},{b}"):
        with pytest.warns(lpvc.AssumptionWarning, match="sums or means"):
            assert_array_equal(values(read(f"{text}{label},{summary}\n", p=None)), rows)


@pytest.mark.parametrize("samples", [[0] * 9, [1, -1] * 4 + [0, 0], [7, 0, 0, 0, 7], [0, 1, 2, 3, 4], [5.5] * 9])
def test_a_sample_that_is_a_sum_by_chance_stays(read, samples):
    assert read("\n".join(map(str, ["out", *samples])), u=None, p=None).y.ravel().tolist() == samples


def test_a_repeated_header_is_skipped(read):
    page = "\ufeffRig 4\nt,out,in,temp\ns,1,1,K\n" + "".join(f"%s,{row}\n" for row in ROWS)
    content = (3 * page) % tuple(range(0, 18, 2))
    data = read(content, time="t")
    assert data.dt == 2 and np.array_equal(values(data), np.tile(VALUES, (3, 1)))
    with pytest.warns(lpvc.AssumptionWarning, match="line 7 repeats the header"):
        assert len(read(content)) == 9


@pytest.mark.parametrize("time", [None, "X"])
def test_an_oscilloscope_gives_its_step_beside_the_units(read, time):
    data = read(
        table("X,out,in,temp,Start,Increment,\nSequence,Volt,Volt,Volt,-6e-2,2e-4", "%s,{},") % (0, 1, 2), time=time
    )
    assert data.dt == 2e-4 and np.array_equal(values(data), VALUES)


@pytest.mark.parametrize("delimiter, mark, decimal", [(";", ".", ","), (";", ",", "."), ("\t", ".", ",")])
@pytest.mark.parametrize("below", [3, 20_000])
def test_thousands_need_the_decimal_mark(read, delimiter, mark, decimal, below):
    counts = [870] * below + [996, 1002, 12_345, -1501]
    rows = (f"{10 * k:,}|{count:,}".replace(",", mark) for k, count in enumerate(counts))
    content = "\n".join(["t|out", *rows]).replace("|", delimiter)
    with pytest.raises(lpvc.DataError, match=f"line {below + 3}, column 'out'.*decimals or thousands.*decimal="):
        read(content, u=None, p=None)
    data = read(content, u=None, p=None, time="t", decimal=decimal)
    assert data.y.ravel().tolist() == counts and data.dt == 10


@pytest.mark.parametrize("delimiter, mark", [(";", "."), (";", ","), ("\t", "."), (",", ",")])
def test_a_count_that_runs_on_past_a_thousand_shows_the_separator(read, delimiter, mark):
    def cells(*texts):
        rows = (f'{k}{delimiter}"{text.replace(",", mark)}"' for k, text in enumerate(texts))
        return read("\n".join([f"t{delimiter}out", *rows]), u=None, p=None).y.ravel().tolist()

    counts = [700, 880, 1140, 23_456, 1203, 960, -815, -1077]
    assert cells(*(f"{count:,}" for count in counts)) == counts
    # With these as thousands, the signal would jump. In the second, the decimals may be without their last zeros.
    for texts in (["100", "99,750", "100,250"], ["950", "1,125", "1,375"]):
        with pytest.raises(lpvc.DataError, match="decimals or thousands"):
            cells(*texts)


def test_three_decimals_are_no_thousands_where_the_file_shows_it(read):
    for content in ("t;out\n0.5;1.250\n1.0;2.375\n", "t,out\n0,1.250\n1,2.375\n", "t;out\n0;1,250\n1;2,375\n"):
        assert read(content, u=None, p=None).y.ravel().tolist() == [1.25, 2.375]
    assert read("out;in\n1.234.567,5;1\n2\xa0000;0,5\n", p=None, decimal=",").y.ravel().tolist() == [1_234_567.5, 2000]


@pytest.mark.parametrize("encoding, name", [("cp1250", "Prędkość"), ("koi8_r", "Расход"), ("euc_jp", "圧力")])
def test_bytes_that_do_not_decode_matter_only_where_they_are_asked_for(read, encoding, name):
    content = table(f"{name}\nout,in,temp,{name},mode", "{},%s") % ("1,idle", f"2,{name}", "3,idle")
    assert_array_equal(values(read(content.encode(encoding))), VALUES)
    for asked in ({"y": name}, {"y": 3}, {"p": "mode"}):
        with pytest.raises(lpvc.DataError, match="does not decode.*encoding="):
            read(content.encode(encoding), **asked)
    data = read(content.encode(encoding), y=3, p="mode", encoding=encoding)
    assert data.y_names == (name,) and name in data.p_names[0]


def test_utf_16_and_wrong_arguments_are_named(read):
    with pytest.raises(lpvc.DataError, match='encoding="utf-16"'):
        read(CLEAN.encode("utf-16"))
    for name, value in (("encoding", "klingon"), ("encoding", None), ("time_format", 3), ("time_format", "%d")):
        with pytest.raises(lpvc.DataError, match=f"{name} (must|need)"):
            read(CLEAN, **{name: value})


@pytest.mark.parametrize(
    "times, cause, time_format, dt",
    [
        (["01/07/2019", "01/08/2019", "01/09/2019"], "ambiguous", "%d/%m/%Y", 31 * 86_400),
        (["01/07/2019", "01/08/2019", "01/09/2019"], "ambiguous", "%m/%d/%Y", 86_400),
        (["23-05-11", "23-05-12", "23-05-13"], "ambiguous", "%y-%m-%d", 86_400),
        (["03/04/21 23:00", "04/04/21 23:00", "05/04/21 23:00"], "ambiguous", "%d/%m/%y %H:%M", 86_400),
        (["59:40", "60:00", "60:20"], "ambiguous", "%M:%S", 20),
        (["23:40", "00:00", "00:20"], "ambiguous", "%H:%M", 1200),
        (["23h59", "00h00", "00h01"], "'23h59' is no number", "%Hh%M", 60),
        (["2024-02-28", "2024-02-29", "2024-02-30"], "out of range", None, None),
        (["2024-02-28", "soon", "2024-03-01"], "'soon'", None, None),
    ],
)
def test_times_that_need_a_format(read, times, cause, time_format, dt):
    content = table("t,out,in,temp", "%s,{}") % tuple(times)
    with pytest.raises(lpvc.DataError, match=f"{cause}.*time_format="):
        read(content, time="t")
    if time_format:
        assert read(content, time="t", time_format=time_format).dt == dt


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S", "%y-%m-%d %H:%M:%S"])
@pytest.mark.parametrize("step, dt", [("MS", 31 * 86_400), ("2h", 7200), ("-2h", 7200)])
def test_only_one_format_may_give_even_steps(read, form, step, dt):
    times = pd.date_range("2003-04-05" if "h" in step else "2003-04-01", periods=40, freq=step).strftime(form)
    with pytest.warns(lpvc.AssumptionWarning, match="2 of 39 steps") if step == "MS" else contextlib.nullcontext():
        data = read("t,out\n" + "".join(f"{time},{k % 7}\n" for k, time in enumerate(times)), u=None, p=None, time="t")
    assert len(data) == 40 and data.dt == pytest.approx(dt, rel=0.03)


def test_a_pause_between_two_days_leaves_the_format_open(read):
    times = [f"{day}/04/2021 {hour}:00" for day in ("03", "04") for hour in range(10, 16)]
    with pytest.raises(lpvc.DataError, match="ambiguous.*time_format="):
        read("t,out\n" + "".join(f"{time},1\n" for time in times), u=None, p=None, time="t")


@pytest.mark.parametrize("times", [(9, 6, 3, 0), ("00:00:03", "00:00:00", "23:59:57", "23:59:54")])
def test_the_newest_row_may_come_first(read, times):
    data = read("t,out\n{},8\n{},5\n{},7\n{},6\n".format(*times), u=None, p=None, time="t")
    assert data.dt == 3 and data.y.ravel().tolist() == [6, 7, 5, 8]


@pytest.mark.parametrize("rate, digits", [(60, 2), (75, 2), (8, 1), (800, 3), (4, 0)])
def test_the_step_of_times_with_too_few_digits(read, rate, digits):
    content = "t,out\n" + "".join(f"{17 + k / rate:.{digits}f},{k % 7}\n" for k in range(333))
    with pytest.warns(lpvc.AssumptionWarning, match="when rounded: pass dt="):
        assert read(content, u=None, p=None, time="t").dt == pytest.approx(1 / rate, rel=1e-12)


def test_one_lost_sample_among_jittered_times_is_no_rounding(read):
    content = "t,out\n" + "".join(f"{2 * k + 0.02 * (k % 3 == 0):.2f},{k % 7}\n" for k in range(300) if k != 290)
    with pytest.warns(lpvc.AssumptionWarning, match="1 of 298 steps differ"):
        assert read(content, u=None, p=None, time="t").dt == pytest.approx(2, rel=1e-3)


def test_lost_samples_are_not_taken_for_rounding(read):
    content = "t,out\n" + "".join(f"{k / 100:.2f},{k % 7}\n" for k in range(400) if k not in (20, 31, 90, 250, 333))
    with pytest.warns(lpvc.AssumptionWarning, match="5 of 394 steps differ"):
        assert read(content, u=None, p=None, time="t").dt == 0.01


def test_a_labelled_row_among_the_samples_is_kept_and_named(read):
    with pytest.warns(lpvc.AssumptionWarning, match="line 3 begins with a word, but is read as a sample"):
        assert_array_equal(values(read(table("t,out,in,temp", "%s,{}") % (1, "ERR", 3))), VALUES)


@pytest.mark.parametrize(
    "content, y, expected",
    [
        ('"4"\n4.25\n4.5\n', "4", [4.25, 4.5]),
        ("0\n0.5\n-1.0\n", 0, [0.5, -1]),
        ("0,1\n0.5,1.5\n0.25,1.25\n", 1, [1.5, 1.25]),
        (",0,1\n0,1,0\n1,0,1\n", 2, [0, 1]),
        ("101,102\n1.50,2.25\n1.75,2.00\n", "102", [2.25, 2]),
        ("time,101,102\n0,1.5,2.5\n1,3.5,4.5\n", "102", [2.5, 4.5]),
        ("time,101,102\n0,1.5,2.5\n1,3.5,4.5\n", 1, [1.5, 3.5]),
        ("0,0\n0.5,1.5\n0.25,1.25\n", 1, [0, 1.5, 1.25]),
        ("3,7\n4,2\n5,1\n", 1, [7, 2, 1]),
    ],
)
def test_a_header_of_numbers(read, content, y, expected):
    assert read(content, y=y, u=None, p=None).y.ravel().tolist() == expected


@pytest.mark.parametrize("rows, kind, count", [("50,60\n52,61\n", "header", 2), ("1,0\n2,1\n", "sample", 3)])
def test_a_first_row_that_could_be_either_is_named(read, rows, kind, count):
    with pytest.warns(lpvc.AssumptionWarning, match=f"line 1 could be a header.*read as a {kind}"):
        assert len(read("0,1\n" + rows, y=1, u=None, p=None)) == count


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), (" ", ".")]),
    st.sampled_from(["\n", "\r\n", "\r"]), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "Prüfstand\n"]), st.sampled_from(["", "# "]), st.booleans(), st.booleans(),
)  # fmt: skip
def test_any_mix_of_forms_round_trips(read, rows, marks, ending, encoding, title, comment, units, trailing):
    delimiter, decimal = marks
    cells = [
        ["out", "in", "temp"],
        *[["m", "V", "°C"]] * units,
        *([repr(v).replace(".", decimal) for v in row] for row in rows),
    ]
    options = {"p": ["temp", "in"], "u": None, "encoding": encoding}
    text = title + comment + "".join(delimiter.join(row) + delimiter * trailing + "\n" for row in cells)
    assert_array_equal(values(read(text.replace("\n", ending).encode(encoding), **options))[:, 0], np.array(rows)[:, 0])


def test_the_original_benchmark_files_load(measured):
    csv, mat = (lpvc.read(measured / "silverbox" / f"SNLS80mV.{kind}", y="V2", u="V1") for kind in ("csv", "mat"))
    assert len(csv) == 131_072
    np.testing.assert_allclose(values(csv), values(mat), atol=1e-5)
    path = measured / "tanks" / "dataBenchmark.csv"
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(2, 0))
    assert_array_equal(values(lpvc.read(path, y="yEst", u="uEst")), expected)
