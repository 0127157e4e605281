"""Where the starts come from: a linear model with a random map, or a fit with one part more or less."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from lpvc.base._checks import MAX_ORDER, Array, Indices
from lpvc.fitting._statistics import samples_needed
from lpvc.learning._member import Member, Start
from lpvc.learning._request import Request, columns_of
from lpvc.learning._rule import rates
from lpvc.model._network import Network
from lpvc.model._system import System
from lpvc.refinement._iterate import evaluate
from lpvc.refinement._trajectory import trajectory
from lpvc.signals._records import Records

# A map has these hidden units, and so many more for each signal.
_HIDDEN, _HIDDEN_PER_SIGNAL = 3, 2
# Left to itself the search stops here. Each signal doubles the corners that a certificate has to cover.
_USUAL_SIGNALS = 3
# Factors on the drawn first layer: smooth bends suit a spring, and sharp ones friction or a stop.
_SHARPNESS = (1.0, 1.0, 2.0, 4.0)
# A linear model that leaves this share of the output's deviation may have the wrong poles altogether.
_POOR = 0.3
# A new state's pole, or a random one, is this many times as fast as the output changes, or as slow.
_SPREAD = 4.0
# A signal that varies by less than this is taken for a constant.
_COLLINEAR = 1e-3


def _hidden(signals: int) -> int:
    return _HIDDEN + _HIDDEN_PER_SIGNAL * signals


def samples_for_map(order: int, signals: int, sizes: tuple[int, int, int]) -> int:
    """As for any model, two output values for each parameter."""
    ny, nu, external = sizes
    weights = _hidden(signals) * (order + nu + external + 1 + signals) + signals
    return samples_needed(order, (ny, nu, signals), 1 + signals) + 2 * weights // ny


def _pace(records: Records) -> float:
    """The output's typical frequency in radians a sample, from the lag at which it has lost half of its correlation."""
    y = np.nan_to_num(records.joined(records.y))
    covariances = np.fft.irfft(np.abs(np.fft.rfft(y.T, 2 * len(y))) ** 2).sum(axis=0)
    return 1 / max(int(np.argmax(covariances < covariances[0] / 2)), 1)


class Starts:
    """`linear` has the best linear model first. All chance in the search comes from `rng`, in one thread."""

    def __init__(
        self, linear: list[Member], records: Records, request: Request, rng: np.random.Generator, may_contract: bool
    ) -> None:
        self._linear, self._records, self._request, self._rng = linear, records, request, rng
        self.may_contract, self._pace, self._families = may_contract, _pace(records), itertools.count(1)
        self._rates = rates(records) if may_contract else (None, None)

    def _frequency(self) -> float:
        return min(self._pace * _SPREAD ** self._rng.uniform(-1, 1), 2.0)

    def _has_room(self, order: int, signals: int) -> bool:
        return order <= MAX_ORDER and samples_for_map(order, signals, self._records.sizes) <= self._records.samples

    def _with_state(self, start: Start) -> Start:
        """Everything drives it and nothing reads it yet, so the outputs stay as they are."""
        nx, pole = start.system.nx, np.exp(-self._frequency())
        wide = start.system.projected(np.eye(nx + 1, nx), np.eye(nx, nx + 1))
        dynamics, driven = wide.dynamics(), nx + 1 + wide.nu
        dynamics[:, nx, :driven] = (1 - pole) * self._rng.standard_normal((wide.letters, driven))
        dynamics[:, nx, nx] = pole * (np.arange(wide.letters) == 0)
        x0 = None if start.x0 is None else np.pad(start.x0, ((0, 0), (0, 1)))
        # A state that nothing reads keeps the certificate if it counts little enough in T.
        basis = start.basis
        if basis is not None:
            basis = linalg.block_diag(basis, 1e-3 * np.linalg.svd(basis, compute_uv=False)[-1])
        return start._replace(system=wide.with_blocks(dynamics, wide.readout()), x0=x0, basis=basis)

    def _random_linear(self, order: int) -> System:
        """Random poles near the output's pace, with the readout that suits them."""
        (ny, nu, _), blocks = self._records.sizes, []
        for _ in range(order // 2):
            angle, damping = self._frequency(), self._rng.uniform(0.1, 0.7)
            blocks.append(linalg.expm(angle * np.array([[-damping, 1], [-1, -damping]])))
        A = linalg.block_diag(*blocks, *[np.exp(-self._frequency())] * (order % 2))
        B = (np.eye(order) - A) @ self._rng.standard_normal((order, nu))
        return System.of(A[None], B[None], 0.1 * self._rng.standard_normal((ny, order)), np.zeros((ny, nu)))

    def _mapped(self, start: Start, arguments: str | NDArray[np.bool_], signals: int) -> Start:
        system = start.system
        used = columns_of(arguments, system.nx, *self._records.sizes[1:]) if isinstance(arguments, str) else arguments
        network = Network.drawn(used, _hidden(signals), signals, self._rng)
        network = network._replace(W1=self._rng.choice(_SHARPNESS) * network.W1)
        return start._replace(family=next(self._families), system=system.with_network(network))

    def _base(self, order: int, rate: float | None, random: bool) -> Start:
        linear = next((member for member in self._linear if member.system.nx <= order), None)
        if random or linear is None:
            return Start(0, self._random_linear(order), rate)
        start = Start(0, linear.system, rate, linear.point.x0)
        while start.system.nx < order:
            start = self._with_state(start)
        return start

    def _argument_sets(self) -> list[str]:
        if self._request.arguments:
            return [self._request.arguments]
        _, nu, external = self._records.sizes
        sets = ("xup", "up", "xp", "p") if external else ("xu", "x", "xu", "x", "u")
        return [names for names in sets if nu or names != "up"]

    def first(self, count: int) -> Iterator[Start]:
        """They take turns at the arguments, the limits of contraction, the orders and the numbers of signals."""
        request, nu = self._request, self._records.sizes[1]
        is_poor = self._linear[0].error > _POOR and nu > 0
        sets, limits = itertools.cycle(self._argument_sets()), itertools.cycle([None, *self._rates])
        for k in range(count * (1 + is_poor)):
            signals = request.signals or 1 + int(self._rng.integers(2))
            nx = self._linear[k // 2 % len(self._linear)].system.nx
            more = int(self._rng.integers(2 if k < count else 3))
            order = request.order or nx + more * self._has_room(nx + more, signals)
            yield self._mapped(self._base(order, next(limits), k >= count), next(sets), signals)

    def like(self, member: Member, count: int) -> Iterator[Start]:
        """With its shape, and with some or all of its signals drawn anew. Some try for a tighter certificate."""
        network = member.system.network
        assert network is not None
        limits = itertools.cycle([member.rate, member.rate, self._rates[1 if member.rate is None else 0]])
        grows = not self._request.order and self._has_room(member.system.nx + 1, network.signals)
        for k in range(count):
            start = member.as_start()._replace(rate=next(limits), near=False)
            kept = np.sort(self._rng.permutation(network.signals)[: self._rng.integers(network.signals)])
            start = start._replace(system=_with_only(member, kept))
            start = start if len(kept) else self._mapped(start, network.used, network.signals)
            while start.system.letters <= network.signals:
                start = self._with_signal(start, 0)
            # A map that has made up for a missing state keeps a new one from being of use.
            start = self._with_state(start) if grows and k % 4 == 1 else start
            yield start._replace(family=next(self._families))

    def _with_signal(self, start: Start, units: int) -> Start:
        """It acts on nothing yet. The map gains so many hidden units, which the other signals do not read yet."""
        network = start.system.network
        assert network is not None
        new = Network.drawn(network.used, network.hidden + units, 1, self._rng)
        W1, b1 = np.vstack([network.W1, new.W1[:units]]), np.append(network.b1, new.b1[:units])
        W2, b2 = np.vstack([np.pad(network.W2, ((0, 0), (0, units))), new.W2]), np.append(network.b2, new.b2)
        blocks = start.system.dynamics(), start.system.readout()
        dynamics, readout = (np.concatenate([block, 0 * block[:1]]) for block in blocks)
        return start._replace(system=System.from_blocks(dynamics, readout, (), Network(W1, b1, W2, b2, network.used)))

    def neighbours(self, member: Member) -> Iterator[Start]:
        """With one state, signal or argument more or less, as far as the request leaves those open."""
        start, request, system, network = member.as_start(), self._request, member.system, member.system.network
        assert network is not None
        nx, signals = system.nx, network.signals
        if not request.order and self._has_room(nx + 1, signals):
            yield self._with_state(start)
        if not request.signals and signals < _USUAL_SIGNALS and self._has_room(nx, signals + 1):
            yield self._with_signal(start, _HIDDEN_PER_SIGNAL)
        if not request.order and nx > 1:
            yield _without_state(member)
        if not request.signals and signals > 1:
            yield _without_signal(member, signals)
        kinds = np.concatenate([[0] * nx, [1] * system.nu, 2 + np.arange(system.external)])
        for kind in np.unique(kinds):
            # A channel of p may go even if p was asked for, but no argument that was asked for goes as a whole.
            used = network.used ^ (kinds == kind)
            asked = [columns_of(name, nx, system.nu, system.external) for name in request.arguments or ""]
            allowed = not asked or (all(used[mask].any() for mask in asked) and not used[~np.any(asked, axis=0)].any())
            if used.any() and allowed:
                yield start._replace(system=system._replace(network=network.restricted(used)))


def _states(member: Member) -> Array:
    states = np.empty((member.records.samples, member.system.nx))
    trajectory(member.records, member.point.x0, member.system, False, states)
    return states


def _closest(member: Member, starts: Iterable[Start]) -> Start:
    def error(start: Start) -> float:
        assert start.x0 is not None
        return evaluate(member.fit.source, start.system, start.x0, False).misfit

    return min(starts, key=error)


def _without_state(member: Member) -> Start:
    """Without the axis of the state, or the mode, that the outputs miss least."""
    system, x0 = member.system, member.point.x0
    directions = *np.eye(system.nx), *np.linalg.eig(system.A[0])[1].real.T
    bases = (linalg.null_space(direction[None])[:, : system.nx - 1] for direction in directions)
    return _closest(member, (Start(member.family, system.projected(b.T, b), member.rate, x0 @ b) for b in bases))


def _with_only(member: Member, kept: Indices) -> System:
    """The other signals give way to their regression on these. With none kept, it is the mean linear model."""
    system, network, records = member.system, member.system.network, member.records
    assert network is not None
    signals = system.mapped_scheduling(_states(member), records.joined(records.u), records.joined(records.p))
    letters = np.column_stack([np.ones(len(signals)), signals])
    mix = np.linalg.lstsq(letters[:, np.append(0, 1 + kept)], letters, rcond=_COLLINEAR)[0]
    dynamics, readout = (np.tensordot(mix, block, 1) for block in (system.dynamics(), system.readout()))
    fewer = network._replace(W2=network.W2[kept], b2=network.b2[kept]) if len(kept) else None
    return System.from_blocks(dynamics, readout, (), fewer)


def mean_linear(member: Member) -> Start:
    return Start(0, _with_only(member, np.arange(0)), None, member.point.x0)


def _without_signal(member: Member, signals: int) -> Start:
    options = (_with_only(member, np.delete(np.arange(signals), k)) for k in range(signals))
    return _closest(member, (member.as_start()._replace(system=system) for system in options))
