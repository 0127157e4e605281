"""The plants of the suite `controllers`: process plants and multivariable ones, beside some of tests/physical.py."""

import numpy as np
import physical
from numpy import exp, sqrt


class Late(physical.Plant):
    """With a dead time in samples on each input. It may have an integrator."""

    delay = 0

    def rates(self):
        rates = super().rates()
        return np.maximum(rates, rates.max() / 300)

    def response(self, u, p):
        delays = np.broadcast_to(self.delay, u.shape[1])
        return super().response(
            np.column_stack([np.pad(v, (d, 0))[: len(u)] for v, d in zip(u.T, delays, strict=True)]), p
        )


PLANTS = physical.PLANTS | physical.HARD_PLANTS


def over(*p_range, delay=0):
    def register(equations):
        PLANTS[equations.__name__] = plant = Late(equations, np.array(p_range, float))
        plant.delay = delay

    return register


def _lags(gain, *times, lead=0.0):
    """In series, with a zero at -1 / lead."""
    rates = 1 / np.array(times)
    A, B = np.diag(-rates) + np.diag(rates[1:], -1), gain * rates[0] * np.eye(len(rates))[0]
    return A, B, np.eye(len(rates))[-1] + lead * A[-1], 0


def _integrated(A, B, C, D):
    return np.block([[A, np.zeros((len(A), 1))], [C, 0]]), [*B, 0], np.eye(len(A) + 1)[-1], 0


@over((0.6, 3), delay=6)
def water_heater(p):
    return _lags(1 / p[0], 4, 60 / p[0])


@over((4, 20), delay=25)
def paper_weight(p):
    return _lags(80 / p[0], 3, 6)


@over((0, 1), delay=10)
def neutralisation(p):
    return _lags(-(1 + 4 * exp(-8 * (p[0] - 0.5) ** 2)), 5, 30)


@over((1, 5), delay=4)
def surge_tank(p):
    return _integrated(*_lags(0.01 / p[0], 4))


@over((0.3, 1), delay=2)
def boiler_drum(p):
    return _integrated(*_lags(0.004 * (1 + p[0]), 4, 12, lead=-10 / sqrt(p[0])))


@over((0.02, 0.1))
def servo_position(p):
    return _integrated(*_lags(10, 0.02, p[0] / 0.2))


@over((0.5, 2))
def van_de_vusse(p):
    return _lags(0.6 / p[0], 1 / (1.4 + p[0]), 1 / (1.7 + p[0]), lead=-0.35 / p[0])


@over((0.3, 1), delay=1)
def water_turbine(p):
    return _lags(1, 0.3, 1.5 * p[0], lead=-3 * p[0])


@over((0.25, 1), delay=3)
def superheater(p):
    return _lags(-2 / p[0], *[12 / sqrt(p[0])] * 4)


@over((0.2, 1), (10, 30), delay=8)
def cooling_coil(p):
    return _lags(-0.02 * p[1] / sqrt(p[0]), 8, 25 / sqrt(p[0]))


@over((0.2, 1), delay=14)
def rotary_dryer(p):
    return _lags(-3 / p[0], 10, 20, 90 * sqrt(p[0]))


@over((2, 10), delay=7)
def ship_heading(p):
    return _integrated(*_lags(0.02 * p[0], 2, 80 / p[0]))


@over((0.1, 0.5), delay=5)
def column_base_level(p):
    return _lags(5 * p[0], 3, 70, lead=-4 / (0.3 + p[0]))


@over((0.3, 1.5))
def four_tanks(p):
    upper, lower = sqrt(1 / p[0]) / np.array([23, 30]), sqrt(1 / p[0]) / np.array([62, 90])
    A = np.block([[-np.diag(lower), np.diag(upper)], [np.zeros((2, 2)), -np.diag(upper)]])
    return A, [[0.083, 0], [0, 0.063], [0, 0.048], [0.031, 0]], np.eye(2, 4), 0


@over((0.6, 1.4), delay=(1, 3))
def distillation_column(p):
    rates = p[0] / np.array([16.7, 10.9, 21, 14.4])
    B = np.array([[12.8, 0], [6.6, 0], [0, -18.9], [0, -19.4]]) * rates[:, None] / p[0]
    return np.diag(-rates), B, [[1, 0, 1, 0], [0, 1, 0, 1]], 0


@over((0.3, 1.2), delay=2)
def hot_and_cold_mixer(p):
    A = [[-0.01 / sqrt(p[0]), 0, 0], [0, -0.02 / sqrt(p[0]), 0], [0, 0.15, -0.15]]
    return A, [[1, 1], [25 / p[0], -15 / p[0]], [0, 0]], [[1, 0, 0], [0, 0, 1]], 0


@over((600, 1200))
def furnace_with_three_zones(p):
    exchange, loss = 0.004 + 0.01 * (p[0] / 1000) ** 3, 0.003 + 0.005 * (p[0] / 1000) ** 3
    return exchange * np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]]) - loss * np.eye(3), 0.01 * np.eye(3), np.eye(3), 0


@over((0, 250))
def magnetic_bearing(p):
    A, _, C, _ = physical.gyroscopic_rotor(p)
    return A, np.eye(4, 2, -2), C, 0


@over((0.5, 3))
def two_mass_drive(p):
    link = np.array([400, 0.4, -0.4])
    return [[0, 1, -1], -(link + [0, 2, 0]), (link - [0, 0, 2]) / p[0]], [0, 1, 0], [0, 0, 1], 0


@over((1, 3))
def gantry_with_two_drives(p):
    mobility, springs = np.diag([1 / p[0], 1 / (4 - p[0])]), np.array([[500, -300], [-300, 500]])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-mobility @ springs, -0.005 * mobility @ springs]])
    return A, np.vstack([np.zeros((2, 2)), mobility]), np.eye(2, 4), 0


@over((1, 4), delay=1)
def web_between_two_rollers(p):
    A = [[-p[0], 0, 60, 0], [p[0], -p[0], -60, 60], [-1, 1, -6, 0], [0, -1, 0, -6]]
    return A, 6 * np.eye(4, 2, -2), np.eye(2, 4), 0


# The designs were developed on the first of each pair of lists, with the seeds 0 and 1.
SINGLE_LOOPS = [
    "water_heater", "paper_weight", "neutralisation", "surge_tank", "boiler_drum", "servo_position", "van_de_vusse",
    "water_turbine", "superheater", "cooling_coil", "yaw_rate", "yaw_rate_on_a_wet_road", "ship_yaw", "pitch_rate",
    "roll_rate", "motor_with_field_weakening", "boost_converter", "heat_exchanger", "two_tanks", "conical_tank",
    "radiating_furnace", "fuel_cell",
]  # fmt: skip
OTHER_SINGLE_LOOPS = [
    "rotary_dryer", "ship_heading", "column_base_level", "reactions_in_series", "mixing_in_a_pipe", "ventilated_room",
    "engine_air_path", "blade_flapping",
]  # fmt: skip
RESONANT_OR_MULTIVARIABLE = [
    "four_tanks", "distillation_column", "hot_and_cold_mixer", "furnace_with_three_zones", "magnetic_bearing",
    "two_mass_drive", "synchronous_motor_currents", "belt_drive", "driveline_shuffle", "crane_sway", "elevator_rope",
    "tank_with_two_sloshing_modes",
]  # fmt: skip
OTHER_RESONANT_OR_MULTIVARIABLE = [
    "gantry_with_two_drives", "web_between_two_rollers", "elastic_robot_joint", "hydraulic_cylinder",
    "telescopic_boom", "absorber_tuned_through_a_resonance",
]  # fmt: skip
