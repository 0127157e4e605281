"""How a candidate depends on p and on its inputs, and which polynomials of p a record determines."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from lpvc.base._checks import MAX_PARAMETERS, Array
from lpvc.estimation._spec import Spec
from lpvc.estimation.preparation._statistics import parameter_count, samples_needed
from lpvc.scheduling._polynomials import PolynomialScheduling, with_lower_terms
from lpvc.scheduling._scheduling import Term
from lpvc.search._tuning import TUNING
from lpvc.signals._records import Records


def form_parts(spec: Spec) -> int:
    """For the rule, beside the scheduling functions."""
    return spec.scheduled_output - len(spec.zeros.inputs) - len(spec.zeros.signals)


def has_room(spec: Spec, records: Records) -> bool:
    sizes = *records.sizes[:2], spec.scheduling.count
    is_long = samples_needed(spec.order, sizes, spec.nmu_output) <= records.measured().mean()
    return bool(is_long) and parameter_count(spec.order, sizes, spec.nmu_output) <= MAX_PARAMETERS


def is_curved(spec: Spec) -> bool:
    """A scheduled C counts, as it multiplies a response that depends on p already."""
    return spec.degree > 1 or spec.scheduled_output


class Levels:
    """The values that the standard p takes in the records."""

    def __init__(self, records: Records) -> None:
        step, parts = max(records.samples // TUNING.sample, 1), []
        for part in records.slices():
            p = records.p[part][::step]
            parts.append(np.where(p.std(axis=0) < 2 * TUNING.constant, p.mean(axis=0), p))
        self._p: Array = np.vstack(parts)

    def determined(self, terms: Sequence[Term], more: Sequence[Term]) -> list[Term]:
        """Those of `more` that can be told from the terms and from those taken before, if all their divisors can."""
        taken, values = list(terms), PolynomialScheduling([*terms, *more], self._p.shape[1]).evaluate(self._p)
        axes = np.linalg.qr(np.column_stack([np.ones(len(values)), values[:, : len(terms)]]))[0]
        for term, column in zip(more, values.T[len(terms) :], strict=True):
            rest = column - axes @ (axes.T @ column)
            is_apart = rest.std() * np.sqrt(np.prod(2 * np.array(term) + 1)) > TUNING.least_term_share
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
