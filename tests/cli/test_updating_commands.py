"""`lpvc update`, `compare` and `plan`, and frequency responses on the command line."""

import json

import changing
import numpy as np
import pytest

import lpvc
from lpvc.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def command(line):
        status = main([*line.split(), "--json"])
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    monkeypatch.chdir(tmp_path)
    return command


def test_from_a_plan_to_an_update(run):
    plant, rng = changing.plant(0), np.random.default_rng(0)
    changing.fitted(0).save("fit.json")
    assert run("plan fit.json --samples 1000 --p-rate 0.05 -o plan.csv --plot plan.png")["band_ratio"] < 0.8
    _, u, p = np.loadtxt("plan.csv", delimiter=",", skiprows=1).T
    y = plant.model(gain=0.9).simulate(u, p, e=plant.noise(rng, 1000))
    np.savetxt("log.csv", np.column_stack([y, u, p]), delimiter=",", header="y1,u1,p1", comments="")
    change = run("compare fit.json log.csv")
    assert change["changed"] and change["gain"] == pytest.approx([0.9], abs=0.01)
    assert run("update fit.json log.csv --forgetting-factor 0 --fit fit.json")["samples"] == 1000
    assert not run("compare fit.json log.csv")["changed"]
    lpvc.load("fit.json").model.save("model.json")
    assert "holds no fit" in run("update model.json log.csv")
    assert "lpvc: error" in run("update fit.json log.csv -o fit.json") and lpvc.load("fit.json").samples == 1000


def test_a_first_plan(run):
    assert run("plan --samples 500 --u-range 0 100 --p-range 1 5 --time-constant 10 -o plan.csv")["samples"] == 500
    assert "needs time_constant" in run("plan --samples 500 --u-range 0 100 -o plan.csv")


def test_frequency_responses(run):
    (table,) = changing.structure(0).tables(np.random.default_rng(0), np.geomspace(5, 100, 60), 1)
    columns = table.frequencies, table.response.real.ravel(), table.response.imag.ravel()
    np.savetxt("frf.csv", np.column_stack(columns), delimiter=",", header="Hz,re,im", comments="")
    options = "frf.csv --frequency Hz -y re,im --form real-imaginary"
    assert run(f"identify {options} -o model.json")["order"] == 2
    assert run(f"validate model.json {options} --plot bode.png")["passed"]
