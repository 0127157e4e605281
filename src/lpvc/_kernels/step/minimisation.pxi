# Minimising the criterion under its constraints, in rounds of Levenberg-Marquardt steps.
#
# Each round starts by whitening the state and, where the data are few, by learning the priors anew.

# In units of log likelihood, where 1/2 is what chance gives one parameter.
cdef double TOLERANCE = 0.1, TRIAL_TOLERANCE = 0.3, ROUGH_TOLERANCE = 3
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
MOST_TO_COME = GAINS_TO_COME
# A step that overshoots the limit of growth by more than 10% a sample is too wild to be worth pulling back.
cdef double LONGEST_PULL = 0.1
# From so many samples on, the test of growth takes longer than it does to hand it to another thread.
cdef Py_ssize_t THREAD_SAMPLES = 1000


cdef class Minimisation(Owner):
    """It can be resumed. If it `has_bounds`, a step that gains must also pass the subclass's `_allows`.

    Unless `growth` is None, no step takes that past what it is at the start, or past `least_limit` if that is more.
    """

    cdef readonly Criterion criterion
    cdef Quadratic model
    cdef Secant secant
    cdef LevenbergMarquardt optimiser
    cdef Growth growth
    cdef Point best, trial
    cdef double *history
    cdef double value, limit, trial_rate, least_gain
    cdef Py_ssize_t room_for, patience, rounds, round_steps
    cdef bint is_trial, is_rough, is_modal, holds_plant, shrinks, has_model, was_tried
    cdef readonly Py_ssize_t iterations
    cdef readonly bint has_begun, converged
    cdef public object error  # the LinAlgError that has ended it
    cdef public bint has_bounds
    # It gives up once it cannot get its misfit below `bar`, which it is taken to have shown after so many steps.
    cdef public double bar
    cdef public Py_ssize_t telling_steps

    def __init__(self, Criterion criterion not None, Quadratic model not None, start, goal, Growth growth,
                 double least_limit):
        cdef Crew crew = Crew()
        self.criterion, self.model, self.secant, self.growth = criterion, model, Secant(criterion, start), growth
        self.best, self.trial = criterion.point_of(crew, start), criterion.point_of(crew, start)
        self.is_trial, self.is_rough = goal.trial, goal.rough
        self.least_gain, self.patience = goal.least_gain, goal.patience
        self.is_modal, self.holds_plant = goal.modal, goal.holds_plant
        cdef bint has_priors = bool(goal.priors), is_scarce = self.values() < PLENTY * criterion.parameters.count
        self.shrinks = (is_scarce or not criterion.predict) and not (self.is_rough or (self.is_trial and has_priors))
        self.optimiser, self.rounds = LevenbergMarquardt(self.tolerance(1)), (LEARNING_ROUNDS - 1) * has_priors
        self.limit, self.bar, self.telling_steps = least_limit, INFINITY, LAST_STEPS

    def __dealloc__(self):
        free(self.history)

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

    cdef double values(self) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t k
        for k in range(self.criterion.layout.ny):
            total += self.criterion.measured[k]
        return total

    cdef double tolerance(self, double overstated) noexcept nogil:
        cdef double size = max(self.criterion.parameters.count / MANY_PARAMETERS, 1)
        cdef double own = TRIAL_TOLERANCE * max(size, overstated) if self.is_trial else TOLERANCE * size
        return max(ROUGH_TOLERANCE * self.is_rough, own)

    cdef int note_misfit(self) except -1 nogil:
        cdef void *longer
        if self.iterations >= self.room_for:
            longer = realloc(self.history, (2 * self.room_for + 64) * sizeof(double))
            if not longer:
                out_of_memory()
            self.history, self.room_for = <double *> longer, 2 * self.room_for + 64
        self.history[self.iterations] = self.best.misfit
        return 0

    cdef int normalise(self, Context *c, bint with_memory) except -1 nogil:
        cdef Py_ssize_t nx = self.criterion.layout.nx, k
        if not (self.criterion.parameters.has_free_basis and nx):
            return 0
        cdef double *means = doubles(c, (nx + 1) * (nx + 1))
        cdef bint is_resumed = self.is_trial and self.iterations
        cdef double correlation_time = self.criterion.moments(c, self.best, with_memory or is_resumed, means)
        if not all_finite(means, (nx + 1) * (nx + 1)):
            return 0
        to_means(nx, means, self.criterion.parameters.blocks)
        if with_memory:
            self.criterion.limit_memory(correlation_time)
        if is_resumed:
            # Correlated errors overstate each gain, whether or not the criterion allows for that.
            self.optimiser.tolerance = self.tolerance(1 if self.is_rough else correlation_time / self.criterion.memory)
        if not with_memory and self.iterations and self.criterion.has_cheap_slopes and is_white(c, nx, means):
            return 0
        self.trial.become(self.best)
        cdef double *to_old = whiten(c, self.best, means)
        self.has_model = self.secant.has_last = False
        self.criterion.bases += 1
        for k in range(self.criterion.penalty_count):
            (<Penalty> self.criterion.penalties[k]).rebase(c, self.trial, self.best, to_old)
        return 0

    cdef int begin(self, Context *c) except -1 nogil:
        cdef void *mark = c.top
        self.normalise(c, False)
        self.criterion.fit_initial_states(c, self.best, self.trial)
        self.criterion.set_priors(c, self.best, self.criterion.known_precisions)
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
        copy(self.model.sums.initial, self.secant.sums.initial, self.model.states * (self.criterion.layout.nx + size))
        self.criterion.penalise(c, self.best, &self.model.sums)
        self.model.prepare(c)
        return True

    cdef int pull_back(self, Context *c) except -1 nogil:
        """A step past the limit goes back onto it, so that the minimisation can slide along. False if it cannot."""
        if self.holds_plant or self.trial_rate - self.limit > LONGEST_PULL:
            return False
        # A predictor's modes are not the plant's, and would couple those of a modal form.
        damp(c, self.trial.layout, self.trial.numbers, self.criterion.predict, self.trial_rate,
             exp(self.limit - self.trial_rate), not (self.is_modal and self.criterion.predict))
        self.trial.has_moved()
        return True

    cdef int is_within_bounds(self) except -1 with gil:
        return bool(self._allows(self.trial.iterate().system))

    cdef int test_or_run(self, Context *c, bint runs) except -1 nogil:
        if runs:
            return self.criterion.try_out(c, self.trial)
        self.trial_rate = self.growth.rate(c, self.trial.numbers, NULL)
        return 0

    cdef int try_out(self, Context *c) except -1 nogil:
        """Give the trial its errors. False if its growth rules it out."""
        if self.growth is None:
            self.criterion.try_out(c, self.trial)
            return True
        # Two threads run the trial beside the test. The result is the same, as one that fails is run again.
        self.was_tried = threads_of(c) > 1 and self.growth.samples >= THREAD_SAMPLES and not self.criterion.is_at_rest
        each(c, test_or_run, <void *> self, 1 + self.was_tried)
        if self.trial_rate > self.limit:
            self.was_tried, self.trial.lead = False, self.best.lead
            if not self.pull_back(c):
                return False
        if not self.was_tried:
            self.criterion.try_out(c, self.trial)
        return True

    cdef int propose(self, Context *c, double damping, Proposal *proposal) except -1 nogil:
        cdef void *mark = c.top
        cdef Py_ssize_t count = self.model.count
        cdef Step step
        proposal.is_allowed = self.model.descend(c, damping, &step, self.trial) and self.try_out(c)
        proposal.size, proposal.slope, proposal.gain = count, dot(count, step.move, step.gradient), -INFINITY
        proposal.resistance = damping * self.model.curvature * dot(count, step.move, step.move)
        # What the priors gain by turning the basis is no progress, as the next round turns it back.
        proposal.idle = step.idle
        if proposal.is_allowed:
            proposal.gain = self.value - self.criterion.value(c, self.trial)
            proposal.is_allowed = not (proposal.gain > 0 and self.has_bounds) or self.is_within_bounds()
        release(c, mark)
        return 0

    cdef int step(self, Context *c) except -1 nogil:
        """False if there is no more to gain."""
        self.value, self.has_model = self.criterion.value(c, self.best), True
        if self.optimiser.search(c, propose_step, <void *> self, self.secant.is_fresh):
            self.best.become(self.trial)
        if self.optimiser.ratio < LEAST_RATIO:
            self.secant.has_last = False
        return self.optimiser.goes_on

    cdef double recent_gain(self, Py_ssize_t steps) noexcept nogil:
        return self.history[max(self.iterations - steps, 0)] - self.history[self.iterations]

    cdef bint is_at_rest(self) noexcept nogil:
        """A map's weights and a barrier's never quite stop moving, so the goal may ask for less than that."""
        cdef double least = self.least_gain * self.criterion.layout.ny
        return self.iterations >= self.patience and fabs(self.recent_gain(self.patience)) < least

    cdef bint is_hopeless(self) noexcept nogil:
        cdef double reach = self.history[self.iterations] - GAINS_TO_COME * max(self.recent_gain(LAST_STEPS), 0)
        return self.iterations >= self.telling_steps and reach > self.bar

    cdef int proceed(self, Context *c, Py_ssize_t iterations) except -1 nogil:
        cdef void *mark = c.top
        cdef bint settled = not self.model.count, was_settled, new_round, learns, unmoved, learnt
        if not self.has_begun:
            self.begin(c)
        self.converged |= settled
        while self.iterations < iterations and not (self.converged or self.is_hopeless()):
            poll(c)
            if team_read(&(<Crew> c.crew).is_late):
                break
            new_round = settled or self.round_steps >= STEPS_PER_ROUND
            learns = new_round and self.shrinks and self.rounds < LEARNING_ROUNDS
            if new_round:
                self.normalise(c, learns and not self.criterion.predict)
                self.rounds, self.round_steps = self.rounds + 1, 0
            if not self.linearise(c):
                break
            unmoved = learns and not self.model.learn(c)
            was_settled, settled = settled, not self.step(c)
            learnt = not self.shrinks or self.rounds >= LEARNING_ROUNDS
            self.iterations, self.round_steps = self.iterations + 1, self.round_steps + 1
            self.note_misfit()
            self.converged = (settled and (learnt or (was_settled and unmoved))) or self.is_at_rest()
            release(c, mark)
        if settled:
            self.round_steps = STEPS_PER_ROUND
        return 0

    cdef int keep_error(self) except -1 with gil:
        try:
            pending_error()
        except LinAlgError as error:
            self.error = error.with_traceback(None)
        return 0

    def foretold_misfit(self):
        """That after one step, if the errors were linear in the parameters."""
        cdef Crew crew = self.criterion.source.crew()
        cdef Context *c = &crew.context
        cdef double left = 1
        cdef bint is_finite
        cdef Step step
        with nogil:
            is_finite = self.linearise(c)
            if is_finite:
                # The damping only keeps the equations from being singular.
                self.model.descend(c, 1e-8, &step, self.trial)
                left -= dot(self.model.count, step.move, step.gradient) / self.values()
        return self.best.misfit + self.criterion.layout.ny * log(max(left, 1e-12)) / 2 if is_finite else INFINITY


cdef int test_or_run(void *shared, int number, Context *c) except -1 nogil:
    return (<Minimisation> shared).test_or_run(c, number)


cdef int propose_step(void *shared, Context *c, double damping, Proposal *proposal) except -1 nogil:
    return (<Minimisation> shared).propose(c, damping, proposal)


cdef struct Race:
    PyObject **runs
    Py_ssize_t iterations


cdef int proceed_with(void *shared, int number, Context *c) except -1 nogil:
    return (<Minimisation> (<Race *> shared).runs[number]).proceed(c, (<Race *> shared).iterations)


cdef int proceed_or_break_down(void *shared, int number, Context *c) except -1 nogil:
    if (<unchecked_job> proceed_with)(shared, number, c) < 0:
        (<Minimisation> (<Race *> shared).runs[number]).keep_error()
    return 0


def advance(Crew crew not None, list runs, Py_ssize_t iterations):
    """Side by side, until each converges, gives up or breaks down, or has made this many iterations in all."""
    cdef Race race
    cdef int count = len(runs), k
    race.runs, race.iterations = <PyObject **> scratch(&crew.context, count * sizeof(PyObject *)), iterations
    for k in range(count):
        race.runs[k] = <PyObject *> <Minimisation?> runs[k]
    with nogil:
        each(&crew.context, proceed_or_break_down, &race, count)
