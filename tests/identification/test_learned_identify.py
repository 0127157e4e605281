"""identify(learn_scheduling=...), from the data to the Fit. Few starts keep these quick."""

import json

import nonlinear
import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import lpvc
from lpvc.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*the scheduling map was fitted on")


@pytest.fixture(autouse=True)
def small_field(monkeypatch):
    nonlinear.shrink_the_search(monkeypatch)


def bent(samples, seed, delay=0):
    """A lag behind a saturating valve."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-2, 2, samples)
    y = signal.lfilter([0] * (1 + delay) + [0.4], [1, -0.6], np.tanh(2 * u))
    return lpvc.Data(5 + y + 0.005 * rng.standard_normal(samples), 3 * u + 10)


def test_it_finds_a_hidden_state_and_holds_on_a_larger_input():
    plant = nonlinear.reactor(7.0, 2.5, 0.01)
    fit = lpvc.identify(plant.record(700, 11), learn_scheduling=True)
    assert fit.order > 1 and fit.stable and fit.model.K.any() and fit.model.scheduling_map.fitted_range is not None
    assert nonlinear.free_run_error(fit.model, plant.record(700, 12, 1.2, noisy=False)) < 0.06


@pytest.mark.filterwarnings("error")
def test_an_integrator_with_friction_is_learned_from_a_closed_loop(monkeypatch):
    # About one start in three finds the friction.
    monkeypatch.undo()
    plant = nonlinear.stage(0.5, 10, 0.002)
    fit = lpvc.identify(plant.record(600, 21), 2, learn_scheduling=1, learn_from=["x", "u"])
    assert "as the plant integrates" in fit.reason
    assert nonlinear.free_run_error(fit.model, plant.record(600, 22, 1.2, noisy=False)) < 0.1


def test_a_map_of_p_is_linear_in_u_and_drops_a_useless_column():
    """Chance keeps a useless column now and then, as it does any spare parameter."""

    def with_spare(record, seed):
        spare = np.random.default_rng(seed).standard_normal(len(record))
        return lpvc.Data(record.y, record.u, np.column_stack([spare, record.p]), p_names=["hum", "heat"])

    plant, dropped = nonlinear.arrhenius(10.0, 0.3, 0.02), 0
    test = with_spare(plant.record(600, 99, 1.2, noisy=False), 98)
    for seed in range(6):
        fit = lpvc.identify(with_spare(plant.record(600, seed), 10 + seed), 2, learn_scheduling=1, learn_from="p")
        *others, reads_hum, reads_heat = (fit.model.scheduling_map.W1 != 0).any(axis=0)
        assert reads_heat and not any(others) and nonlinear.free_run_error(fit.model, test) < 0.03
        assert ("dropped from p, as the fit is as good without: 'hum'" in fit.reason) != reads_hum
        rest, once, twice = (fit.model.simulate(k * test.u, test.p) for k in range(3))
        assert_allclose(twice - rest, 2 * (once - rest), atol=1e-9)
        dropped += not reads_hum
    assert dropped >= 4


@pytest.mark.parametrize("seed", range(3))
def test_asking_for_a_map_costs_no_accuracy_where_the_plant_is_affine(seed):
    rng, turn = np.random.default_rng(seed), np.array([[0, 1], [-1, 0]])
    truth = lpvc.Model([0.9 * np.eye(2) + 0.35 * turn, 0.05 * turn], [[0], [1]], [[1, 0]], [[0]], Q=[[0.01]])
    data, test = (systems.respond(truth, *systems.slow_signals(1000, 1, 1, rng), rng) for _ in range(2))
    plain, learned = lpvc.identify(data, degree=1), lpvc.identify(data, learn_scheduling=True)
    scores = [systems.fresh_bfr(fit.model, truth, test.u, test.p) for fit in (plain, learned)]
    if learned.model.scheduling_map is None:
        assert_array_equal(learned.model.A, plain.model.A)
    assert scores[1] > scores[0] - 0.1 and learned.model.plot_scheduling(data).size
    kinds = {candidate.scheduling.partition(",")[0] for candidate in learned.candidates}
    assert kinds == {"affine", "learned"} and all(c.chosen != bool(c.reason) for c in learned.candidates)


def test_a_linear_plant_with_a_slow_disturbance_gives_a_linear_model():
    u, p, e = np.random.default_rng(15).standard_normal((3, 600))
    data = lpvc.Data(signal.lfilter([0, 1], [1, -0.7], u) + signal.lfilter([0.05], [1, -0.97], e), u, p, p_names="hum")
    fit = lpvc.identify(data, 1, learn_scheduling=1)
    assert fit.model.scheduling_map is None and not fit.model.A[1].any() and fit.unused == ("hum",)
    assert fit.model.A[0].item() == pytest.approx(0.7, abs=0.03)
    assert lpvc.validate(fit.model, data).simulation.bfr > 70


def test_a_seed_gives_the_same_bits_for_any_number_of_workers():
    one, three, other = (
        lpvc.identify(bent(300, 16), 1, learn_scheduling=1, learn_from="u", seed=seed, workers=workers).model
        for seed, workers in ((5, 1), (5, 3), (6, 1))
    )
    for name in "ABCDKQ":
        assert_array_equal(getattr(one, name), getattr(three, name))
    assert_array_equal(one.scheduling_map.W1, three.scheduling_map.W1)
    assert not np.array_equal(one.scheduling_map.W1, other.scheduling_map.W1)


@pytest.mark.filterwarnings("error")
def test_the_map_reads_a_late_input_late_and_goes_through_missing_outputs():
    data = bent(500, 17, delay=6)
    data = lpvc.Data(np.where(np.arange(500)[:, None] % 7 == 3, np.nan, data.y), data.u)
    fit = lpvc.identify(data, 1, delay=6, learn_scheduling=1, learn_from=["u"])
    assert (fit.order, fit.delay) == (7, (6,)) and "provably contracts" in fit.reason
    assert nonlinear.free_run_error(fit.model, bent(500, 18, delay=6)) < 0.03


@pytest.mark.parametrize("seed", range(19, 22))
def test_a_poor_result_warns(monkeypatch, seed):
    monkeypatch.undo()
    data = bent(400, seed)
    unrecorded = 0.4 * np.sin(np.arange(400) / 9)[:, None]
    with pytest.warns(lpvc.AssumptionWarning, match="the free run (explains only|misses)|too short for|may not hold"):
        lpvc.identify(lpvc.Data(data.y + unrecorded, data.u), 1, learn_scheduling=1, learn_from="u")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learn_scheduling": 0}, "at least 1"),
        ({"learn_scheduling": "yes"}, "unless it is True or False"),
        ({"learn_scheduling": 7}, "past the limit of 6"),
        ({"learn_scheduling": False, "learn_from": "u"}, "no effect without learn_scheduling"),
        ({"learn_from": "y"}, "must be one of 'p', 'u', 'x'"),
        ({"learn_from": []}, "is empty"),
        ({"learn_from": "p"}, "the data have no p"),
        ({"seed": -1}, "seed must be"),
        ({"focus": "prediction"}, 'focus="prediction" cannot be combined'),
        ({"at_rest": True}, "at_rest cannot be combined"),
        ({"self_scheduling": [lpvc.OutputFunction(np.square)]}, "self_scheduling cannot be combined"),
        ({"data": lpvc.Data(bent(300, 0).y)}, "needs an input or a scheduling signal"),
        ({"data": lpvc.Data(bent(300, 0).y, p=np.eye(2)[np.arange(300) // 9 % 2])}, "mark modes"),
        ({"data": bent(60, 0)}, "too short to learn the scheduling"),
    ],
)
def test_what_cannot_be_learned_is_refused(arguments, message):
    with pytest.raises(lpvc.DataError, match=message):
        lpvc.identify(**{"data": bent(300, 0), "learn_scheduling": True} | arguments)


def test_the_command_line_learns(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = bent(300, 20)
    np.savetxt("log.csv", np.hstack([data.y, data.u]), delimiter=",", header="out,in", comments="")
    line = "identify log.csv -y out -u in --order 1 --learn-scheduling"
    assert main(f"{line} --signals 1 --learn-from u --seed 3 -o model.json --json".split()) == 0
    assert "a map from the input to 1 signal" in json.loads(capsys.readouterr().out)["reason"]
    assert lpvc.load("model.json").scheduling_map is not None
    assert main(f"{line} --stream".split()) and "cannot take --learn-scheduling" in capsys.readouterr().err
