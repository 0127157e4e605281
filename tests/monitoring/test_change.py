"""`Fit.compare`, and what `validate` makes of it."""

import changing
import kinds
import numpy as np
import pytest

import lpvc


def test_the_factors_are_those_of_the_plant():
    """With two inputs, a load and a sensor's offset."""
    plant, fit, rng = changing.plant(4), changing.fitted(4), np.random.default_rng(0)
    u, p = plant.signals(rng, 2000)
    y = plant.model(np.array([0.8, 1]), 1.2).simulate(u + 0.2, p, e=plant.noise(rng, 2000)) + 3
    change = fit.compare(record := lpvc.Data(y, u, p))
    assert change.changed and [*change.gain, change.speed] == pytest.approx([0.8, 1, 1.2], abs=0.015)
    assert "gain from 'u1' is 2" in change.verdict and "u2" not in change.verdict and "+/-" in str(change)
    assert lpvc.validate(change.model, record).simulation.bfr > 96


@pytest.mark.parametrize("loop", [False, True])
def test_the_standard_errors_hold_with_coloured_noise_and_a_short_fit(loop):
    plant, scores = changing.plant(1), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        old, new = (plant.record(rng, samples, (0.5, 0.5), 0.8, loop) for samples in (500, 1500))
        old, new = lpvc.Data(old.y, old.u), lpvc.Data(new.y, new.u)
        change = lpvc.identify(old, 3, delay=0, focus="prediction", feedthrough=False).compare(new)
        scores += [(change.gain[0] - 1) / change.gain_error[0], (change.speed - 1) / change.speed_error]
    # The root mean square of 24 standard normal values lies within this in 99 draws of 100.
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_validate_names_a_change_but_not_another_misfit():
    plant, fit, rng = changing.plant(2), changing.fitted(2), np.random.default_rng(0)
    assert "changed" not in lpvc.validate(fit, plant.record(rng)).verdict
    fouled = plant.record(rng, gain=0.95)
    for model in (fit, fit.model):
        assert lpvc.validate(model, fouled).verdict.startswith("the gain is 5% lower than the model's")
    u, p = plant.signals(rng, 2000)
    bent = lpvc.validate(fit, lpvc.Data(plant.model().simulate(u + u**2, p, e=plant.noise(rng, 2000)), u, p))
    assert not bent.passed and "changed" not in bent.verdict


def test_an_input_at_rest_leaves_its_gain_undetermined():
    plant, rng = changing.plant(4), np.random.default_rng(0)
    u, p = plant.signals(rng, 1000, (0.3, 0.3))
    u[:, 1] = 0.5
    y = plant.model().simulate(u, p, e=plant.noise(rng, 1000))
    y[::7] = np.nan
    change = changing.fitted(4).compare([lpvc.Data(y, u, p)[:500], lpvc.Data(y, u, p)[500:]])
    assert not change.changed and change.gain_error[0] < 0.01 and np.isinf(change.gain_error[1])
    assert "not determined" in str(change)


@pytest.mark.parametrize("kind", ["plain", "self-scheduled", "delayed", "learned", "static", "polynomial"])
@pytest.mark.filterwarnings("ignore:output . ran over")
def test_every_kind_of_model_shows_a_weaker_actuator(kind):
    model = kinds.KINDS[kind]
    u, p = kinds.signals(model, 600)
    weaker = kinds.changed(model, B=0.8 * model.B, D=0.8 * model.D) if kind != "delayed" else model
    y = weaker.simulate(
        0.8 * u if kind == "delayed" else u, p, e=np.random.default_rng(1).normal(0, 0.01, (600, len(model.y_names)))
    )
    assert "20% lower" in lpvc.validate(model, lpvc.Data(y, u, p)).verdict


def test_an_integrators_change_is_one_of_gain():
    def record(seed, gain):
        rng, y, u = np.random.default_rng(seed), np.zeros(1500), np.zeros(1500)
        level, setpoint, noise = 0.0, np.repeat(rng.normal(size=75), 20), rng.normal(0, 0.02, 1500)
        for t in range(1500):
            y[t] = level + noise[t]
            u[t] = setpoint[t] - 0.4 * y[t]
            level += gain * u[t]
        return lpvc.Data(y, u)

    change = lpvc.identify(record(0, 1), 1).compare(record(1, 0.9))
    assert change.changed and change.gain == pytest.approx([0.9], abs=0.01) and np.isinf(change.speed_error)


def test_what_cannot_be_compared_is_refused():
    fit, record = changing.fitted(0), changing.plant(0).record(np.random.default_rng(0))
    with pytest.raises(lpvc.DataError, match="too short"):
        fit.compare(record[:20])
    with pytest.raises(lpvc.DataError, match="no samples"):
        fit.compare(record[:0])
    with pytest.raises(lpvc.DataError, match="of y is constant"):
        fit.compare(lpvc.Data(0 * record.y, record.u, record.p))
