"""A record far from zero, and the check that sums over its pieces give the model of the whole."""

import systems
from numpy.testing import assert_allclose

import lpvc

PLAIN = systems.paper_data(20_000, 0)
DATA = lpvc.Data(PLAIN.y + 100, PLAIN.u + 2, 300 + PLAIN.p * 10 / 1.5, dt=0.5, y_names="level")


def assert_same_model(sums, data):
    ours, whole = lpvc.identify_covariance(sums, 3).model, lpvc.identify_covariance(data, 3, noise="subtraction").model
    for convert in (lambda model: model, systems.noise_as_input):
        assert_allclose(systems.markov_table(convert(ours)), systems.markov_table(convert(whole)), rtol=1e-8, atol=1e-8)
    assert_allclose(ours.simulate(DATA.u, DATA.p), whole.simulate(DATA.u, DATA.p), rtol=0, atol=1e-8)
    assert (ours.dt, ours.y_names) == (whole.dt, whole.y_names)
