"""A gain-scheduled controller for a finned body in a changing airflow, from the vertices of an identified model."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_discrete_are

import lpvc

DT, NOISE, LOW, HIGH = 0.05, 0.002, 0.3, 2.0


def plant(state, fin, pressure):
    """What the controller does not know: both moments grow with the dynamic pressure, and neither is linear."""
    angle, rate = state
    for _ in range(10):
        rate += DT / 10 * (pressure * (12 * np.tanh(fin) - 6 * np.sin(angle)) - (1 + 0.5 * np.sqrt(pressure)) * rate)
        angle += DT / 10 * rate
    return angle, rate


def experiment(rng):
    u, y, state = np.repeat(rng.uniform(-0.25, 0.25, 150), 8), [], (0.0, 0.0)
    p = np.interp(np.arange(len(u)), np.linspace(0, len(u), 20), rng.uniform(LOW, HIGH, 20))
    for fin, pressure in zip(u, p, strict=True):
        y.append(state[0] + NOISE * rng.standard_normal())
        state = plant(state, fin, pressure)
    return lpvc.Data(y, u, p, dt=DT)


def lq_gain(A, B, C):
    """For the state and the summed tracking error."""
    A, B = np.block([[A, np.zeros((len(A), 1))], [C, 1]]), np.vstack([B, [[0]]])
    Q, R = np.block([[C.T @ C, np.zeros((C.size, 1))], [np.zeros(C.size), 0.001]]), np.array([[0.1]])
    P = solve_discrete_are(A, B, Q, R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A).ravel()


def closed_loop(model, reference, pressures, rng):
    """A linear model has one vertex, and so gets one gain."""
    channels = len(model.p_names)
    corners = model.vertices([(LOW, HIGH)] * channels)
    gains = [lq_gain(*matrices) for matrices in zip(corners.A, corners.B, corners.C, strict=True)]
    observer, state, summed, angles = model.stepper(), (0.0, 0.0), 0.0, []
    for wanted, pressure in zip(reference, pressures, strict=True):
        p, measured = [pressure] * channels, state[0] + NOISE * rng.standard_normal()
        gain = gains[0] + (pressure - LOW) / (HIGH - LOW) * (gains[-1] - gains[0])

        # The state and the fin angle that would hold the wanted angle at this pressure.
        A, B, C, D, state_offset, output_offset = model.linearize(observer.x, 0, p)
        balance = np.block([[A - np.eye(model.order), B], [C, D]])
        *x, steady = np.linalg.solve(balance, [*-state_offset, *wanted - output_offset])
        fin = steady - gain @ [*(observer.x - x), summed]

        observer.predict(fin, p, measured)
        summed += measured - wanted
        angles.append(state[0])
        state = plant(state, fin, pressure)
    return np.array(angles)


record = experiment(np.random.default_rng(0))
models = {
    "linear": lpvc.identify(lpvc.Data(record.y, record.u, dt=DT), 2, focus="prediction", delay=0).model,
    # Gains that are interpolated between two vertices need a model that is affine in p.
    "LPV": lpvc.identify(record, 2, focus="prediction", degree=1, delay=0).model,
}
time = DT * np.arange(480)
reference, pressures = 0.2 * (time % 6 < 3), (HIGH + LOW) / 2 + (HIGH - LOW) / 2 * np.cos(2 * np.pi * time / 24)

errors, late_errors = {}, {}
figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 4.5), height_ratios=[3, 1], layout="constrained")
above.plot(time, reference, "k:", label="reference")
for name, model in models.items():
    angles = closed_loop(model, reference, pressures, np.random.default_rng(1))
    errors[name] = np.sqrt(np.mean((angles - reference) ** 2))
    # No controller can follow a step at once, and that share of the error hides the rest.
    late_errors[name] = np.sqrt(np.mean((angles - reference)[time % 3 >= 0.5] ** 2))
    print(f"RMS tracking error, {name} model: {errors[name]:.4f}; from 0.5 s after each step: {late_errors[name]:.4f}")
    above.plot(time, angles, label=f"{name} model")
below.plot(time, pressures, "k")
above.set(ylabel="angle (rad)")
below.set(xlabel="time (s)", ylabel="pressure")
figure.legend(loc="outside upper center", ncols=3)
figure.savefig("gain_scheduling.png", dpi=90)
