"""The result of an estimator."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base import _html
from lpvc.base._checks import Array
from lpvc.base._errors import Warning
from lpvc.base._wording import counted
from lpvc.diagnostics._assumptions import Check
from lpvc.estimation._spec import Spec
from lpvc.estimation.preparation._sample import Sample
from lpvc.estimation.preparation._statistics import scheduling_range
from lpvc.model._model import Experiments, Model
from lpvc.model.continuous._conversion import to_continuous
from lpvc.model.continuous._model import ContinuousModel
from lpvc.realization._selection import Selection
from lpvc.results import _summary
from lpvc.results._summary import Row
from lpvc.signals._data import Data
from lpvc.signals._repair import Repair
from lpvc.stability._certificate import Certificate

if TYPE_CHECKING:
    from lpvc.monitoring._change import Change
    from lpvc.monitoring._tracker import Tracker


@dataclass(frozen=True)
class Candidate:
    """The best fit of one structure that `identify` tried. Of those with about the least `held_out_error`,
    the one with the lowest score wins.

    The errors are root mean squares over the outputs' standard deviations, so 1 is no better than the mean. For several
    outputs they are geometric means.

    Attributes
    ----------
    order : int
        The number of states, with those that hold a dead time.
    start : str
        The method that gave its first model.
    training_error : float
        The error that `focus` names, on the training data.
    held_out_error : float
        The error to be expected of a simulation on new signals like the recorded ones, for all outputs together:
        the root of the training error's square and twice the simulation's variance. With no input, or for an unstable
        plant, it is Akaike's final prediction error. It is NaN once the time limit is reached.
    stable : bool
        As for a `Fit`.
    chosen : bool
        Whether it won.
    focus : {"prediction", "simulation"}
        The error that was minimised.
    delay : tuple of int
        The dead time of each input, in samples.
    scheduling : str
        How it depends on p, in words.
    parameters : int
        How many it has.
    simulation_error : float
        The training error of a simulation, for any focus.
    score : float
        Its penalised likelihood for each sample. Lower is better.
    reason : str
        Why it lost.

    Examples
    --------
    >>> u, e = np.random.default_rng(1).normal(size=(2, 2000))
    >>> data = lpvc.Data(lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate(u, e=0.1 * e), u, dt=0.1)
    >>> fit = lpvc.identify(data)
    >>> [candidate.order for candidate in fit.candidates if candidate.chosen]
    [1]
    """

    order: int
    start: str
    training_error: float
    held_out_error: float
    stable: bool
    chosen: bool
    focus: str = "prediction"
    delay: tuple[int, ...] = ()
    scheduling: str = ""
    parameters: int | None = None
    simulation_error: float | None = None
    score: float | None = None
    reason: str = ""


@dataclass(frozen=True)
class BadSamples:
    """The samples of one channel of one record that a fit left out, and why. `Fit.rejected` lists them.

    Attributes
    ----------
    record : int
        The record's place in the list, from 0.
    channel : str
        The signal's name.
    kind : {"spike", "absurd", "frozen", "held", "dropout"}
        What was wrong with them.
    samples : tuple of int
        Their places in the record, from 0.

    Examples
    --------
    >>> import warnings
    >>> u, e = np.random.default_rng(1).normal(size=(2, 500))
    >>> y = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate(u, e=0.1 * e)
    >>> y[123] = -9999
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", lpvc.Warning)
    ...     lpvc.identify(lpvc.Data(y, u)).rejected
    (BadSamples(record=0, channel='y1', kind='absurd', samples=(123,)),)
    """

    record: int
    channel: str
    kind: str
    samples: tuple[int, ...]

    def _describe(self, with_record: bool) -> str:
        noun = {"spike": "spike", "absurd": "absurd value"}.get(self.kind, f"{self.kind} sample")
        where = f"{self.channel!r} of record {self.record}" if with_record else repr(self.channel)
        text = f"{counted(len(self.samples), noun)} in {where}, at {', '.join(map(str, self.samples[:3]))}"
        return f"{text} and on" if len(self.samples) > 3 else text


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What an estimator returns: a model, how good it is, and how it was found. ``print(fit)`` is a summary.

    Attributes
    ----------
    model : Model
        The result.
    order : int
        Its number of states, with those that hold a dead time.
    degree : int
        Its highest total degree in p, which is 1 for an affine model.
    delay : tuple of int
        The dead time of each input, in samples.
    samples : int
        How many samples it rests on.
    simulation_bfr, prediction_bfr : ndarray, shape (ny,)
        The best fit rates on the training data, in per cent. The covariance method estimates them on about 8,000
        samples, and has None for an accumulator.
    warnings : tuple of Warning
        Those that the call gave.
    rejected : tuple of BadSamples
        The samples that were left out.
    repairs : tuple of Repair
        What was mended in the log. The model is the plant behind those faults.
    feedthrough : tuple of bool
        For each input, whether its D was free. Empty for a method that works in one step.
    unused : tuple of str
        The signals that have no effect, and are set to zero in the model.
    stable : bool
        Whether an unforced state does not grow. An integrator or an undamped mode counts as stable.
    growth : float
        The factor by which it changes each sample: along the recorded p, or in the mean square for the covariance
        method.
    certificate : Certificate or None
        With ``stable=True``, the proof of stability.
    unconstrained : Fit or None
        With ``stable=True``, the best fit without a proof, if that had to be refitted.
    log_likelihood, aic : float or None
        The Gaussian log likelihood of the prediction errors in the data's units, and Akaike's criterion. K, Q and each
        dead time count as parameters, and the choice of the state basis does not. Compare them only between fits to the
        same samples. The covariance method has none.
    focus : {"prediction", "simulation"} or None
        The error that was minimised. None for a method that works in one step.
    candidates : tuple of Candidate
        The best fit of each structure that `identify` tried.
    route, reason : str
        How the model was found and why, in words. The wording may change.
    iterations : int
        The steps of the last refinement.
    converged : bool
        Whether that refinement reached a minimum.
    assumptions : tuple of Check
        The tests of what the covariance method assumes of the signals.
    singular_values : ndarray
        Those of the Hankel matrix behind the first model.
    selection, noise_selection : Selection or None
        Of the covariance method: the selections given, or the best-conditioned ones.
    words : int
        Of the covariance method: the number of words.

    Examples
    --------
    >>> u, e = np.random.default_rng(1).normal(size=(2, 2000))
    >>> data = lpvc.Data(lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate(u, e=0.1 * e), u, dt=0.1)
    >>> fit = lpvc.identify(data)
    >>> fit.order, fit.delay, fit.stable, fit.warnings
    (1, (0,), True, ())
    """

    model: Model
    route: str
    samples: int
    growth: float
    stable: bool
    reason: str = ""
    singular_values: Array = field(default_factory=lambda: np.empty(0))
    simulation_bfr: Array | None = None
    prediction_bfr: Array | None = None
    selection: Selection | None = None
    noise_selection: Selection | None = None
    words: int = 0
    iterations: int = 0
    converged: bool = True
    assumptions: tuple[Check, ...] = ()
    candidates: tuple[Candidate, ...] = ()
    warnings: tuple[Warning, ...] = ()
    focus: str | None = None
    delay: tuple[int, ...] = ()
    rejected: tuple[BadSamples, ...] = ()
    certificate: Certificate | None = None
    unconstrained: Fit | None = None
    log_likelihood: float | None = None
    aic: float | None = None
    feedthrough: tuple[bool, ...] = ()
    unused: tuple[str, ...] = ()
    _why_no_feedthrough: str = ""
    _marginal: str = ""  # what a pole on the unit circle stands for, if there is one
    _sample: Sample | None = None  # what it keeps of its records. With the spec, that is its problem
    _spec: Spec | None = None
    _centre: Array | None = None  # the mean of [u, p]
    _moves: tuple[Array, Array] | None = None  # for a LinearLaw, where the uncertainty is known without the records

    @property
    def order(self) -> int:
        return self.model.order

    @property
    def repairs(self) -> tuple[Repair, ...]:
        return self.model.repairs

    @property
    def degree(self) -> int:
        return Spec.of(self.model._system).degree

    def __repr__(self) -> str:
        return f"Fit(order {self.order}, route={self.route!r}, samples={self.samples}, stable={self.stable})"

    def __getstate__(self) -> dict[str, Any]:
        """The content of the saved file, which every later release opens."""
        from lpvc.export._fit_file import fit_document

        return fit_document(self)

    def __setstate__(self, document: dict[str, Any]) -> None:
        from lpvc.export._documents import from_document
        from lpvc.export._fit_file import fit_from

        vars(self).update(vars(from_document(document, fit=fit_from)))

    def _lost_bfr(self) -> tuple[float, float]:
        """The most points that an output has lost to the certificate: simulated, and one step ahead."""
        free = self.unconstrained or self
        pairs: Any = (free.simulation_bfr, self.simulation_bfr), (free.prediction_bfr, self.prediction_bfr)
        simulated, predicted = (max(float(np.max(before - after)), 0.0) for before, after in pairs)
        return simulated, predicted

    def _cost_of_stability(self) -> str:
        if not self.unconstrained:
            return "nothing, as the best fit has it"
        return "{:.2f} points of training BFR simulated, and {:.2f} one step ahead".format(*self._lost_bfr())

    def __str__(self) -> str:
        return _summary.as_text(self._rows())

    def _repr_html_(self) -> str:
        return _html.for_notebook(((), self._rows()))

    def _held_out(self) -> _summary.HeldOut | None:
        """What the search expects of the chosen candidate's simulation."""
        chosen = next((candidate for candidate in self.candidates if candidate.chosen), None)
        # An error below that of the simulation on the record is one of predictions.
        if chosen is None or not chosen.held_out_error >= (seen := chosen.simulation_error or np.inf):
            return None
        return _summary.HeldOut(max(100 * (1 - chosen.held_out_error), 0), 100 * (min(chosen.held_out_error, 1) - seen))

    def _records(self) -> tuple[Data, ...]:
        return self._sample.records if self._sample else ()

    def _form(self) -> list[Row]:
        mended = [("mended", str(repair)) for repair in self.repairs]
        return [*_summary.form(self.model, self.delay, self.unused), ("feedthrough", self._why_no_feedthrough), *mended]

    def _accuracy(self) -> list[Row]:
        if self.simulation_bfr is None or self.prediction_bfr is None:
            return [("accuracy", f"not known, as the {self.samples:,} samples were not kept")]
        scores = self._held_out(), self.simulation_bfr, self.prediction_bfr
        return list(_summary.scores(self.model.y_names, *scores, self.samples))

    def _plant(self) -> list[Row]:
        from lpvc.results._dynamics import dynamics

        verdict = self._marginal or ("stable" if self.stable else "UNSTABLE")
        if self.model.p_names and not (self.certificate or self._marginal):
            verdict += " along the recorded p"
        proof = f"{self.certificate.message}. It cost {self._cost_of_stability()}" if self.certificate else ""
        return [*dynamics(self), ("stability", verdict), ("certificate", proof)]

    def _rows(self) -> list[Row]:
        first = "Act on the warnings, starting with the first. Then check" if self.warnings else "Check"
        advice = f"{first} the model on another record with lpvc.validate, or write plots with fit.report"
        warnings = [("warning", str(warning)) for warning in self.warnings]
        return [
            row for row in (*self._form(), *self._accuracy(), *self._plant(), *warnings, ("next", advice)) if row[1]
        ]

    def sample(self, count: int, *, seed: int = 0) -> list[Model]:
        """Models that the data cannot tell from `model`, drawn from the uncertainty of its parameters.

        Like `band`, this needs a fit from `identify` or `identify_grey_box`, or from `refine` on local records. Any
        other raises IdentificationError.

        Parameters
        ----------
        count : int
            How many to draw.
        seed : int, default 0
            That of the random draws.

        Returns
        -------
        list of Model
            They have the model's order, dead time and state basis, and need not be stable.

        Examples
        --------
        >>> u, e = np.random.default_rng(1).normal(size=(2, 2000))
        >>> data = lpvc.Data(lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate(u, e=0.1 * e), u, dt=0.1)
        >>> fit = lpvc.identify(data)
        >>> gains = [model.dc_gain().item() for model in fit.sample(50)]
        >>> bool(0.002 < np.std(gains) < 0.02)
        True
        """
        from lpvc.results._bands import sample

        return sample(self, count, seed)

    def band(
        self, u: ArrayLike | None, p: ArrayLike | None = None, *, x0: ArrayLike | None = None, level: float = 0.95
    ) -> tuple[Array, Array]:
        """A confidence band around ``model.simulate(u, p, x0=x0)``.

        At each sample it holds the plant's noise-free response with the probability `level`, if a model of this form
        can describe the plant. It takes x0 as known.

        Parameters
        ----------
        u : array_like, shape (N, nu), or None
            The inputs. None if the model has none.
        p : array_like, shape (N, np), optional
            The scheduling signals, if the model has any.
        x0 : array_like, shape (nx,), optional
            The state at the first sample. By default zero, which for a fitted model is the operating point of its data.
        level : float, default 0.95
            The probability with which the band holds the truth.

        Returns
        -------
        lower, upper : ndarray, shape (N, ny)
            Infinite where the simulation overflows, and from where p leaves the range of a polynomial model until the
            model has forgotten it.

        Examples
        --------
        >>> u, e = np.random.default_rng(1).normal(size=(2, 2000))
        >>> data = lpvc.Data(lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate(u, e=0.1 * e), u, dt=0.1)
        >>> fit = lpvc.identify(data)
        >>> lower, upper = fit.band(np.ones(50))
        >>> bool(1.95 < lower[-1, 0] < upper[-1, 0] < 2.05)
        True
        """
        from lpvc.results._bands import band

        return band(self, u, p, x0, level)

    def update(
        self, data: Data | Experiments, *, forgetting_factor: float = 1.0, at_rest: bool = False,
        outliers: Literal["reject", "keep"] = "reject", workers: int | None = None,
    ) -> Fit:  # fmt: skip
        """A new fit that rests on these records as well as on the earlier ones, which need not be passed.

        The order, the dead time and the focus stay. Polynomials gain a degree where the data clearly show it, and their
        range widens to cover the records, in which a channel of u or p may be constant. A proof is made anew.

        Parameters
        ----------
        data : Data or list of Data
            The new records. They get the `repairs`.
        forgetting_factor : float, default 1.0
            The weight that all earlier samples keep, from 0 to 1. With 0.9 at each update, about ten records count.
        at_rest : bool, default False
            Each new record starts in equilibrium. It counts only if the earlier ones did too.
        outliers : {"reject", "keep"}, default "reject"
            Whether bad samples of the new records are left out, with a warning.
        workers : int, optional
            The number of threads. By default, all the cores that the process may use.

        Returns
        -------
        Fit

        Examples
        --------
        >>> plant, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
        >>> data = lpvc.Data(plant.simulate(u, e=0.1 * e), u)
        >>> lpvc.identify(data[:1000]).update(data[1000:]).samples
        2000
        """
        from lpvc.identification._update import update

        return update(self, data, forgetting_factor, at_rest, outliers, workers)

    def compare(self, data: Data | Experiments) -> Change:
        """Test whether the plant has changed since the fit: its gain from each input, and its speed.

        The standard errors count the fit's own uncertainty, and hold for coloured noise and under feedback. A constant
        load or a sensor's offset is allowed for, and is no change. For MATLAB's ``compare``, see `validate`.

        Parameters
        ----------
        data : Data or list of Data
            New records, in which the inputs move. They get the `repairs`.

        Returns
        -------
        Change

        Examples
        --------
        >>> plant, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
        >>> fit = lpvc.identify(lpvc.Data(plant.simulate(u, e=0.02 * e), u))
        >>> fit.compare(lpvc.Data(plant.simulate(0.9 * e, e=0.02 * u), e)).verdict
        "the gain is 10% lower than the model's: the plant may have changed"
        """
        from lpvc.monitoring._change import compare

        return compare(self, data)

    def tracker(self, *, drift: float = 0.0003) -> Tracker:
        """A filter that follows the plant's gains and speed sample by sample, as a recursive estimator does.

        Parameters
        ----------
        drift : float, default 0.0003
            The standard deviation of a factor's change in one sample. The default follows 30% in a few thousand
            samples. Less gives smoother and slower estimates.

        Returns
        -------
        Tracker

        Examples
        --------
        >>> plant, (u, e) = lpvc.Model([[0.5]], [[1]], [[1]], [[0]]), np.random.default_rng(1).normal(size=(2, 2000))
        >>> lpvc.identify(lpvc.Data(plant.simulate(u, e=0.02 * e), u)).tracker()
        Tracker(gain=[1.0], speed=1.000)
        """
        from lpvc.monitoring._tracker import Tracker

        return Tracker(self, drift)

    def plot_output(self, data: Data | Experiments, ax: Any = None, *, level: float = 0.95) -> Any:
        """Draw the measured and the simulated output, with the confidence band of the simulation.

        Parameters
        ----------
        data : Data or list of Data
            One record, or several separate experiments.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.
        level : float, default 0.95
            The probability with which the band holds the truth.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> u, e = np.random.default_rng(1).normal(size=(2, 2000))
        >>> data = lpvc.Data(lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate(u, e=0.1 * e), u, dt=0.1)
        >>> fit = lpvc.identify(data)
        >>> axes = fit.plot_output(data[:200])
        """
        from lpvc.plots._bands import plot_output

        return plot_output(self, data, ax, level)

    def plot_poles(self, p: ArrayLike | Data | None = None, ax: Any = None) -> Any:
        """As `Model.plot_poles`, with dots for the poles of models from `sample`.

        Parameters
        ----------
        p : array_like or Data, optional
            A row for each value of p to draw, or a record whose range is to be covered. A linear or a polynomial model
            needs none.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> u, e = np.random.default_rng(1).normal(size=(2, 2000))
        >>> data = lpvc.Data(lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate(u, e=0.1 * e), u, dt=0.1)
        >>> fit = lpvc.identify(data)
        >>> ax = fit.plot_poles()
        """
        from lpvc.plots._bands import plot_poles

        return plot_poles(self, p, ax)

    def plot_bode(self, p: ArrayLike | Data | None = None, ax: Any = None, *, level: float = 0.95) -> Any:
        """As `Model.plot_bode`, with a confidence band around each curve.

        Parameters
        ----------
        p : array_like or Data, optional
            A row for each value of p to draw, or a record whose range is to be covered. A linear or a polynomial model
            needs none.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.
        level : float, default 0.95
            The probability with which the band holds the truth.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> u, e = np.random.default_rng(1).normal(size=(2, 2000))
        >>> data = lpvc.Data(lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate(u, e=0.1 * e), u, dt=0.1)
        >>> fit = lpvc.identify(data)
        >>> axes = fit.plot_bode()
        """
        from lpvc.plots._bands import plot_bode

        return plot_bode(self, p, ax, level)

    def plot_modes(self, p: ArrayLike | Data | None = None, ax: Any = None, *, level: float = 0.95) -> Any:
        """As `Model.plot_modes`, with a bar for the uncertainty of each point.

        Parameters
        ----------
        p : array_like or Data, optional
            A row for each value of p to draw, or a record whose range is to be covered. A linear or a polynomial model
            needs none.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.
        level : float, default 0.95
            The probability with which the band holds the truth.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> u, p, e = np.random.default_rng(0).uniform(-1, 1, (3, 2000))
        >>> data = lpvc.Data(lpvc.Model([[[0.5]], [[0.3]]], [[1]], [[1]], [[0]]).simulate(u, p, e=0.1 * e), u, p)
        >>> axes = lpvc.identify(data).plot_modes(data)
        """
        from lpvc.plots._bands import plot_modes

        return plot_modes(self, p, ax, level)

    def to_continuous(self) -> ContinuousModel:
        """As `Model.to_continuous`, over the recorded range of p.

        A fast mode or a feedthrough that the records cannot tell from a dead time becomes one.

        Returns
        -------
        ContinuousModel

        Examples
        --------
        >>> u, e = np.random.default_rng(1).normal(size=(2, 2000))
        >>> data = lpvc.Data(lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate(u, e=0.1 * e), u, dt=0.1)
        >>> fit = lpvc.identify(data)
        >>> round(fit.to_continuous().matrices()[0].item())  # log(0.5) / 0.1
        -7
        """
        kept, is_open = self._records(), self.model._system.scheduling.known_p_range is None
        return to_continuous(self.model, scheduling_range(kept) if kept and is_open else None, kept, self.samples)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write versioned JSON that `load` reads back whole, with the records that its bands and reports need.

        Parameters
        ----------
        path : str or path-like
            The file to write. It is written whole or not at all.

        Examples
        --------
        >>> u, e = np.random.default_rng(1).normal(size=(2, 2000))
        >>> fit = lpvc.identify(lpvc.Data(lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate(u, e=0.1 * e), u))
        >>> fit.save("fit.json")
        >>> str(lpvc.load("fit.json")) == str(fit)
        True
        """
        from lpvc.export._documents import write_document

        write_document(path, "fit", self.__getstate__())

    def report(self, path: str | os.PathLike[str], data: Data | Experiments | None = None) -> None:
        """Write one HTML file that opens offline: the verdict, the fit with its band, and the model's plots.

        This needs the ``plot`` extra.

        Parameters
        ----------
        path : str or path-like
            The file to write. It is written whole or not at all.
        data : Data or list of Data, optional
            The records to judge the model on, which it should not have seen. Without them, the plots and the tests are
            of the training records, and the verdict has the expected score of the summary.

        Examples
        --------
        >>> u, e = np.random.default_rng(1).normal(size=(2, 2000))
        >>> data = lpvc.Data(lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate(u, e=0.1 * e), u, dt=0.1)
        >>> fit = lpvc.identify(data)
        >>> fit.report("report.html")
        """
        from lpvc.plots._report import write_report

        write_report(self, path, data)

    def plot_singular_values(self, ax: Any = None) -> Any:
        """Draw the singular values, with those that the model keeps marked.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> u, e = np.random.default_rng(1).normal(size=(2, 2000))
        >>> data = lpvc.Data(lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate(u, e=0.1 * e), u, dt=0.1)
        >>> fit = lpvc.identify(data)
        >>> ax = fit.plot_singular_values()
        """
        from lpvc.plots._results import plot_singular_values

        return plot_singular_values(self.singular_values, self.order, ax)

    def plot_orders(self, ax: Any = None) -> Any:
        """Draw the candidates' training and expected errors against their orders.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or array of them

        Examples
        --------
        >>> u, e = np.random.default_rng(1).normal(size=(2, 2000))
        >>> data = lpvc.Data(lpvc.Model([[0.5]], [[1]], [[1]], [[0]]).simulate(u, e=0.1 * e), u, dt=0.1)
        >>> fit = lpvc.identify(data)
        >>> ax = fit.plot_orders()
        """
        from lpvc.plots._results import plot_orders

        return plot_orders(self.candidates, ax)
