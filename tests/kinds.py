"""One model of each kind, for what must serve them all."""

import mapped
import numpy as np
import systems

import lpvc


def delayed(core, delay):
    """The first input passes through a shift register, as in a model that `identify` gives."""
    nx, extra = core.order, (0, delay)
    A, B = np.pad(core.A, ((0, 0), extra, extra)), np.pad(core.B, ((0, 0), extra, (0, 0)))
    C, D = np.pad(core.C, ((0, 0), (0, 0), extra)), core.D.copy()
    A[:, :nx, -1], C[..., -1] = core.B[..., 0], core.D[..., 0]
    B[..., 0] = D[..., 0] = 0
    B[0, nx, 0], A[0, nx:, nx:] = 1, np.eye(delay, k=-1)
    K, offset = np.pad(core.K, ((0, 0), extra, (0, 0))), np.pad(core.state_offset, ((0, 0), extra))
    return lpvc.Model(A, B, C, D, K, core.Q, state_offset=offset, output_offset=core.output_offset)


def _kinds():
    rng = np.random.default_rng(17)
    functions = [
        lpvc.OutputFunction(np.sin, 1, fitted_range=(-9, 9)),
        lpvc.OutputFunction(lambda y: (y / 8) ** 2, fitted_range=(-2, 3)),
    ]
    return {
        "plain": systems.any_model(3, 2, 2, 2, rng, True),
        "linear": systems.any_model(2, 1, 1, 0, rng),
        "self-scheduled": systems.any_model(3, 2, 2, 1, rng, True, functions),
        "delayed": delayed(systems.any_model(2, 2, 1, 1, rng, True), 120),
        "learned": mapped.any_model(3, 2, 2, 2, rng, affine=1),
        "learned from p": mapped.any_model(2, 1, 1, 2, rng, unused=range(3)),
        "static": systems.any_model(0, 1, 1, 1, rng, True),
        "no input": systems.any_model(2, 0, 1, 1, rng),
        "polynomial": mapped.any_polynomial_model(
            3, 2, 2, [[1, 0], [0, 1], [2, 0], [1, 2], [4, 0]], [(-1, 1), (-2, 1.5)], rng
        ),
    }


def changed(model, **changes):
    return mapped.rebuilt(model, **{"self_scheduling": model.self_scheduling, "dt": model.dt} | changes)


KINDS = {name: changed(model, dt=0.1) for name, model in _kinds().items()}


def signals(model, n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(-1, 1, (n, len(model.u_names))), rng.uniform(-1, 1, (n, len(model.p_names)))
