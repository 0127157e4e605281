"""The example of Mejari and Petreczky (2019): the paper's algorithm, the joint realization, and the front door."""

import numpy as np

import lpvc

truth = lpvc.Model(
    A=[[[0.4, 0.4, 0], [0, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0.4, 0.4], [0, 0.4, 0.4]]],
    B=[[[1], [1], [1]], [[1], [0], [1]]],
    C=[[1, 0, 0]],
    D=[[1]],
    K=[[[-0.036], [0], [1]], [[0], [0.015], [1.17]]],
)
rng = np.random.default_rng(0)
u, p, fresh_u, fresh_p = rng.uniform(-1.5, 1.5, (4, 100_000))
data = lpvc.Data(truth.simulate(u, p, e=rng.standard_normal(len(u))), u, p)

joint = lpvc.identify_covariance(data)
fits = {
    # The published selections are fragile, so this takes the best-conditioned ones that the SVD found.
    "Algorithm 4": lpvc.identify_covariance(data, selection=joint.selection, noise_selection=joint.noise_selection),
    "joint realization": joint,
    "identify": lpvc.identify(data, joint.order),
}
for name, fit in fits.items():
    score = lpvc.bfr(truth.simulate(fresh_u, fresh_p), fit.model.simulate(fresh_u, fresh_p)).item()
    print(f"{name}: order {fit.order}, C A1 B1 = {fit.model.markov((0, 0)).item():.3f}, BFR {score:.1f}")
