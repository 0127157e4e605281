"""The sensitivity kernel, against a Jacobian from finite differences of the NumPy recursion."""

import mapped
import numpy as np
import pytest
import reference
import systems
from numpy.testing import assert_allclose

import lpvc
from lpvc._kernels import LANES, Call, Segments, sum_over
from lpvc.signals._records import Records

SINE = lpvc.OutputFunction(np.sin, fitted_range=(-30, 30))


def outputs_of_many(x, dynamics, readout, first, second, functions, y, u, p):
    """`reference.run` for a stack of models, each given by the blocks that its parameters lie in."""
    ones, outputs = np.ones((len(x), 1)), []
    for t in range(len(u)):
        z, mu = np.hstack([x, ones * u[t], ones]), np.hstack([ones, ones * p[t]])
        if first.size:
            hidden = np.tanh(np.einsum("mjh,mj->mh", first, np.hstack([z[:, :-1], mu[:, 1:], ones])))
            signals = np.tanh(np.einsum("msh,mh->ms", second, np.hstack([hidden, ones])))
            mu = np.hstack([mu[:, : dynamics.shape[2] - signals.shape[1]], signals])
        clean = np.einsum("misj,ms,mj->mi", readout[:, :, : mu.shape[1]], mu, z)
        noise = 0 * clean if y is None else np.nan_to_num(y[t] - clean)
        mu = np.column_stack([mu, *(f((clean + noise)[:, f.output]) for f in functions)])
        x = np.einsum("misj,ms,mj->mi", dynamics, mu, np.hstack([z, noise]))
        outputs.append(clean)
    return np.array(outputs)


def finite_difference_jacobian(model, predict, nmu_output, y, u, p, x0):
    system, g, step = model._system, model.scheduling_map, 1e-6
    weights = [np.vstack([g.W1.T, g.b1]), np.column_stack([g.W2, g.b2])] if g else [np.empty((0, 0))] * 2
    blocks = [x0, system.dynamics().transpose(1, 0, 2), system.readout().transpose(1, 0, 2), *weights]
    free = [np.ones(block.shape, bool) for block in blocks]
    free[1][..., -system.ny :], free[2][:, nmu_output:] = predict, False
    free[3][~weights[0].any(axis=1)] = False
    moves = step * np.eye(sum(block.size for block in blocks))[np.concatenate(free, axis=None)]
    moves = np.split(np.vstack([moves, -moves]), np.cumsum([block.size for block in blocks[:-1]]), axis=1)
    moved = [block + move.reshape(len(move), *block.shape) for block, move in zip(blocks, moves, strict=True)]
    above, below = np.split(outputs_of_many(*moved, model.self_scheduling, y if predict else None, u, p), 2, axis=1)
    outputs = reference.run(model, u, p, y=y if predict else None, x0=x0)[0]
    assert_allclose((above + below)[:, 0] / 2, outputs, atol=1e-9)
    jacobian = np.dstack([(above - below).transpose(0, 2, 1) / (2 * step), y - outputs])
    return np.where(np.isnan(y)[..., None], 0, jacobian)


@pytest.mark.parametrize("predict", [True, False])
@pytest.mark.parametrize(
    "nx, nu, ny, scheduling, scheduled_output, functions, n",
    [(1, 1, 1, 2, True, 0, 101), (3, 1, 1, 1, False, 0, 101), (2, 2, 3, 1, True, 0, 40), (9, 0, 1, 0, False, 0, 20),
     (2, 1, 1, 0, False, 1, 101), (3, 1, 2, 1, True, 2, 15), (5, 1, 2, 0, False, 0, 25),
     (12, 2, 3, 2, False, 0, 77), (13, 1, 1, 1, True, 0, 301), (10, 0, 9, 0, False, 0, 27), (7, 1, 2, 1, True, 1, 9)],
)  # fmt: skip
def test_gram_matrix_and_gradient(predict, nx, nu, ny, scheduling, scheduled_output, functions, n):
    rng = np.random.default_rng(3)
    model = systems.any_model(nx, nu, ny, scheduling, rng, scheduled_output, [SINE] * functions)
    compare(model, predict, 1 + scheduling * scheduled_output, n, rng)


@pytest.mark.parametrize("predict", [True, False])
@pytest.mark.parametrize(
    "nx, nu, ny, scheduling, scheduled_output, functions, n",
    [(2, 1, 1, 1, False, 0, 50), (2, 1, 3, 1, False, 0, 20), (1, 2, 2, 1, True, 0, 25), (9, 0, 2, 0, False, 0, 8),
     (2, 1, 2, 0, False, 2, 15), (11, 1, 3, 1, True, 0, 45), (8, 1, 2, 0, False, 1, 11)],
)  # fmt: skip
def test_missing_outputs_add_nothing(predict, nx, nu, ny, scheduling, scheduled_output, functions, n):
    rng = np.random.default_rng(4)
    model = systems.any_model(nx, nu, ny, scheduling, rng, scheduled_output, [SINE] * functions)
    compare(model, predict, 1 + scheduling * scheduled_output, n, rng, missing=0.3)


@pytest.mark.parametrize("predict", [True, False])
@pytest.mark.parametrize(
    "sizes, options, nmu_output, n, missing",
    [((1, 1, 1, 0), {"hidden": 4, "signals": 1}, 2, 45, 0), ((2, 1, 1, 1), {"hidden": 6}, 3, 11, 0.3),
     ((3, 2, 2, 2), {"affine": 1, "signals": 3}, 5, 9, 0.3), ((2, 1, 1, 2), {"unused": [0, 1, 3]}, 1, 10, 0),
     ((9, 1, 1, 1), {"hidden": 9, "signals": 1, "unused": [9]}, 2, 5, 0), ((0, 1, 1, 1), {"signals": 9}, 10, 5, 0),
     ((6, 1, 1, 0), {"hidden": 8, "signals": 1}, 2, 8, 0),
     ((10, 1, 2, 1), {"affine": 1, "hidden": 5, "signals": 2}, 4, 59, 0.2)],
)  # fmt: skip
def test_sensitivities_through_a_map(predict, sizes, options, nmu_output, n, missing):
    rng = np.random.default_rng(5)
    compare(mapped.any_model(*sizes, rng, **options), predict, nmu_output, n, rng, missing)


def over_span(system, predict, nmu_output, weight, signals, span, x0, chosen=None, in_lanes=False):
    """The sum of e e', J'J and the initial state's rows, for a span (past, start, stop)."""
    segments = Segments(Records(*signals, None), [span], [0], [0, 1])
    if in_lanes:
        # Unequal stretches, of which the first lane gets two, and the last none.
        edges = (span[2] * np.linspace(0, 1, LANES + 2) ** 2).astype(int)
        jobs = [0, *range(2, LANES), LANES + 1, LANES + 1][-LANES - 1 :] if LANES > 1 else [0, 2]
        spans, origins = np.column_stack([edges[:-1], edges[:-1], edges[1:]]), [0] + [-1] * LANES
        segments = Segments(Records(*signals, None), spans, origins, jobs, False, True)
    return sum_over(Call(), segments, system, x0[None], predict, nmu_output, weight, 1, chosen)[:3]


def compare(model, predict, nmu_output, n, rng, missing=0):
    nx, (ny, nu, scheduling) = model.order, model._system.sizes
    u, p = systems.white_signals(n, nu, scheduling, rng)
    y, x0, weight = rng.standard_normal((n, ny)), rng.standard_normal(nx), np.tril(rng.standard_normal((ny, ny)))
    y[rng.random(y.shape) < missing] = np.nan
    assert np.isnan(y).any() == bool(missing)
    jacobian = finite_difference_jacobian(model, predict, nmu_output, y, u, p, x0)
    weighted = (weight @ jacobian).reshape(n * ny, -1)
    expected = weighted.T @ weighted

    arguments = model._system, predict, nmu_output, weight, (y, u, p), (0, 0, n), x0
    errors, gram, initial = over_span(*arguments)
    tolerance = 1e-7 * np.abs(expected).max()
    assert_allclose(gram, expected[nx:, nx:], atol=tolerance)
    assert_allclose(initial[0], expected[:nx], atol=tolerance)
    assert_allclose(errors, jacobian[..., -1].T @ jacobian[..., -1], rtol=1e-10)
    chosen = rng.random(len(gram) - 1) < 0.6
    chosen[
        model._system.dynamics()[..., : None if predict else -ny].size + model._system.readout()[:nmu_output].size :
    ] = True
    kept = np.append(chosen, True)
    assert_allclose(over_span(*arguments, chosen)[1], gram[np.ix_(kept, kept)], atol=tolerance)
    if not model.self_scheduling:
        for which in (None, chosen):
            for own, other in zip(over_span(*arguments, which, True), over_span(*arguments, which), strict=True):
                assert_allclose(own, other, atol=1e-11 * np.abs(other).max(initial=0))
    alone = over_span(model._system, predict, 1, None, *arguments[4:])[0]
    assert_allclose(alone, errors, rtol=1e-12)


@pytest.mark.parametrize("nx", [2, 11])
def test_a_warm_up_passes_through_gaps(nx):
    rng = np.random.default_rng(6)
    system, (u, p) = mapped.any_model(nx, 1, 1, 1, rng)._system, systems.white_signals(60, 1, 1, rng)
    y = rng.standard_normal((60, 1))
    y[[2, 28]] = np.nan

    def gram(*span):
        return over_span(system, True, 3, np.eye(1), (y, u, p), span, np.zeros(nx))[1]

    assert_allclose(gram(0, 0, 30) + gram(0, 30, 60), gram(0, 0, 60), atol=1e-9, equal_nan=False)
