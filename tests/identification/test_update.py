"""`refine` and `Fit.update` on records that show only a part of the plant."""

from pathlib import Path

import changing
import numpy as np
import pytest
import systems

import lpvc
from lpvc.estimation.preparation import _sample

PART = "the data cover 'p1' only from 0.5"
LAG = lpvc.Model([[[0.7]], [[0.1]]], [[[1.0]], [[0.4]]], [[1]], [[0]], Q=[[0.01]])


def lag_record(seed, samples=1000, gain=1.0, p_range=(-1, 1), size=1.0):
    rng = np.random.default_rng(seed)
    u, p = size * rng.uniform(-1, 1, samples), rng.uniform(*p_range, samples)
    return lpvc.Data(LAG.simulate(gain * u, p, e=rng.normal(0, 0.1, samples)), u, p)


def gain_of(fit, p=0.0):
    return fit.model.dc_gain(p).item() / LAG.dc_gain(p).item()


@pytest.mark.parametrize("number", range(4))
def test_a_quarter_of_the_range_leaves_the_rest_standing(number):
    plant, fit = changing.plant(number), changing.fitted(number)
    record = plant.record(np.random.default_rng(number), p_range=changing.QUARTER, pole=0.7)
    with pytest.warns(lpvc.AssumptionWarning, match=PART):
        refined = lpvc.refine(fit.model, record)
    assert min(plant.score(refined.model), plant.score(fit.update(record).model)) > plant.score(fit.model) - 0.5


@pytest.mark.filterwarnings(f"ignore:{PART}")
def test_refine_follows_a_change_where_it_is_shown_and_an_affine_model_keeps_its_range():
    model = lpvc.refine(LAG, lag_record(0, 4000)).model
    for seed in range(1, 4):
        fit = lpvc.refine(model, lag_record(seed, gain=1.1, p_range=(0.5, 1)))
        model = fit.model
        assert gain_of(fit, 0.75) == pytest.approx(1.1, abs=0.02) and 0.9 < gain_of(fit, -1) < 1.15
    assert model._coverage.ranges[1] == pytest.approx([-1, 1], abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_quiet_day_leaves_a_linear_model_standing(seed):
    plant, rng = lpvc.Model([[0.8]], [[0.2]], [[1]], [[0]], Q=[[1e-4]]), np.random.default_rng(seed)
    model = lpvc.refine(plant, systems.respond(plant, rng.normal(size=2000), None, rng)).model
    quiet = systems.respond(plant, 0.01 * rng.normal(size=2000), None, rng)
    assert lpvc.refine(model, quiet).model.dc_gain().item() == pytest.approx(1, abs=0.01)


def test_updates_of_a_loaded_fit_equal_one_fit_to_all_and_narrow_the_band(tmp_path):
    records = [lag_record(seed) for seed in range(4)]
    fit = first = lpvc.refine(LAG, records[0])
    for record in records[1:]:
        fit.save(tmp_path / "fit.json")
        fit = lpvc.load(tmp_path / "fit.json").update(record)
    u, p = records[0].u, records[0].p
    once = lpvc.refine(LAG, records)
    assert fit.samples == 4000 and np.abs(fit.model.simulate(u, p) - once.model.simulate(u, p)).max() < 2e-3
    widths = [np.mean(np.subtract(*each.band(u, p))) for each in (first, fit)]
    assert widths[1] / widths[0] == pytest.approx(0.5, abs=0.05)


def test_the_samples_that_a_fit_did_not_keep_still_count(monkeypatch):
    monkeypatch.setattr(_sample, "_MOST_VALUES", 3000)
    fit = lpvc.refine(LAG, lag_record(0, 9000))
    with pytest.warns(lpvc.AssumptionWarning, match="the gain is .*% higher .* forgetting_factor"):
        newer = fit.update(lag_record(1, gain=1.1))
    assert fit._sample.share < 0.12 and newer.samples == 10_000
    assert gain_of(newer) == pytest.approx(1.01, abs=0.01)


@pytest.mark.parametrize("factor", [0, 0.25, 0.9])
def test_the_forgetting_factor_weighs_the_earlier_samples(factor):
    newer = lpvc.refine(LAG, lag_record(0, 4000)).update(lag_record(1, 4000, 1.05), forgetting_factor=factor)
    assert gain_of(newer) == pytest.approx((factor + 1.05) / (factor + 1), abs=0.008)
    assert newer.samples == pytest.approx(4000 * (1 + factor), abs=1)


def test_the_range_widens_and_p_may_stand_still():
    plant, rng = changing.plant(0), np.random.default_rng(0)
    fit = lpvc.identify(plant.record(rng, p_range=(-1, 0)))
    for level in (0.3, 0.7, 1):
        fit = fit.update(plant.record(rng, 700, (level, level)))
    assert fit.model.polynomials.p_range[0] == pytest.approx([-1, 1], abs=1e-3) and plant.score(fit.model) > 99


def test_an_unstable_frozen_pole_needs_clear_evidence_and_gets_a_warning():
    def rare(seed, high):
        """p reaches `high` for single samples. LAG's pole is 1 at p = 3."""
        record = lag_record(seed)
        p = np.where(np.arange(1000) % 200 == 99, high, record.p[:, 0])
        return lpvc.Data(
            LAG.simulate(record.u, p, e=np.random.default_rng([seed, 1]).normal(0, 0.1, 1000)), record.u, p
        )

    fit = lpvc.refine(LAG, lag_record(0))
    assert np.abs(fit.update(rare(1, 3.03), outliers="keep").model.frozen(3.03).A) < 1
    with pytest.warns(lpvc.StabilityWarning, match=r"frozen poles as large as 1\.[23].* 'p1' from [23]\..* to 6"):
        fit.update(rare(1, 6), outliers="keep")


def test_a_proof_a_dead_time_and_bad_samples():
    def late(seed):
        record = lag_record(seed)
        return lpvc.Data(record.y[:-2], record.u[2:], record.p[:-2])

    fit, new = lpvc.identify(late(0), 1, degree=1, delay=2, stable=True), late(1)
    y = new.y.copy()
    y[400] = -9999
    with pytest.warns(lpvc.AssumptionWarning, match="1 bad sample was left out"):
        newer = fit.update(lpvc.Data(y, new.u, new.p))
    assert newer.rejected[0].samples == (400,) and newer.delay == (2,) and newer.certificate.holds
    assert gain_of(newer) == pytest.approx(1, abs=0.02)


@pytest.mark.filterwarnings("ignore:the proof of stability cost")  # That sample was saved with such a proof.
def test_a_fit_of_the_first_file_format_is_updated():
    for path in (Path(__file__).parents[1] / "samples" / "fit_v1").glob("*.json"):
        if not isinstance(fit := lpvc.load(path), lpvc.GreyBoxFit) and fit._sample:
            assert fit.update(list(fit._sample.records), outliers="keep").samples == 2 * fit.samples


def test_what_cannot_be_updated_is_refused():
    fit = lpvc.refine(LAG, record := lag_record(0))
    with pytest.raises(lpvc.DataError, match="forgetting_factor must be from 0 to 1"):
        fit.update(record, forgetting_factor=1.5)
    with pytest.raises(lpvc.DataError, match="no measured output"):
        fit.update(record[:0])
    with pytest.raises(lpvc.DataError, match="p has 0 channels"):
        fit.update(lpvc.Data(record.y, record.u))
    with pytest.raises(lpvc.IdentificationError, match="kept no records"):
        lpvc.identify_subspace(record, 1).update(record)
