"""Hosts in C, C++, Fortran and Cython, generated code, and control tools, all against Python."""

import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import control
import kinds
import mapped
import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from systems import PAPER

import lpvc

HOSTS = Path(__file__).parents[2] / "examples" / "hosts"
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]
MATRICES = ("A", "B", "C", "D", "K", "Q")


def run(*command, cwd=None, text=None):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(command, cwd=cwd, input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def lpvc_command(*arguments):
    return run(sys.executable, "-m", "lpvc", *arguments)


@pytest.mark.parametrize(
    "compiler, source", [("cc -std=c99", "host.c"), ("c++ -x c++", "host.c"), ("gfortran -std=f2018", "host.f90")]
)
def test_compiled_hosts(tmp_path, compiler, source):
    config = json.loads(lpvc_command("config", "--json"))
    run(*compiler.split(), *STRICT, HOSTS / source, *config["cflags"], *config["libs"], "-o", "host", cwd=tmp_path)
    u, p = np.sin(0.3 * np.arange(100)), np.cos(0.7 * np.arange(100))
    y = PAPER.simulate(u, p)
    expected = np.hstack([y, PAPER.predict(lpvc.Data(y, u, p), x0=[1, 1, 1])])
    assert_allclose(np.loadtxt(io.StringIO(run(tmp_path / "host"))), expected, rtol=0, atol=1e-12)


def test_the_cython_host(tmp_path, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0 -g0")  # optimising Cython's own helpers would take most of the test's time
    shutil.copytree(HOSTS, tmp_path, dirs_exist_ok=True)
    run(sys.executable, "setup.py", "build_ext", "--inplace", cwd=tmp_path)
    PAPER.save(tmp_path / "m.json")
    call = "cython_host.closed_loop(lpvc.load('m.json'), 0.3, *numpy.sin(numpy.arange(100.0)).reshape(2, 50))"
    y = json.loads(run(sys.executable, "-c", f"import cython_host, lpvc, numpy; print({call}.tolist())", cwd=tmp_path))
    reference, p = np.sin(np.arange(100.0)).reshape(2, 50)
    assert_allclose(y, PAPER.simulate(0.3 * (reference - [0, *y[:-1]]), p).ravel(), rtol=0, atol=1e-12)


def test_config():
    assert lpvc_command("config").startswith(f"lpvc {lpvc.__version__}, ")
    flags = lpvc_command("config", "--cflags", "--libs")
    assert lpvc.get_include() in flags and lpvc.get_library_dir() in flags and "-llpvc" in flags


DRIVER = """
    {
        double x[%(N)s_NX + 1] = {0}, z[%(N)s_NX + 1] = {0}, in[16], y[%(N)s_NY], y_hat[%(N)s_NY];
        for (int t = 0; t < 60; t++) {
            for (int k = 0; k < %(N)s_NU + %(N)s_NP + %(N)s_NY; k++) if (scanf("%%lf", in + k) != 1) return 1;
            %(n)s_step(x, in, in + %(N)s_NU, y);
            %(n)s_predict(z, in, in + %(N)s_NU, in + %(N)s_NU + %(N)s_NP, y_hat);
            for (int k = 0; k < %(N)s_NY; k++) printf("%%.17g %%.17g\\n", y[k], y_hat[k]);
        }
    }
"""


@pytest.mark.parametrize("compiler", ["cc -std=c99", "clang -std=c99", "c++ -x c++"])
@pytest.mark.filterwarnings(systems.EXTRAPOLATION_WARNING)
def test_generated_models_link_into_one_program_and_match_python(tmp_path, compiler):
    rng = np.random.default_rng(0)
    functions = [
        lpvc.OutputFunction(np.sin, 1, fitted_range=(-1, 2)),
        lpvc.OutputFunction(np.tanh, fitted_range=(-4, 4)),
    ]
    names = {"y_names": "*/ int x; /*", "u_names": "a\\\n#error ??/", "p_names": "\u00b5/*\0"}
    models = {
        ("plant", "plant"): systems.any_model(4, 2, 3, 2, rng, scheduled_output=True),
        ("own", "own"): systems.any_model(2, 1, 2, 1, rng, True, functions),
        ("learned", "learned"): mapped.any_model(3, 2, 2, 2, rng, affine=1),
        ("sharp", "sharp"): mapped.any_model(1, 1, 1, 0, rng, steepness=12),
        ("late", "late"): kinds.KINDS["delayed"],
        ("noise", "noise"): systems.any_model(1, 0, 1, 0, rng),
        ("static", "static"): systems.any_model(0, 1, 1, 1, rng, True),
        ("2 (odd);name", "model_2_odd_name"): lpvc.Model(*(getattr(PAPER, m) for m in MATRICES), dt=0.1, **names),
    }
    source, body, signals, expected = "#include <stdio.h>\n", "", [], []
    for (stem, name), model in models.items():
        model.export(tmp_path / f"{stem}.c", "c")
        source, body = source + f'#include "{stem}.h"\n', body + DRIVER % {"n": name, "N": name.upper()}
        u, p = systems.white_signals(60, len(model.u_names), len(model.p_names), rng)
        y = rng.standard_normal((60, len(model.y_names)))
        y[7, 0] = np.nan
        signals += np.hstack([u, p, y]).ravel().tolist()
        expected.append(np.stack([model.simulate(u, p), model.predict(lpvc.Data(y, u, p))], axis=2).reshape(-1, 2))
    assert (tmp_path / "late.c").stat().st_size < 12_000
    (tmp_path / "main.c").write_text(f"{source}int main(void)\n{{{body}return 0;\n}}\n")
    run(*compiler.split(), *STRICT, *tmp_path.glob("*.c"), "-o", "program", cwd=tmp_path)
    printed = run(tmp_path / "program", text=" ".join(map(repr, signals)))
    assert_allclose(np.loadtxt(io.StringIO(printed)), np.concatenate(expected), rtol=0, atol=1e-12)


def test_generated_code_links_from_cpp_and_refuses_fast_math(tmp_path):
    PAPER.export(tmp_path / "plant.c", "c")
    call = "double x[PLANT_NX] = {0}, one = 1, y; plant_step(x, &one, &one, &y);"
    (tmp_path / "main.cpp").write_text(f'#include "plant.h"\nint main() {{ {call} }}\n')
    run("c++", "main.cpp", "-x", "c", "plant.c", cwd=tmp_path)
    refused = subprocess.run(["cc", "-ffast-math", "-c", "plant.c"], cwd=tmp_path, capture_output=True, text=True)
    assert refused.returncode and "-fno-fast-math" in refused.stderr


def test_an_export_replaces_its_own_header_and_no_other(tmp_path):
    for _ in range(2):
        PAPER.export(tmp_path / "plant.c", "c")
    (tmp_path / "other.h").write_text("int mine;")
    with pytest.raises(lpvc.FileError, match=r"other\.h would be replaced"):
        PAPER.export(tmp_path / "other.c", "c")
    assert (tmp_path / "other.h").read_text() == "int mine;" and not (tmp_path / "other.c").exists()


def test_the_mat_export(tmp_path):
    model = systems.any_model(3, 2, 1, 2, np.random.default_rng(0), True)
    model.save(tmp_path / "m.json")
    lpvc_command("export", tmp_path / "m.json", "--to", "mat", "-o", tmp_path / "m.mat")
    content = loadmat(tmp_path / "m.mat")
    for name in (*MATRICES, "state_offset", "output_offset"):
        assert_array_equal(content[name][..., 2], getattr(model, name)[2])
    assert [cell.item() for cell in content["u_names"][0]] == ["u1", "u2"]


def test_a_mat_file_spells_out_what_its_readers_disagree_on(tmp_path):
    names = ["\U0001d714 in \u00b0/s", "\U0001f321", "\U0001f525", "\uffe5 \ud800"]
    lpvc.Model([[0.5]], [[1]], [[1]] * 4, None, y_names=names).export(tmp_path / "m.mat", "mat")
    expected = ["\\U0001d714 in \u00b0/s", "\\U0001f321", "\\U0001f525", "\uffe5 \\ud800"]
    assert [cell.item() for cell in loadmat(tmp_path / "m.mat")["y_names"][0]] == expected
    script = "m = load('m.mat'); printf('%s\\n', m.y_names{:});"
    assert run("octave", "--no-gui", "--norc", "--eval", script, cwd=tmp_path).splitlines() == expected


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.filterwarnings(systems.EXTRAPOLATION_WARNING)
def test_octave_simulates_the_mat_export(tmp_path, learned):
    rng = np.random.default_rng(0)
    model = systems.any_model(3, 2, 2, 1, rng, True, [lpvc.OutputFunction(np.sin, 1, fitted_range=(-1, 2))])
    model = mapped.any_model(3, 2, 2, 1, rng) if learned else model
    model.export(tmp_path / "m.mat", "mat")
    u, p = systems.white_signals(50, 2, 1, rng)
    np.savetxt(tmp_path / "in.txt", np.hstack([u, p]))
    script = "z = load('in.txt'); y = lpv_simulate(load('m.mat'), z(:, 1:2), z(:, 3)); printf('%.17g %.17g\\n', y')"
    printed = run("octave", "--no-gui", "--norc", "--path", HOSTS, "--eval", script, cwd=tmp_path)
    assert_allclose(np.loadtxt(io.StringIO(printed)), model.simulate(u, p), rtol=0, atol=1e-12)


LPVSS_LOOP = """
z = load('%(name)s.txt'); x = zeros(%(nx)d, 1);
for k = 1:rows(z)
    u = z(k, 1:%(nu)d)'; q = z(k, %(nu)d + 1:end)';
    if exist('%(name)s_scheduling'), q = %(name)s_scheduling(x, u, q); end
    [A, B, C, D, E, dx0, x0, u0, y0, Delay] = %(name)s(k - 1, q);
    assert(isempty([E, x0, u0, Delay]));
    printf('%%.17g\\n', C * x + D * u + y0);
    x = A * x + B * u + dx0;
end
"""


@pytest.mark.filterwarnings(systems.EXTRAPOLATION_WARNING)
def test_octave_runs_the_lpvss_functions(tmp_path):
    script, expected = "", []
    for k, model in enumerate(kinds.KINDS.values()):
        model = kinds.changed(model, u_names=["a\nerror('x') ..."] * len(model.u_names))
        model.export(tmp_path / f"plant{k}.m", "lpvss")
        u, p = kinds.signals(model, 130)
        np.savetxt(tmp_path / f"plant{k}.txt", np.hstack([u, p]))
        script += LPVSS_LOOP % {"name": f"plant{k}", "nx": model.order, "nu": u.shape[1]}
        expected += model.simulate(u, p).ravel().tolist()
    printed = run("octave", "--no-gui", "--norc", "--eval", script, cwd=tmp_path)
    assert_allclose(np.loadtxt(io.StringIO(printed)), expected, rtol=0, atol=1e-12)


def test_octave_reads_any_name(tmp_path):
    names = ["\u03c9 [rad/s\u00b2]", "\u00b5", "plain"]
    model = lpvc.Model(
        [[[0.5]], [[0.1]]],
        [[1]],
        [[1]] * 3,
        None,
        y_names=names,
        self_scheduling=[lpvc.OutputFunction(np.square, fitted_range=(-3, 3))],
    )
    model.export(tmp_path / "m.mat", "mat")
    script, functions = "m = load('m.mat'); printf('%s\\n', m.y_names{:});", ("x", "q", "C", "pieces")
    for name in functions:
        model.export(tmp_path / f"{name}.m", "lpvss")
        script += f"printf('%g\\n', {name}_scheduling(2, 0, []));"
    assert run("octave", "--no-gui", "--norc", "--eval", script, cwd=tmp_path).splitlines() == names + ["4"] * 4


def test_lpvss_refuses_a_name_that_matlab_cannot_call_and_spares_other_files(tmp_path):
    for name in ("my plant.m", "2nd.m", "end.m", "plant.txt", "x" * 60):
        with pytest.raises(lpvc.DataError, match="by its file's name"):
            PAPER.export(tmp_path / name, "lpvss")
    for _ in range(2):
        kinds.KINDS["learned"].export(tmp_path / "again", "lpvss")
    (tmp_path / "plant_scheduling.m").write_text("% mine")
    with pytest.raises(lpvc.FileError, match="would be replaced"):
        kinds.KINDS["learned"].export(tmp_path / "plant.m", "lpvss")
    assert not (tmp_path / "plant.m").exists()


def test_python_control_runs_the_model_in_a_loop():
    names = {"y_names": "level", "u_names": "flow", "p_names": "temp", "dt": 0.5}
    model = lpvc.Model(PAPER.A, PAPER.B, PAPER.C, None, state_offset=[0.1, 0, 0], **names)
    plant = model.to_control("plant")
    assert (plant.input_labels, plant.output_labels, plant.dt) == (["flow", "temp"], ["level"], 0.5)
    controller = control.ss([], [], [], [[0.3, -0.3]], 0.5, inputs=["wanted", "level"], outputs="flow")
    loop = control.interconnect([plant, controller], inputs=["wanted", "temp"], outputs=["level", "flow"])
    wanted, p = np.random.default_rng(0).uniform(-1, 1, (2, 40))
    y, u = control.input_output_response(loop, 0.5 * np.arange(40), [wanted, p]).outputs
    assert_allclose(u, 0.3 * (wanted - y), atol=1e-12)
    assert_allclose(y, model.simulate(u, p).ravel(), atol=1e-12)


def test_python_control_runs_a_learned_model():
    rng = np.random.default_rng(0)
    model, (u, p) = mapped.any_model(2, 1, 1, 2, rng), systems.white_signals(20, 1, 2, rng)
    response = control.input_output_response(model.to_control(), np.arange(20), np.hstack([u, p]).T)
    assert_allclose(response.outputs.ravel(), model.simulate(u, p).ravel(), atol=1e-12)
