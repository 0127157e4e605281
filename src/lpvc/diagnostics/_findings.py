"""What an estimator can find wrong with its data or its result, and the words for it.

Code tells findings apart by their type and their fields, never by their text.
"""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from lpvc.base._errors import AssumptionWarning, ConvergenceWarning, StabilityWarning, Warning
from lpvc.base._wording import listed


class Call(NamedTuple):
    """What the user has asked for already, so that no remedy asks for it again."""

    estimator: str = ""
    finds_order: bool = False
    finds_delay: bool = False
    focus: str = ""
    scheduled_output: bool = False
    learns: bool = False
    at_rest: bool = False
    stable: bool = False
    finds_degree: bool = False  # or cannot take a degree


def _quoted(names: tuple[str, ...]) -> str:
    return listed(list(map(repr, names)))


def _remedies(options: dict[str, bool], otherwise: str = "") -> str:
    """The likeliest that the call has not `tried`, and then the next."""
    return ", or failing that ".join([option for option, tried in options.items() if not tried][:2]) or otherwise


class Finding(abc.ABC):
    category: ClassVar[type[Warning]] = AssumptionWarning

    @abc.abstractmethod
    def message(self, call: Call) -> str: ...


@dataclass(frozen=True)
class PoorExcitation(Finding):
    failure: str

    def message(self, call: Call) -> str:
        return f"{self.failure}. The model may not hold for other inputs: use a richer one"


@dataclass(frozen=True)
class CovarianceMethodFails(Finding):
    failures: str

    def message(self, call: Call) -> str:
        return f"the covariance method does not hold here, as {self.failures}. Use lpvc.identify"


@dataclass(frozen=True)
class OffCentre(Finding):
    signal: str

    def message(self, call: Call) -> str:
        return (
            f"{self.signal!r} is off-centre, or correlated with another scheduling signal, but is taken as it is: "
            "leave out moments and standardize=False, so that it is centred and decorrelated"
        )


@dataclass(frozen=True)
class IndefiniteNoise(Finding):
    share: float
    subtracted: bool

    def message(self, call: Call) -> str:
        remedies = _remedies({'noise="residual"': not self.subtracted, "lpvc.identify": False})
        return (
            f"the estimated covariances give an indefinite Q, so the noise model takes only {self.share:.0%} of them. "
            f"The response to u is not affected: for a better noise model try {remedies}"
        )


@dataclass(frozen=True)
class WorseThanTheMean(Finding):
    def message(self, call: Call) -> str:
        return "the model fits its own data worse than their mean does: use lpvc.identify"


@dataclass(frozen=True)
class SamplesLeftOut(Finding):
    total: int
    places: tuple[str, ...]

    def message(self, call: Call) -> str:
        return (
            f"{self.total:,} bad sample{'s were' if self.total > 1 else ' was'} left out: {'; '.join(self.places[:3])}"
            f'{"; and more" if len(self.places) > 3 else ""}. fit.rejected lists them, and outliers="keep" keeps them'
        )


@dataclass(frozen=True)
class HeldOutput(Finding):
    output: str
    interval: float  # between its updates, in samples

    def message(self, call: Call) -> str:
        return (
            f"{self.output!r} gets a new value only about every {self.interval:.3g} samples, and is held in between. "
            'The repeats were taken as missing. fit.rejected lists them, and outliers="keep" keeps them'
        )


@dataclass(frozen=True)
class Mended(Finding):
    faults: tuple[str, ...]

    def message(self, call: Call) -> str:
        return (
            f"the log was mended, as {'; '.join(self.faults)}. The model is the plant behind that, and validate mends "
            'a new record alike. fit.repairs has the details, and outliers="keep" fits the log as it is'
        )


@dataclass(frozen=True)
class Drift(Finding):
    output: str
    size: float  # over the output's standard deviation, as the sizes below are too

    def message(self, call: Call) -> str:
        return (
            f"{self.output!r} drifts by about {self.size:.0%} of its standard deviation, for no reason that the inputs "
            "show. The model takes that for a disturbance: its predictions follow it, and free runs do not"
        )


@dataclass(frozen=True)
class FreeRunMisses(Finding):
    size: float
    cause: Literal["input", "scheduling", "nonlinear", "time"]

    def _cause(self, call: Call) -> str:
        if self.cause == "input":
            options = {"leave the order out": call.finds_order, "leave the delay out": call.finds_delay}
            remedy = _remedies(options | {'pass focus="simulation"': call.focus != "prediction"}, "give a higher order")
            return f"earlier inputs explain it, so the order is too low or a dead time is missing: {remedy}"
        if self.cause == "time":
            return (
                "a gain that moves with time explains it, so the plant changes over the record: fit a shorter part, "
                "or add the cause of the change, or time itself, as a channel of p"
            )
        scheduled = self.cause == "scheduling"
        options = {"leaving the degree out": call.finds_degree, "a higher order": call.finds_order}
        options |= {"scheduled_output=True": call.scheduled_output or call.learns}
        remedy = _remedies(
            (options if scheduled else {}) | {"learn_scheduling=True": call.learns},
            "a larger number as learn_scheduling, or a training record that covers more of the signals' ranges",
        )
        if scheduled:
            return f"products with p explain it, so p acts in a way that the model lacks: try {remedy}"
        return f"functions of u and y explain it, so the plant is nonlinear in a way that the model lacks: try {remedy}"

    def message(self, call: Call) -> str:
        return f"the free run misses about {self.size:.0%} of the output's standard deviation, and {self._cause(call)}"


@dataclass(frozen=True)
class RelatedErrors(Finding):
    """By the name of the residual test that fails most clearly."""

    test: str

    def message(self, call: Call) -> str:
        if self.test == "whiteness":
            return (
                "most of what the errors still hold is missed by the noise model. That matters for predictions and "
                'not for simulations: for better ones try a higher order with focus="prediction"'
            )
        if self.test == "input":
            return (
                "the response to u is slightly off, most likely by a missing state or dead time: try a higher order, "
                "or give the dead time as delay"
            )
        remedy = "learn_scheduling=True" if call.finds_degree else "leaving the degree out"
        what = "the level of y depends" if self.test == "scheduling" else "the dynamics depend"
        return f"{what} on p in a way that the model lacks: try {'a longer record' if call.learns else remedy}"


@dataclass(frozen=True)
class DegreeLowered(Finding):
    degrees: dict[str, int]

    def message(self, call: Call) -> str:
        lowered = listed([f"{degree} in {name!r}" for name, degree in self.degrees.items()])
        return (
            f"the recorded values of p determine a degree of only {lowered}, so that was fitted: record at more levels"
        )


@dataclass(frozen=True)
class DeadTimeUndetermined(Finding):
    samples: int
    share: float

    def message(self, call: Call) -> str:
        return (
            f"the data do not determine the plant's fast response: a dead time that is {self.samples} samples longer "
            f"fits as well, and changes the step response by {self.share:.0%}. Under feedback that takes steps of the "
            "setpoint. If you know the dead time, pass it as delay"
        )


@dataclass(frozen=True)
class FewLevels(Finding):
    signal: str
    degree: int

    def message(self, call: Call) -> str:
        return (
            f"the data do not determine the model between the recorded levels of {self.signal!r}: it takes all of them "
            f"to fix its degree of {self.degree}, and a higher one may be needed. Record at further levels in between"
        )


@dataclass(frozen=True)
class FeedthroughUnclear(Finding):
    inputs: tuple[str, ...]
    is_assumed: bool

    def message(self, call: Call) -> str:
        assumed = "A feedthrough was assumed" if self.is_assumed else "The controller was assumed, so D is zero"
        return (
            f"the data cannot tell whether a controller computes {_quoted(self.inputs)} from the y of the same "
            f"sample, or the plant has a feedthrough. {assumed}. Pass feedthrough=False for the first and "
            "feedthrough=True for the second, or record large steps of the setpoint"
        )


@dataclass(frozen=True)
class UnexcitedLoop(Finding):
    inputs: tuple[str, ...]

    def message(self, call: Call) -> str:
        return (
            f"{_quoted(self.inputs)} can be computed from y alone, as in a closed loop whose setpoint stands still. "
            "Such a record shows the controller, and does not determine the plant: the setpoint must move, "
            "best in steps"
        )


@dataclass(frozen=True)
class LittleExplained(Finding):
    output: str
    share: float  # of its variance

    def message(self, call: Call) -> str:
        even = "even with learned scheduling " if call.learns else ""
        return (
            f"{even}the free run explains only {self.share:.0%} of the variance of {self.output!r}. An input or a "
            "scheduling signal may be missing, or the plant may change with time or be far from linear"
        )


@dataclass(frozen=True)
class FewSamples(Finding):
    samples: float
    size: float  # of the output's standard deviation

    def message(self, call: Call) -> str:
        return (
            f"the data are too short for their disturbances: the errors are worth about {self.samples:.0f} independent "
            f"samples, which leaves the model's output uncertain by {self.size:.0%} of its standard deviation. Record "
            "for longer, or with larger inputs"
        )


@dataclass(frozen=True)
class UncertainRun(Finding):
    size: float  # of the output's standard deviation

    def message(self, call: Call) -> str:
        size = f"{self.size:.0%} of" if self.size < 1 else "more than"
        remedy = "Record for longer, or with larger inputs" if call.finds_order else "Try a lower order, or record more"
        return (
            "the model may not hold on another record: on signals like the recorded ones, its simulation is uncertain "
            f"by {size} the output's standard deviation. {remedy}"
        )


@dataclass(frozen=True)
class Undetermined(Finding):
    """The response to steps in `inputs`, or to p within `gap`, or else to other combinations of all `signals`."""

    size: float
    signals: tuple[str, ...]
    inputs: dict[str, tuple[float, float]]
    gap: tuple[str, float, float] | None
    several_inputs: bool
    scheduled: bool

    def _case_and_remedy(self, call: Call) -> tuple[str, str]:
        if self.gap:
            return "{!r} between {:.4g} and {:.4g}".format(*self.gap), "Record there too, with the inputs in motion"
        if not self.inputs:
            case = f"other combinations of {_quoted(self.signals)}"
            return case, "Record each kind of input at each level of the other signals"
        steps = listed([f"{name!r} from {low:.4g} to {high:.4g}" for name, (low, high) in self.inputs.items()])
        how = ", in one input at a time" if self.several_inputs else ""
        how += ", at each level of p" if self.scheduled else ""
        rest = "" if call.at_rest or call.learns else ". If the record starts in equilibrium, pass at_rest=True"
        return f"steps in {steps}", f"Record steps up and down, each held until the output settles{how}{rest}"

    def message(self, call: Call) -> str:
        (case, remedy), size = self._case_and_remedy(call), f"{self.size:.0%} of" if self.size < 1 else "more than"
        return (
            f"the data do not determine the model: for {case}, its response is uncertain by {size} the output's "
            f"standard deviation. {remedy}"
        )


@dataclass(frozen=True)
class Inseparable(Finding):
    parameters: tuple[str, ...]

    def message(self, call: Call) -> str:
        if len(self.parameters) == 1:
            return f"the data do not determine {_quoted(self.parameters)}: fix it, or record data in which it shows"
        return (
            f"the data cannot separate {_quoted(self.parameters)}, so other values of them fit as well: fix one at a "
            "known value, or measure another signal"
        )


@dataclass(frozen=True)
class AtBounds(Finding):
    parameters: tuple[str, ...]

    def message(self, call: Call) -> str:
        return (
            f"{_quoted(self.parameters)} ended at a bound, or within a standard error of it, where that error does not "
            "hold: widen the bound, or check the equations"
        )


@dataclass(frozen=True)
class MissingOffset(Finding):
    def message(self, call: Call) -> str:
        return (
            "the equations explain clearly less than the data allow, as they lack an offset. The parameters allow for "
            "it, but the model does not: add a state_offset or an output_offset"
        )


@dataclass(frozen=True)
class DelayAtOutput(Finding):
    def message(self, call: Call) -> str:
        return (
            "the dead time fits clearly better at the output than at the input, so the model has it there: write it "
            "as output_delay"
        )


@dataclass(frozen=True)
class OutputAsScheduling(Finding):
    signal: str
    output: str

    def message(self, call: Call) -> str:
        return (
            f"{self.signal!r} is the measured {self.output!r}, or follows from it. Its noise biases the parameters, "
            "which their standard errors do not allow for. Gains and modes with p held still are not the plant's "
            "small-signal ones, as p moves with the output"
        )


@dataclass(frozen=True)
class BlackBoxIsBetter(Finding):
    output: str
    ours: float
    theirs: float
    order: int

    def message(self, call: Call) -> str:
        return (
            f"the equations explain clearly less than the data allow: they give {self.output!r} a training BFR of "
            f"{self.ours:.1f}, and a black box of order {self.order} gives {self.theirs:.1f}. They may lack a state, "
            "an offset or a dead time, or the start may be too far off. The parameters may then be wrong by more than "
            "their standard errors"
        )


@dataclass(frozen=True)
class FitsDisagree(Finding):
    size: float

    def message(self, call: Call) -> str:
        return (
            f"models that explain the record alike differ by {self.size:.0%} of the output's standard deviation on new "
            "inputs: record a longer or richer experiment"
        )


@dataclass(frozen=True)
class HangsOnInitialState(Finding):
    found: float
    fitted: float

    def message(self, call: Call) -> str:
        return (
            "the fit depends strongly on its initial state: from the one that initial_state finds, the free run "
            f"misses the training record by {min(self.found, 1):.0%} of the output's standard deviation, not "
            f"{self.fitted:.0%}. Try another seed, or use the model to predict"
        )


@dataclass(frozen=True)
class CostlyProof(Finding):
    cost: str

    def message(self, call: Call) -> str:
        return (
            f"the proof of stability cost {self.cost}. The plant may be unstable, or stable only while its scheduling "
            "moves as it did in the record: fit.unconstrained is the fit without the proof"
        )


@dataclass(frozen=True)
class PartOfRange(Finding):
    signal: str
    recorded: tuple[float, ...]
    whole: tuple[float, ...]

    def message(self, call: Call) -> str:
        recorded, whole = ("{:.4g} to {:.4g}".format(*ends) for ends in (self.recorded, self.whole))
        return (
            f"the data cover {self.signal!r} only from {recorded}, and the model holds from {whole}. Elsewhere it "
            "stays close to the earlier model: record there too if the plant may have changed"
        )


@dataclass(frozen=True)
class PlantChanged(Finding):
    verdict: str

    def message(self, call: Call) -> str:
        return f"{self.verdict}. The update is a mean of the old and the new: a forgetting_factor under 1 follows it"


class Instability(Finding):
    category = StabilityWarning


@dataclass(frozen=True)
class Unstable(Instability):
    growth: float | None  # None if only the free run shows it

    def message(self, call: Call) -> str:
        found = f"its state grows by a factor of {self.growth:.6g} a sample" if self.growth else "its free run diverges"
        if call.estimator == "identify_grey_box":
            return f"the model is unstable: {found}. Unless the plant is unstable too, bound the parameters"
        simulates = 'focus="simulation"' if call.estimator in ("identify", "refine") else "lpvc.identify"
        remedies = _remedies({"a lower order": False, "a longer record": False, simulates: call.focus == "simulation"})
        return f"the model is unstable: {found}. Unless the plant is unstable too, try {remedies}"


@dataclass(frozen=True)
class UnstableWhenFrozen(Instability):
    radius: float
    ranges: dict[str, list[list[float]]]

    def message(self, call: Call) -> str:
        where = listed(
            [
                f"{name!r} " + " or ".join(f"from {a:.4g} to {b:.4g}" if a < b else f"near {a:.4g}" for a, b in ranges)
                for name, ranges in self.ranges.items()
            ]
        )
        return (
            f"the model is stable along the recorded scheduling, but has frozen poles as large as {self.radius:.5g} "
            f"for {where}. It diverges if the scheduling stays there. Unless the plant does so too, pass stable=True"
        )


@dataclass(frozen=True)
class MayDiverge(Instability):
    def message(self, call: Call) -> str:
        return (
            "the model's free run diverges on some signals that are like the recorded ones, or slightly larger. "
            "Unless the plant does so too, pass stable=True"
        )


@dataclass(frozen=True)
class NotConverged(Finding):
    category = ConvergenceWarning
    iterations: int

    def message(self, call: Call) -> str:
        if call.estimator == "identify_grey_box":
            return f"the fit has not converged in {self.iterations} iterations: start again from fit.parameters"
        again = "lpvc.refine(..., stable=True)" if call.stable else "lpvc.refine"
        remedy = "raise max_iter" if call.estimator == "refine" else f"go on from this model with {again}"
        return f"the refinement has not converged in {self.iterations} iterations: {remedy}, or try a lower order"


@dataclass(frozen=True)
class OutOfTime(Finding):
    category = ConvergenceWarning
    seconds: float

    def message(self, call: Call) -> str:
        return (
            f"the time limit of {self.seconds:g} s cut the search short, so this is the best model so far, and not "
            "every check of it was made: allow more time"
        )
