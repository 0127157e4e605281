"""The example of Mejari and Petreczky (2019), N = 100,000: its two tables, and what does better."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import systems
from harness import Row, duration, exponent, timed

import lpvc

N = 100_000
TABLE_2 = {
    "C A₁ B₁": ((0, 0), 0.7957),
    "C A₁ B₂": ((1, 0), 0.3914),
    "C A₁² B₁": ((0, 0, 0), 0.3147),
    "C A₁ A₂ B₂": ((1, 1, 0), 0.1549),
    "C A₁³ B₁": ((0, 0, 0, 0), 0.1093),
}


def _spread(job: str, values: Any, note: str) -> Row:
    low, median, high = np.percentile(values, [10, 50, 90])
    return Row(job, median, detail=f"10% to 90%: {low:.4g} to {high:.4g}; {note}")


def tables() -> Iterator[Row]:
    draws, models, fresh = 400, [], systems.paper_data(N, 1000)
    for seed in range(draws):
        try:
            models.append(lpvc.identify_covariance(systems.paper_data(N, seed), **systems.AS_PUBLISHED).model)
        except lpvc.IdentificationError:
            continue
    yield Row(f"Algorithm 4 as published: failures in {draws} draws", 100 * (1 - len(models) / draws), "%")
    clean = systems.PAPER.predict(fresh)
    bfr, vaf = ([score(clean, model.predict(fresh)).item() for model in models] for score in (lpvc.bfr, lpvc.vaf))
    yield _spread(
        "Table 1: BFR", bfr, f"published 93.56, reached in {sum(np.array(bfr) >= 93.56) / draws:.0%} of draws"
    )
    yield _spread("Table 1: VAF", vaf, "published 99.58")
    for name, (word, published) in TABLE_2.items():
        note = f"published {published}, true {systems.PAPER.markov(word).item():.3g}"
        yield _spread(f"Table 2: {name}", [model.markov(word).item() for model in models], note)


def estimators() -> Iterator[Row]:
    fresh = systems.paper_signals(N, np.random.default_rng(1000))
    for name, estimator, least, rescaled_least in (
        ("`identify_covariance`", lpvc.identify_covariance, 97.3, 95),
        ('the same, `noise="subtraction"`', partial(lpvc.identify_covariance, noise="subtraction"), None, None),
        ("`identify_subspace`", lpvc.identify_subspace, None, None),
        ("`identify`", lpvc.identify, 99.2, 99),
        ("`refine` from the true system", partial(lpvc.refine, systems.PAPER), None, None),
    ):
        runs = [timed(partial(estimator, systems.paper_data(N, seed), workers=1)) for seed in range(20)]
        scores = [systems.fresh_bfr(fit.model, systems.PAPER, *fresh) for fit, _ in runs]
        right, seconds = sum(fit.order == 3 for fit, _ in runs), np.median([seconds for _, seconds in runs])
        detail = f"worst {min(scores):.2f}, order 3 in {right}"
        yield Row(f"{name}: median BFR of 20", np.median(scores), least=least, detail=detail, aside=duration(seconds))
        if rescaled_least:
            test = systems.paper_in_engineering_units(N, 1000, noise=0)
            models = (estimator(systems.paper_in_engineering_units(N, seed)).model for seed in range(20))
            scores = [lpvc.bfr(test.y[100:], model.simulate(test.u, test.p)[100:]).item() for model in models]
            yield Row(
                "the same in engineering units",
                np.median(scores),
                least=rescaled_least,
                detail=f"worst {min(scores):.2f}",
            )


def convergence() -> Iterator[Row]:
    sizes = (10**4, 10**5, 10**6, 10**7)
    for noise in ("residual", "subtraction"):
        errors = []
        for n in sizes:
            fits = (lpvc.identify_covariance(systems.unbalanced_data(n, seed), 3, noise=noise) for seed in range(5))
            errors.append(np.median([systems.errors_in_B_K_Q(fit.model, systems.UNBALANCED) for fit in fits], axis=0))
        for name, column in zip("BKQ", np.transpose(errors), strict=True):
            job = f"2 inputs and outputs, noise by {noise}: the error in {name} falls as N to the power"
            yield Row(job, round(exponent(sizes, column), 2), most=-0.4, detail=f"{column[-1]:.2g} at N = 10⁷")


CASES = [tables, estimators, convergence]
