"""The example of Mejari and Petreczky (2019), section 7."""

from __future__ import annotations

import textwrap
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

import lpvc
from lpvc.base._checks import as_count
from lpvc.base._errors import collected_warnings

_SAMPLES = 100_000
_WORDS = {
    "C A1 B1": (0, 0),
    "C A1 B2": (1, 0),
    "C A1^2 B1": (0, 0, 0),
    "C A1 A2 B2": (1, 1, 0),
    "C A1^3 B1": (0, 0, 0, 0),
}
_SCORES = {"bfr": "BFR %, one step ahead", "vaf": "VAF %, one step ahead", "simulation_bfr": "BFR %, simulated"}


def _truth() -> lpvc.Model:
    return lpvc.Model(
        A=np.array([[[0.4, 0.4, 0], [0, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0.4, 0.4], [0, 0.4, 0.4]]]),
        B=[[[1], [1], [1]], [[1], [0], [1]]],
        C=[[1, 0, 0]],
        D=[[1]],
        K=np.array([[[-0.036], [0], [1]], [[0], [0.015], [1.17]]]),
    )


def _as_published(data: lpvc.Data) -> lpvc.Fit:
    rows = [("", 1), ("1", 1), ("21", 1)]
    return lpvc.identify_covariance(
        data,
        selection=lpvc.Selection.from_one_based(rows, [(2, "", 1), (1, "2", 1), (2, "21", 1)]),
        noise_selection=lpvc.Selection.from_one_based(rows, [(1, "", 1), (1, "2", 1), (1, "21", 1)]),
        standardize=False,
        moments=[1, 0.75],
        input_covariance=[[0.75]],
    )


def _outcome(estimator: Callable[[lpvc.Data], lpvc.Fit], training: lpvc.Data, fresh: lpvc.Data) -> dict[str, Any]:
    start = time.perf_counter()
    try:
        # They are printed below the table.
        with collected_warnings():
            fit = estimator(training)
    except lpvc.IdentificationError as error:
        return {"error": str(error)}
    seconds, model = time.perf_counter() - start, fit.model
    # The true predictor gives y - e, which is the noise-free output one step ahead.
    clean, predicted = _truth().predict(fresh), model.predict(fresh)
    return {name: model.markov(word).item() for name, word in _WORDS.items()} | {
        "bfr": lpvc.bfr(clean, predicted).item(),
        "vaf": lpvc.vaf(clean, predicted).item(),
        "simulation_bfr": lpvc.bfr(_truth().simulate(fresh.u, fresh.p), model.simulate(fresh.u, fresh.p)).item(),
        "order": model.order,
        "seconds": seconds,
        "warnings": list(map(str, fit.warnings)),
    }


def demo(options: Namespace) -> tuple[str, dict[str, Any]]:
    rng, truth = np.random.default_rng(as_count(options.seed, "--seed", 0)), _truth()

    def record() -> lpvc.Data:
        u, p = rng.uniform(-1.5, 1.5, (2, _SAMPLES))
        return lpvc.Data(truth.simulate(u, p, e=rng.standard_normal(_SAMPLES)), u, p)

    training, fresh = record(), record()
    results: dict[str, dict[str, Any]] = {
        "true": {name: truth.markov(word).item() for name, word in _WORDS.items()} | {"order": truth.order},
        "algorithm_4": _outcome(_as_published, training, fresh),
        "identify_covariance": _outcome(lpvc.identify_covariance, training, fresh),
        "identify": _outcome(lpvc.identify, training, fresh),
    }
    rows = [(name, name, ".4f") for name in _WORDS] + [(key, label, ".2f") for key, label in _SCORES.items()]
    lines = [
        f"The example of Mejari and Petreczky (2019): {_SAMPLES:,} samples, scored on a fresh noise-free output.",
        "",
        f"{'':22}{'true':>10}{'Algorithm 4':>14}{'identify_covariance':>22}{'identify':>11}",
    ]
    for key, label, form in [*rows, ("order", "order", "d"), ("seconds", "time, seconds", ".3f")]:
        cells = (format(result[key], form) if key in result else "-" for result in results.values())
        lines.append("{:22}{:>10}{:>14}{:>22}{:>11}".format(label, *cells))
    lines += [
        "",
        "BFR is the best fit rate, and VAF the variance accounted for. Algorithm 4 uses the few rows and columns of",
        "the Hankel matrix that the paper chose, which are fragile: try other draws with --seed. identify_covariance",
        "is the same method on the whole matrix, and identify refines its result.",
    ]
    lines += [f"On this draw {name} failed: {result['error']}" for name, result in results.items() if "error" in result]
    found = (f"{name} warns: {text}." for name, result in results.items() for text in result.get("warnings", ()))
    lines += [textwrap.fill(text, 110) for text in found]
    lines += [
        "The true system has unstable frozen poles too, and is stable only because p never stays at its extremes."
    ]
    return "\n".join(lines), results
