"""A common Lyapunov matrix for A = A_0 + sum of t_s A_s, with each t_s anywhere in [-1, 1] at each sample.

`A` here is the stack [A_0, A_1, ...]. A matrix P is kept as a root R, with P = R'R, so that its rate is the largest
norm of R A inv(R). That is convex in A, and so is largest at a corner. Where t stays in a smaller polytope,
`corners` has its corners as rows.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.base._errors import import_extra
from lpvc.stability._polytope import corners_of

# Beyond so many corners, or so many multiply-adds to check them, a bound that is linear in the signals takes over.
MOST_CORNERS, _MOST_CHECK_WORK = 256, 1e9
# The solver factorises a square of side n (n + 1) / 2 for each corner. At this much work a solve takes seconds.
_MOST_SOLVER_WORK = 2e8
# The search ends when the rate is known to this share of its distance from 1.
RATE_SHARE = 0.02
_MOST_SOLVES = 16
_BALANCING_ROUNDS, _BALANCING_STEPS = 4, 50


def has_few_corners(A: Array, corners: Array | None = None) -> bool:
    return corners is not None or 2 ** (len(A) - 1) <= min(
        MOST_CORNERS, max(_MOST_CHECK_WORK / max(A.shape[1], 1) ** 3, 8)
    )


def can_solve(A: Array, corners: Array | None = None) -> bool:
    count = 2 ** (len(A) - 1) if corners is None else len(corners)
    return has_few_corners(A, corners) and count * (A.shape[1] * (A.shape[1] + 1) / 2) ** 3 <= _MOST_SOLVER_WORK


def at_corners(A: Array, corners: Array | None = None) -> Array:
    corners = corners_of(np.tile([-1.0, 1.0], (len(A) - 1, 1))) if corners is None else corners
    return A[0] + np.tensordot(corners, A[1:], 1)


def _seen_by(root: Array, A: Array) -> Array:
    return root @ A @ linalg.solve_triangular(root, np.eye(len(root)), check_finite=False)


def root_of(P: Array) -> Array | None:
    try:
        return linalg.cholesky((P + P.T) / 2) if np.isfinite(P).all() else None
    except np.linalg.LinAlgError:
        return None


def rate_of(root: Array | None, A: Array, corners: Array | None = None) -> float:
    """The check, by eigenvalues, that every claim rests on: sqrt(x'Px) shrinks by at least this factor."""
    if root is None or not np.isfinite(seen := _seen_by(root, A)).all():
        return np.inf
    if has_few_corners(A, corners):
        return float(np.linalg.norm(at_corners(seen, corners), 2, axis=(1, 2)).max())
    # [[0, M], [M', 0]] has the norm of M as its top eigenvalue, and for either sign lies below its absolute value.
    left, gains, right = np.linalg.svd(seen[1:])
    above = ((side.transpose(0, 2, 1) * gains[:, None] @ side).sum(axis=0) for side in (left.transpose(0, 2, 1), right))
    return float(np.linalg.eigvalsh(np.block([[next(above), seen[0]], [seen[0].T, next(above)]]))[-1])


def _of_centre(A: Array, rate: float) -> Array | None:
    """The solution of centre' P centre - rate^2 P = -I, by doubling, which keeps P positive."""
    P, power = np.eye(A.shape[1]), A[0] / rate
    for _ in range(60):
        P, power = P + power.T @ P @ power, power @ power
        if not np.abs(power).max() > 1e-9:
            break
    return root_of(P)


def _balanced(A: Array, root: Array) -> Array | None:
    """Toward the least rate of P -> sum of A_s' P A_s / w_s, which bounds the true one if the w_s add up to 1."""
    seen = _seen_by(root, A)
    if not np.isfinite(seen).all():
        return None
    sizes = np.linalg.norm(seen, 2, axis=(1, 2))
    seen = seen[sizes > 0] / np.sqrt(sizes[sizes > 0])[:, None, None]
    P = np.eye(len(root))
    for _ in range(_BALANCING_STEPS):
        image = (seen.transpose(0, 2, 1) @ P @ seen).sum(axis=0)
        # A little of the old P keeps the new one definite.
        P = 0.9 * image / np.trace(image) + 0.1 * P / np.trace(P) + 1e-4 * np.eye(len(P)) / len(P)
    return root_of(root.T @ P @ root)


def without_solver(A: Array, least: float, corners: Array | None = None) -> Array:
    """The best of some roots that need only linear algebra. `least` is a rate that none can beat."""
    roots = [_of_centre(A, least + share * (1 - least)) for share in (RATE_SHARE, 0.5)] + [np.eye(A.shape[1])]
    best = min((root for root in roots if root is not None), key=lambda root: rate_of(root, A, corners))
    for _ in range(_BALANCING_ROUNDS if len(A) > 1 else 0):
        trial = _balanced(A, best)
        if trial is None or rate_of(trial, A, corners) >= rate_of(best, A, corners):
            break
        best = trial
    return best


def with_solver(A: Array, least: float, start: Array, corners: Array | None = None) -> Array:
    """Bisection on the rate, in the basis of `start`. The solver only proposes: `rate_of` judges."""
    cvxpy = import_extra("cvxpy", "certify", "certify")
    import_extra("clarabel", "certify", "certify")
    identity = np.eye(A.shape[1])
    P, margin, square = cvxpy.Variable(identity.shape, symmetric=True), cvxpy.Variable(), cvxpy.Parameter()
    constraints = [cvxpy.trace(P) == len(identity), margin * identity << P]
    for corner in at_corners(_seen_by(start, A), corners):
        # A slow model's decay is small, and this brings it to the size of P.
        constraints.append((square * P - corner.T @ P @ corner) / (1 - least**2) >> margin * identity)
    problem = cvxpy.Problem(cvxpy.Maximize(margin), constraints)

    best, high, low = start, rate_of(start, A, corners), least
    for _ in range(_MOST_SOLVES):
        if low >= 1 or (high < 1 and high - low <= RATE_SHARE * (1 - low)):
            break
        trial = 1.0 if high >= 1 else (low + high) / 2
        square.value = trial**2
        # Not `solve`, which warns of an inaccurate answer that the check makes harmless.
        data, chain, inverse = problem.get_problem_data(cvxpy.CLARABEL, solver_opts={})
        answer = chain.invert(chain.solve_via_data(problem, data, solver_opts={}), inverse).primal_vars.get(P.id)
        root = None if answer is None else root_of(start.T @ answer @ start)
        rate = rate_of(root, A, corners)
        if root is not None and rate < high:
            best, high = root, rate
        if rate >= trial:
            low = trial
    return best
