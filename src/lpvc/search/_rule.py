"""The one rule that chooses among the contenders. docs/method.md states it in words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvc.search._contender import Contender

# On top of Akaike's price of 1 for each parameter, in units of log likelihood. A spare mode is free to go to
# whichever of N frequencies the noise favours, and so gains about log N. Each of its states pays a little over half.
_STATE_SURCHARGE = 0.6
# A scheduled predictor can be tuned to a record's noise, and then gains up to twice its price. Below three times
# the price, the held-out samples must not object by more than chance would, in units of log likelihood.
_SAFE_PRICES, _HELD_OUT_SLACK = 3.0, 2.0
# Akaike's price holds for many independent values to a parameter. With so few it is a quarter too low.
_SAMPLES_PER_PARAMETER = 5
# A record's initial state gains 1/2 by chance, and is not part of the model that has to generalise.
_INITIAL_STATE_PRICE = 0.75
# A short dead time and a fast lag look alike. Priced as two states, the dead time loses where a lag will do.
_STATES_PER_DELAY = 2
# The price of being unstable, in states: a plant is stable unless the data clearly object.
_STATES_IF_UNSTABLE = 2
# While errors are not pure noise, every further state gains something. Less than this share is of no use.
_LEAST_GAIN_PER_STATE = 0.01
# Feedback lets a free run absorb a share of the noise that is about the noise's share of the output's variance.
# That takes half as much off the log of its error. This leaves room for a loop that doubles it.
_FEEDBACK_ALLOWANCE = 1.0
# In a loop with a smooth reference, later inputs give away all the noise. The bias stays far below that.
_MOST_FORESIGHT = 0.25
# A noise model that never gets to pure noise, as after a filter, would grow without end. It may have this many
# states of its own, or one for each output.
_NOISE_STATES = 2
# Halving the error. More states gain less than this by fitting a sensor's rounding, and so does an unstable pole by
# fitting an output that was smoothed.
_CLEAR_GAIN = math.log(2)


class Choice(NamedTuple):
    winner: Contender
    reason: str  # for its focus


def _size(contender: Contender) -> int:
    delays = sum(min(delay, _STATES_PER_DELAY) for delay in contender.delays)
    return contender.order + delays + _STATES_IF_UNSTABLE * (not contender.stable)


def _parameters(contender: Contender, order: int) -> int:
    """Without those that only choose the state's basis and origin."""
    system, goal = contender.system, contender.goal
    width = order + system.nu + 1
    dynamics = system.letters * order * (width + goal.predict * system.ny)
    return dynamics + goal.output_letters * system.ny * width - order * (order + 1)


def _price(contender: Contender, more_states: int = 0) -> float:
    size = _size(contender) + more_states
    each = _STATE_SURCHARGE * math.log(contender.records.samples) + _INITIAL_STATE_PRICE * len(contender.point.x0)
    return _parameters(contender, size) + size * each


def bar_for(order: int, complete: Contender) -> float:
    """The misfit that a stable fit of this order has to get below, to win against one whose errors are pure noise."""
    price = _price(complete, order - complete.order) - _price(complete)
    return complete.point.misfit - price / complete.independent_samples


def _is_confirmed(larger: Contender, smaller: Contender) -> bool:
    """On held-out samples that it fits about as well as the others: a score from extrapolation is luck."""
    expected = larger.misfit + larger.system.ny * _CLEAR_GAIN
    return larger.held_out_misfit < min(smaller.held_out_misfit, expected)


def _is_worth_more(larger: Contender, smaller: Contender, confirmed: bool) -> bool:
    gain = smaller.misfit - larger.misfit
    price = _price(larger) - _price(smaller)
    if not gain > 0:
        return False
    # The price guards against chance. Errors that followed from the inputs, and no longer do, are half of the proof.
    evidence = gain * larger.independent_samples
    if evidence <= price and not (2 * evidence > price and smaller.misses_inputs and not larger.misses_inputs):
        return False
    # A scheduled free run can spend states on the noise until its errors are white, and then fails on new samples.
    if confirmed and gain < _CLEAR_GAIN and larger.held_out_misfit > smaller.held_out_misfit + _CLEAR_GAIN:
        return False
    if smaller.at_resolution:
        return gain > _CLEAR_GAIN
    if larger.complete:
        if gain * larger.independent_samples > _SAFE_PRICES * price:
            return True
        return (larger.held_out_misfit - smaller.held_out_misfit) * larger.independent_samples / 4 < _HELD_OUT_SLACK
    if larger.is_fragile and not smaller.is_fragile:
        return False
    # What makes later inputs explain a free run's errors lets earlier ones explain as much, or twice that.
    bias = larger.system.ny * math.log1p(2 * min(larger.foresight, _MOST_FORESIGHT)) / 2
    if gain <= bias + _LEAST_GAIN_PER_STATE * (_size(larger) - _size(smaller)):
        return False
    # Where the plant is not of the model's form or the data are few, states also gain on what only this record has.
    scarce = larger.independent_samples * larger.system.ny < _SAMPLES_PER_PARAMETER * _parameters(larger, larger.order)
    return not (confirmed and gain < _CLEAR_GAIN and (scarce or larger.misses_inputs)) or _is_confirmed(larger, smaller)


def smallest_unbeaten(contenders: Sequence[Contender], confirmed: bool = True) -> Contender:
    """Among contenders of one focus: the smallest on which no larger one gains its price.

    Without `confirmed` it trusts the training errors, which is good enough to steer the search.
    """
    ranked = sorted(contenders, key=lambda contender: (_size(contender), contender.misfit))
    return next(
        c for k, c in enumerate(ranked) if not any(_is_worth_more(other, c, confirmed) for other in ranked[k + 1 :])
    )


def _defence(predictor: Contender, free_run: Contender, feedback: bool) -> str | None:
    """Why a prediction-error fit may stand beside the best free-run fit, if it may."""
    excess, ny = predictor.free_run_misfit - free_run.free_run_misfit, free_run.system.ny
    # By this much the free-run fit would beat even the true plant on its own record.
    chance = _parameters(free_run, free_run.order) / (2 * free_run.independent_samples)
    # A noise model can stand in for a lightly damped mode, and still leave errors that pass for pure noise.
    if predictor.complete and (feedback or not predictor.stable or excess <= chance + ny * _CLEAR_GAIN):
        return "its prediction errors are pure noise"
    if not predictor.stable:
        return "the plant is unstable" if excess < -_CLEAR_GAIN else None
    # A plant's own free run has slow errors where the noise drives it. A fit that leaves none has followed that noise.
    followed = not free_run.has_slow_errors and predictor.misfit < free_run.misfit
    if chance < excess <= ny * _CLEAR_GAIN and followed and predictor.is_white and not predictor.misses_inputs:
        return "a fit to the free run would follow the noise"
    if excess <= chance and predictor.order <= free_run.order + max(ny, _NOISE_STATES):
        return "it runs freely about as well as any"
    if feedback and chance < excess <= chance + _FEEDBACK_ALLOWANCE * ny * float(free_run.free_run_errors.mean()):
        return "feedback would bias a fit to the free run"
    return None


def admissible(predictors: Sequence[Contender], free_run: Contender, feedback: bool) -> dict[Contender, str]:
    """Of the best at each size, those that may stand beside the best free-run fit, and why."""
    best = {(c.order, _size(c)): c for c in sorted(predictors, key=lambda contender: -contender.misfit)}
    return {predictor: defence for predictor in best.values() if (defence := _defence(predictor, free_run, feedback))}


def leans_little_on_y(predictor: Contender) -> bool:
    """Whether its free run is so close to its predictions that no other could halve the error."""
    return bool((predictor.free_run_errors < math.exp(2 * _CLEAR_GAIN) * np.diag(predictor.point.covariance)).all())


def has_lost_its_free_run(chosen: Contender, refined: Contender) -> bool:
    """A predictor that was admitted for its free run can still leave that behind in its last steps."""
    if not chosen.goal.predict or chosen.complete:
        return False
    return not refined.free_run_misfit < chosen.free_run_misfit + _CLEAR_GAIN


def choose(contenders: Sequence[Contender], focus: str, feedback: bool) -> Choice:
    predictors = [contender for contender in contenders if contender.goal.predict]
    free_runs = [contender for contender in contenders if not contender.goal.predict]
    if focus != "auto":
        return Choice(
            smallest_unbeaten((predictors if focus == "prediction" else free_runs) or contenders),
            "the call asked for that",
        )
    if not free_runs:
        winner = smallest_unbeaten(predictors)
        return Choice(winner, "its prediction errors are pure noise" if winner.system.nu else "there is no input")
    free_run = smallest_unbeaten(free_runs)
    defences = admissible(predictors, free_run, feedback)
    if not defences:
        return Choice(free_run, "no fit to the prediction error runs freely as well")
    winner = smallest_unbeaten(list(defences))
    return Choice(winner, defences[winner])
