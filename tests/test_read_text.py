"""Text tables as loggers and spreadsheets write them: the right values, or an error with the place."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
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
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": table("out,in,temp\nµm,€,°C").encode("cp1252"),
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
        (["02/28/00 12:00", "02/29/00 12:00", "03/01/00 12:00"], 86_400),
        (["23-05-11 23:00", "23-05-12 00:00", "23-05-12 01:00"], 3600),
        (["31-Jan-2024 23:59:58", "01-Feb-2024 00:00:00", "1 February 2024 00:00:02"], 2),
        (["11:59:58 PM", "12:00:00 AM", "12:00:02 AM"], 2),
    ],
)
def test_dt_from_a_time_column(read, times, dt):
    data = read(table("t,out,in,temp", "%s,{}") % tuple(times), time="t")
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
    assert_array_equal(values(read(pack(FORMS["UTF-16"]))), VALUES)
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


@pytest.mark.parametrize("first", ["7", " 7", "2024-01-02 10:00", "idle"])
@pytest.mark.parametrize("summary", ["Total,1,2,3\n", "\n,,,\nMean:,1,2,3\nSum,3,6,9\n,,,\n"])
def test_a_summary_is_left_out_and_named(read, first, summary):
    with pytest.warns(lpvc.AssumptionWarning, match=r"line (5 begins with 'Total'|7 begins with 'Mean:').*left out"):
        assert_array_equal(values(read(table("t,out,in,temp", first + ",{}") + summary)), VALUES)


def test_a_labelled_row_among_the_samples_is_kept_and_named(read):
    with pytest.warns(lpvc.AssumptionWarning, match="line 3 begins with 'ERR', but is read as a sample"):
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
    text = title + comment + "".join(delimiter.join(row) + delimiter * trailing + "\n" for row in cells)
    assert_array_equal(
        values(read(text.replace("\n", ending).encode(encoding), p=["temp", "in"], u=None))[:, 0], np.array(rows)[:, 0]
    )


def test_the_original_benchmark_files_load(measured):
    csv, mat = (lpvc.read(measured / "silverbox" / f"SNLS80mV.{kind}", y="V2", u="V1") for kind in ("csv", "mat"))
    assert len(csv) == 131_072
    np.testing.assert_allclose(values(csv), values(mat), atol=1e-5)
    path = measured / "tanks" / "dataBenchmark.csv"
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(2, 0))
    assert_array_equal(values(lpvc.read(path, y="yEst", u="uEst")), expected)
