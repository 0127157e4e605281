"""Fits to the user's equations, against plants that are simulated in fine steps by plain NumPy."""

import json
import pickle
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from physical import PLANTS
from scipy import linalg, signal

import lpvc
from lpvc.base import _clock
from lpvc.cli import main
from lpvc.grey_box import _conclusion

DT, FINE = 0.1, 20
TRUTH, START = {"mass": 2.0, "damping": 1.5, "stiffness": 8.0}, {"mass": 4.0, "damping": 0.7, "stiffness": 5.0}


def spring(p, mass, damping, stiffness):
    return [[0, 1], [-stiffness / mass, -damping / mass]], [0, 1 / mass], [1, 0], 0


def late_spring(p, delay, **others):
    return dict(zip("ABCD", spring(p, **others), strict=True)) | {"delay": delay}


def response(u, delay=0.0, linear=False, x0=(0, 0)):
    """In FINE steps a sample, with the input at the middle of each."""
    A, B, _, _ = spring((), **TRUTH)
    step = linalg.expm(np.vstack([np.column_stack([A, B]), np.zeros(3)]) * DT / FINE)
    times = (np.arange(len(u) * FINE) + 0.5) / FINE - delay / DT
    drive = np.interp(times, np.arange(len(u)), u) if linear else u[np.maximum(np.floor(times).astype(int), 0)]
    return signal.dlsim((step[:2, :2], step[:2, 2:], [[1, 0]], [[0]], 1), drive, x0=x0)[1][::FINE, 0]


def record(seed, samples=1000, noise=0.003, pole=0.0, **options):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.standard_normal(samples // 5), 5)
    e = signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(samples))
    return lpvc.Data(response(u, **options) + noise * e, u, dt=DT)


def deviations(fit, truth=TRUTH):
    return np.array([(fit.parameters[name] - value) / fit.standard_errors[name] for name, value in truth.items()])


def assert_recovers(fit, truth=TRUTH, rtol=0.03):
    assert np.abs(deviations(fit, truth)).max() < 4
    assert_allclose([fit.parameters[name] for name in truth], list(truth.values()), rtol=rtol)


@pytest.fixture(scope="module")
def fit():
    return lpvc.identify_grey_box(record(0), spring, START)


@pytest.mark.parametrize(
    "name", ["pitch_rate", "synchronous_motor_currents", "ventilated_room", "fuel_cell", "sloshing"]
)
def test_rough_starts_give_the_physics_of_an_lpv_plant(name):
    plant = PLANTS[name]
    fit = lpvc.identify_grey_box(
        plant.record(1, samples=3000), plant.equations, plant.rough_start(np.random.default_rng(1))
    )
    assert np.abs(deviations(fit, plant.parameters)).max() < 4 and plant.scores(fit.model, 1).min() > 99.5
    assert fit.order == plant.order
    for p in plant.p_range.T:
        exact = plant._replace(equations=lambda p: plant.equations(p, **fit.parameters)).matrices(p)
        for ours, theirs in zip(fit.to_continuous().matrices(p), exact, strict=True):
            assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max() + 1e-12)


@pytest.mark.parametrize(("pole", "focus"), [(0, "auto"), (0.9, "auto"), (0.9, "simulation")])
@pytest.mark.filterwarnings("ignore:the equations explain")
def test_standard_errors_are_the_scatter_over_draws(pole, focus, monkeypatch):
    monkeypatch.setattr(_conclusion, "black_box_of", lambda *arguments: None)
    fits = (lpvc.identify_grey_box(record(k, 500, 0.01, pole), spring, TRUTH, focus=focus) for k in range(16))
    # 48 values give their deviation to about 12%. Errors for white noise would be three times too small.
    assert 0.6 < np.sqrt(np.mean([deviations(fit) ** 2 for fit in fits])) < 1.5


@pytest.mark.parametrize("between_samples", ["hold", "linear"])
@pytest.mark.parametrize(("delay", "start"), [(0.035, 0.1), (0.575, 0.3), (0.3, 0.6)])
def test_a_dead_time_may_be_a_fraction_of_a_sample(delay, start, between_samples):
    data, test = (
        record(k, noise=noise, delay=delay, linear=between_samples == "linear") for k, noise in ((2, 0.002), (3, 0))
    )
    fit = lpvc.identify_grey_box(data, late_spring, START | {"delay": start}, between_samples=between_samples)
    assert_recovers(fit, TRUTH | {"delay": delay}, 0.05)
    assert lpvc.bfr(test.y[200:], fit.model.simulate(test.u)[200:]) > 99.5
    assert_allclose(fit.to_continuous().delay, fit.parameters["delay"])


def test_several_records_with_gaps_spikes_and_their_own_initial_states():
    records = []
    for k in range(3):
        clean = record(k, 500, x0=(k - 1, 2 * k))
        y = clean.y.copy()
        y[100:140], y[300] = np.nan, 5
        records.append(lpvc.Data(y, clean.u, dt=DT))
    with pytest.warns(lpvc.Warning, match="spike"):
        fit = lpvc.identify_grey_box(records, spring, START)
    assert_recovers(fit)
    assert [bad.samples for bad in fit.rejected] == [(300,)] * 3


def test_a_step_test_from_rest_with_an_offset():
    def lag(p, gain, tau, ambient):
        return {"A": -1 / tau, "B": gain / tau, "C": 1, "output_offset": ambient}

    t = np.arange(400.0)
    y = (
        20
        + 0.6 * (10 + 40 * (1 - np.exp(-np.maximum(t - 5, 0) / 90)))
        + 0.05 * np.random.default_rng(0).normal(size=400)
    )
    data = lpvc.Data(y, np.where(t < 5, 10, 50), dt=1)
    fit = lpvc.identify_grey_box(data, lag, {"gain": 1, "tau": 40, "ambient": 15}, at_rest=True)
    assert_recovers(fit, {"gain": 0.6, "tau": 90, "ambient": 20})


@pytest.mark.parametrize("rate", [-0.5, 0.5])
@pytest.mark.filterwarnings("ignore::lpvc.StabilityWarning")
def test_a_stable_or_unstable_plant_under_feedback(rate):
    rng, a = np.random.default_rng(4), np.exp(rate * DT)
    setpoint, (y, u), x = np.repeat(rng.normal(size=100), 20), np.zeros((2, 2000)), 0.0
    for t, (w, v) in enumerate(rng.normal(size=(2000, 2)) * [0.01, 0.03]):
        y[t] = x + v
        u[t] = 2 * (setpoint[t] - y[t])
        x = a * x + 2 * (a - 1) / rate * u[t] + w
    fit = lpvc.identify_grey_box(lpvc.Data(y, u, dt=DT), lambda p, a, b: (a, b, 1, 0), {"a": rate / 2, "b": 1})
    assert_recovers(fit, {"a": rate, "b": 2})
    assert fit.focus == "prediction" and fit.stable == (rate < 0)


def test_arrays_fixed_values_and_very_different_sizes():
    def equations(p, row, tiny, huge):
        return [[0, 1], row], [0, tiny * huge], [1, 0], 0

    start = {"row": [-2.0, -2.0], "tiny": 1e-9, "huge": 1e9}
    fit = lpvc.identify_grey_box(record(0), equations, start, fixed="huge", bounds={"row": (None, 0), "tiny": (0, 1)})
    assert_allclose([*fit.parameters["row"], fit.parameters["tiny"]], [-4, -0.75, 0.5e-9], rtol=0.02)
    assert fit.parameters["huge"] == 1e9 and fit.standard_errors["huge"] == 0
    assert fit.parameter_covariance.shape == (4, 4)


def test_equations_in_discrete_time():
    u, p, e = np.random.default_rng(0).uniform(-1, 1, (3, 2000))
    y = lpvc.Model([[[0.5]], [[0.3]]], [[2]], [[1]], [[0]]).simulate(u, p, e=0.1 * e)
    fit = lpvc.identify_grey_box(
        lpvc.Data(y, u, p), lambda p, a, b, c: (a + b * p, c, 1, 0), {"a": 0.2, "b": 0.1, "c": 1}, continuous=False
    )
    assert_recovers(fit, {"a": 0.5, "b": 0.3, "c": 2})


def test_parameters_that_the_data_cannot_separate_are_named():
    def equations(p, gain, idle, **others):
        return *spring(p, **others)[:2], [gain, 0], 0

    with pytest.warns(
        lpvc.AssumptionWarning, match="cannot separate 'mass', 'damping', 'stiffness', 'gain' and 'idle'"
    ):
        fit = lpvc.identify_grey_box(record(0), equations, START | {"gain": 1, "idle": 3})
    assert np.isinf(list(fit.standard_errors.values())).all() and fit.simulation_bfr > 95


@pytest.mark.filterwarnings("ignore:the equations explain")
def test_a_parameter_at_its_bound_is_named():
    with pytest.warns(lpvc.AssumptionWarning, match="^'damping' ended at a bound"):
        fit = lpvc.identify_grey_box(record(0, 500), spring, START, bounds={"damping": (0, 1.3)})
    assert 1.29 < fit.parameters["damping"] <= 1.3


def test_equations_that_lack_a_state_are_warned_of():
    with pytest.warns(lpvc.AssumptionWarning, match="explain clearly less .* black box of order 2"):
        lpvc.identify_grey_box(record(0, 500), lambda p, a, b: (-a, b, 1, 0), {"a": 1, "b": 0.1})


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (lambda p, a: 1 / 0, r"raised ZeroDivisionError.* at p = \[.*\] with a=1"),
        (lambda p, b: 0, "raised TypeError"),
        (lambda p, a: (-a, [1, 2], 1, 0), r"B has shape \(2,\).* must have shape \(1, 1\).* with a=1"),
        (lambda p, a: (-a * np.sqrt(p), 1, 1, 0), r"A has an entry that is NaN.* at p = \[-"),
        (lambda p, a: (-a - 5 * (p > 0.5), 1, 1, 0), r"not smooth in 'p1' at p = \[0\.[45]"),
        (lambda p, a: {"A": -a, "B": 1, "C": 1, "delay": 1 + p}, "must not depend on p"),
        (lambda p, a: {"A": -a, "C": 1, "E": 1}, "must return"),
        (lambda p, a: (1e5 * a, 1, 1, 0), "overflows within one sample"),
        (None, "must be a function"),
    ],
)
def test_bad_equations_get_a_clear_error(equations, message):
    y, u, p = np.random.default_rng(0).uniform(-1, 1, (3, 200))
    with pytest.raises(lpvc.DataError, match=message):
        lpvc.identify_grey_box(lpvc.Data(y, u, p, dt=DT), equations, {"a": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": [1, 2]}, "must be a dict"),
        ({"parameters": START | {"mass": np.nan}}, "start of 'mass'"),
        ({"bounds": {"weight": (0, 1)}}, "'weight', which is no parameter"),
        ({"bounds": {"mass": (0, 1)}}, "not within its bounds"),
        ({"parameters": {"table": np.broadcast_to(1.0, 10**7)}}, "10,000,000 parameters is past the limit"),
        ({"per_record": "weight"}, "'weight', which is no parameter"),
        ({"u_before": [1, 2]}, "u_before has shape"),
        ({"fixed": list(START)}, "0 parameters are free"),
        ({"continuous": False, "between_samples": "linear"}, "no meaning"),
        ({"data": lpvc.Data(*np.random.default_rng(0).normal(size=(2, 99)))}, "need the sampling interval"),
        ({"data": lpvc.Data(*np.random.default_rng(0).normal(size=(2, 6)), dt=1)}, "too short"),
    ],
)
def test_bad_arguments_get_a_clear_error(options, message):
    with pytest.raises(lpvc.DataError, match=message):
        lpvc.identify_grey_box(**{"data": record(0, 100), "equations": spring, "parameters": START} | options)


def test_the_band_is_what_the_covariance_of_the_parameters_gives(fit):
    lower, upper = fit.band(np.ones(400), level=0.6827)
    # The steady gain is 1 / stiffness.
    assert_allclose(
        (upper - lower)[-1] / 2, fit.standard_errors["stiffness"] / fit.parameters["stiffness"] ** 2, rtol=0.01
    )
    gains = [model.dc_gain().item() for model in fit.sample(400)]
    assert_allclose(np.std(gains), (upper - lower)[-1] / 2, rtol=0.2)


def test_the_summary_the_report_and_a_pickle_have_the_parameters(fit, tmp_path):
    again = pickle.loads(pickle.dumps(fit))
    assert again.parameters == fit.parameters and str(again) == str(fit)
    assert f"stiffness {fit.parameters['stiffness']:.5g} +/-" in " ".join(str(fit).split())
    assert "black_box" not in vars(again) and again.black_box.order == 2
    fit.report(tmp_path / "report.html", record(1))
    assert f"{fit.parameters['stiffness']:.5g}" in (tmp_path / "report.html").read_text()
    assert lpvc.validate(fit.model, record(1)).passed


def test_dask_records_give_the_fit_of_local_ones():
    import dask

    records = [record(k, 300) for k in range(12)]
    with dask.config.set(scheduler="synchronous"):
        remote = lpvc.identify_grey_box([dask.delayed(lambda k: records[k])(k) for k in range(12)], spring, START)
    local = lpvc.identify_grey_box(records, spring, START)
    assert remote.samples == 3600 and np.abs(deviations(remote, local.parameters)).max() < 0.5
    assert_allclose(list(remote.standard_errors.values()), list(local.standard_errors.values()), rtol=0.25)


def test_the_command_line_takes_the_equations_from_a_file(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, command = record(0), shlex.split("grey-box spring.py log.csv -y x -u F --dt 0.1 -o model.json --json")
    np.savetxt("log.csv", np.hstack([data.y, data.u]), delimiter=",", header="x,F", comments="")
    source = "def equations(p, m, c, k):\n    return [[0, 1], [-k / m, -c / m]], [0, 1 / m], [1, 0], 0\n"
    for text, message in ((source, "must define parameters"), ("def (", "raised SyntaxError")):
        Path("spring.py").write_text(text)
        assert main(command) == 1 and message in capsys.readouterr().err
    Path("spring.py").write_text(source + "parameters = dict(m=2, c=1, k=4)\nfixed = ['m']\n")
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out)["parameters"] == pytest.approx({"m": 2, "c": 1.5, "k": 8}, rel=0.02)
    assert main(["export", "model.json", "--continuous", "--to", "c", "-o", "plant"]) == 0
    assert "plant_derivative" in Path("plant.h").read_text()


def test_the_published_figures_of_a_heated_cell(measured):
    def cell(p, Ro, Ri, Cw, Ci):
        A = [[-(1 / Ro + 1 / Ri) / Cw, 1 / Ri / Cw], [1 / Ri / Ci, -1 / Ri / Ci]]
        return A, np.diag([1 / Ro / Cw, 1 / Ci]), [0, 1], 0

    data = lpvc.read(measured / "grey_box/armadillo.csv", y="T_int", u=["T_ext", "P_hea"], dt=1 / 48)
    start = {"Ro": 0.01, "Ri": 0.001, "Cw": 100, "Ci": 10}
    with pytest.warns(lpvc.AssumptionWarning, match="explain clearly less"):
        fit = lpvc.identify_grey_box(data[:-1], cell, start, between_samples="linear")
    misses = np.subtract(list(fit.parameters.values()), [0.017593, 0.001984, 169.60, 18.946])
    assert (np.abs(misses) < 1.5 * np.array([0.000927, 0.000075, 7.66, 0.772])).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_small_force_shows_in_a_position_that_is_sampled_fast(seed):
    """It moves the prediction of the next sample by a ten-millionth of the output's range."""
    rng = np.random.default_rng(seed)
    force = np.repeat(rng.uniform(-100, 100, 40), 200)
    A, B, *_ = signal.cont2discrete(
        (np.array([[0, 1], [0, -2]]), np.array([[0], [0.01]]), np.eye(2), np.zeros((2, 1))), 1e-3
    )
    y = signal.dlsim((A, B, [[1, 0]], [[0]], 1), force + 1 + rng.standard_normal(8000))[1]

    def stage(p, mass, friction, bias):
        return {"A": [[0, 1], [0, -friction / mass]], "B": [0, 1 / mass], "C": [1, 0], "state_offset": [0, bias / mass]}

    fit = lpvc.identify_grey_box(lpvc.Data(y, force, dt=1e-3), stage, {"mass": 70, "friction": 100, "bias": 2})
    assert fit.parameters["bias"] == pytest.approx(1, abs=0.1) and fit.standard_errors["bias"] < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_equations_may_fill_one_array_at_each_call(seed):
    plant, A = PLANTS["sloshing"], np.empty((2, 2))

    def equations(p, **parameters):
        A[:], *others = plant.equations(p, **parameters)
        return A, *others

    assert_recovers(
        lpvc.identify_grey_box(plant.record(seed, samples=2000), equations, plant.parameters), plant.parameters
    )


def test_a_mode_that_is_hidden_in_the_middle_of_the_range():
    plant = PLANTS["beam_with_a_moving_sensor"]
    fit = lpvc.identify_grey_box(plant.record(0, samples=3000), plant.equations, plant.parameters)
    assert_recovers(fit, plant.parameters)


@pytest.mark.parametrize("limit", [1e-3, 5, 15])
@pytest.mark.filterwarnings("ignore:the data cannot separate")
def test_a_time_limit_gives_the_best_fit_so_far(limit, ticking):
    with pytest.warns(lpvc.ConvergenceWarning, match=f"limit of {limit:g} s"):
        fit = lpvc.identify_grey_box(record(0), spring, START, time_limit=limit, workers=1)
    assert np.isfinite(fit.model.simulate(record(1).u)).all() and "black_box" not in vars(fit)
    assert _clock.time.monotonic() < limit + 30
