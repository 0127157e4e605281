# One damped Gauss-Newton step, for any criterion that is a negative log likelihood.
#
# The method of Levenberg (1944) and Marquardt (1963), with the damping rule of Nielsen, "Damping parameter in
# Marquardt's method", report IMM-REP-1999-05, Technical University of Denmark.

# Relative to the typical curvature. Starts are close, so the first step is nearly Gauss-Newton's.
# Below the least damping rounding takes over, and above the most a step moves nothing.
cdef double FIRST_DAMPING = 1e-4, LEAST_DAMPING = 1e-13, MOST_DAMPING = 1e8
# An old J'J goes wrong first in the weak directions. This much damping keeps a step to the strong ones.
cdef double SHORTER = 30, SHORT_DAMPING = 0.03


cdef struct Proposal:
    # The minimum of the damped quadratic model, and what the criterion does there.
    Py_ssize_t size
    double slope       # step' (downhill gradient)
    double resistance  # step' (what the damping adds to the curvature) step
    double gain
    double idle        # the part of the gain that is no progress
    bint is_allowed


ctypedef int (*proposer)(void *, Context *, double, Proposal *) except -1 nogil


cdef int ask_proposal(void *shared, Context *c, double damping, Proposal *proposal) except -1 with gil:
    cdef list propose_and_place = <list> shared
    step, gradient, place, proposal.gain = propose_and_place[0](damping)
    proposal.size, proposal.slope, proposal.resistance, proposal.idle = len(step), step @ gradient, 0, 0
    proposal.is_allowed, propose_and_place[1] = place is not None, place
    return 0


@cython.final
cdef class LevenbergMarquardt:
    """It carries the damping from step to step. `tolerance` is the gain that is not worth another step."""

    cdef double tolerance, damping, last_gain
    cdef double ratio  # of the gain to what was expected, at the last step's first try
    cdef bint goes_on  # whether more is to be gained

    def __init__(self, double tolerance):
        self.tolerance, self.damping, self.ratio = tolerance, FIRST_DAMPING, 1

    def step(self, propose):
        """A place with a lower criterion if there is one, and whether more is to be gained.

        propose(damping) gives the step, the downhill gradient, the place or None if it is not allowed, and the gain.
        """
        cdef list both = [propose, None]
        is_lower = self.search(NULL, <proposer> ask_proposal, <void *> both, True)
        return both[1] if is_lower else None, self.goes_on

    cdef int search(self, Context *c, proposer propose, void *shared, bint is_exact) except -1 nogil:
        """Whether the last proposal is to be taken.

        Unless the equations are exact, a failure is blamed on them: the damping stays, and one short step is tried.
        """
        cdef double factor = 2, expected
        cdef Proposal proposal
        while self.damping < MOST_DAMPING:
            propose(shared, c, self.damping, &proposal)
            expected = (proposal.slope + proposal.resistance) / 2
            if factor == 2:
                self.ratio = proposal.gain / max(expected, 1e-300) if proposal.is_allowed else 0
            if proposal.is_allowed and proposal.gain > 0:
                self.goes_on = self.accept(&proposal, expected)
                return True
            if expected < self.tolerance / 10:
                break
            if not is_exact:
                propose(shared, c, max(SHORTER * self.damping, SHORT_DAMPING), &proposal)
                self.goes_on = expected > self.tolerance
                return proposal.is_allowed and proposal.gain > 0
            self.damping *= 2 * factor
            factor *= 2
        self.damping, self.goes_on = FIRST_DAMPING, False
        return False

    cdef bint accept(self, Proposal *proposal, double expected) noexcept nogil:
        cdef double ratio = proposal.gain / max(expected, 1e-300), trust = 2 * min(ratio, 1.0) - 1
        cdef double gain = max(proposal.gain - proposal.idle, 0.0), last = self.last_gain
        cdef bint is_undamped = proposal.resistance < 0.5 * expected
        # Nielsen's rule, but quicker to trust a step that went as expected.
        self.damping, self.last_gain = max(self.damping * max(0.1, 1 - trust * trust * trust), LEAST_DAMPING), gain
        if is_undamped and fabs(ratio - 1) < 0.2 and gain < min(last, <double> proposal.size):
            # The gains now fall by a steady factor, so the next one need not be waited for.
            return gain * gain / last > self.tolerance
        return gain > self.tolerance or (gain > self.tolerance / 10 and ratio > 0.75 and not is_undamped)
