"""The warning of a combination of u and p that the training records lack."""

import numpy as np
import pytest

import lpvc

PLANT = lpvc.Model([[[0.6]], [[0.2]]], [[[1, 1]], [[0.5, -0.5]]], [[1]], [[0, 0]])


def record(rng, cuts_where):
    """The second input is on now and then, where p allows."""
    p, u, chance, e = rng.uniform(-1, 1, 2000), rng.standard_normal(2000), rng.random(2000), rng.standard_normal(2000)
    u = np.column_stack([u, cuts_where(p) & (chance < 0.5)])
    return lpvc.Data(PLANT.simulate(u, p, e=0.05 * e), u, p, u_names=["load", "cut"], p_names="speed")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("polynomials", [None, lpvc.Polynomials([[1], [2], [3]], [(-1, 1)])])
def test_a_new_combination_is_named_and_a_fresh_record_is_not(seed, polynomials):
    rng = np.random.default_rng([5, seed])
    training, alike, other = (record(rng, where) for where in (lambda p: p > 0.7, lambda p: p > 0.7, lambda p: p < 0))
    model = lpvc.refine(
        lpvc.Model([[0.5]], [[1, 1]], [[1]], [[0, 0]], polynomials=polynomials) if polynomials else PLANT, training
    ).model
    lpvc.validate(model, alike)
    # An input beyond its range is no new combination.
    model.simulate(alike.u * [10, 1], alike.p)
    for run in (lambda: model.simulate(other.u, other.p), lambda: lpvc.validate(model, other)):
        with pytest.warns(lpvc.AssumptionWarning, match="never did, such as 'cut' = 1 at 'speed' = -0"):
            run()
