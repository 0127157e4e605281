"""A proof of stability for any speed of the scheduling, or what is known in its place."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from lpvc.base._checks import Array, frozen_copy
from lpvc.base._errors import DataError
from lpvc.model._delay import feeding_states
from lpvc.model._state_space import System
from lpvc.scheduling._hull import Hull
from lpvc.stability import _lyapunov
from lpvc.stability._polytope import Region

# A rate this near 1 may be on either side of it, as eigenvalues are rounded.
_ROUNDING = 1e-9
# Some times the rounding of one entry, in a few random directions.
_NUDGE, _NUDGES = 2e-15, 2
_ILL_CONDITIONED = (
    "not proved, and not known to be unstable: the state basis is so badly conditioned, or the model so near the "
    "limit, that rounding decides. Try model.minimal() first"
)
# The search for a diverging cycle follows so many products, for at most so many samples and multiply-adds.
_BEAM, _LONGEST_CYCLE, _MOST_CYCLE_WORK = 8, 48, 2e8
_SAMPLED_CORNERS = 32
# Along a shift register P grows by 1 / rate^2 a state. The rate is raised as far as keeps that growth below this.
_WIDEST_WEIGHTS = 1e100


@dataclass(frozen=True, eq=False)
class Certificate:
    """What `Model.certify` found. It counts as true where it holds.

    Attributes
    ----------
    holds : bool
        Whether stability is proved: ``A' P A <= rate**2 P`` with rate < 1, for every A over the box.
    P : ndarray, shape (nx, nx), or None
        The common Lyapunov matrix.
    rate : float or None
        The factor by which ``sqrt(x' P x)`` of the unforced model shrinks each sample, at the least.
    unstable : bool
        Whether some p in the box is known to make the model diverge. Both this and `holds` may be false.
    box : ndarray
        A (low, high) for each scheduling function, or in a polynomial model for each channel of p.
    message : str
        The same in words.

    Examples
    --------
    >>> model = lpvc.Model([[[0.5]], [[0.25]]], [[1]], [[1]], [[0]], dt=0.1)
    >>> certificate = model.certify([(-1, 1)])
    >>> certificate.holds, round(certificate.rate, 2)
    (True, 0.75)
    """

    holds: bool
    P: Array | None = field(repr=False)
    rate: float | None
    unstable: bool
    box: Array = field(repr=False)
    message: str

    def __bool__(self) -> bool:
        return self.holds


def _with_feeding_states(A: Array, core: Any, root: Array, rate: float, feeding: list[int], depth: int) -> Array:
    """P for all states, at a slightly larger rate. By Young's inequality each needs only a weight of its own."""
    target = max(rate + _lyapunov.RATE_SHARE * (1 - rate), _WIDEST_WEIGHTS ** (-0.5 / depth))
    pushes = np.linalg.norm(root @ A[:, core], axis=1).sum(axis=0) ** 2
    pushes *= np.count_nonzero(pushes[feeding]) / (1 - (rate / target) ** 2)
    largest = np.abs(A).sum(axis=0)
    passed_on, weights = np.count_nonzero(largest, axis=1)[:, None] * largest**2, np.zeros(A.shape[1])
    for state in reversed(feeding):
        weights[state] = (pushes[state] + weights @ passed_on[:, state]) / target**2 or 1.0
    P = np.diag(weights)
    P[np.ix_(core, core)] = root.T @ root
    return P


def _worst_cycle(A: Array, reached: Array | None = None) -> tuple[float, int]:
    """The largest growth a sample that a beam search finds among cycles of corners, and that cycle's length.

    Points that are `reached` take the corners' place.
    """
    if _lyapunov.has_few_corners(A, reached):
        corners = _lyapunov.at_corners(A, reached)
    else:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_SAMPLED_CORNERS, len(A) - 1))
        corners = A[0] + np.tensordot(np.vstack([signs, np.ones(len(A) - 1), -np.ones(len(A) - 1)]), A[1:], 1)
    # An eigenvalue problem of a small matrix costs about as much as one of order 32.
    affordable = int(_MOST_CYCLE_WORK / (_BEAM * len(corners) * max(A.shape[1], 32) ** 3))
    corners = np.concatenate([corners, A[:1]]) if len(A) > 1 and reached is None else corners
    products, logs, worst = np.eye(A.shape[1])[None], np.zeros(1), (0.0, 1)
    for length in range(1, 1 + (int(np.clip(affordable, 1, _LONGEST_CYCLE)) if len(A) > 1 else 1)):
        products = (corners[:, None] @ products).reshape(-1, *A.shape[1:])
        sizes = np.maximum(np.abs(products).max(axis=(1, 2)), 1e-300)
        products, logs = products / sizes[:, None, None], np.tile(logs, len(corners)) + np.log(sizes)
        radii = logs + np.log(np.abs(np.linalg.eigvals(products)).max(axis=1))
        # A repeated cycle is no worse than the short one, whatever rounding says.
        if (growth := float(np.exp(radii.max() / length))) > worst[0] * (1 + _ROUNDING):
            worst = growth, length
        kept = np.argsort(-logs - np.log(np.linalg.norm(products, axis=(1, 2))))[:_BEAM]
        products, logs = products[kept], logs[kept]
    return worst


def _may_be_rounding(growth: float, A: Array, reached: Array | None) -> bool:
    """Whether matrices that differ only by rounding can decay clearly, as they do in a badly conditioned basis."""
    nudges = _NUDGE * A.shape[1] * np.abs(A) * np.random.default_rng(0).choice([-1.0, 1.0], (_NUDGES, *A.shape))
    others = [_worst_cycle(A + sign * nudge, reached)[0] for nudge in nudges for sign in (1, -1)]
    return growth > 1 + _ROUNDING and growth - 1 < max(abs(other - growth) for other in others)


def _sure_rate(P: Array, A: Array, corners: Array | None = None) -> float:
    """With room for the rounding of P's factor and of the products, so that the inequality holds exactly."""
    if (root := _lyapunov.root_of(P)) is None:
        return np.inf
    inverse = linalg.solve_triangular(root, np.eye(len(root)), check_finite=False)
    condition = np.sum((np.sqrt(np.diag(P))[:, None] * inverse) ** 2)
    products = np.linalg.norm(np.abs(root) @ np.abs(A).sum(axis=0) @ np.abs(inverse))
    margin = 2 * (len(P) + 1) * np.finfo(float).eps * (len(P) * condition + products)
    return float(_ROUNDING + margin + _lyapunov.rate_of(root, A, corners))


def _refuted(growth: float, length: int, box: Array, computed: bool, constant: bool) -> Certificate:
    how = "held at one point of the box" if length == 1 else f"switched in a cycle of {length} samples"
    how = "" if constant else f"with the scheduling {how}, "
    grows = growth > 1 + _ROUNDING
    effect = f"the state grows by a factor of {growth:.6g} a sample" if grows else "the state does not decay"
    if computed:
        message = (
            f"not proved, and not known to be unstable: {how}{effect}, but the model computes its scheduling, "
            "and may never do that. A narrower range for its signals, after p's in p_range, may give a local proof"
        )
    else:
        message = f"{'unstable' if grows else 'not proved, and at best marginally stable'}: {how}{effect}"
    return Certificate(False, None, None, grows and not computed, box, message)


def _proved(P: Array, rate: float, box: Array, where: str = "in the box") -> Certificate:
    message = f"stable for any speed of the scheduling {where}, at a rate of {rate:.6g} a sample or faster"
    return Certificate(True, frozen_copy(P), rate, False, box, message)


def checked(system: System, root: Array, corners: Array, box: Array, where: str) -> Certificate | None:
    """The proof with P = root' root for the first states, if it is one. Any others must be a dead time's.

    `corners` has the scheduling functions as rows, with the constant first.
    """
    A = np.tensordot(corners, system.A, 1)
    core, feeding = np.arange(len(root)), list(range(len(root), system.nx))

    def rate_for(P: Array, A: Array) -> float:
        return max(_sure_rate(P, corner[None]) for corner in A) if len(P) else 0.0

    P = root.T @ root
    if feeding and (rate := rate_for(P, A[:, core][:, :, core])) < 1:
        centred = np.concatenate([A[:1], np.ptp(corners[:, 1:], axis=0)[:, None, None] * system.A[1:]])
        P = _with_feeding_states(
            centred, core, root, rate, feeding, feeding_states(centred[:, feeding][..., feeding])[1]
        )
    P = (P + P.T) / 2
    rate = rate_for(P, A) if len(P) == system.nx else np.inf
    return _proved(P, rate, frozen_copy(box), where) if rate < 1 else None


def certify(system: System, p_range: Any) -> Certificate:
    with np.errstate(all="ignore"):
        return _certify(system, p_range)


def _extent(system: System, p_range: Any) -> tuple[Array, Array, Hull | None, list[Array | None]]:
    """The box as the user knows it, a (low, high) for each function, and any hull with its corners and points on it."""
    box, hull = Region.of(system.scheduling, p_range, system.A)
    if not hull:
        shown = box.copy()
        if p_range is None:
            shown[: system.scheduling.of_p] = -np.inf, np.inf  # no channel of p moves A
        return frozen_copy(shown), box, None, [None, None]
    if hull.count() > _lyapunov.MOST_CORNERS:
        # No Legendre polynomial leaves (-1, 1).
        return frozen_copy(box), np.tile([-1.0, 1.0], (system.scheduling.count, 1)), hull, [None, None]
    corners = hull.close_corners()
    ends = np.column_stack([corners.min(axis=0), corners.max(axis=0)])
    return frozen_copy(box), ends, hull, [corners, hull.on_grid()]


def _certify(system: System, p_range: Any) -> Certificate:
    box, ends, hull, points = _extent(system, p_range)

    def shares(rows: Array | None, functions: Any) -> Array | None:
        """With these functions alone, each running from -1 to 1."""
        low, high = ends[functions].T
        return None if rows is None else (2 * rows[:, functions] - low - high) / (high - low)

    halves = (ends[:, 1] - ends[:, 0])[:, None, None] / 2 * system.A[1:]
    centre = system.A[0] + np.tensordot(ends.mean(axis=1), system.A[1:], 1)
    moving = np.flatnonzero(halves.any(axis=(1, 2)))
    A = np.concatenate([centre[None], halves[moving]])
    if not np.isfinite(np.sum(A**2)):
        raise DataError("A overflows at the corners of p_range: check its units")

    feeding, depth = feeding_states(A)
    core = np.setdiff1d(np.arange(system.nx), feeding)
    root, rate, searched = np.eye(0), 0.0, True
    if len(core):
        # States in very different units would spoil every step.
        loop = A[:, core][:, :, core]
        scale = linalg.matrix_balance(np.abs(loop).sum(axis=0), permute=False, separate=True)[1][0]
        loop = loop * scale / scale[:, None]
        loop = np.concatenate([loop[:1], loop[1:][in_loop := loop[1:].any(axis=(1, 2))]])
        corners, reached = (shares(rows, moving[in_loop]) for rows in points)
        # The box of too many polynomials holds far more than they reach, so it refutes nothing.
        is_loose = bool(hull) and reached is None
        least, length = _worst_cycle(loop[:1] if is_loose else loop, reached)
        if least >= 1 - _ROUNDING and not is_loose:
            if _may_be_rounding(least, loop, reached):
                return Certificate(False, None, None, False, box, _ILL_CONDITIONED)
            return _refuted(least, length, box, bool(system.A[1 + system.scheduling.of_p :].any()), len(loop) == 1)
        least, searched = min(least, 1 - _ROUNDING), len(loop) == 1 or _lyapunov.can_solve(loop, corners)
        root = _lyapunov.without_solver(loop, least, corners)
        if searched and len(loop) > 1:
            root = _lyapunov.with_solver(loop, least, root, corners)
        root, rate = root / scale, _lyapunov.rate_of(root, loop, corners)

    if rate < 1:
        P = _with_feeding_states(A, core, root, rate, feeding, depth) if feeding else root.T @ root
        P = (P + P.T) / 2
        rate = _sure_rate(P, A, shares(points[0], moving)) if system.nx else _ROUNDING
        if rate < 1:
            return _proved(P, rate, box)
        return Certificate(False, None, None, False, box, _ILL_CONDITIONED)
    cause = "no common Lyapunov matrix was found"
    if not searched:
        cause = f"{len(loop) - 1} signals at order {len(core)} are too many for the solver, a cruder bound fails"
    message = f"not proved, and not known to be unstable: {cause}, and no switching that was tried diverges"
    return Certificate(False, None, None, False, box, f"{message}. A narrower p_range may give a proof")
