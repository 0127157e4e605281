"""The moves to a learned scheduling map, and from one to its neighbours."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from lpvc.base._checks import MAX_ORDER, Array, Indices
from lpvc.estimation.passes._iterate import evaluate
from lpvc.estimation.passes._trajectory import trajectory
from lpvc.estimation.preparation._statistics import samples_needed
from lpvc.model._state_space import System
from lpvc.scheduling._learned import LearnedScheduling
from lpvc.scheduling._scheduling import AffineScheduling
from lpvc.search._candidate import Candidate, Start
from lpvc.search._pool import Move, Pool
from lpvc.search._request import Learning, columns_of
from lpvc.search._shooting import by_multiple_shooting
from lpvc.search._tuning import TUNING


def _affordable(starts: int, fit: Candidate) -> int:
    return round(starts * TUNING.map_work[0] / np.clip(fit.step_work, *TUNING.map_work))


def _hidden(signals: int) -> int:
    return TUNING.hidden_units[0] + TUNING.hidden_units[1] * signals


def samples_for_map(order: int, signals: int, sizes: tuple[int, int, int]) -> int:
    """As for any model, two output values for each parameter."""
    ny, nu, external = sizes
    weights = _hidden(signals) * (order + nu + external + 1 + signals) + signals
    return samples_needed(order, (ny, nu, signals), 1 + signals) + 2 * weights // ny


def _typical_frequency(y: Array) -> float:
    """In radians a sample, from the lag at which the output has lost half of its correlation."""
    covariances = np.fft.irfft(np.abs(np.fft.rfft(np.nan_to_num(y).T, 2 * len(y))) ** 2).sum(axis=0)
    return 1 / max(int(np.argmax(covariances < covariances[0] / 2)), 1)


def rescheduled(fit: Candidate, p: Array, network: LearnedScheduling | None) -> System:
    """Under this map, or linear. Its own scheduling gives way to a regression on the new one, along its free run."""
    system, records, states = fit.system, fit.records, np.empty((fit.records.samples, fit.order))
    trajectory(records, fit.point.x0, system, fit.predict, states)
    u, ones = records.joined(records.u), np.ones((len(states), 1))
    old = system.mu(p[:, : system.external], u, states)
    new = np.hstack([ones, network.evaluate(p, u, states)]) if network else ones
    # A signal that varies by less than a thousandth is taken for a constant.
    return system.mixed(np.linalg.lstsq(new, old, rcond=1e-3)[0], network or AffineScheduling(0))


def _map_of(fit: Candidate) -> LearnedScheduling:
    return cast(LearnedScheduling, fit.system.scheduling)


def _closest(fit: Candidate, starts: Iterable[Start]) -> Start:
    def error(start: Start) -> float:
        assert start.x0 is not None
        return evaluate(fit.source, start.system, start.x0, False).misfit

    return min(starts, key=error)


def _without_state(fit: Candidate) -> Start:
    """Without the axis of the state, or the mode, that the outputs miss least."""
    system, start = fit.system, fit.as_start("a state fewer", basis=None, is_near=False)
    directions = *np.eye(system.nx), *np.linalg.eig(system.A[0])[1].real.T
    bases = (linalg.null_space(direction[None])[:, : system.nx - 1] for direction in directions)
    return _closest(fit, (start.changed(system=system.projected(b.T, b), x0=fit.point.x0 @ b) for b in bases))


class MapMoves:
    """`bases` are fits without a map, the best first. `rates` are the limits of contraction that starts take turns at.

    All chance in the search comes from `rng`, in one thread.
    """

    def __init__(
        self,
        pool: Pool,
        bases: list[Candidate],
        rates: tuple[float | None, ...],
        learning: Learning,
        rng: np.random.Generator,
    ) -> None:
        self._pool, self._bases, self._rates, self._learning, self._rng = pool, bases, rates, learning, rng
        self._records = records = pool.records(bases[0].delays)
        self._p, self._frequency = records.joined(records.p), _typical_frequency(records.joined(records.y))
        self._names, self._redraws = (f"random map {k}" for k in itertools.count(1)), 0

    def _random_frequency(self) -> float:
        return min(self._frequency * TUNING.pole_spread ** self._rng.uniform(-1, 1), 2.0)

    def _has_room(self, order: int, signals: int) -> bool:
        return order <= MAX_ORDER and samples_for_map(order, signals, self._records.sizes) <= self._records.samples

    def _drawn(self, used: NDArray[np.bool_], hidden: int, signals: int) -> LearnedScheduling:
        _, nu, external = self._records.sizes
        network = LearnedScheduling.drawn(used, len(used) - nu - external, nu, hidden, signals, self._rng)
        return network.replaced(W1=self._rng.choice(TUNING.sharpness) * network.W1)

    def _with_state(self, start: Start) -> Start:
        """Everything drives it and nothing reads it yet, so the outputs stay as they are."""
        nx, pole = start.system.nx, np.exp(-self._random_frequency())
        wide = start.system.projected(np.eye(nx + 1, nx), np.eye(nx, nx + 1))
        dynamics, driven = wide.dynamics(), nx + 1 + wide.nu
        dynamics[:, nx, :driven] = (1 - pole) * self._rng.standard_normal((wide.nmu, driven))
        dynamics[:, nx, nx] = pole * (np.arange(wide.nmu) == 0)
        x0 = None if start.x0 is None else np.pad(start.x0, ((0, 0), (0, 1)))
        # A state that nothing reads keeps the certificate if it counts little enough in T.
        if (basis := start.basis) is not None:
            basis = linalg.block_diag(basis, 1e-3 * np.linalg.svd(basis, compute_uv=False)[-1])
        system = wide.with_blocks(dynamics, wide.readout())
        return start.changed(system=system, move="a state more", x0=x0, basis=basis)

    def _on_random_poles(self, network: LearnedScheduling) -> System:
        """They lie near the output's typical frequency, and the map has no effect yet."""
        order = network.nx
        (ny, nu, _), blocks = self._records.sizes, []
        for _ in range(order // 2):
            angle, damping = self._random_frequency(), self._rng.uniform(0.1, 0.7)
            blocks.append(linalg.expm(angle * np.array([[-damping, 1], [-1, -damping]])))
        A = linalg.block_diag(*blocks, *[np.exp(-self._random_frequency())] * (order % 2))
        B = (np.eye(order) - A) @ self._rng.standard_normal((order, nu))
        linear = System.of(A[None], B[None], 0.1 * self._rng.standard_normal((ny, order)), np.zeros((ny, nu)))
        return linear.mixed(np.eye(1 + network.count, 1), network)

    def first(self) -> Iterator[Start]:
        """They take turns at the arguments, the limits of contraction and the fits that they grow from."""
        learning, (_, nu, external), rates = self._learning, self._records.sizes, itertools.cycle(self._rates)
        sets: tuple[str, ...] = ("p", "xup", "up", "xp") if external else ("xu", "x", "xu", "x", "u")
        if not any(self._rates):
            # An integrator is logged under feedback, where u mirrors the state. It is read only if a move finds a gain.
            sets = ("xp",)
        count = _affordable(TUNING.first_maps, self._bases[0])
        # With few starts each one reads everything, and the moves then drop what is not needed.
        arguments = itertools.cycle([learning.arguments or "xup"] if learning.arguments or count < len(sets) else sets)
        for k in range(2 * count if self._bases[0].error > TUNING.alike * TUNING.poor and nu else count):
            base, signals = self._bases[k // 2 % len(self._bases)], learning.signals or 1 + int(self._rng.integers(2))
            order = base.order + int(self._rng.integers(2 if k < count else 3))
            if self._pool.order or not self._has_room(order, signals):
                order = base.order
            used = columns_of(next(arguments), base.order if k < count else order, nu, external)
            network, name = self._drawn(used, _hidden(signals), signals), next(self._names)
            if k < count:
                system, x0 = rescheduled(base, self._p, network), base.point.x0
                name = f"{name} on the {base.start.origin}"
            else:
                system, name, x0 = self._on_random_poles(network), f"{name} on random poles", None
            start = Start(name, system, base.spec, x0=x0, integrates=not any(self._rates))
            start = start.changed(system=system, predict=False, bounded=False, rate=next(rates))
            yield self._with_state(start) if system.nx < order else start

    def _with_signals(self, fit: Candidate, kept: Indices, new: int, units: int = 0) -> System:
        """The `kept` signals, and `new` random ones. These alone read the hidden `units` that are added."""
        network = _map_of(fit)
        drawn = self._drawn(network.used, network.hidden + units, new)
        if len(kept):
            W1, b1 = np.vstack([network.W1, drawn.W1[:units]]), np.append(network.b1, drawn.b1[:units])
            W2 = np.vstack([np.pad(network.W2[kept], ((0, 0), (0, units))), drawn.W2])
            drawn = drawn.replaced(W1=W1, b1=b1, W2=W2, b2=np.append(network.b2[kept], drawn.b2))
        return rescheduled(fit, self._p, drawn)

    def _redrawn(self, fit: Candidate) -> Iterator[Start]:
        """With its structure, and with some or all of its signals drawn anew. Some try for a tighter certificate."""
        signals, rate = fit.scheduling.count, fit.spec.rate
        rates = itertools.cycle([rate, rate, self._rates[min(1 if rate else 2, len(self._rates) - 1)]])
        grows = not self._pool.order and self._has_room(fit.order + 1, signals)
        for k in range(_affordable(TUNING.redrawn_maps, fit)):
            kept = np.sort(self._rng.permutation(signals)[: self._rng.integers(signals)])
            origin = f"{next(self._names)} on {fit.start.origin.rpartition(' on ')[2]}"
            system = self._with_signals(fit, kept, signals - len(kept))
            start = fit.as_start("", origin=origin, system=system, rate=next(rates), is_near=False)
            # A map that has made up for a missing state keeps a new one from being of use.
            yield self._with_state(start) if grows and k % 4 == 1 else start

    def _neighbours(self, fit: Candidate) -> Iterator[Start]:
        """With one state, signal or argument more or fewer, as far as the call leaves those open."""
        learning, system, nx = self._learning, fit.system, fit.order
        network = _map_of(fit)
        every = np.arange(network.signals)
        if not self._pool.order and self._has_room(nx + 1, len(every)):
            yield self._with_state(fit.as_start(""))
        if not learning.signals and len(every) < TUNING.usual_signals and self._has_room(nx, len(every) + 1):
            yield fit.as_start("a signal more", system=self._with_signals(fit, every, 1, TUNING.hidden_units[1]))
        if not self._pool.order and nx > 1:
            yield _without_state(fit)
        if not learning.signals and len(every) > 1:
            fewer = (self._with_signals(fit, np.delete(every, k), 0) for k in every)
            yield _closest(fit, (fit.as_start("a signal fewer", system=system) for system in fewer))
        kinds = np.concatenate([[0] * nx, [1] * system.nu, 2 + np.arange(system.external)])
        asked = [columns_of(name, nx, system.nu, system.external) for name in learning.arguments or ""]
        for kind in np.unique(kinds):
            # A channel of p may go even if p was asked for, but no argument that was asked for goes as a whole.
            used = network.used ^ (kinds == kind)
            allowed = not asked or (all(used[mask].any() for mask in asked) and not used[~np.any(asked, axis=0)].any())
            if used.any() and allowed:
                # An argument that goes is held at 0, and a new one starts with no weight.
                other = network.replaced(W1=np.where(used, network.W1, 0), used=used)
                yield fit.as_start("other arguments", system=system._replace(scheduling=other))

    def __call__(self, best: Candidate) -> Iterator[Move]:
        is_settled = best.passes_tests and bool(best.spec.rate or len(self._rates) == 1)
        if not (self._redraws or is_settled):
            self._redraws += self._pool.is_new("redraws", best.shape)
            yield self._redrawn(best)
        if self._pool.is_new("neighbours", best.shape, self._redraws):
            yield self._neighbours(best)
        if best.is_poor and not best.is_large and self._pool.is_new("multiple shooting"):
            yield by_multiple_shooting(self._pool, [best])
        if self._redraws < 2 and not is_settled and self._pool.is_new("redraws", best.shape):
            self._redraws += 1
            yield self._redrawn(best)
