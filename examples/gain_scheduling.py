"""A gain-scheduled PID for a finned body in a changing airflow, from one record of it."""

import matplotlib.pyplot as plt
import numpy as np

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
    p = np.interp(np.arange(len(u)), np.linspace(0, len(u), 20), rng.permutation(np.linspace(LOW, HIGH, 20)))
    for fin, pressure in zip(u, p, strict=True):
        y.append(state[0] + NOISE * rng.standard_normal())
        state = plant(state, fin, pressure)
    return lpvc.Data(y, u, p, dt=DT)


def closed_loop(controller, reference, pressures, rng):
    running, state, angles = controller.stepper(u0=0), (0.0, 0.0), []
    for wanted, pressure in zip(reference, pressures, strict=True):
        measured = state[0] + NOISE * rng.standard_normal()
        (fin,) = running.step(wanted, measured, pressure if controller.law.p_names else None)
        angles.append(state[0])
        state = plant(state, fin, pressure)
    return np.array(angles)


record = experiment(np.random.default_rng(0))
fits = {"linear": lpvc.identify(lpvc.Data(record.y, record.u, dt=DT), 2), "LPV": lpvc.identify(record, 2)}
controllers = {name: lpvc.design_pid(fit) for name, fit in fits.items()}
print(controllers["LPV"])
time = DT * np.arange(480)
reference, pressures = 0.2 * (time % 6 < 3), (HIGH + LOW) / 2 + (HIGH - LOW) / 2 * np.cos(2 * np.pi * time / 24)

errors, late_errors = {}, {}
figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 4.5), height_ratios=[3, 1], layout="constrained")
above.plot(time, reference, "k:", label="reference")
for name, controller in controllers.items():
    angles = closed_loop(controller, reference, pressures, np.random.default_rng(1))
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
