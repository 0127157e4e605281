"""A long gain recursion goes in pieces, between which signals are handled."""

import collections
import signal

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import lpvc


def slow_problem():
    """Its A is a rotation, so S grows at every iteration and the result tells how many were made."""
    rng = np.random.default_rng(5)
    A, G, C = np.linalg.qr(rng.normal(size=(1, 50, 50)))[0], rng.normal(size=(1, 50, 1)), rng.normal(size=(1, 50))
    return A, 1e-4 * G, 1e-4 * C, np.ones((1, 1, 1)), np.ones(1)


def test_the_pieces_go_on_from_each_other():
    with pytest.warns(lpvc.ConvergenceWarning, match="in 1234 iterations"):
        result = lpvc.innovation_gain(*slow_problem(), max_iter=1234)
    assert_allclose(result.K, reference.gain(*slow_problem(), 1234)[0], rtol=0, atol=1e-14)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="there is no interval timer")
def test_a_signal_stops_it():
    """Signals that wait for a call's end are handled once, so a third at one instruction came from within."""
    seen = collections.Counter()

    def handler(number, frame):
        seen[place := (frame.f_code.co_name, frame.f_lasti)] += 1
        if place[0] == "innovation_gain" and seen[place] == 3:
            raise InterruptedError

    before = signal.signal(signal.SIGVTALRM, handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.005, 0.005)
    try:
        with pytest.raises(InterruptedError):
            lpvc.innovation_gain(*slow_problem(), max_iter=200_000)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
