"""Models with a scheduling map or with polynomials, for the tests."""

import numpy as np
import systems

import lpvc

MATRICES = ("A", "B", "C", "D", "K", "Q", "state_offset", "output_offset")


def rebuilt(model, **changes):
    return lpvc.Model(**{name: getattr(model, name) for name in (*MATRICES, "scheduling_map", "polynomials")} | changes)


def any_model(nx, nu, ny, external, rng, *, affine=0, hidden=5, signals=2, unused=(), steepness=0.5, fitted_range=None):
    """Every entry is in use, but for the `unused` columns of W1."""
    W1 = steepness * rng.standard_normal((hidden, nx + nu + external))
    W1[:, list(unused)] = 0
    rest = (0.5 * rng.standard_normal(shape) for shape in (hidden, (signals, hidden), signals))
    learned = lpvc.SchedulingMap(W1, *rest, fitted_range=fitted_range)
    return rebuilt(systems.any_model(nx, nu, ny, affine + signals, rng, True), scheduling_map=learned)


def any_polynomial_model(nx, nu, ny, degrees, p_range, rng):
    polynomials = lpvc.Polynomials(degrees, p_range)
    return rebuilt(systems.any_model(nx, nu, ny, len(degrees), rng, True), polynomials=polynomials)


def noisy_record(model, n, rng, noise=0.01):
    """With channels of p that are correlated and far from 0."""
    u, p = rng.standard_normal((n, len(model.u_names))), rng.standard_normal((n, len(model.p_names)))
    p = np.cumsum(p, axis=1) / 2 + 1
    y = model.simulate(u, p)
    return lpvc.Data(y + noise * rng.standard_normal(y.shape), u, p)
