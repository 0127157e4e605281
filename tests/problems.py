"""Problems and candidates on records that are taken to be standard as they are, for tests of the estimators' parts."""

import numpy as np

from lpvc.estimation._problem import Problem
from lpvc.estimation._solve import Options
from lpvc.estimation._spec import Spec
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import Labels, Statistics
from lpvc.scheduling._learned import LearnedScheduling
from lpvc.search._candidate import Candidate, Start

FLOOR = 1e-5


def unit_scaling(sizes):
    """It leaves so many channels of y, u and p as they are."""
    names = (tuple(f"{signal}{k}" for k in range(size)) for signal, size in zip("yup", sizes, strict=True))
    return Scaling.of(Statistics(1, np.zeros(sum(sizes)), np.eye(sum(sizes))), Labels(None, *names))


def problem_on(source, spec, **fields):
    return Problem(source, unit_scaling(source.records.sizes), spec, **fields)


def start_at(system, predict, **changes):
    """With no dead time."""
    return Start("", system, Spec.of(system, predict, delays=(0,) * system.nu)).changed(**changes)


def candidate(start, source):
    return Candidate(start, problem_on(source, start.spec, floor=FLOOR), Options())


def with_map(linear, scheduling):
    """A linear system under a map that has no effect yet."""
    return linear.mixed(np.eye(1 + scheduling.count, 1), scheduling)


def with_random_map(linear, used, hidden, signals, rng):
    """`used` marks the map's arguments among [x, u, p]."""
    return with_map(linear, LearnedScheduling.drawn(np.array(used, bool), linear.nx, linear.nu, hidden, signals, rng))
