"""A gain-scheduled observer from an identified model, run one sample at a time through a sensor fault."""

import numpy as np

import lpvc

# An oscillator whose frequency moves with p, shaken by the same noise that corrupts its sensor.
plant = lpvc.Model(
    A=[[[0.8, 0.4], [-0.4, 0.8]], [[0, 0.1], [-0.1, 0]]],
    B=[[0], [0.3]],
    C=[[1, 0]],
    D=[[0]],
    K=[[[0.7], [0.4]], [[0.2], [0.2]]],
)
rng = np.random.default_rng(0)
u, p = rng.standard_normal(12_000), np.sin(np.arange(12_000) / 80)
data = lpvc.Data(plant.simulate(u, p, e=0.3 * rng.standard_normal(len(u))), u, p)
model, live = lpvc.identify(data[:10_000]).model, data[10_000:]

# The model's K(p) is the observer's gain. While the sensor is out, the observer runs on by itself.
observer, estimates = model.stepper(), np.empty_like(live.y)
for t in range(len(live)):
    measured = None if 500 <= t < 520 else live.y[t]
    estimates[t] = observer.predict(live.u[t], live.p[t], measured)

print(f"error without the sensor: {np.std(live.y - model.simulate(live.u, live.p)):.2f}")
print(f"error of the observer: {np.std(live.y - estimates):.2f}, where the noise alone is 0.30")
