"""`Fit.tracker`, in Python and as exported C."""

import ctypes
import pickle
import subprocess

import changing
import numpy as np
import pytest
import systems
from generated import WARNINGS

import lpvc


def mimo_fit():
    """With a noise model, offsets, a feedthrough and a scheduled output."""
    rng = np.random.default_rng(3)
    model = systems.any_model(3, 2, 2, 1, rng, True)
    u, p = systems.white_signals(1500, 2, 1, rng)
    y = model.simulate(u + 1, p, e=rng.normal(0, 0.05, (1500, 2)))
    return lpvc.refine(model, lpvc.Data(y, u + 1, p), feedthrough=True), model


def plain_filter(system, settings, record):
    """The extended Kalman filter of the textbooks, with Jacobians by complex steps and no limit reached."""
    drift, window, noise, mean, x_size, u_size, y_size, _ = settings
    nx, sizes, predictions = system.nx, np.concatenate([[1, 1, 1], u_size, y_size]), []
    z, P, R = np.append(np.zeros(nx), np.arange(7) < 3), np.diag(np.append(3 * x_size, sizes / 10) ** 2), noise**2

    def slopes(function):
        return np.array([function(z + 1e-30j * step).imag for step in np.eye(len(z))]).T / 1e-30

    level, motion, held = record.u[0], 0, np.zeros(len(z), bool)
    for y, u, p in zip(record.y, record.u, record.p, strict=True):
        level = level + (u - level) / window
        motion += ((u - level) ** 2 - motion) / window
        held[nx : nx + 3] = *(rests := motion <= (u_size / 20) ** 2), rests.all()
        A, B, C, D, K, offset, height = (np.tensordot([1, *p], stack, 1) for stack in system[:7])

        def acting(z, u=u):
            return mean + z[nx : nx + 2] * (u - mean) + z[nx + 3 : nx + 5]

        def output(z, C=C, D=D, height=height):
            return C @ z[:nx] + D @ acting(z) + height + z[-2:]

        def moved(z, A=A, B=B, K=K, offset=offset, y=y):
            s, once = z[nx + 2], A @ z[:nx] + B @ acting(z) + offset
            twice = A @ once + B @ acting(z) + offset
            x = (s - 1) * (s - 2) / 2 * z[:nx] + s * (2 - s) * once + s * (s - 1) / 2 * twice
            return np.append(x + K @ (y - output(z)), z[nx:])

        predictions.append(output(z))
        for k in range(2):
            H, error = slopes(output)[k], (y - output(z))[k]
            S = H @ P @ H + R[k]
            R[k] = max(R[k] * (1 + (error**2 / S - 1) / 64), noise[k] ** 2)
            gain = np.where(held, 0, P @ H / S)
            kept = np.eye(len(z)) - np.outer(gain, H)
            z, P = z + gain * error, kept @ P @ kept.T + np.outer(gain, gain) * (S - H @ P @ H)
        F, walks = slopes(moved), np.eye(len(z))[nx:] * drift * sizes[:, None]
        walks[[0, 1], [nx + 3, nx + 4]] = -drift * (u - mean)
        walks *= ((np.diag(P)[nx:] < (sizes / 10) ** 2) & ~held[nx:])[:, None]
        z, P = moved(z), F @ P @ F.T + walks.T @ walks
    return np.array(predictions)


def test_it_is_the_extended_kalman_filter():
    (fit, model), rng = mimo_fit(), np.random.default_rng(0)
    u, p = systems.white_signals(60, 2, 1, rng)
    record, tracker = (
        lpvc.Data(model.simulate(0.97 * u + 1, p, e=rng.normal(0, 0.02, (60, 2))), u + 1, p),
        fit.tracker(),
    )
    expected = plain_filter(tracker._factors.nominal, tracker._settings, record)
    found = [tracker.update(*sample) for sample in zip(record.y, record.u, record.p, strict=True)]
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("number", range(5))
def test_it_follows_a_drift_through_gaps_and_spikes(number):
    plant, fit, rng = changing.plant(number), changing.fitted(number), np.random.default_rng(number)
    models = [plant.model(1 - 0.3 * share, 1 + 0.3 * share) for share in np.minimum(np.arange(40) / 30, 1)]
    record = changing.run(models, *plant.signals(rng, 4000), plant.noise(rng, 4000), number % 2 * plant.feedback())
    y, u, p = (np.array(signal) for signal in (record.y, record.u, record.p))
    y[rng.random(4000) < 0.2], y[3700], u[3000:3030], p[:5], p[3300:3320] = np.nan, -9999, np.nan, np.nan, np.nan
    tracker = fit.tracker()
    gain, speed = tracker.follow(lpvc.Data(y, u, p))
    assert [*tracker.gain, tracker.speed] == [*gain[-1], speed[-1]] == pytest.approx([0.7] * plant.nu + [1.3], abs=0.04)
    assert plant.error(tracker.model, gain=0.7, speed=1.3) < plant.error(fit.model, gain=0.7, speed=1.3) / 5


@pytest.mark.parametrize("number", range(5))
def test_it_does_not_wind_up_while_the_input_rests(number):
    plant, tracker, rng = changing.plant(number), changing.fitted(number).tracker(), np.random.default_rng(number)
    u, p = plant.signals(rng, 203_000)
    u[2000:202_000], p[2000:202_000] = 0.8, p[2000]
    record = changing.run([plant.model()], u, p, plant.noise(rng, len(u), pole=0.7))
    gain, speed = tracker.follow(record)
    assert np.abs(np.column_stack([gain, speed])[2000:] - 1).max() < 0.1
    assert plant.error(tracker.model) < 3


def test_its_model_of_an_undamped_plant_stays_stable_at_any_speed():
    fit, rng = changing.fitted(3), np.random.default_rng(0)
    tracker, speeds = fit.tracker(drift=0.01), []
    for speed in np.append(np.geomspace(1, 2.5, 15), np.geomspace(2.5, 0.2, 25)):
        u, p = rng.normal(size=300), rng.uniform(-1, 1, 300)
        tracker.follow(lpvc.Data(changing.plant(3).model(speed=speed, shape=0).simulate(u, p), u, p))
        speeds.append(tracker.speed)
        assert max(np.abs(np.linalg.eigvals(tracker.model.frozen(p).A)).max() for p in (-0.99, -0.4, 0.3, 0.99)) < 1
    assert min(speeds) < 0.5 and max(speeds) > 1.5


def test_exported_c_and_a_pickle_give_the_same_with_a_dead_time(tmp_path):
    plant, rng = changing.plant(1), np.random.default_rng(0)
    old, new = (
        lpvc.Data(r.y[:-5] + 300, r.u[5:] + 50, r.p[:-5]) for r in (plant.record(rng), plant.record(rng, gain=1.2))
    )
    tracker = lpvc.identify(old, 2, degree=2, delay=5).tracker()
    tracker.export(tmp_path / "rig.c")
    subprocess.run(["cc", "-std=c99", *WARNINGS, "-shared", "-fPIC", "rig.c", "-o", "rig.so"], cwd=tmp_path, check=True)
    sizes = dict(
        line.split()[1:]
        for line in (tmp_path / "rig.h").read_text().splitlines()
        if line.count(" ") == 2 and "#define" in line
    )
    memory, y_hat, track = np.zeros(int(sizes["RIG_NTRACKER"])), np.zeros(1), ctypes.CDLL(tmp_path / "rig.so").rig_track
    for t, sample in enumerate(zip(new.y, new.u, new.p, strict=True)):
        assert track(*(ctypes.c_void_p(array.ctypes.data) for array in (memory, *sample, y_hat))) == 0
        assert tracker.update(*sample) == pytest.approx(y_hat, rel=1e-9)
        tracker = pickle.loads(pickle.dumps(tracker)) if t == 1000 else tracker
    assert memory[[int(sizes["RIG_GAIN"]), int(sizes["RIG_SPEED"])]] == pytest.approx([1.2, 1], abs=0.03)
    assert lpvc.validate(tracker.model, new).simulation.bfr > 95


def test_what_cannot_be_tracked_is_refused():
    with pytest.raises(lpvc.DataError, match="drift must be from 0"):
        changing.fitted(0).tracker(drift=-1)
    with pytest.raises(lpvc.DataError, match="p has 0 values, but the model takes 1"):
        changing.fitted(0).tracker().update(1.0, 1.0)
    record = systems.pendulum(600, 1.0, 0)[0]
    with pytest.raises(lpvc.DataError, match="affine or polynomial"):
        lpvc.identify(record, 2, self_scheduling=[lpvc.OutputFunction(np.square)]).tracker()
