"""The commands, their output streams and their exit status."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import systems
from numpy.testing import assert_allclose, assert_array_equal

import lpvc
from lpvc.cli import main

DATA = systems.paper_data(40_000, 0)
COLUMNS = "-y out -u in -p temp"


def write(name, data):
    frame = pd.DataFrame(
        {"t": 0.5 * np.arange(len(data)), "out": data.y[:, 0], "in": data.u[:, 0], "temp": data.p[:, 0]}
    )
    with np.errstate(invalid="ignore"):  # NumPy 1.24.0 warns when pandas turns NaN into text
        frame.to_parquet(name) if name.endswith("parquet") else frame.to_csv(name, index=False)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write("short.csv", DATA[:3000])
    names = {"y_names": "out", "u_names": "in", "p_names": "temp"}
    lpvc.Model(*(getattr(systems.PAPER, name) for name in "ABCDKQ"), **names).save("true.json")

    def run_command(line, status=0):
        returned, (out, err) = main(line.split()), capsys.readouterr()
        assert returned == status, err
        if status:
            assert not out and err.startswith("lpvc: error: ") and err.count("\n") == 1
        return err if status else json.loads(out) if "--json" in line else out

    return run_command


def test_the_demo_runs_as_a_program():
    done = subprocess.run([sys.executable, "-m", "lpvc", "demo", "--json"], capture_output=True, check=True)
    results = json.loads(done.stdout)
    assert not done.stderr and results["true"]["C A1^3 B1"] == pytest.approx(0.128)
    assert results["identify"]["order"] == 3 and results["identify"]["bfr"] > 98.5
    assert results["algorithm_4"]["C A1 B1"] == pytest.approx(0.8, abs=0.05)


@pytest.mark.filterwarnings(systems.FROZEN_POLE_WARNING)
def test_identify_then_validate_mirror_the_library(run, tmp_path):
    line = f"identify short.csv {COLUMNS} --time t --order 3 --degree 1 --delay 0 -o m.json"
    assert "order 3, affine in temp" in run(line)
    model = lpvc.load("m.json")
    assert_array_equal(model.A, lpvc.identify(DATA[:3000], 3, degree=1, delay=0).model.A)
    assert (model.dt, model.y_names) == (0.5, ("out",))
    result = run("validate m.json short.csv --json --plot v.png")
    assert result["simulation"]["rmse"] == lpvc.validate(model, DATA[:3000]).simulation.rmse.tolist()
    assert (tmp_path / "v.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_needs_no_output_column(run):
    pd.read_csv("short.csv", dtype=str).drop(columns="out").to_csv("inputs.csv")
    run("simulate true.json inputs.csv -o out.csv")
    assert_array_equal(lpvc.read("out.csv", y="out").y, systems.PAPER.simulate(DATA.u, DATA.p)[:3000])


@pytest.mark.parametrize("name", ["=1+1", "-x", "@a", 'a,"b";c'])
def test_a_name_stays_text_in_a_csv_header(run, name):
    lpvc.Model([[0.5]], [[1]], [[1]], [[0]], y_names=name, u_names="in").save("m.json")
    run("simulate m.json short.csv -o out.csv")
    assert list(pd.read_csv("out.csv")) == [name if name[0] == "a" else f"'{name}"]
    assert len(lpvc.read("out.csv", y=name)) == 3000


@pytest.mark.parametrize("name", ["0", "7", "2.5", "nan"])
def test_a_name_that_is_a_number_does_not_come_back_as_a_sample(run, name):
    lpvc.Model([[0.5]], [[1]], [[1]], [[0]], y_names=name, u_names="in").save("m.json")
    assert run("simulate m.json short.csv -o out.csv") == ""
    assert list(pd.read_csv("out.csv")) == [name]
    assert len(lpvc.read("out.csv", y=0)) == len(lpvc.read("out.csv", y=name)) == 3000


@pytest.mark.skipif(sys.platform == "win32", reason="needs /dev/stdout")
def test_a_redirected_stdout_gets_the_table_alone_and_keeps_what_it_had(run, tmp_path):
    run("simulate true.json short.csv -o out.csv")
    with open("log.txt", "w") as log:
        print("before", file=log, flush=True)
        command = [sys.executable, *["-m", "lpvc", "simulate", "true.json", "short.csv", "--json", "-o", "/dev/stdout"]]
        done = subprocess.run(command, stdout=log, stderr=subprocess.PIPE, check=True)
        print("after", file=log)
    assert (tmp_path / "log.txt").read_text() == f"before\n{(tmp_path / 'out.csv').read_text()}after\n"
    assert json.loads(done.stderr)["samples"] == 3000


def test_the_encoding_and_the_time_format(run, tmp_path):
    rows = "".join(f"{k // 6:02}:{k % 6}0,{k % 3},1\n" for k in range(9))
    (tmp_path / "local.csv").write_text("t,Ток,temp\n" + rows, "cp866")
    command = "simulate true.json local.csv -u 1 --time t -o out.csv"
    lpvc.Model([[[0]], [[0]]], [[[0]], [[0]]], [[0]], [[2]], dt=10, u_names="Ток", p_names="temp").save("true.json")
    assert "(--encoding)" in run(command, 1)
    assert "(--time-format)" in run(f"{command} --encoding cp866", 1)
    run(f"{command} --encoding cp866 --time-format %M:%S")
    assert lpvc.read("out.csv", y=0).y.ravel().tolist() == [0, 2, 4] * 3


def test_resampling(run):
    run("simulate true.json short.csv --time t --resample 1.5 -o out.csv")
    u, p = (signal[:3000].reshape(-1, 3).mean(axis=1) for signal in (DATA.u, DATA.p))
    assert_allclose(lpvc.read("out.csv", y=0).y, systems.PAPER.simulate(u, p), atol=1e-9)


@pytest.mark.parametrize("options", ["", "--stream"])
def test_modes_are_pooled_over_the_files_and_found_again_from_the_model(run, options):
    rng = np.random.default_rng(3)
    plant = lpvc.Model([[[0.3]], [[0.4]], [[-0.5]]], [[[1]], [[0]], [[0]]], [[1]], None)
    files = {"a.csv": ["coast", "drive"], "b.csv": ["brake", "coast"], "c.csv": ["drive"], "d.csv": ["drive", "park"]}
    for name, labels in files.items():
        u, gear = rng.standard_normal(3000), rng.choice(labels, 3000)
        y = plant.simulate(u, np.c_[gear == "coast", gear == "drive"], e=0.01 * rng.standard_normal(3000))
        pd.DataFrame({"gear": gear, "u": u, "y": y[:, 0]}).to_csv(name, index=False)
    run(f"identify a.csv b.csv -y y -u u -p gear --order 1 {options} -o m.json")
    assert lpvc.load("m.json").p_names == ("gear=coast vs brake", "gear=drive vs brake")
    if not options:
        assert run("validate m.json c.csv --json")["simulation"]["rmse"][0] < 0.012
    assert "holds the mode 'park'" in run("validate m.json d.csv", 1)


@pytest.mark.parametrize("name", ["long.csv", "long.parquet"])
@pytest.mark.parametrize("gaps", [[], [0, 9000, 9001, 39_999]])
def test_a_streamed_file_gives_the_model_of_one_piece(run, name, gaps):
    y = DATA.y.copy()
    y[gaps] = np.nan
    data = lpvc.Data(y, DATA.u, DATA.p)
    write(name, data)
    command = f"identify {name} {COLUMNS} --time t --stream --order 3 -o m.json"
    if gaps:
        assert "sample 0" in run(command, 1)
    run(f"{command} --split-gaps")
    expected = lpvc.identify_covariance(data.split_at_gaps(), 3, noise="subtraction").model
    assert_allclose(systems.markov_table(lpvc.load("m.json")), systems.markov_table(expected), atol=1e-8)
    assert lpvc.load("m.json").dt == 0.5


def test_gaps_are_refused_or_split(run):
    write("gap.csv", lpvc.Data(DATA.y, np.where(np.arange(40_000) == 70, np.nan, DATA.u[:, 0]), DATA.p)[:2000])
    assert "u in gap.csv is NaN" in run(f"identify gap.csv {COLUMNS}", 1)
    line = f"identify gap.csv short.csv {COLUMNS} --order 3 --degree 1 --delay 0 --split-gaps --json"
    assert run(line)["samples"] == 4999


def test_progress_shows_on_a_terminal(run, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(f"identify short.csv {COLUMNS} --order 1 --json".split()) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["order"] == 1 and "steps" in err


@pytest.mark.parametrize(
    "line, status, message",
    [
        ("identify absent.csv -y out", 1, "absent.csv: cannot be read"),
        ("identify short.csv -y output", 1, "Did you mean 'out'"),
        ("identify short.csv -y out --order 0", 1, "order must be"),
        ("identify short.csv -y out -o short.csv", 1, "also an input"),
        ("identify short.csv -y out -o nowhere/m.json", 1, "folder does not exist"),
        ("identify short.csv -y out -u in --self-scheduling exp(y)", 1, "FUNCTION(OUTPUT)"),
        ("identify short.csv -y out --stream --focus simulation", 1, "one pass"),
        ("identify short.csv -y out --time t --stream --resample 1", 1, "one pass"),
        ("identify short.csv -y out --resample 1", 1, "give time= (--time)"),
        ("identify short.csv -y out --focus sim", 2, "invalid choice"),
        ("identify short.csv", 2, "required"),
        ("validate short.csv short.csv", 1, "no lpvc model, fit or controller file"),
        ("report true.json -o out.html", 1, "holds a model alone"),
        ("report true.json -o true.json", 1, "also an input"),
        ("identify short.csv -y out -o m.json --fit m.json", 1, "-o and --fit name the same file"),
        ("validate true.json short.csv --plot out.xyz", 1, "no image format"),
        ("simulate true.json short.csv -u in,t -o out.csv", 1, "u has 2 channels"),
    ],
)
def test_a_users_error_is_one_line_and_writes_nothing(run, tmp_path, line, status, message):
    assert message in run(line, status)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["short.csv", "true.json"]


def test_the_battery(run, measured):
    columns = "-y overpotential -u current -p soc,inv_soc,log_soc,sqrt_abs_current"
    options = "--order 1 --degree 1 --focus simulation --scheduled-output"
    run(f"identify {measured}/battery/train.csv {columns} {options} -o m.json")
    result = run(f"validate m.json {measured}/battery/test.csv --initial 4 --json")
    assert result["initial"] == 4 and result["simulation"]["rmse"][0] < 0.0275


def test_a_stable_model_and_its_report(run, tmp_path, monkeypatch):
    monkeypatch.setattr("lpvc.plots._report._figure", lambda *_, **__: "")
    write("tiny.csv", DATA[:600])
    fields = run(f"identify tiny.csv {COLUMNS} --order 1 --stable --report fit.html -o model.json --json")
    assert fields["certificate"]["rate"] < 1 and fields["certificate"]["box"][0][1] == pytest.approx(DATA.p[:600].max())
    assert "proved stable" in (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "also an input" in run(f"identify tiny.csv {COLUMNS} --report tiny.csv", 1)
    assert "same file" in run(f"identify tiny.csv {COLUMNS} --report out -o out", 1)
    assert "--stable" in run(f"identify tiny.csv {COLUMNS} --stable --stream", 1)


def test_a_fit_file_gives_a_report_and_stands_for_its_model(run, tmp_path, monkeypatch):
    monkeypatch.setattr("lpvc.plots._report._figure", lambda *_, **__: "")
    u, p, e = np.random.default_rng(0).uniform(-1, 1, (3, 600))
    write("lag.csv", lpvc.Data(lpvc.Model([[[0.5]], [[0.3]]], [[1]], [[1]], [[0]]).simulate(u, p, e=0.05 * e), u, p))
    printed = run(f"identify lag.csv {COLUMNS} --time t --order 1 -o m.json --fit fit.json")
    assert printed.startswith(str(lpvc.load("fit.json"))) and printed.split()[-2:] == ["fit", "fit.json"]
    assert run("report fit.json -o own.html") == run("report fit.json lag.csv -o other.html") == ""
    assert "The free run on the training data" in (tmp_path / "own.html").read_text(encoding="utf-8")
    assert "the records that were passed" in (tmp_path / "other.html").read_text(encoding="utf-8")
    assert run("validate fit.json lag.csv --json") == run("validate m.json lag.csv --json")
    for command in ("simulate {} lag.csv -o out.csv", "export {} --to c -o out.c"):
        written = []
        for name in ("fit.json", "m.json"):
            run(command.format(name))
            written.append((tmp_path / command.split()[-1]).read_text())
        assert written[0] == written[1]
    assert run("export fit.json --to c --continuous -o rates.c --json")["files"][0] == "rates.c"
