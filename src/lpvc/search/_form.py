"""How a candidate depends on p and on its inputs, and which polynomials of p a record determines."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from lpvc.base._checks import Array
from lpvc.estimation._spec import Spec
from lpvc.scheduling._polynomials import PolynomialScheduling, with_lower_terms
from lpvc.scheduling._scheduling import Term
from lpvc.signals._records import Records

# A term that the others leave less of than this, as a share of its size over the whole range of p, could take any
# value between the recorded ones.
_LEAST_SHARE = 0.05
# Of the range of p, in a record's standard deviation. Such a record is an experiment at one level, with noise.
_CONSTANT = 0.02
_LEVEL_SAMPLES = 4096


def form_parts(spec: Spec) -> int:
    """For the rule, beside the scheduling functions."""
    return spec.scheduled_output - len(spec.zeros.inputs) - len(spec.zeros.signals)


def is_curved(spec: Spec) -> bool:
    """A scheduled C counts, as it multiplies a response that depends on p already."""
    return spec.degree > 1 or spec.scheduled_output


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
        taken, values = list(terms), PolynomialScheduling([*terms, *more], self._p.shape[1]).evaluate(self._p)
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
