"""`plan_experiment`."""

import changing
import numpy as np
import pytest

import lpvc


def band_width(fit, plant):
    lower, upper = fit.band(*plant.signals(np.random.default_rng(1), 2000, (-0.95, 0.95)))
    return np.sqrt(np.mean((upper - lower)[300:] ** 2))


def test_a_plan_keeps_its_limits_and_narrows_the_bands_more_than_the_usual_signals():
    """A band's width is an estimate itself, so the mean over some plants counts."""
    ratios = []
    for number in (0, 2, 4):
        plant, fit, rng = changing.plant(number), changing.fitted(number), np.random.default_rng(number)
        plan = lpvc.plan_experiment(fit, 1000, u_range=(-1, 1), p_range=(-1, 1), p_rate=0.02)
        assert plan.u.shape == (1000, plant.nu) and np.abs(np.hstack([plan.u, plan.p])).max() <= 1
        assert np.abs(np.diff(plan.p, axis=0)).max() <= 0.02
        record = changing.run([plant.model()], plan.u, plan.p, plant.noise(rng, 1000))
        planned, usual = (band_width(fit.update(each), plant) for each in (record, plant.record(rng, 1000)))
        ratios.append((planned / usual, planned / band_width(fit, plant) / plan.band_ratio))
    over_usual, over_foretold = np.mean(ratios, axis=0)
    assert over_usual < 0.85 and over_foretold == pytest.approx(1, abs=0.4)


def test_it_goes_where_the_record_has_not_been():
    plant = changing.plant(0)
    fit = lpvc.identify(plant.record(np.random.default_rng(0), p_range=(0, 1)), 1, degree=2)
    plan = lpvc.plan_experiment(fit, 500, p_range=(-0.6, 1))
    assert plan.p.min() < -0.55 and np.mean(plan.p < 0) > 0.6 and plan.band_ratio < 0.5


def test_a_model_that_diverges_there_gets_a_first_experiment():
    plant, rng = lpvc.Model([[[0.8]], [[0.1]]], [[1]], [[1]], [[0]]), np.random.default_rng(0)
    u, p, e = rng.uniform(-1, 1, (3, 500))
    fit = lpvc.refine(plant, lpvc.Data(plant.simulate(u, p, e=0.1 * e), u, p))
    with pytest.warns(lpvc.AssumptionWarning, match="diverges within those ranges"):
        assert lpvc.plan_experiment(fit, 500, p_range=(0, 9)).band_ratio is None


@pytest.mark.parametrize("number", [1, 2, 4])
@pytest.mark.parametrize("wrong_by", [0.5, 2])
def test_a_first_experiment_identifies_the_plant(number, wrong_by):
    plant = changing.plant(number)
    plan = lpvc.plan_experiment(
        None, 2000, u_range=[(-1, 1)] * plant.nu, p_range=(-1, 1), p_rate=0.1, dt=0.1,
        time_constant=0.1 * wrong_by / plant.rate,
    )  # fmt: skip
    assert np.ptp(plan.p) == 2 and np.abs(np.diff(plan.p, axis=0)).max() <= 0.01 and len(np.unique(plan.u)) > 20
    record = changing.run([plant.model()], plan.u, plan.p, plant.noise(np.random.default_rng(0), 2000))
    assert plant.score(lpvc.identify(record).model) > 98


def test_a_long_plan_keeps_the_rate_and_comes_back_from_its_file(tmp_path):
    plan = lpvc.plan_experiment(
        None, 20_000, u_range=(0, 9), p_range=[(1, 5), (0, 1)], p_rate=[0.02, 1], time_constant=5, dt=2
    )
    assert (np.abs(np.diff(plan.p, axis=0)).max(axis=0) <= [0.04, 2]).all() and abs(np.corrcoef(plan.p.T)[0, 1]) < 0.3
    plan.save(tmp_path / "plan.csv")
    read = lpvc.read(tmp_path / "plan.csv", y="u1", p=["p1", "p2"], time="time")
    assert read.dt == 2 and np.array_equal(read.y, plan.u) and np.array_equal(read.p, plan.p)
    assert [one.get_ylabel() for one in plan.plot().flat] == ["u1", "p1", "p2"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time_constant": None}, "needs time_constant"),
        ({"u_range": None}, "needs an input"),
        ({"u_range": (1, 0)}, "low below high"),
        ({"p_rate": 0}, "above zero"),
        ({"p_rate": [1, 1]}, "p_rate"),
        ({"samples": 5}, "samples"),
        ({"fit": "fit.json"}, "must be an lpvc.Fit"),
    ],
)
def test_bad_arguments(changes, message):
    given = {"fit": None, "samples": 500, "u_range": (0, 1), "p_range": (0, 1), "time_constant": 5}
    with pytest.raises(lpvc.DataError, match=message):
        lpvc.plan_experiment(**given | changes)


def test_a_plan_that_is_too_short_warns():
    with pytest.warns(lpvc.AssumptionWarning, match="take 1000 samples"):
        lpvc.plan_experiment(None, 100, u_range=(0, 1), time_constant=50)
    with pytest.warns(lpvc.AssumptionWarning, match="cannot cross its range"):
        lpvc.plan_experiment(None, 100, u_range=(0, 1), p_range=(0, 1), p_rate=0.001, time_constant=2)
