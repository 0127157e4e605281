"""Where the files of earlier releases lie, and all that a saved model must keep."""

from pathlib import Path

import numpy as np

SAMPLES = Path(__file__).with_name("samples")
MATRICES = ("A", "B", "C", "D", "K", "Q", "state_offset", "output_offset")


def contents(model):
    arrays = [(getattr(model, name).shape, getattr(model, name).tobytes()) for name in MATRICES]
    functions = [(f.name, f.output, f.fitted_range, f(np.linspace(-9, 9, 99)).tobytes()) for f in model.self_scheduling]
    if g := model.scheduling_map:
        arrays += [np.asarray(part).tolist() for part in (g.W1, g.b1, g.W2, g.b2, g.fitted_range)]
    if g := model.polynomials:
        arrays += [g.degrees.tolist(), g.p_range.tolist()]
    return arrays, functions, model.dt, model.y_names, model.u_names, model.p_names, model.repairs
