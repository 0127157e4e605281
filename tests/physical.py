"""LPV plants written from their physics, in continuous time and in SI units.

Each is a function from p and named parameters to (A, B, C, D). Its decorator gives the range of each channel of p.
"""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin, sqrt
from scipy import linalg

import lpvc

G = 9.81
SAMPLES = 6000
# Radians a sample, of the fastest pole anywhere in the range of p.
_FASTEST = 0.5


class Plant(NamedTuple):
    equations: Callable
    p_range: np.ndarray

    def matrices(self, p):
        A, B, C, D = self.equations(p)
        A = np.atleast_2d(np.array(A, float))
        B, C = np.reshape(B, (len(A), -1)), np.reshape(C, (-1, len(A)))
        return A, B, C, np.broadcast_to(D, (len(C), B.shape[1]))

    @property
    def parameters(self):
        return {name: given.default for name, given in list(inspect.signature(self.equations).parameters.items())[1:]}

    def rough_start(self, rng):
        """Each parameter is off by up to a factor of 3."""
        return {name: value * 3 ** rng.uniform(-1, 1) for name, value in self.parameters.items()}

    @property
    def order(self):
        return len(self.matrices(self.p_range[:, 0])[0])

    def rates(self):
        """The sizes of the frozen poles across the range."""
        low, high = self.p_range.T
        shares = np.random.default_rng(0).uniform(-0.2, 1.2, (50, len(low))).clip(0, 1)
        return np.abs([np.linalg.eigvals(self.matrices(low + share * (high - low))[0]) for share in shares])

    @property
    def dt(self):
        return float(f"{_FASTEST / self.rates().max():.2g}")

    def response(self, u, p):
        """From rest, with u and p held over each sample."""
        A, B, C, D = map(np.array, zip(*map(self.matrices, p), strict=True))
        nx, nu = B.shape[1:]
        steps = linalg.expm(self.dt * np.pad(np.concatenate([A, B], axis=2), ((0, 0), (0, nu), (0, 0))))[:, :nx]
        z = np.hstack([np.zeros((len(u), nx)), u])
        for t in range(len(u) - 1):
            z[t + 1, :nx] = steps[t] @ z[t]
        return np.einsum("tij,tj->ti", np.concatenate([C, D], axis=2), z)

    def record(self, seed, noise=0.03, samples=SAMPLES, p=None):
        """Random steps in u, while p wanders over all of its range several times."""
        rng, (low, high) = np.random.default_rng(seed), self.p_range.T
        hold, nu = max(round(1 / (self.dt * exp(np.log(self.rates()).mean()))), 2), self.matrices(low)[1].shape[1]
        u = np.repeat(rng.uniform(-1, 1, (samples // hold + 1, nu)), hold, axis=0)[:samples]
        periods, phases = rng.uniform([[500], [1100]], [[900], [2000]], (2, len(low))), rng.uniform(0, 7, (2, len(low)))
        waves = np.sin(2 * pi * np.arange(samples)[:, None, None] / periods + phases).sum(axis=1)
        p = (
            low + (high - low) * (waves - waves.min(axis=0)) / np.ptp(waves, axis=0)
            if p is None
            else np.tile(p, (samples, 1))
        )
        y = self.response(u, p)
        return lpvc.Data(y + noise * y.std(axis=0) * rng.standard_normal(y.shape), u, p, dt=self.dt)

    def scores(self, model, seed):
        """The BFR of each output on a new record with no noise."""
        test = self.record(10_000 + seed, 0)
        return lpvc.bfr(test.y[300:], model.simulate(test.u, test.p, x0=model.initial_state(test[:300]))[300:])


PLANTS = {}
# Plants whose resonances or mode shapes move far with p, or that have two scheduling signals.
HARD_PLANTS = {}


def over(*p_range, among=PLANTS):
    def register(equations):
        among[equations.__name__] = Plant(equations, np.array(p_range, float))
        return equations

    return register


def _mode(stiffness, damping, gain=1.0):
    return [[0, 1], [-stiffness, -damping]], [0, gain], [1, 0], 0


# Vehicles


def _single_track(v, m, J, front, rear, a=1.2, b=1.5):
    A = [[-(front + rear) / (m * v), (b * rear - a * front) / (m * v) - v]]
    A += [[(b * rear - a * front) / (J * v), -(a**2 * front + b**2 * rear) / (J * v)]]
    return A, [front / m, a * front / J]


@over((8, 40))
def yaw_rate(p, m=1500, J=2500, front=8e4, rear=9e4):
    return *_single_track(p[0], m, J, front, rear), [0, 1], 0


@over((8, 40))
def lateral_acceleration(p, m=1500, J=2500, front=8e4, rear=9e4):
    A, B = _single_track(p[0], m, J, front, rear)
    return A, B, [[0, 1], [A[0][0], A[0][1] + p[0]]], [[0], [B[0]]]


@over((10, 35), (0.4, 1))
def yaw_rate_on_a_wet_road(p, m=1500, J=2500, front=8e4, rear=9e4):
    return *_single_track(p[0], m, J, p[1] * front, p[1] * rear), [0, 1], 0


@over((250, 600))
def quarter_car_with_a_load(p, wheel=40, spring=2e4, tyre=1.8e5, damper=1500):
    link = np.array([-spring, -damper, spring, damper])
    A = [[0, 1, 0, 0], link / p[0], [0, 0, 0, 1], -(link + [0, 0, tyre, 0]) / wheel]
    return A, [0, 0, 0, tyre / wheel], [1, 0, -1, 0], 0


@over((3, 12))
def ship_yaw(p, length=100, gain=1.5, inertia=2.0, rudder=3.0):
    lag = inertia * length / p[0]
    return [[-1 / lag, gain * p[0] / length / lag], [0, -1 / rudder]], [0, 1 / rudder], [1, 0], 0


@over((5, 30))
def wheel_slip(p, J=1.2, radius=0.3, stiffness=4e4, relaxation=0.4):
    return [[0, -radius / J], [stiffness * radius / relaxation, -p[0] / relaxation]], [1 / J, 0], [radius / p[0], 0], 0


@over((4, 12))
def driveline_shuffle(p, engine=0.2, car=130, shaft=6000, damping=40):
    mobility = 1 / (engine * p[0] ** 2) + 1 / car
    return *_mode(shaft * mobility, damping * mobility, 1 / (engine * p[0]))[:2], [shaft / car, damping / car], 0


# Aircraft


def _short_period(v, density, lift, moment, damping, elevator):
    q = density * v**2 / 2
    return [[-lift * q / v, 1], [-moment * q, -damping * q / v]], [0, -elevator * q], [0, 1], 0


@over((70, 220))
def pitch_rate(p, lift=0.016, moment=8e-4, damping=0.02, elevator=1.2e-3):
    return _short_period(p[0], 1.0, lift, moment, damping, elevator)


@over((100, 220), (0, 9000))
def pitch_rate_with_altitude(p, lift=0.016, moment=8e-4, damping=0.02, elevator=1.2e-3):
    return _short_period(p[0], 1.225 * exp(-p[1] / 9000), lift, moment, damping, elevator)


@over((50, 180))
def roll_rate(p, damping=0.03, aileron=2e-3, actuator=0.06):
    return [[-damping * p[0], aileron * p[0] ** 2], [0, -1 / actuator]], [0, 1 / actuator], [1, 0], 0


@over((70, 200))
def dutch_roll(p, side=1.5e-3, weathercock=2.5e-4, damping=3e-3, rudder=2e-4):
    v = p[0]
    return [[-side * v, -1], [weathercock * v**2, -damping * v]], [0, -rudder * v**2], np.eye(2), 0


@over((1.5, 4))
def missile_acceleration(p, lift=0.35, moment=12, damping=0.6, fin=15, fin_lift=0.06):
    M = p[0]
    A = [[-lift * M, 1], [-moment * M**2 / sqrt(M**2 - 1), -damping * M]]
    return A, [-fin_lift * M, -fin * M**2], [-lift * M**2, 0], -fin_lift * M**2


@over((5, 22))
def wing_section(p, bending=20.0, torsion=45.0, lift=1.2, moment=1.5, damping=0.04):
    v, inverse = p[0], np.linalg.inv([[1, 0.1], [0.4, 1]])
    stiffness = np.array([[bending**2, lift * v**2], [0, torsion**2 - moment * v**2]])
    friction = np.array([[2 * damping * bending + 0.2 * lift * v, 0], [0, 2 * damping * torsion + 0.1 * v]])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-inverse @ stiffness, -inverse @ friction]])
    return A, [0, 0, *inverse @ [-0.3 * v**2, -0.5 * v**2]], np.eye(2, 4), 0


@over((15, 40))
def blade_flapping(p, lock=6.0, spring=60.0):
    return _mode(p[0] ** 2 + spring, lock * p[0] / 8, lock * p[0] ** 2 / 8)


# Drives


@over((0.3, 2.0))
def motor_with_field_weakening(p, R=1.0, L=0.01, J=0.02, flux=1.2, friction=0.01):
    k = flux * np.tanh(p[0])
    return [[-R / L, -k / L], [k / J, -friction / J]], [1 / L, 0], [0, 1], 0


@over((50, 900))
def synchronous_motor_currents(p, R=0.5, Ld=3e-3, Lq=5e-3):
    return [[-R / Ld, p[0] * Lq / Ld], [-p[0] * Ld / Lq, -R / Lq]], np.diag([1 / Ld, 1 / Lq]), np.eye(2), 0


@over((0.1, 0.35))
def winder_tension(p, core=0.3, density=300, web=4000, transport=2.0):
    J = core + density * p[0] ** 4
    return [[-transport, web * p[0]], [-p[0] / J, -0.5 / J]], [0, 1 / J], [1, 0], 0


@over((0.2, 1.8))
def belt_drive(p, mass=8, belt=3e4, length=2.0, damping=120):
    k = belt * (1 / (p[0] + 0.1) + 1 / (2 * length - p[0])) / mass
    return _mode(k, damping / mass, k)


@over((0.2, 0.7))
def boost_converter(p, L=1e-3, C=2e-4, R=10, supply=12):
    off = 1 - p[0]
    return [[0, -off / L], [off / C, -1 / (R * C)]], [supply / off / L, -supply / (R * off**2 * C)], [0, 1], 0


@over((0, 2.8))
def elastic_robot_joint(p, inertia=3.0, coupling=1.5, stiffness=2000, damping=15):
    J = inertia + coupling * cos(p[0])
    return _mode(stiffness / J, damping / J, stiffness / J)


@over((0.08, 0.92))
def hydraulic_cylinder(p, mass=300, oil=6e5, friction=6000, valve=0.2):
    k = oil * (1 / p[0] + 1 / (1 - p[0])) / mass
    return _mode(k, friction / mass, valve * k)


@over((-2.2, 2.2))
def unbalanced_disc(p, gravity=125, damping=2.5, torque=26):
    return _mode(gravity * np.sinc(p[0] / pi), damping, torque)


# Flexible structures


@over((2, 10))
def crane_sway(p, damping=0.15):
    return _mode(G / p[0], damping, -1 / p[0])


@over((0.1, 0.9))
def beam_with_a_moving_sensor(p, frequency=30.0, damping=0.03):
    modes = [_mode((k**2 * frequency) ** 2, 2 * damping * k**2 * frequency)[0] for k in (1, 2)]
    return (
        linalg.block_diag(*modes),
        [0, sin(0.3 * pi), 0, 4 * sin(0.6 * pi)],
        [sin(pi * p[0]), 0, sin(2 * pi * p[0]), 0],
        0,
    )


@over((0.05, 0.4))
def sloshing(p, width=1.0, damping=0.15):
    return _mode(pi * G / width * np.tanh(pi * p[0] / width), damping)


@over((20, 150))
def elevator_rope(p, car=1500, rope=2.5, stiffness=1.2e7, damping=0.04):
    k = stiffness / p[0] / (car + rope * p[0] / 3)
    return _mode(k, 2 * damping * sqrt(k), k)


@over((0, 300))
def gyroscopic_rotor(p, frequency=100.0, polar=0.5, damping=0.04):
    spin, friction = polar * p[0], 2 * damping * frequency
    A = np.block(
        [
            [np.zeros((2, 2)), np.eye(2)],
            [-(frequency**2) * np.eye(2), np.array([[-friction, -spin], [spin, -friction]])],
        ]
    )
    return A, [0, 0, 1, 0], np.eye(2, 4), 0


# Heat and flow


@over((0.3, 2.0))
def heat_exchanger(p, fluid=20.0, wall=40.0, film=1.5, steam=2.0):
    h = film * p[0] ** 0.8
    return [[-(p[0] + h) / fluid, h / fluid], [h / wall, -(h + steam) / wall]], [0, steam / wall], [1, 0], 0


@over((320, 380))
def reactions_in_series(p, first=0.02, second=0.008, activation=6000, dilution=0.01):
    k1, k2 = first * exp(activation * (1 / 350 - 1 / p[0])), second * exp(0.7 * activation * (1 / 350 - 1 / p[0]))
    return [[-dilution - k1, 0], [k1, -dilution - k2]], [dilution, 0], [0, 1], 0


@over((0.1, 1.0))
def two_tanks(p, upper=0.02, lower=0.008):
    a, b = upper / sqrt(p[0]), lower / sqrt(p[0])
    return [[-a, 0], [a, -b]], [1, 0], [0, 1], 0


@over((0.4, 1.2))
def conical_tank(p, cone=0.8, outlet=0.02):
    area = cone * p[0] ** 2
    return -outlet / (2 * sqrt(p[0]) * area), 1 / area, 1, 0


@over((500, 1300))
def radiating_furnace(p, capacity=2e4, radiation=4e-8, convection=20, sensor=15.0):
    return (
        [[-(4 * radiation * p[0] ** 3 + convection) / capacity, 0], [1 / sensor, -1 / sensor]],
        [1 / capacity, 0],
        [0, 1],
        0,
    )


@over((0.02, 0.3), (0, 12))
def ventilated_room(p, air=3e5, wall=2e6, inner=400, outer=40):
    loss, film = 1200 * p[0], outer * (1 + sqrt(1 + p[1]))
    return [[-(loss + inner) / air, inner / air], [inner / wall, -(inner + film) / wall]], [1 / air, 0], [1, 0], 0


@over((0.5, 3))
def mixing_in_a_pipe(p, volume=10.0):
    rate = 3 * p[0] / volume
    return rate * (np.eye(3, k=-1) - np.eye(3)), [rate / p[0], 0, 0], [0, 0, 1], 0


# Batteries


@over((0.05, 0.95))
def cell_with_one_rc_pair(p, series=0.02, transfer=0.015, capacitance=1500):
    R = transfer / (2 * sqrt(p[0] * (1 - p[0])))
    return -1 / (R * capacitance), 1 / capacitance, 1, series * (1 + exp(-8 * p[0]))


@over((0.1, 0.9), (268, 318))
def cell_with_temperature(p, series=0.02, fast=0.01, slow=0.015, activation=2500):
    cold = exp(activation * (1 / p[1] - 1 / 298))
    R = np.array([fast * cold * (1 + exp(-6 * p[0])), slow * sqrt(cold)])
    return np.diag(-1 / (R * [500, 4000])), [1 / 500, 1 / 4000], [1, 1], series * sqrt(cold)


@over((5, 60))
def fuel_cell(p, tafel=0.05, membrane=2e-3, layer=3.0, limiting=80):
    return -p[0] / (tafel * layer), 1 / layer, -1, -membrane - 0.03 / (limiting - p[0])


# Resonances and mode shapes that move far


def _modes(frequencies, damping, driven, read):
    """Uncoupled modes of one damping ratio, with each one's shape at the actuator and at the sensor."""
    A = linalg.block_diag(*(_mode(w**2, 2 * damping * w)[0] for w in frequencies))
    return A, np.kron(driven, [0, 1]), np.kron(read, [1, 0]), 0


@over((0.05, 0.95), among=HARD_PLANTS)
def cable_read_along_its_span(p, frequency=12.0, damping=0.04, shaker=0.22):
    k = np.arange(1, 4)
    return _modes(k * frequency, damping, sin(k * pi * shaker), sin(k * pi * p[0]))


@over((0.15, 0.85), among=HARD_PLANTS)
def gantry_beam_under_its_carriage(p, frequency=45.0, damping=0.04):
    k = np.arange(1, 3)
    shapes = sin(k * pi * p[0])
    return _modes(k**2 * frequency, damping, shapes, shapes)


@over((0.04, 0.7), among=HARD_PLANTS)
def tank_with_two_sloshing_modes(p, width=1.4, damping=0.03):
    # Sideways acceleration drives the odd modes, and the level is read at the wall.
    k = np.array([1, 3])
    squares = G * k * pi / width * np.tanh(k * pi * p[0] / width)
    return _modes(sqrt(squares), damping, squares * 4 * width / (G * (k * pi) ** 2), [1, 1])


@over((3, 24), among=HARD_PLANTS)
def crane_on_a_long_hoist(p, drive=0.6, damping=0.04):
    # From the trolley's commanded speed to the load's offset from the trolley.
    w = sqrt(G / p[0])
    return (
        [[0, 1, 0], [-(w**2), -2 * damping * w, 1 / drive], [0, 0, -1 / drive]],
        [0, -1 / drive, 1 / drive],
        [1, 0, 0],
        0,
    )


@over((0, 450), among=HARD_PLANTS)
def overhung_disc(p, soft=110.0, stiff=140.0, polar=1.6, friction=22.0):
    spin = polar * p[0]
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-(soft**2), 0, -friction, -spin], [0, -(stiff**2), spin, -friction]]
    return A, [0, 0, 1, 0], np.eye(2, 4), 0


@over((0.5, 2.0), among=HARD_PLANTS)
def telescopic_boom(p, mass=60.0, bending=4e4, damping=0.03):
    k = 3 * bending / (mass * p[0] ** 3)
    return _mode(k, 2 * damping * sqrt(k), 1 / mass)


@over((400, 9000), among=HARD_PLANTS)
def absorber_tuned_through_a_resonance(p, mass=20.0, spring=5e4, damper=60.0, small=1.0, friction=8.0):
    link = np.array([p[0], friction, -p[0], -friction])
    A = [[0, 1, 0, 0], -(link + [spring, damper, 0, 0]) / mass, [0, 0, 0, 1], link / small]
    return A, [0, 1 / mass, 0, 0], [1, 0, 0, 0], 0


# Two scheduling signals


@over((0.1, 0.9), (0.1, 0.9), among=HARD_PLANTS)
def plate_read_at_a_moving_point(p, frequency=25.0, aspect=1.4, damping=0.03):
    m, n = np.array([[1, 2, 1], [1, 1, 2]])
    driven, read = (sin(m * pi * x) * sin(n * pi * y) for x, y in ((0.3, 0.2), p))
    return _modes(frequency * ((m / aspect) ** 2 + n**2), damping, driven, read)


@over((0.2, 2.6), (0, 12), among=HARD_PLANTS)
def robot_shoulder_with_a_payload(p, links=2.5, upper=0.6, lower=0.5, motor=1.5, stiffness=6000, damping=12, drag=25):
    # From the motor's torque to its speed, at the elbow's angle and the payload's mass.
    J = links + (3 + p[1]) * (upper**2 + lower**2 + 2 * upper * lower * cos(p[0]))
    link = np.array([stiffness, damping, -damping])
    return [[0, 1, -1], -(link + [0, drag, 0]) / motor, link / J], [0, 1 / motor, 0], [0, 1, 0], 0


@over((90, 600), (0.25, 1.0), among=HARD_PLANTS)
def engine_air_path(p, displacement=2e-3, manifold=6e-3, throttle=0.04):
    # From the throttle to the manifold's pressure, at the engine's speed and the pressure ratio.
    pumping = displacement * p[0] / (4 * pi * manifold) * (0.6 + 0.3 * sqrt(p[1]))
    flow = sqrt(1.02 - (max(p[1] - 0.53, 0) / 0.47) ** 2)
    return [[-pumping, 20 * flow], [0, -1 / throttle]], [0, 1 / throttle], [1, 0], 0


@over((0.2, 2.0), (310, 370), among=HARD_PLANTS)
def stirred_reactors_in_series(p, volume=40.0, rate=0.02, activation=7000):
    dilution, k = p[0] / volume, rate * exp(activation * (1 / 340 - 1 / p[1]))
    return [[-dilution - k, 0], [dilution, -dilution - k]], [dilution, 0], [0, 1], 0
