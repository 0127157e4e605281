"""How a candidate depends on p and on its inputs, and which polynomials of p a record determines."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.estimation._spec import Zeros
from lpvc.model._system import System, constant
from lpvc.scheduling._polynomials import Polynomials, Term, with_lower_terms
from lpvc.signals._records import Records

# A term that the others leave less of than this, as a share of its size over the whole range of p, could take any
# value between the recorded ones.
_LEAST_SHARE = 0.05
# Of the range of p, in a record's standard deviation. Such a record is an experiment at one level, with noise.
_CONSTANT = 0.02
_LEVEL_SAMPLES = 4096


def linear_terms(channels: int) -> tuple[Term, ...]:
    return tuple(map(tuple, np.eye(channels, dtype=int).tolist()))


class Form(NamedTuple):
    """With `terms` the standard p runs from -1 to 1. Without them the model is affine in it, or has a map."""

    terms: tuple[Term, ...] | None = None
    scheduled_output: bool = False
    zeros: Zeros = Zeros()
    modal: bool = False

    @property
    def parts(self) -> int:
        """For the rule, beside the scheduling functions."""
        return self.scheduled_output - len(self.zeros.inputs) - len(self.zeros.signals)

    @property
    def degree(self) -> int:
        return max(map(sum, self.terms or ()), default=1)

    @property
    def is_curved(self) -> bool:
        """A scheduled C counts, as it multiplies a response that depends on p already."""
        return self.degree > 1 or self.scheduled_output

    def with_terms(self, terms: Iterable[Term]) -> Form:
        terms = with_lower_terms(list(terms))
        return self._replace(terms=terms, scheduled_output=self.scheduled_output and bool(terms))

    def applied(self, system: System) -> System:
        """With zeros for the terms that the system lacks, and without those that the form lacks."""
        if self.terms is not None and not (system.polynomials and system.polynomials._terms == self.terms):
            system = with_terms(system, self.terms)._replace(
                polynomials=Polynomials._standard(self.terms, system.external)
            )
        if system.has_scheduled_output() and not self.scheduled_output:
            system = system.with_blocks(system.dynamics(), constant(system.readout()[0], system.letters))
        return system


def with_terms(system: System, terms: Sequence[Term]) -> System:
    """Its matrices for these terms, with no scheduling functions attached."""
    own = system.polynomials._terms if system.polynomials else linear_terms(system.external)
    places = [0, *(1 + own.index(term) if term in own else -1 for term in terms)]
    blocks = (np.concatenate([block, 0 * block[:1]])[places] for block in (system.dynamics(), system.readout()))
    return System.from_blocks(*blocks)


class Levels:
    """The values that the standard p takes in the records."""

    def __init__(self, records: Records) -> None:
        step, parts = max(records.samples // _LEVEL_SAMPLES, 1), []
        for part in records.slices():
            p = records.p[part][::step]
            parts.append(np.where(p.std(axis=0) < 2 * _CONSTANT, p.mean(axis=0), p))
        self._p: Array = np.vstack(parts)

    def determined(self, terms: Sequence[Term], more: Sequence[Term]) -> list[Term]:
        """Those of `more` that can be told from the terms and from those taken before, if all their divisors can."""
        taken, values = list(terms), Polynomials._standard([*terms, *more], self._p.shape[1])._at(self._p)
        axes = np.linalg.qr(np.column_stack([np.ones(len(values)), values[:, : len(terms)]]))[0]
        for term, column in zip(more, values.T[len(terms) :], strict=True):
            rest = column - axes @ (axes.T @ column)
            is_apart = rest.std() * np.sqrt(np.prod(2 * np.array(term) + 1)) > _LEAST_SHARE
            if is_apart and set(with_lower_terms([term])) <= {*taken, term}:
                taken.append(term)
                axes = np.column_stack([axes, rest / np.linalg.norm(rest)])
        return taken[len(terms) :]


def terms_up_to(degrees: Sequence[int]) -> list[Term]:
    """Each channel up to its degree, and their products up to the highest of those."""
    channels = range(len(degrees))
    factors = (itertools.combinations_with_replacement(channels, total) for total in range(1, max(degrees) + 1))
    terms = (tuple(map(some.count, channels)) for some in itertools.chain(*factors))
    return [term for term in terms if all(np.less_equal(term, degrees))]
