"""Minimising the criterion under its constraints, in rounds of Levenberg-Marquardt steps and without the GIL.

In NumPy a small model's step would be hundreds of calls, each of which costs more than its arithmetic. Each round
starts by whitening the state and, where the data are few, by learning the priors anew.
"""
from libc.math cimport INFINITY, exp, fabs, log
from libc.stdint cimport int64_t
from libc.stdlib cimport free, qsort, realloc
from libc.string cimport memcmp

from lpvc._kernels._algebra cimport add_scaled, dot, inverse_of, plain, product, solve, turned
from lpvc._kernels._evaluator cimport Evaluator, evident_precisions, follow_record
from lpvc._kernels._growth cimport Growth
from lpvc._kernels._memory cimport Context, Owner, all_finite, array_of, blank, copy, doubles, out_of_memory, release
from lpvc._kernels._passes cimport Sums, are_finite
from lpvc._kernels._penalty cimport Penalty
from lpvc._kernels._pool cimport Call, atomic_int, atomic_load, atomic_store, each, is_late, poll, threads_of
from lpvc._kernels._system cimport Point, damp, is_white, to_means, whiten

import numpy as np


# ---- The criterion's Gauss-Newton model around one point, with each record's initial state eliminated ----

# For a structure that is not linear. The first is a curvature that holds a parameter with no effect: one that matters
# has far more. No parameter moves by more than the second, however flat the criterion is along it.
cdef double SLIGHT = 1, LONGEST_STEP = 1
# Rounding leaves a parameter this far from the bound that it has stepped to.
cdef double ON_BOUND = 1e-12


cdef int rises(const void *first, const void *second) noexcept nogil:
    return ((<double *> first)[0] > (<double *> second)[0]) - ((<double *> first)[0] < (<double *> second)[0])


cdef double middle(Py_ssize_t n, double *values) noexcept nogil:
    qsort(values, n, sizeof(double), rises)
    return values[n // 2] if n else 0


cdef struct Step:
    double *move
    double *gradient  # downhill
    double idle       # move' stiffness move


cdef class Quadratic(Owner):
    """Around `point`, with the `equations` that the criterion gives there. A minimisation fills one in for itself."""

    cdef readonly Evaluator evaluator
    cdef Point centre
    cdef Sums sums
    cdef Py_ssize_t count, states
    cdef double *vector
    cdef double *redundant
    cdef double curvature, stiffness

    def __init__(self, Evaluator evaluator not None, point, equations=None):
        cdef Call call = Call()
        cdef Py_ssize_t count = evaluator.parameters.count, nx = evaluator.layout.nx
        self.evaluator, self.centre = evaluator, evaluator.point_of(call, point)
        self.count, self.states, self.sums.size = count, evaluator.records * nx, count + 1
        self.vector, self.redundant = self.room(count), self.room(count * count)
        if equations is None:
            self.sums.gram, self.sums.initial = self.room((count + 1) ** 2), self.room(self.states * (nx + count + 1))
        else:
            self.sums.gram = self.numbers_of(equations.gram, (count + 1) ** 2)
            self.sums.initial = self.numbers_of(equations.initial, self.states * (nx + count + 1))
            self.prepare(&call.context)

    @property
    def point(self):
        return self.centre.iterate()

    cdef int prepare(self, Context *c) except -1 nogil:
        copy(self.vector, self.evaluator.parameters.vector(c, self.centre), self.count)
        self.evaluator.parameters.sum_redundant(c, self.centre, self.redundant)
        return self.set_scales(c)

    cdef int set_scales(self, Context *c) except -1 nogil:
        cdef double *diagonal = doubles(c, self.count + 1)
        cdef double strongest = 0
        cdef Py_ssize_t k
        for k in range(self.count):
            diagonal[k] = self.sums.gram[k * (self.count + 2)] + self.evaluator.precision[k]
            strongest = max(strongest, self.evaluator.precision[k])
        # With a white state the parameters share one scale, so they share one damping.
        self.curvature = middle(self.count, diagonal)
        for k in range(self.count + 1):
            diagonal[k] = self.sums.gram[k * (self.count + 2)]
        # A penalty on the redundant directions, along which the prior alone would otherwise pull.
        self.stiffness = middle(self.count + 1, diagonal) + 10 * strongest
        return 0

    cdef double *reduce(self, Context *c, double damping, double *follow) except NULL nogil:
        """J'J of the parameters with J'e as a last row. `follow` gets a row of the states' moves for each of those."""
        cdef Py_ssize_t count = self.count, nx = self.evaluator.layout.nx, width = nx + count + 1, r, i
        cdef double *out = doubles(c, (count + 1) * count)
        cdef const double *x0
        for i in range(count + 1):
            copy(out + i * count, self.sums.gram + i * (count + 1), count)
        for r in range(self.evaluator.records if nx else 0):
            x0 = self.centre.x0 + r * nx
            follow_record(c, nx, self.sums.initial + r * nx * width, count, x0,
                          self.evaluator.start_precision(x0) * self.evaluator.start_weight(), damping, follow + r * nx,
                          self.states)
        if nx:
            product(count + 1, count, self.states, plain(follow, self.states), plain(self.sums.initial + nx, width),
                    plain(out, count), 1, -1)
        for i in range(count):
            out[i * (count + 1)] = 0 if out[i * (count + 1)] < 0 else out[i * (count + 1)]
        return out

    cdef double *information(self, Context *c) except NULL nogil:
        return self.reduce(c, 0, doubles(c, (self.count + 1) * self.states))

    cdef double damping_of(self, Py_ssize_t i, double damping) noexcept nogil:
        """Only in a linear structure do the parameters share one scale."""
        if self.evaluator.parameters.is_linear:
            return damping * self.curvature
        return damping * self.sums.gram[i * (self.count + 2)] + SLIGHT

    cdef double resistance(self, double damping, const double *move) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t i
        if self.evaluator.parameters.is_linear:
            return damping * self.curvature * dot(self.count, move, move)
        for i in range(self.count):
            total += self.damping_of(i, damping) * move[i] * move[i]
        return total

    cdef double *stiffened(self, double *matrix, const double *precisions, double damping) noexcept nogil:
        cdef Py_ssize_t i
        add_scaled(self.count * self.count, self.stiffness, self.redundant, matrix)
        for i in range(self.count):
            matrix[i * (self.count + 1)] += precisions[i] + self.damping_of(i, damping)
        return matrix

    cdef int solve_within_bounds(self, Context *c, const double *matrix, Step *step) except -1 nogil:
        """By an active set: toward the minimum until a parameter meets its limit, and on from there without it."""
        cdef Py_ssize_t n = self.count, first = 0, i, j
        cdef double *limits = doubles(c, 2 * n)
        cdef double *is_held = doubles(c, n)
        cdef double *rest = doubles(c, n)
        cdef double *block = doubles(c, n * n)
        cdef double share, room
        for i in range(n):
            limits[i] = max(self.evaluator.parameters.bounds[i] - self.vector[i], -LONGEST_STEP)
            limits[n + i] = min(self.evaluator.parameters.bounds[n + i] - self.vector[i], LONGEST_STEP)
            is_held[i], step.move[i] = fabs(limits[n + i if step.gradient[i] > 0 else i]) < ON_BOUND, 0
        while first >= 0:
            for i in range(n):
                rest[i] = 0 if is_held[i] else step.gradient[i] - dot(n, matrix + i * n, step.move)
                for j in range(n):
                    block[i * n + j] = <double> (i == j) if is_held[i] or is_held[j] else matrix[i * n + j]
            solve(c, n, block, 1, rest)
            share, first = 1, -1
            for i in range(n):
                room = limits[n + i if rest[i] > 0 else i] - step.move[i]
                if not is_held[i] and fabs(room) < share * fabs(rest[i]):
                    share, first = fabs(room / rest[i]), i
            add_scaled(n, share, rest, step.move)
            if first >= 0:
                is_held[first] = True
        return 0

    cdef int descend(self, Context *c, double damping, Step *step, Point out) except -1 nogil:
        """The damped step, and unless it returns False because that is not finite, the point that it leads to."""
        cdef Py_ssize_t count = self.count, i
        step.move, step.gradient, step.idle = doubles(c, count), doubles(c, count), 0
        cdef void *mark = c.top
        cdef double *follow = doubles(c, (count + 1) * self.states)
        cdef double *matrix = self.stiffened(self.reduce(c, damping, follow), self.evaluator.precision, damping)
        for i in range(count):
            step.move[i] = step.gradient[i] = matrix[count * count + i] - self.evaluator.precision[i] * self.vector[i]
        if self.evaluator.parameters.is_linear:
            solve(c, count, matrix, 1, step.move)
        else:
            self.solve_within_bounds(c, matrix, step)
        out.become(self.centre)
        add_scaled(self.states, 1, follow + count * self.states, out.x0)
        for i in range(count):
            step.idle += self.stiffness * step.move[i] * dot(count, self.redundant + i * count, step.move)
            add_scaled(self.states, -step.move[i], follow + i * self.states, out.x0)
        release(c, mark)
        return all_finite(step.move, count) and self.evaluator.parameters.move(out, step.move)

    cdef double *inverse(self, Context *c, const double *information, const double *precisions) except NULL nogil:
        cdef Py_ssize_t size = self.count * self.count
        return inverse_of(c, self.count, self.stiffened(copy(doubles(c, size), information, size), precisions, 0))

    cdef double count_determined(self, Context *c) except? -1 nogil:
        cdef double *information = self.information(c)
        return dot(self.count * self.count, self.inverse(c, information, self.evaluator.precision), information)

    cdef int learn(self, Context *c, int turns) except -1 nogil:
        cdef Py_ssize_t count = self.count, turn, i
        cdef void *start = c.top
        cdef const int64_t *groups = self.evaluator.parameters.groups
        cdef double *information = self.information(c)
        cdef double *precisions = copy(doubles(c, count), self.evaluator.precision, count)
        cdef double *diagonal = doubles(c, 6 * count)
        cdef double *downhill = diagonal + count
        cdef double *determined = diagonal + 2 * count
        cdef double *squares = diagonal + 3 * count
        cdef double *first = diagonal + 4 * count
        cdef double *moved = diagonal + 5 * count
        cdef double *inverse
        cdef double step, distance = 0
        cdef void *mark = c.top
        for turn in range(turns):
            inverse = self.inverse(c, information, precisions)
            for i in range(count):
                diagonal[i] = information[i * (count + 1)]
                downhill[i] = information[count * count + i] - precisions[i] * self.vector[i]
            for i in range(count):
                step = dot(count, inverse + i * count, downhill)
                first[i] = first[i] if turn else step
                moved[i], squares[i] = step - first[i], (self.vector[i] + step) * (self.vector[i] + step)
                determined[i] = dot(count, inverse + i * count, information + i * count)
            copy(precisions, evident_precisions(c, count, groups, determined, squares, diagonal), count)
            release(c, mark)
        self.evaluator.set_priors(c, self.centre, precisions)
        self.set_scales(c)
        for i in range(count):
            distance += moved[i] * dot(count, information + i * count, moved)
        release(c, start)
        return distance > 1

    def learn_priors(self, int turns):
        """Give the criterion the precisions of greatest evidence. True if that moves the optimum."""
        cdef Call call = Call()
        return bool(self.learn(&call.context, turns))

    def determined(self):
        """How many parameters the data determine, and not the priors."""
        cdef Call call = Call()
        cdef double count
        with nogil:
            count = self.count_determined(&call.context)
        return count

    def minimum(self, double damping):
        """The damped step, the downhill gradient, and the system and states that the step leads to."""
        cdef Call call = Call()
        cdef Point out = self.evaluator.point_of(call, self.point)
        cdef Step step
        self.descend(&call.context, damping, &step, out)
        return array_of(step.move, self.count), array_of(step.gradient, self.count), *out.iterate()[:2]

    def reduced(self):
        """J'J and J'e of the parameters, and the curvature that the priors and the redundant directions add."""
        cdef Call call = Call()
        cdef Py_ssize_t count = self.count
        both = array_of(self.information(&call.context), (count + 1, count))
        added = self.stiffened(blank(&call.context, count * count), self.evaluator.precision, 0)
        return both[:count], both[count], array_of(added, (count, count))


# ---- One damped Gauss-Newton step ----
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


cdef class LevenbergMarquardt:
    """It carries the damping from step to step. `tolerance` is the gain that is not worth another step."""

    cdef double tolerance, damping, last_gain
    cdef double ratio  # of the gain to what was expected, at the last step's first try
    cdef bint goes_on  # whether more is to be gained

    def __init__(self, double tolerance):
        self.tolerance, self.damping, self.ratio = tolerance, FIRST_DAMPING, 1

    cdef int search(self, Context *c, Minimisation run, bint is_exact) except -1 nogil:
        """Whether the last proposal is to be taken.

        Unless the equations are exact, a failure is blamed on them: the damping stays, and one short step is tried.
        """
        cdef double factor = 2, expected
        cdef Proposal proposal
        while self.damping < MOST_DAMPING:
            run.propose(c, self.damping, &proposal)
            expected = (proposal.slope + proposal.resistance) / 2
            if factor == 2:
                self.ratio = proposal.gain / max(expected, 1e-300) if proposal.is_allowed else 0
            if proposal.is_allowed and proposal.gain > 0:
                self.goes_on = self.accept(&proposal, expected)
                return True
            if expected < self.tolerance / 10:
                break
            if not is_exact:
                run.propose(c, max(SHORTER * self.damping, SHORT_DAMPING), &proposal)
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


# ---- Keeping J'J for several steps ----
#
# Each further step pays for J'e alone, and mends J'J by what that shows.
# The update is that of Broyden, Fletcher, Goldfarb and Shanno with Powell's damping. See Nocedal and Wright,
# "Numerical optimization" (2006), sections 6.1 and 18.3.

# In the log of the error. A step that gains more has changed the outputs' weights, and J with them.
cdef double LARGE_GAIN = 0.05
# Powell's: the curvature along a step keeps this share of what it was.
cdef double LEAST_CURVATURE = 0.2


cdef class Secant(Owner):
    """The equations of the data at one point after another, in one basis."""

    cdef Evaluator evaluator
    cdef Point last
    cdef Sums sums
    cdef bint has_last, is_finite
    cdef bint is_fresh  # whether the last J'J was summed at its own point

    def __init__(self, Evaluator evaluator not None, point):
        cdef Py_ssize_t size = evaluator.parameters.count + 1, nx = evaluator.layout.nx
        self.evaluator, self.last, self.sums.size = evaluator, evaluator.point_of(Call(), point), size
        self.sums.gram, self.sums.initial = self.room(size * size), self.room(evaluator.records * nx * (nx + size))

    cdef int move_to(self, Context *c, Point point) except -1 nogil:
        """False if the equations overflow there."""
        cdef void *mark = c.top
        cdef Py_ssize_t ny = point.layout.ny
        cdef bint has_last = self.has_last
        cdef size_t with_states = (point.covariance - point.numbers) * sizeof(double)
        if has_last and not memcmp(self.last.numbers, point.numbers, with_states):
            return self.is_finite
        self.has_last = False
        self.is_fresh = not (
            has_last and self.evaluator.has_cheap_slopes and fabs(self.last.misfit - point.misfit) < LARGE_GAIN * ny
        )
        self.is_finite = self.evaluator.sum_equations(c, point, &self.sums) if self.is_fresh else self.update(c, point)
        self.last.become(point)
        self.has_last = True
        release(c, mark)
        return self.is_finite

    cdef int update(self, Context *c, Point point) except -1 nogil:
        cdef Py_ssize_t count = self.sums.size - 1, nx = point.layout.nx, states = point.records * nx, i
        cdef Py_ssize_t size = count + 1, width = nx + size
        cdef double *gram = self.sums.gram
        cdef double *step = self.evaluator.parameters.vector(c, point)
        cdef double *slopes = doubles(c, count + states)
        cdef double *seen = doubles(c, 4 * count)
        cdef double *expected = seen + count
        cdef double *scaled = seen + 2 * count
        self.evaluator.slopes(c, point, slopes, slopes + count)
        add_scaled(count, -1, self.evaluator.parameters.vector(c, self.last), step)
        for i in range(count):
            seen[i], expected[i] = gram[count * size + i] - slopes[i], dot(count, gram + i * size, step)
            gram[count * size + i] = gram[i * size + count] = slopes[i]
        for i in range(states):
            add_scaled(count, self.last.x0[i] - point.x0[i], self.sums.initial + i * width + nx, seen)
            self.sums.initial[i * width + nx + count] = slopes[count + i]
        cdef double curvature = dot(count, step, expected), along = dot(count, step, seen), share
        if curvature > 0:
            if along < LEAST_CURVATURE * curvature:
                share, along = (1 - LEAST_CURVATURE) * curvature / (curvature - along), LEAST_CURVATURE * curvature
                for i in range(count):
                    seen[i] = expected[i] + (seen[i] - expected[i]) * share
            for i in range(count):
                scaled[i], scaled[count + i] = seen[i] / along, -expected[i] / curvature
            product(count, count, 2, turned(scaled, count), plain(seen, count), plain(gram, size), 1)
        return are_finite(&self.sums, 0)


# ---- The loop ----

# In units of log likelihood, where 1/2 is what chance gives one parameter.
cdef double TOLERANCE = 0.1, TRIAL_TOLERANCE = 0.3, ROUGH_TOLERANCE = 3
# Parameters that have a meaning are read one by one. This leaves them within a seventh of a standard error.
cdef double FINE_TOLERANCE = 0.01
# From so many on it grows with their number, which keeps what is left a like share of their variance.
cdef double MANY_PARAMETERS = 50
# A step that gains less than this share of what was expected calls for a new J'J.
cdef double LEAST_RATIO = 0.25
# The state drifts from white as the system moves, and the priors' scale with it.
cdef int STEPS_PER_ROUND = 10
# Priors that are learnt for ever could trade places with the parameters and never settle.
cdef int LEARNING_ROUNDS = 4
# With more output values than this for each parameter, shrinking gains nothing.
cdef double PLENTY = 1000
# The gains of a start that is on its way to a minimum fall from step to step. So it will not gain several times what
# its last few steps did.
cdef Py_ssize_t LAST_STEPS = 3
cdef double GAINS_TO_COME = 3
# A step that overshoots the limit of growth by more than 10% a sample is too wild to be worth pulling back.
cdef double LONGEST_PULL = 0.1
# From so many samples on, the test of growth takes longer than it does to hand it to another thread.
cdef Py_ssize_t THREAD_SAMPLES = 1000


cdef class Minimisation(Owner):
    """It can be resumed. If it `has_bounds`, a step that gains must also pass the subclass's `_allows`.

    Unless `growth` is None, no step takes that past what it is at the start, or past `least_limit` if that is more.
    """

    cdef readonly Evaluator evaluator
    cdef Quadratic model
    cdef Secant secant
    cdef LevenbergMarquardt optimiser
    cdef Growth growth
    cdef Point best, trial, spare
    cdef double *history
    cdef double value, limit, trial_rate, least_gain
    cdef Py_ssize_t room_for, patience, evidence_steps, rounds, round_steps
    cdef bint is_trial, is_rough, is_hasty, is_modal, may_pull_back, shrinks, has_model, was_tried
    cdef Py_ssize_t steps
    cdef atomic_int steps_shown  # to other threads
    cdef readonly bint has_begun, converged
    cdef public object error  # the LinAlgError that has ended it
    cdef public bint has_bounds
    # It gives up once it cannot get its misfit below this.
    cdef public double cost_to_beat

    def __init__(self, Evaluator evaluator not None, Quadratic model not None, start, options, Growth growth,
                 double least_limit):
        cdef Call call = Call()
        self.evaluator, self.model, self.secant, self.growth = evaluator, model, Secant(evaluator, start), growth
        self.best, self.trial, self.spare = [evaluator.point_of(call, start) for _ in range(3)]
        self.is_trial, self.is_rough, self.is_hasty = options.trial, options.rough, options.hasty
        (self.least_gain, self.patience), self.evidence_steps = options.stall, options.evidence_steps
        problem, is_linear = evaluator.problem, evaluator.parameters.is_linear
        self.is_modal, self.may_pull_back = problem.spec.modal, is_linear and not problem.holds_plant
        cdef bint has_priors = bool(problem.priors), is_scarce = evaluator.values < PLENTY * evaluator.parameters.count
        self.shrinks = (is_scarce or not evaluator.predict) and not (self.is_rough or (self.is_trial and has_priors))
        self.shrinks &= evaluator.parameters.is_linear
        if not (is_linear or evaluator.predict):
            # It has no spare mode that could grow unseen, and its plant may grow by right.
            self.growth = None
        self.optimiser, self.rounds = LevenbergMarquardt(self.tolerance(1)), LEARNING_ROUNDS - 1 if has_priors else 0
        self.limit, self.cost_to_beat = least_limit, INFINITY

    def __dealloc__(self):
        free(self.history)

    @property
    def iterations(self):
        return atomic_load(&self.steps_shown)

    @property
    def point(self):
        """The best so far."""
        return self.best.iterate()

    @property
    def misfit(self):
        """That of the point, which need not be written out for it."""
        return self.best.misfit

    @property
    def moves(self):
        """It rises whenever the point changes."""
        return self.best.moves

    @property
    def quadratic(self):
        """That of the last step, if the basis has stayed."""
        return self.model if self.has_model else None

    cdef double tolerance(self, double overstated) noexcept nogil:
        if not self.evaluator.parameters.is_linear:
            return FINE_TOLERANCE
        cdef double size = max(self.evaluator.parameters.count / MANY_PARAMETERS, 1)
        cdef double own = TRIAL_TOLERANCE * max(size, overstated) if self.is_trial else TOLERANCE * size
        return max(ROUGH_TOLERANCE, own) if self.is_rough else own

    cdef int note_misfit(self) except -1 nogil:
        cdef void *longer
        if self.steps >= self.room_for:
            longer = realloc(self.history, (2 * self.room_for + 64) * sizeof(double))
            if not longer:
                out_of_memory()
            self.history, self.room_for = <double *> longer, 2 * self.room_for + 64
        self.history[self.steps] = self.best.misfit
        atomic_store(&self.steps_shown, self.steps)
        return 0

    cdef int normalise(self, Context *c, bint with_memory) except -1 nogil:
        cdef Py_ssize_t nx = self.evaluator.layout.nx, k
        if not (self.evaluator.parameters.has_free_basis and nx):
            return 0
        cdef double *means = doubles(c, (nx + 1) * (nx + 1))
        cdef bint is_resumed = self.is_trial and self.steps
        cdef double correlation_time = self.evaluator.moments(c, self.best, with_memory or is_resumed, means)
        if not all_finite(means, (nx + 1) * (nx + 1)):
            return 0
        to_means(nx, means, self.evaluator.parameters.blocks)
        if with_memory:
            self.evaluator.limit_memory(correlation_time)
        if is_resumed:
            # Correlated errors overstate each gain, whether or not the criterion allows for that.
            self.optimiser.tolerance = self.tolerance(1 if self.is_rough else correlation_time / self.evaluator.memory)
        if not with_memory and self.steps and self.evaluator.has_cheap_slopes and is_white(c, nx, means):
            return 0
        self.trial.become(self.best)
        cdef double *to_old = whiten(c, self.best, means)
        self.has_model = self.secant.has_last = False
        self.evaluator.bases += 1
        for k in range(self.evaluator.penalty_count):
            (<Penalty> self.evaluator.penalties[k]).rebase(c, self.trial, self.best, to_old)
        return 0

    cdef int begin(self, Context *c) except -1 nogil:
        cdef void *mark = c.top
        self.normalise(c, False)
        self.evaluator.fit_initial_states(c, self.best, self.trial)
        self.evaluator.set_priors(c, self.best, self.evaluator.known_precisions)
        if self.growth is not None:
            self.limit = max(self.growth.rate(c, self.best.numbers, NULL), self.limit)
        self.note_misfit()
        self.has_begun = True
        release(c, mark)
        return 0

    cdef int linearise(self, Context *c) except -1 nogil:
        """False if the equations overflow."""
        cdef Py_ssize_t size = self.model.sums.size
        if not self.secant.move_to(c, self.best):
            return False
        self.has_model = False
        self.model.centre.become(self.best)
        copy(self.model.sums.gram, self.secant.sums.gram, size * size)
        copy(self.model.sums.initial, self.secant.sums.initial, self.model.states * (self.evaluator.layout.nx + size))
        self.evaluator.penalise(c, self.best, &self.model.sums)
        self.model.prepare(c)
        return True

    cdef int gains_with_old_gain(self, Context *c) except -1 nogil:
        """K may follow the noise to the limit of growth. If the step gains without it, the trial becomes that."""
        cdef Py_ssize_t row, place
        if not (self.is_hasty and self.may_pull_back and self.evaluator.predict):
            return False
        self.spare.become(self.trial)
        for row in range(self.best.layout.nmu * self.best.layout.nx):
            place = row * self.best.layout.width + self.best.layout.inputs
            copy(self.spare.numbers + place, self.best.numbers + place, self.best.layout.ny)
        self.spare.has_moved()
        if self.growth.rate(c, self.spare.numbers, NULL) > self.limit:
            return False
        self.evaluator.try_out(c, self.spare)
        if not self.evaluator.value(c, self.spare) < self.value:
            return False
        self.trial.become(self.spare)
        return True

    cdef int pull_back(self, Context *c) except -1 nogil:
        """A step past the limit goes back onto it, so that the minimisation can slide along. False if it cannot."""
        if not self.may_pull_back or self.trial_rate - self.limit > LONGEST_PULL:
            return False
        # A predictor's modes are not the plant's, and would couple those of a modal form.
        damp(c, self.trial.layout, self.trial.numbers, self.evaluator.predict, self.trial_rate,
             exp(self.limit - self.trial_rate), not (self.is_modal and self.evaluator.predict))
        self.trial.has_moved()
        return True

    cdef int is_within_bounds(self) except -1 with gil:
        return bool(self._allows(self.trial.iterate().system))

    cdef int try_out(self, Context *c) except -1 nogil:
        """Give the trial its errors. False if its growth rules it out."""
        if self.growth is None:
            self.evaluator.try_out(c, self.trial)
            return True
        # Two threads run the trial beside the test. The result is the same, as one that fails is run again.
        self.was_tried = threads_of(c) > 1 and self.growth.samples >= THREAD_SAMPLES and not self.evaluator.is_at_rest
        self.was_tried &= self.evaluator.is_local
        each(c, test_or_run, <void *> self, 2 if self.was_tried else 1)
        if self.trial_rate > self.limit:
            self.was_tried, self.trial.lead = False, self.best.lead
            if self.gains_with_old_gain(c):
                return True
            if not self.pull_back(c):
                return False
        if not self.was_tried:
            self.evaluator.try_out(c, self.trial)
        return True

    cdef int propose(self, Context *c, double damping, Proposal *proposal) except -1 nogil:
        cdef void *mark = c.top
        cdef Py_ssize_t count = self.model.count
        cdef Step step
        proposal.is_allowed = self.model.descend(c, damping, &step, self.trial) and self.try_out(c)
        proposal.size, proposal.slope, proposal.gain = count, dot(count, step.move, step.gradient), -INFINITY
        proposal.resistance = self.model.resistance(damping, step.move)
        # What the priors gain by turning the basis is no progress, as the next round turns it back.
        proposal.idle = step.idle
        if proposal.is_allowed:
            proposal.gain = self.value - self.evaluator.value(c, self.trial)
            proposal.is_allowed = not (proposal.gain > 0 and self.has_bounds) or self.is_within_bounds()
        release(c, mark)
        return 0

    cdef int step(self, Context *c) except -1 nogil:
        """False if there is no more to gain."""
        self.value, self.has_model = self.evaluator.value(c, self.best), True
        if self.optimiser.search(c, self, self.secant.is_fresh):
            self.best.become(self.trial)
        if self.optimiser.ratio < LEAST_RATIO:
            self.secant.has_last = False
        return self.optimiser.goes_on

    cdef double recent_gain(self, Py_ssize_t steps) noexcept nogil:
        return self.history[max(self.steps - steps, 0)] - self.history[self.steps]

    cdef bint is_at_rest(self) noexcept nogil:
        """A map's weights and a barrier's never quite stop moving, so the options may ask for less than that."""
        cdef double least = self.least_gain * self.evaluator.layout.ny
        return self.steps >= self.patience and fabs(self.recent_gain(self.patience)) < least

    cdef bint is_hopeless(self) noexcept nogil:
        cdef double reach = self.history[self.steps] - GAINS_TO_COME * max(self.recent_gain(LAST_STEPS), 0)
        return self.steps >= LAST_STEPS and reach > self.cost_to_beat

    cdef bint is_ripe(self) noexcept nogil:
        """A hasty run learns its priors at the start, and then whenever a step gains no more than chance would."""
        if not (self.is_hasty and self.shrinks and self.rounds < LEARNING_ROUNDS):
            return False
        return not self.steps or self.optimiser.last_gain < self.model.count

    cdef int proceed(self, Context *c, Py_ssize_t iterations) except -1 nogil:
        cdef void *mark = c.top
        cdef bint settled = not self.model.count, was_settled, new_round, learns, unmoved, learnt
        if not self.has_begun:
            self.begin(c)
        self.converged |= settled
        while self.steps < iterations and not (self.converged or self.is_hopeless()):
            poll(c)
            if is_late(c):
                break
            new_round = settled or self.round_steps >= STEPS_PER_ROUND or self.is_ripe()
            learns = new_round and self.shrinks and self.rounds < LEARNING_ROUNDS
            if new_round:
                self.normalise(c, learns and not self.evaluator.predict)
                self.rounds, self.round_steps = self.rounds + 1, 0
            if not self.linearise(c):
                break
            unmoved = learns and not self.model.learn(c, self.evidence_steps)
            was_settled, settled = settled, not self.step(c)
            learnt = not self.shrinks or self.rounds >= LEARNING_ROUNDS
            self.steps, self.round_steps = self.steps + 1, self.round_steps + 1
            self.note_misfit()
            self.converged = (settled and (learnt or (was_settled and unmoved))) or self.is_at_rest()
            release(c, mark)
        if settled:
            self.round_steps = STEPS_PER_ROUND
        return 0

    def foretold_misfit(self):
        """That after one step, if the errors were linear in the parameters."""
        cdef Call call = self.evaluator.source.call()
        cdef Context *c = &call.context
        cdef double left = 1
        cdef bint is_finite
        cdef Step step
        with nogil:
            is_finite = self.linearise(c)
            if is_finite:
                # The damping only keeps the equations from being singular.
                self.model.descend(c, 1e-8, &step, self.trial)
                left -= dot(self.model.count, step.move, step.gradient) / self.evaluator.values
        return self.best.misfit + self.evaluator.layout.ny * log(max(left, 1e-12)) / 2 if is_finite else INFINITY


cdef int test_or_run(void *run, int runs, Context *c) except -1 nogil:
    if runs:
        return (<Minimisation> run).evaluator.try_out(c, (<Minimisation> run).trial)
    (<Minimisation> run).trial_rate = (<Minimisation> run).growth.rate(c, (<Minimisation> run).trial.numbers, NULL)
    return 0


cdef int proceed_or_break_down(void *shared, int number, Context *c) except -1 with gil:
    cdef Minimisation run = (<tuple> shared)[0][number]
    cdef Py_ssize_t iterations = (<tuple> shared)[1]
    try:
        with nogil:
            run.proceed(c, iterations)
    except np.linalg.LinAlgError as error:
        run.error = error.with_traceback(None)
    return 0


def advance(Call call not None, list runs, Py_ssize_t iterations):
    """Side by side, until each converges, gives up or breaks down, or has made this many iterations in all."""
    cdef tuple shared = ([<Minimisation?> run for run in runs], iterations)
    cdef int count = len(runs)
    with nogil:
        each(&call.context, proceed_or_break_down, <void *> shared, count)
