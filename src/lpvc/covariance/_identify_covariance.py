"""The covariance method's public call."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lpvc.base._checks import Array, as_covariance, as_flag, as_moments, as_order, require_choice
from lpvc.base._errors import DataError
from lpvc.base._guard import guarded
from lpvc.base._threads import thread_count
from lpvc.covariance import _joint
from lpvc.covariance._accumulator import Covariances
from lpvc.covariance._algorithm_4 import Signals, algorithm_4
from lpvc.diagnostics._assumptions import chance_level, check_assumptions, failures
from lpvc.diagnostics._findings import Call, CovarianceMethodFails, IndefiniteNoise, OffCentre, WorseThanTheMean
from lpvc.diagnostics._notes import Notes
from lpvc.estimation.passes._iterate import evaluate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._prepare import examine
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import Statistics, require_enough, require_informative
from lpvc.model._model import Experiments
from lpvc.model._state_space import System
from lpvc.realization._grid import Grid, default_length
from lpvc.realization._selection import Selection, check_selection
from lpvc.results._conclusion import training_scores
from lpvc.results._fit import Fit
from lpvc.signals._affine import Affine
from lpvc.signals._data import Data
from lpvc.signals._records import Records
from lpvc.signals._words import count_words, require_few_words, word_sums
from lpvc.stability import _mean_square

# Running the model over a whole long record would take longer than finding it.
_SCORED_SAMPLES = 8192
_NOISE_ROUTES = {"residual": ", noise from residuals", "subtraction": ", noise by subtraction", None: ""}


class Estimate(NamedTuple):
    system: System
    Q: Array
    radius: float
    state_covariance: Array | None
    fields: dict[str, Any]


def _joint_estimate(
    signals: Signals,
    samples: float,
    length: int,
    order: int | None,
    noise: str | None,
    seeds: list[Selection],
    notes: Notes,
) -> Estimate:
    records, nu = signals.records, len(signals.input_covariance)
    grid = Grid.full(len(signals.moments), length)
    if records is not None and noise != "subtraction":
        for seed in seeds:
            grid = grid.extended([word for word, _ in seed.rows], [word for word, _ in seed.columns])
        hankel = _joint.from_residuals(grid, records, order, signals.offsets, signals.threads)
    else:
        if records is None:
            table = signals.tabulated(grid.words)
        else:
            sums = word_sums(
                records.y, _joint.regressors(records), records.p, grid.packed, records.bounds, signals.threads
            )
            table = sums / samples
        hankel = _joint.by_subtraction(
            grid, _joint.without_plain_constant(table, grid.words, nu, signals.offsets), samples, order
        )
    system, G, factors = _joint.joint_model(hankel, order, noise is not None)
    system, Q, share = _joint.innovation_form(system, G, hankel.T)
    if share < 1:
        notes.add(IndefiniteNoise(share, noise == "subtraction" or records is None))
    radius, spread = _mean_square.radius(system.A), None
    if radius < 1 - 1e-9:
        drives = np.concatenate([system.dynamics()[..., system.nx : -system.ny], system.K @ _root(Q)], axis=2)
        spread = _mean_square.stationary_covariance(system.A, _mean_square.propagate(drives, np.eye(drives.shape[2])))
    fields = {
        "singular_values": factors.singular_values,
        "selection": hankel.selection(True, system.nx, factors.significant) if nu else None,
        "noise_selection": hankel.selection(False, system.nx, factors.significant) if noise else None,
        "words": hankel.grid.distinct_words,
    }
    return Estimate(system, Q, radius, spread, fields)


def _root(covariance: Array) -> Array:
    strengths, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.abs(strengths))


def _warn_if_off_centre(
    statistics: Statistics, first: int, names: tuple[str, ...], scheduling: int, notes: Notes
) -> None:
    """For the channels from `first` on, which are taken as they are. The last `scheduling` must be uncorrelated too."""
    deviations = np.sqrt(np.diag(statistics.covariance))
    bound = max(chance_level(len(names) ** 2, statistics.samples), 0.05)
    # The mean of y is less sure, as y is not white.
    loose = np.where(np.arange(len(names)) < len(names) - scheduling, 4, 1)
    off = (np.abs(statistics.mean) > loose * bound * deviations)[first:]
    correlations = np.tril(statistics.covariance / np.outer(deviations, deviations), -1)
    if scheduling:
        off[-scheduling:] |= np.abs(correlations[-scheduling:, -scheduling:]).max(axis=1) > bound
    if off.any():
        notes.add(OffCentre(names[first + off.argmax()]))


@guarded
def identify_covariance(
    data: Data | Experiments | Covariances,
    order: int | None = None,
    *,
    selection: Selection | None = None,
    noise_selection: Selection | None = None,
    noise: Literal["residual", "subtraction"] | None = "residual",
    standardize: bool = True,
    moments: ArrayLike | None = None,
    input_covariance: ArrayLike | None = None,
    workers: int | None = None,
) -> Fit:
    """The covariance method of Mejari and Petreczky: a model in one step, from white and independent u and p.

    With both selections this is the paper's Algorithm 4, and the model is block diagonal. So it is with `selection` and
    ``noise=None``, or with `noise_selection` and no input. Otherwise one SVD gives a joint model of minimal order, and
    a lone selection only sets the order and seeds the words.

    Parameters
    ----------
    data : Data, list of Data or Covariances
        The records, or their sums.
    order : int, optional
        The number of states. By default it is chosen from the data.
    selection, noise_selection : Selection, optional
        Those of the deterministic and of the stochastic part.
    noise : {"residual", "subtraction", None}, default "residual"
        The noise covariances come from the residual of the deterministic part, or by subtraction, which needs one pass
        and is what an accumulator uses. None gives K = 0.
    standardize : bool, default True
        False takes the signals as centred, and the channels of p as uncorrelated.
    moments : array_like, optional
        ``E[mu**2]``, in place of its estimate. p is then taken as centred and uncorrelated.
    input_covariance : array_like, shape (nu, nu), optional
        ``E[u u']``, in place of its estimate.
    workers : int, optional
        The number of threads. By default, all the cores that the process may use. The result does not depend on it.

    Returns
    -------
    Fit

    Raises
    ------
    IdentificationError
        On given selections, for a singular Hankel matrix, an unstable part or an indefinite Q. The joint model comes
        with a warning instead.

    Warns
    -----
    AssumptionWarning
        If the signals fail the method's tests.

    Examples
    --------
    >>> u, p, e = np.random.default_rng(0).uniform(-1, 1, (3, 50_000))
    >>> y = lpvc.Model([[[0.5]], [[0.3]]], [[1.0]], [[1.0]], [[0.0]]).simulate(u, p, e=0.1 * e)
    >>> lpvc.identify_covariance(lpvc.Data(y, u, p)).model.A.round(2).ravel().tolist()
    [0.5, 0.3]
    """
    order, threads, standardize = as_order(order), thread_count(workers), as_flag(standardize, "standardize")
    require_choice(noise, "noise", ("residual", "subtraction", None))
    if isinstance(data, Covariances):
        sums, labels = data._snapshot()
        given, statistics, length, samples = None, sums.statistics(), sums.length, sums.effective_samples
        require_enough([samples], order, labels.sizes)
        require_informative(statistics, labels)
        noise = "subtraction" if noise else None
    else:
        given, labels, statistics = examine(data, order, threads)
        length, samples = default_length(len(labels.p_names) + 1), statistics.samples
    (ny, nu, scheduling), letters = labels.sizes, len(labels.p_names) + 1

    if selection is not None:
        check_selection(selection, "selection", letters, ny, nu)
    if noise_selection is not None:
        check_selection(noise_selection, "noise_selection", letters, ny, ny)
        if noise is None:
            raise DataError("noise_selection is given, but noise=None asks for no noise model: leave one out")
    if noise is None and not nu:
        raise DataError("with no input and noise=None there is nothing to identify: leave noise out")
    seeds = [seed for seed in (selection, noise_selection) if seed]
    published = bool(seeds) and (bool(selection) or not nu) and (bool(noise_selection) or not noise)
    sizes = [seed.order for seed in seeds]
    if published and order not in (None, sizes[0], sum(sizes)):
        raise DataError(f"order is {order}, but the selections give {sum(sizes)} states: leave order out")

    scaling = Scaling.of(
        statistics, labels, centre=standardize,
        moments=None if moments is None else as_moments(moments, letters),
        input_covariance=None if input_covariance is None else as_covariance(input_covariance, "input_covariance", nu),
    )  # fmt: skip
    m, covariance = np.ones(letters), np.eye(nu)
    untouched = published and not standardize
    if untouched:
        m, root = scaling.moments, scaling.u.inverse().gain
        y, u, p = map(Affine.identity, labels.sizes)
        scaling, covariance = (
            scaling._replace(y=y, u=u, p=p, variances=np.diag(statistics.covariance)[:ny]),
            root @ root.T,
        )
    if given is None:
        signals, checks = Signals(None, sums.table(scaling), m, covariance, standardize, threads), sums.checks()
    else:
        records = Records.of(given) if untouched else scaling.records(given, threads)
        signals, checks = Signals(records, None, m, covariance, standardize, threads), check_assumptions(records)

    notes = Notes(Call("identify_covariance"))
    if failed := failures(checks):
        notes.add(CovarianceMethodFails(failed))
    elif not standardize or moments is not None:
        names = (*labels.y_names, *labels.u_names, *labels.p_names)
        _warn_if_off_centre(statistics, (ny + nu) * standardize, names, scheduling, notes)

    if published:
        result = algorithm_4(signals, selection, noise_selection, given is not None and noise != "subtraction")
        # Q for the standard letters says nothing of the user's, once centring has mixed them.
        Q = result.Q[0] if standardize and moments is None else result.Q
        fields = {"singular_values": result.singular_values, "words": result.words}
        fields |= {"selection": selection, "noise_selection": noise_selection}
        estimate = Estimate(result.system, Q, result.radius, None, fields)
    else:
        require_few_words(count_words(letters, length), ny * (nu + 1 + ny))
        estimate = _joint_estimate(signals, samples, length, order or max(sizes, default=None), noise, seeds, notes)
    route = f"covariance method, {'Algorithm 4' if published else 'joint realization'}{_NOISE_ROUTES[noise]}"
    samples = round(statistics.samples)
    return _concluded(estimate, signals, scaling, notes, route=route, assumptions=checks, samples=samples)


def _concluded(estimate: Estimate, signals: Signals, scaling: Scaling, notes: Notes, **fields: Any) -> Fit:
    system = estimate.system
    fields |= notes.stability(math.log(max(estimate.radius, 1e-300)) / 2)
    if signals.records is not None:
        source = Source(signals.records.thinned(_SCORED_SAMPLES).compacted())
        x0 = np.zeros((len(source.lengths), system.nx))
        runs = [evaluate(source, system, x0, predict) for predict in (False, True)]
        fields |= training_scores(scaling, *runs)
        if not notes and not max(np.mean(np.diag(run.covariance) / scaling.variances) for run in runs) < 1.5:
            notes.add(WorseThanTheMean())
    model = scaling.model(scaling.in_users_units(system), estimate.Q, estimate.state_covariance)
    return Fit(model=model, warnings=notes.warnings(), _centre=scaling.centre(), **estimate.fields, **fields)
