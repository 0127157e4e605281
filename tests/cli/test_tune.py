"""`lpvc tune`, and the other commands on a controller's file."""

import json
from pathlib import Path

import pytest
from controlled import noisy_fit

import lpvc
from lpvc.cli import main


@pytest.fixture(autouse=True)
def saved_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noisy_fit(0).save("fit.json")


def run(command):
    return main(command.split())


def test_it_gives_what_the_calls_give(capsys):
    expected = lpvc.design_pid(noisy_fit(0), derivative=False, max_sensitivity=1.4, limits=(-1, 2))
    assert run("tune fit.json --kind pi -y y1 -u 0 --max-sensitivity 1.4 --limits -1 2 -o pi.json") == 0
    assert str(expected) in capsys.readouterr().out and str(lpvc.load("pi.json")) == str(expected)
    assert run("export pi.json --to c --precision single -o pi.c") == 0
    source = Path("pi.c").read_text()
    expected.export("pi.c", "c", "single")
    assert Path("pi.c").read_text() == source

    assert run("tune fit.json --kind lqg --response-time 20 --certify 0.001 --to c -o lqg.c --json") == 0
    fields = json.loads(capsys.readouterr().out)
    assert fields["margins"] == lpvc.design_lqg(noisy_fit(0), 20).margins()._asdict()
    assert fields["certificate"]["holds"] and fields["files"] == ["lqg.c", "lqg.h"]


@pytest.mark.parametrize(
    "command, words",
    [
        ("tune fit.json --kind lqg", "needs --response-time"),
        ("tune fit.json --response-time 3", "no meaning with --kind pid"),
        ("tune fit.json --kind lqg --response-time 1 -o out", "forbids a response time"),
        ("tune fit.json --to c", "needs -o"),
        ("tune fit.json --precision single -o out", "only C source"),
        ("tune fit.json -o out --report out", "the same file"),
        ("tune pid.json -o out", "holds a controller"),
        ("simulate pid.json fit.json -o out", "holds a controller"),
        ("export pid.json --to mat -o out", "must be one of"),
        ("export fit.json --to csv -o out", "must be one of"),
    ],
)
def test_mistakes_write_nothing(command, words, capsys):
    Path("pid.json").write_bytes((Path(__file__).parents[1] / "samples/controller_v1/pid.json").read_bytes())
    assert run(command) == 1
    assert words in capsys.readouterr().err and not Path("out").exists()
