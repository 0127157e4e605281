"""FMUs, against FMPy's schemas, headers and importer, and against a second importer."""

import json
import re
import shutil
import subprocess
import sys
import zipfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.build import build_platform_binary
from fmpy.fmi1 import FMICallException
from fmpy.simulation import instantiate_fmu
from fmpy.validation import validate_fmu
from kinds import KINDS, changed, signals
from numpy.testing import assert_allclose, assert_array_equal

import lpvc

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="cc is not installed")
each_version = pytest.mark.parametrize("version", [2, 3])
PLAIN, HEADERS = KINDS["plain"], Path(fmpy.__file__).parent / "c-code"


def export_late(model, path, version):
    with pytest.warns(lpvc.AssumptionWarning, match=r"All outputs are one sample \(0.\d+\) late"):
        model.export(path, f"fmu{version}")


def in_fmpy(path, model, u, p, **options):
    """The last row of outputs at each sample, which in the event mode is the one after the event."""
    time = model.dt * np.arange(len(u))
    table = np.rec.fromarrays([time, *u.T, *p.T], names=["time", *model.u_names, *model.p_names])
    result = fmpy.simulate_fmu(path, stop_time=time[-1], output_interval=model.dt, input=table, **options)
    rows = np.searchsorted(result["time"], time + model.dt / 2) - 1
    return np.column_stack([result[name][rows] for name in model.y_names])


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    @cache
    def folder_of(model, version):
        folder = tmp_path_factory.mktemp("fmu")
        export_late(model, folder / "2 odd plant.fmu", version)
        assert validate_fmu(str(folder / "2 odd plant.fmu")) == []
        return Path(fmpy.extract(folder / "2 odd plant.fmu", folder / "plant"))

    return folder_of


class Instance:
    def __init__(self, folder, x0=None, start=0.0, events=False):
        description = fmpy.read_model_description(folder)
        self.fmu = instantiate_fmu(str(folder), description, event_mode_used=events)
        self.old = description.fmiVersion == "2.0"
        self.set, self.get = (
            (self.fmu.setReal, self.fmu.getReal) if self.old else (self.fmu.setFloat64, self.fmu.getFloat64)
        )
        self.inputs, self.outputs, self.starts, self.states = (
            [v.valueReference for v in description.modelVariables if v.causality == causality]
            for causality in ("input", "output", "parameter", "local")
        )
        self.initialize(x0, start)

    def initialize(self, x0, start):
        if x0 is not None:
            self.set(self.starts, list(x0))
        if self.old:
            self.fmu.setupExperiment(startTime=start)
        self.fmu.enterInitializationMode(**({} if self.old else {"startTime": start}))
        self.fmu.exitInitializationMode()
        self.time = start

    def step(self, inputs, size=0.1):
        self.set(self.inputs, list(inputs))
        self.fmu.doStep(self.time, size)
        self.time += size
        return self.get(self.outputs)

    def run(self, u, p):
        return np.array([self.step(row) for row in np.hstack([u, p])])


@contextmanager
def running(*arguments):
    instance = Instance(*arguments)
    yield instance
    instance.fmu.terminate()
    instance.fmu.freeInstance()


@pytest.mark.parametrize("kind, version", [("plain", 2), ("plain", 3), ("delayed", 2), ("learned", 3), ("static", 2)])
def test_two_instances_reproduce_the_simulation(unpacked, kind, version):
    model = KINDS[kind]
    (u, p), x0 = signals(model, 150), np.random.default_rng(0).standard_normal(model.order)
    with running(unpacked(model, version)) as first, running(unpacked(model, version), x0, 1.7e9) as second:
        outputs = np.array([(first.step(row), second.step(row)) for row in np.hstack([u, p])[:20]])
        rest = first.run(u[20:], p[20:])
        y, x = model.simulate(u, p, return_state=True)
        assert_allclose(np.vstack([outputs[:, 0], rest]), y, rtol=0, atol=1e-10)
        assert_allclose(first.get(first.states), x, rtol=0, atol=1e-10)
        assert_allclose(outputs[:, 1], model.simulate(u, p, x0=x0)[:20], rtol=0, atol=1e-10)


@each_version
def test_any_communication_step(unpacked, version):
    """In hundredths of a second: each sample takes the inputs that stand at its time, and shows from the next on."""
    sizes = np.random.default_rng(0).choice([1, 3, 5, 10, 20, 37], 200)
    times, (u, p) = np.cumsum(sizes) - sizes, signals(PLAIN, len(sizes))
    standing = np.searchsorted(times, np.arange(0, sizes.sum(), 10), "right") - 1
    with running(unpacked(PLAIN, version), None, -0.73) as plant:
        first = plant.get(plant.outputs)
        y = [plant.step(row, size / 100) for row, size in zip(np.hstack([u, p]), sizes, strict=True)]
    late = np.vstack([first, PLAIN.simulate(u[standing], p[standing])])
    assert_allclose(y, late[np.cumsum(sizes) // 10], rtol=0, atol=1e-10)


@each_version
def test_the_state_is_kept_serialised_and_reset(unpacked, version):
    u, p = signals(PLAIN, 10)
    with running(unpacked(PLAIN, version)) as plant, running(unpacked(PLAIN, version)) as other:
        fresh = plant.run(u, p)
        plant.step([1, 1, 1, 1], 0.04)
        kept, time = plant.fmu.getFMUState(), plant.time
        expected, packed = plant.run(u, p), plant.fmu.serializeFMUState(kept)
        for instance, state in ((plant, kept), (other, other.fmu.deserializeFMUState(packed))):
            instance.fmu.setFMUState(state)
            instance.fmu.freeFMUState(state)
            instance.time = time
            assert_array_equal(instance.run(u, p), expected)
        for damaged in (packed[:-1], bytes(len(packed))):
            with pytest.raises(FMICallException):
                plant.fmu.deserializeFMUState(damaged)
        plant.fmu.reset()
        plant.initialize(None, 0.0)
        assert_array_equal(plant.run(u, p), fresh)


@each_version
def test_wrong_calls_and_divergence_are_errors(unpacked, version):
    with running(unpacked(PLAIN, version)) as plant:
        for call in (
            lambda: plant.set(plant.inputs[:1], [np.nan]),
            lambda: plant.set(plant.outputs[:1], [0]),
            lambda: plant.set(plant.starts[:1], [0]),
            lambda: plant.set(plant.states[:1], [0]),
            lambda: plant.get([1000]),
            lambda: plant.fmu.getBoolean([1]),
            lambda: plant.fmu.doStep(5.0, 0.1),
            lambda: plant.fmu.doStep(0.0, -0.1),
            lambda: plant.fmu.doStep(0.0, np.inf),
            lambda: plant.step([1, 1, 1e9, 1e9], 100),
        ):
            with pytest.raises(FMICallException):
                call()


@each_version
def test_it_has_the_standards_functions_with_their_types(unpacked, version, tmp_path):
    """With a prefix, the source includes the standard's header, so the compiler compares each declaration."""
    source = unpacked(PLAIN, version) / "sources" / f"fmi{version}.c"
    strict = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-c", source]
    subprocess.run([*strict, "-o", tmp_path / "own.o"], check=True)
    subprocess.run([*strict, f"-I{HEADERS}", f"-DFMI{version}_FUNCTION_PREFIX=a_", "-o", tmp_path / "a.o"], check=True)
    declared = re.findall(r"#define (fmi\d\w+) +fmi\dFullName", (HEADERS / f"fmi{version}Functions.h").read_text())
    # FMPy's copy of the FMI 2 header ignores the prefix.
    for name, prefix in (("own.o", "model_2_odd_plant_" * (version == 2)), ("a.o", "a_" * (version == 3))):
        defined = re.findall(rf"{prefix}(fmi\d[A-Z]\w+)\0".encode(), (tmp_path / name).read_bytes())
        assert sorted(map(bytes.decode, set(defined))) == sorted(declared)


@each_version
def test_without_a_compiler_it_warns_and_fmpy_builds_and_simulates_it(version, tmp_path, monkeypatch):
    model = changed(KINDS["self-scheduled"], C=KINDS["self-scheduled"].C[0], D=None, output_offset=None)
    with monkeypatch.context() as patch, pytest.warns(lpvc.Warning, match="no binary"):
        patch.setenv("CC", str(tmp_path / "absent"))
        model.export(tmp_path / "plant.fmu", f"fmu{version}")
    assert not any(name.startswith("binaries") for name in zipfile.ZipFile(tmp_path / "plant.fmu").namelist())
    assert validate_fmu(str(tmp_path / "plant.fmu")) == []
    build_platform_binary(folder := fmpy.extract(tmp_path / "plant.fmu", tmp_path / "plant"))
    u, p = signals(model, 41)
    with pytest.warns(lpvc.AssumptionWarning, match="extrapolation"):
        y = model.simulate(u, p)
    assert_allclose(in_fmpy(folder, model, u, p), y, rtol=0, atol=1e-10)


@each_version
def test_odd_names_and_direct_feedthrough(unpacked, version):
    D, offset = np.zeros((3, 3, 2)), np.zeros((3, 3))
    D[0, 0, 1] = offset[2, 1] = 1
    model = lpvc.Model(
        np.zeros((3, 1, 1)), None, np.ones((3, 1)), D, output_offset=offset, dt=1e-3,
        scheduling_map=lpvc.SchedulingMap([[0, 0, 0, 0, 1]], [0], [[1]], [0]),
        u_names=["time", '<a & "b">\n\0\ud800'], p_names=["", "x_1"], y_names=["\u00b5 [m/s]", "same", "same"],
    )  # fmt: skip
    description = fmpy.read_model_description(unpacked(model, version))
    names = ["time", "time_", '<a & "b">___', "_", "x_1", "\u00b5 [m/s]", "same", "same_", "x_start_1", "x_1_"]
    assert [variable.name for variable in description.modelVariables] == names
    direct = [[names[2]], ["x_1"], []]
    outputs, initial = (
        [[v.name for v in unknown.dependencies] for unknown in unknowns]
        for unknowns in (description.outputs, description.initialUnknowns)
    )
    assert outputs == (direct if version == 3 else [[], [], []])
    assert initial == [[*inputs, "x_start_1"] for inputs in direct]


def test_a_model_without_dt_is_refused(tmp_path):
    with pytest.raises(lpvc.DataError, match="has no dt"):
        changed(PLAIN, dt=None).export(tmp_path / "plant.fmu", "fmu3")
    assert not list(tmp_path.iterdir())


COSIM = """
import json, sys
from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimManipulator import CosimManipulator
from libcosimpy.CosimObserver import CosimObserver
from libcosimpy.CosimSlave import CosimLocalSlave

execution = CosimExecution.from_step_size(step_size=1e8)
plant = execution.add_local_slave(local_slave=CosimLocalSlave(fmu_path=sys.argv[1], instance_name="plant"))
observer, manipulator = CosimObserver.create_last_value(), CosimManipulator.create_override()
execution.add_observer(observer=observer)
execution.add_manipulator(manipulator=manipulator)
outputs = []
for row in json.load(sys.stdin):
    manipulator.slave_real_values(plant, [1, 2, 3, 4], row)
    assert execution.step(step_count=1)
    outputs.append(observer.last_real_values(plant, [5, 6]))
with open("outputs.json", "w") as stream:
    json.dump(outputs, stream)
"""


def test_libcosim_runs_it(unpacked, tmp_path):
    pytest.importorskip("libcosimpy")
    (u, p), path = signals(PLAIN, 30), unpacked(PLAIN, 2).parent / "2 odd plant.fmu"
    rows = json.dumps(np.hstack([u, p]).tolist())
    done = subprocess.run([sys.executable, "-c", COSIM, path], input=rows, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_allclose(json.loads((tmp_path / "outputs.json").read_text()), PLAIN.simulate(u, p), rtol=0, atol=1e-10)


def lag(C=((2,),), D=None, **more):
    """For a p near 500."""
    return lpvc.Model([[[-4.4]], [[0.01]]], [[0.4]], C, D, dt=0.25, **more)


TIMINGS = {
    "no feedthrough": (lag(), None),
    "D": (lag(D=[[0.3]]), "'u1'"),
    "a tiny D": (lag(D=[[1e-6]]), "'u1'"),
    "D in one output of two": (lag(C=[[2], [1]], D=[[0], [0.3]]), "'u1'"),
    "C(p)": (lag(C=[[[-9]], [[0.02]]]), "'p1'"),
    "an offset in p": (lag(output_offset=[[0], [0.1]]), "'p1'"),
    "D(p)": (lag(D=[[[-5]], [[0.01]]]), "'u1', 'p1'"),
}


@each_version
@pytest.mark.parametrize("model, through", TIMINGS.values(), ids=TIMINGS)
def test_fmpy_gets_the_simulation_on_time_or_a_whole_sample_late_and_is_told_which(model, through, version, tmp_path):
    (u, level), path = signals(model, 40), tmp_path / "plant.fmu"
    p = 500 + 25 * level
    y = model.simulate(u, p)
    if through:
        export_late(model, path, version)
        words, expected = f"late, as there is direct feedthrough from {through}.", np.vstack([y[0], y[:-1]])
    else:
        model.export(path, f"fmu{version}")
        words, expected = "no added delay", y
    assert words in fmpy.read_model_description(path).description
    assert_allclose(in_fmpy(path, model, u, p), expected, rtol=0, atol=1e-10)
    if version == 3:
        assert_allclose(in_fmpy(path, model, u, p, use_event_mode=True), y, rtol=0, atol=1e-10)


@each_version
def test_between_steps_no_output_follows_an_input(unpacked, version):
    with running(unpacked(PLAIN, version)) as plant:
        y = plant.step([1, 1, 1, 1])
        plant.set(plant.inputs, [-1, 0, 0.5, 0])
        assert plant.get(plant.outputs) == y


def test_each_sample_is_announced_as_an_event_which_takes_its_inputs(unpacked):
    u, p = signals(PLAIN, 10)
    with running(unpacked(PLAIN, 3), None, 2.0, True) as plant:
        fmu = plant.fmu
        with pytest.raises(FMICallException):
            fmu.doStep(2.0, 0.1)
        fmu.enterStepMode()
        for t, (row, y) in enumerate(zip(np.hstack([u, p]), PLAIN.simulate(u, p), strict=True)):
            fmu.enterEventMode()
            plant.set(plant.inputs, list(row))
            assert_allclose(plant.get(plant.outputs), y, rtol=0, atol=1e-10)
            assert fmu.updateDiscreteStates()[-2:] == (True, pytest.approx(2.1 + 0.1 * t))
            fmu.enterStepMode()
            plant.set(plant.inputs, [9, 9, 9, 9])
            for start, size, is_event in ((2.0, 0.04, False), (2.04, 0.06, True)):
                assert fmu.doStep(start + 0.1 * t, size)[0] == is_event
                assert_allclose(plant.get(plant.outputs), y, rtol=0, atol=1e-10)


def test_the_event_mode_must_have_been_asked_for(unpacked):
    with running(unpacked(PLAIN, 3)) as plant, pytest.raises(FMICallException):
        plant.fmu.enterEventMode()


@each_version
def test_the_states_of_model_exchange_are_set_by_reference(version, tmp_path):
    plant = lpvc.ContinuousModel(lpvc.Model([[-1, 3], [0, -5]], [[0], [2]], [[4, 1]], [[0.5]]))
    plant.export(path := tmp_path / "plant.fmu", f"fmu{version}")
    with running(fmpy.extract(path, tmp_path / "plant")) as instance:
        states, slopes = instance.states[:2], instance.states[2:]
        instance.fmu.enterContinuousTimeMode()
        instance.set([*states, *instance.inputs], [0.5, -2, 3])
        assert instance.get([*slopes, *instance.outputs, *instance.starts]) == [-6.5, 16, 1.5, 0, 0]
        with pytest.raises(FMICallException):
            instance.set(slopes[:1], [0])


@pytest.mark.parametrize(
    "target, version, folders",
    [("aarch64-unknown-linux-gnu", 2, ["aarch64-linux", "linux64"]), ("armv7l-linux-gnueabihf", 3, ["aarch32-linux"])],
)
def test_arm_binaries_lie_where_importers_look(target, version, folders, tmp_path, monkeypatch):
    (tmp_path / "cross").write_text(f'#!/bin/sh\n[ "$1" = -dumpmachine ] && exec echo {target}\nexec cc "$@" -O0\n')
    (tmp_path / "cross").chmod(0o755)
    monkeypatch.setenv("CC", str(tmp_path / "cross"))
    export_late(PLAIN, tmp_path / "plant.fmu", version)
    names = zipfile.ZipFile(tmp_path / "plant.fmu").namelist()
    assert [name.split("/")[1] for name in names if name.startswith("binaries")] == folders
