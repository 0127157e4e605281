"""Models with a scheduling map: building, using and refining them."""

import pickle

import dask
import mapped
import numpy as np
import pytest
import reference
import systems
from numpy.testing import assert_allclose, assert_array_equal
from problems import with_map

import lpvc
from lpvc.estimation.passes._growth import growth, peaks
from lpvc.estimation.passes._normal_equations import FIRST_LEAD, normal_equations
from lpvc.estimation.passes._source import Source
from lpvc.estimation.passes._trajectory import state_moments, trajectory
from lpvc.estimation.structures._entries import Kind
from lpvc.estimation.structures._full_matrices import FullMatrices
from lpvc.scheduling._learned import LearnedScheduling
from lpvc.signals._records import Records


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def source_of(record):
    return Source(Records.of([record]))


def test_the_map_is_a_function_of_samples_or_rows(rng):
    g = mapped.any_model(2, 1, 1, 2, rng, unused=[2]).scheduling_map
    x, p = rng.standard_normal((2, 4, 2))
    expected = np.tanh(np.tanh(np.column_stack([x, np.zeros(4), p]) @ g.W1.T + g.b1) @ g.W2.T + g.b2)
    assert_allclose(pickle.loads(pickle.dumps(g))(x, None, p), expected)
    assert_allclose(g(x[1], 7.0, p[1]), expected[1])
    for arguments, message in [
        ((None, 0, p), "depends on x"),
        ((x, 0, p[:, :1]), "p has shape"),
        ((x, 0, p[:3]), "same"),
    ]:
        with pytest.raises(lpvc.DataError, match=message):
            g(*arguments)


def test_a_map_that_does_not_fit_is_refused(rng):
    model, sine = mapped.any_model(2, 1, 1, 1, rng, affine=1), lpvc.OutputFunction(np.sin, fitted_range=(0, 1))
    for changes, message in [
        ({"scheduling_map": np.tanh}, "must be an lpvc.SchedulingMap"),
        ({"scheduling_map": lpvc.SchedulingMap([[1, 1, 1]], [0], [[1]], [0])}, "W1 has 3 columns"),
        ({"scheduling_map": lpvc.SchedulingMap([[1, 1, 1]], [0], [[1]] * 4, [0] * 4)}, "5 or more slices"),
        ({"self_scheduling": [sine]}, "not both"),
    ]:
        with pytest.raises(lpvc.DataError, match=message):
            mapped.rebuilt(model, **changes)
    with pytest.raises(lpvc.DataError, match="hidden units"):
        lpvc.SchedulingMap([[1, 1]], [0], [[1, 1]], [0])


def test_the_scheduling_of_other_models(rng):
    model = systems.any_model(2, 1, 1, 1, rng, functions=[lpvc.OutputFunction(np.sin, fitted_range=(-30, 30))])
    (u, p), mus = systems.white_signals(20, 1, 1, rng), []
    reference.run(model, u, p, mus=mus)
    assert_allclose(model.scheduling(u, p), np.array(mus)[:, 1:], atol=1e-12)
    assert model.scheduling_map is None


def test_leaving_the_range_of_a_used_argument_warns_once(rng):
    model = mapped.any_model(1, 1, 1, 1, rng, unused=[1], fitted_range=[(-99, 99), (0, 0), (0, 10)])
    u, p = np.ones(40_000), np.full(40_000, 10.4)
    model.simulate(u, p)
    p[35_000] = 10.6
    for call in (model.simulate, model.scheduling, lambda u, p: model.predict(lpvc.Data(u, u, p))):
        with pytest.warns(lpvc.AssumptionWarning, match=r"'p1' ran over \[10.4, 10.6\].*\[0, 10\]") as caught:
            call(u, p)
        assert len(caught) == 1
    stepper = pickle.loads(pickle.dumps(model.stepper()))
    for _ in range(2):
        stepper.reset([200])
        with pytest.warns(lpvc.AssumptionWarning, match="state 1") as caught:
            y = [stepper.step(1.0, value) for value in (5.0, 20.0)]
        assert len(caught) == 1
    assert_allclose(y, reference.run(model, u[:2, None], np.array([[5.0], [20.0]]), x0=[200])[0])


@pytest.mark.parametrize("prior", [None, 4 * np.eye(3)])
@pytest.mark.parametrize("unused", [(), (0, 1, 2)])
def test_exact_samples_give_the_initial_state(rng, prior, unused):
    model = mapped.rebuilt(mapped.any_model(3, 1, 2, 1, rng, unused=unused), state_covariance=prior)
    (u, p), x0 = systems.white_signals(40, 1, 1, rng), [1.5, -2, 1]
    y = reference.run(model, u, p, x0=x0)[0]
    y[3, 0] = np.nan
    assert_allclose(model.initial_state(lpvc.Data(y, u, p)), x0, atol=1e-6)
    assert_array_equal(model.initial_state(lpvc.Data(y, u, p)[:0]), [0, 0, 0])


def test_frozen_takes_p_only_where_that_fixes_the_signals(rng):
    of_p, of_all = (mapped.any_model(2, 1, 1, 2, rng, affine=1, unused=unused) for unused in ([0, 1, 2], []))
    mu = [1, 3, *of_p.scheduling_map(None, None, [3, 4])]
    assert_allclose(of_p.frozen([3, 4]).A, np.tensordot(mu, of_p.A, 1))
    assert_allclose(of_all.frozen(scheduling=mu[1:]).C, np.tensordot(mu, of_all.C, 1))
    with pytest.raises(lpvc.DataError, match="pass scheduling="):
        of_all.frozen([3, 4])


def test_minimal_keeps_a_state_that_only_the_map_sees(rng):
    learned = lpvc.SchedulingMap([[0, 1, 0, 0]], [0], [[1]], [0], fitted_range=[(-20, 20)] * 4)
    A = [np.diag([0.5, 0.6, 0.7]), np.diag([0.3, 0, 0])]
    model, u = lpvc.Model(A, np.ones((3, 1)), [[1, 0, 0]], None, scheduling_map=learned), rng.standard_normal(50)
    assert model.minimal().order == 2
    assert_allclose(model.minimal().simulate(u), model.simulate(u), atol=1e-12)


def test_plots(rng):
    import matplotlib.pyplot as plt

    model = mapped.any_model(1, 1, 1, 1, rng, unused=[1], fitted_range=[(-50, 50), (0, 1), (-4, 6)])
    record, axes = mapped.noisy_record(model, 100, rng), model.plot_scheduling()
    assert [panel.get_xlabel() for panel in axes[1]] == ["state 1", "p1"]
    p, signal = axes[1, 1].lines[0].get_data()
    assert_allclose(signal, model.scheduling_map([0], None, p[:, None])[:, 1])
    assert_array_equal(model.plot_scheduling(record)[0, 1].lines[0].get_xdata(), record.p[:, 0])
    assert len(model.plot_poles(record).lines) > 2
    with pytest.raises(lpvc.DataError, match="no scheduling map"):
        systems.PAPER.plot_scheduling()
    plt.close("all")


@pytest.mark.parametrize("unused", [(), (0, 1), (2, 3)])
def test_a_change_of_basis_changes_no_output_and_is_flat(rng, unused):
    model = mapped.any_model(2, 1, 1, 2, rng, affine=1, unused=unused)
    system, record, T = model._system, mapped.noisy_record(model, 80, rng), rng.standard_normal((2, 2))
    moved = lpvc.Model._of(system.shifted(np.array([1.0, 2])).projected(T, np.linalg.inv(T)))
    assert_allclose(moved.predict(record, x0=T @ [-1, -2]), model.predict(record), atol=1e-10)

    structure, x0 = FullMatrices(system, True, system.nmu_output), np.zeros((1, 2))
    assert_array_equal(structure.system(structure.vector(system), system).scheduling.W1, system.scheduling.W1)
    used_weights = system.scheduling.weights.size - system.scheduling.hidden * len(unused)
    assert np.sum(structure.entries.kinds == Kind.WEIGHT) == used_weights
    sums = normal_equations(source_of(record), x0, system, True, system.nmu_output, np.eye(1), FIRST_LEAD)
    own, cross = sums.initial[0, :, :2], sums.initial[0, :, 2:-1]
    information = sums.gram[:-1, :-1] - cross.T @ np.linalg.solve(own, cross)
    assert np.abs(reference.basis_changes(structure.entries, system) @ information).max() < 1e-9 * information.max()


def test_a_new_network_leaves_a_linear_system_as_it_was(rng):
    linear, (u, p) = systems.any_model(2, 1, 1, 0, rng), systems.white_signals(20, 1, 2, rng)
    network = LearnedScheduling.drawn(np.arange(5) != 3, 2, 1, 4, 2, rng)
    model = lpvc.Model._of(with_map(linear._system, network))
    assert_allclose(model.simulate(u, p), linear.simulate(u), atol=1e-12)
    assert (model.scheduling_map.W1 != 0).all(axis=0).tolist() == [True, True, True, False, True]


@pytest.mark.parametrize("predict", [False, True])
@pytest.mark.parametrize("of_x", [0, 1])
def test_growth_is_the_slope_at_an_equilibrium(predict, of_x):
    learned = lpvc.SchedulingMap([[of_x, 1]], [0], [[0.5]], [0])
    model = lpvc.Model([[0.6]], [[0]], [[1]], None, [[0.1]], state_offset=[[0], [0.4]], scheduling_map=learned)
    source = source_of(lpvc.Data(np.zeros(800), np.zeros(800)))
    rate = growth(source, np.zeros((1, 1)), model._system, predict).rate
    assert rate == pytest.approx(np.log(0.6 + 0.2 * of_x - 0.1 * predict), abs=1e-6)


def test_the_passes_cope_with_missing_outputs():
    system, y = lpvc.Model([[0.9]], [[1]], [[1]], None, [[0.5]])._system, np.ones(4000)
    y[::2] = np.nan
    source, x0 = source_of(lpvc.Data(y, np.zeros(4000))), np.zeros((1, 1))
    assert growth(source, x0, system, True).rate == pytest.approx(np.log(0.9 * 0.4) / 2, abs=1e-3)
    assert (peaks(source, x0, system).measured == 1).all()
    assert_array_equal(np.isnan(trajectory(source.records, x0, system, True)[:, 0]), np.isnan(y))
    # The free run's errors are all 1, so the 2,000 that were measured are worth one.
    assert state_moments(source, x0, system, False, True).correlation_time == pytest.approx(2000)


def disturbed(model, rng):
    g = model.scheduling_map
    weights = (part * rng.uniform(0.7, 1.3, part.shape) for part in (g.W1, g.b1, g.W2, g.b2))
    return mapped.rebuilt(model, B=0.8 * model.B, scheduling_map=lpvc.SchedulingMap(*weights))


@pytest.mark.parametrize("focus, unused", [("simulation", [3]), ("prediction", [2, 4]), ("simulation", [0, 1])])
@pytest.mark.filterwarnings(systems.NOT_CONVERGED_WARNING)
def test_refine_reaches_the_noise_and_leaves_unused_arguments_so(rng, focus, unused):
    truth = mapped.any_model(2, 1, 1, 2, rng, hidden=3, signals=1, unused=unused)
    training, start = mapped.noisy_record(truth, 3000, rng), disturbed(truth, rng)
    model = lpvc.refine(start, training, focus=focus, max_iter=40).model
    assert np.flatnonzero(~model.scheduling_map.W1.any(axis=0)).tolist() == unused
    signals = np.hstack([training.u, training.p])
    assert_allclose(model.scheduling_map.fitted_range[2:].T, [signals.min(axis=0), signals.max(axis=0)])
    assert model.Q[1] / model.Q[0] == pytest.approx(np.mean(model.scheduling(training.u, training.p) ** 2), rel=0.01)
    test = mapped.noisy_record(truth, 200, rng)
    assert lpvc.validate(model, test).simulation.rmse < 0.012 < 0.1 < lpvc.validate(start, test).simulation.rmse


@pytest.mark.filterwarnings(systems.NOT_CONVERGED_WARNING)
def test_dask_and_threads_refine_alike(rng):
    truth = mapped.any_model(1, 1, 1, 2, rng, affine=1, hidden=2, signals=1)
    records, start = [mapped.noisy_record(truth, n, rng) for n in (40_000, 500)], disturbed(truth, rng)
    one, two = (lpvc.refine(start, records, max_iter=3, workers=workers).model for workers in (1, 2))
    assert_array_equal(one.scheduling_map.W1, two.scheduling_map.W1)
    parts = [records[0][:2000], records[1]]
    local, remote = (lpvc.refine(start, data, max_iter=3).model for data in (parts, list(map(dask.delayed, parts))))
    assert_allclose(remote.scheduling_map.W1, local.scheduling_map.W1, atol=1e-6)
    assert_allclose(remote.scheduling_map.fitted_range, local.scheduling_map.fitted_range, atol=1e-6)


def test_validation_tells_a_map_that_lacks_a_nonlinearity():
    def valve(steepness):
        bend = lpvc.SchedulingMap(W1=[[0, steepness]], b1=[0], W2=[[1]], b2=[0])
        return lpvc.Model([[[0.7]], [[0]]], [[0]], [[1]], [[0]], state_offset=[[0], [1]], scheduling_map=bend)

    rng = np.random.default_rng(31)
    u = rng.uniform(-2, 2, (2000, 1))
    y = valve(6).simulate(u) + 0.2 * rng.standard_normal((2000, 1))
    wrong = mapped.rebuilt(valve(0.01), B=np.array([[[0.555]], [[0]]]))
    good, bad = ({t.name: t for t in lpvc.validate(m, lpvc.Data(y, u)).tests}["free run"] for m in (valve(6), wrong))
    assert good.passed and not bad.passed and "a larger number as learn_scheduling" in bad.message


def test_a_slow_model_with_a_map_gets_more_samples_for_its_state():
    idle, u = lpvc.SchedulingMap(W1=[[1, 1]], b1=[0], W2=[[1]], b2=[0]), np.sin(np.arange(3000) ** 2)
    model = lpvc.Model([[[0.998]], [[0]]], [[0.1]], [[1]], [[0]], scheduling_map=idle)
    plain, data = lpvc.Model([[0.998]], [[0.1]], [[1]], [[0]]), lpvc.Data(model.simulate(u), u)
    assert lpvc.validate(model, data).initial == lpvc.validate(plain, data).initial > 4
