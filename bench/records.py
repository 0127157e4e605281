"""Training and test records for the selection suite: each simulated family, and each record in LPVC_DATA."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import accuracy
import nonlinear
import numpy as np
import plants
import systems
from measured import _folder, tank_records

import lpvc


class Job(NamedTuple):
    training: list[lpvc.Data]
    tests: list[lpvc.Data]
    initial: int  # the samples of a test that are not scored
    sets_state: bool = True  # whether they set the state, or only let the start from x = 0 die out

    def run(self, model: lpvc.Model, test: lpvc.Data) -> np.ndarray:
        # An actuator's limits belong to the plant that the test is of.
        for repair in model.repairs:
            test = repair.apply(test) if repair.kind == "saturated" else test
        x0 = model.initial_state(test[: self.initial]) if self.sets_state else None
        return model.simulate(test.u, test.p, x0=x0)

    def errors(self, simulate: Callable[[lpvc.Data], np.ndarray]) -> np.ndarray:
        """The RMSE over the standard deviation, for each test and output."""
        rows = []
        for test in self.tests:
            y, run = test.y[self.initial :], simulate(test)[self.initial :]
            with np.errstate(all="ignore"):
                squares = np.where(np.isnan(y), np.nan, np.nan_to_num((y - run) ** 2, nan=np.inf, posinf=np.inf))
                rows.append(np.sqrt(np.nanmean(squares, axis=0)) / np.nanstd(y, axis=0))
        return np.array(rows)


def _logged(number: int, family: int) -> Job:
    plant, data, (u, p), _ = plants.experiment(number, family)
    return Job([data], [lpvc.Data(plants.response(plant, u, p), u, p)], len(u) // 2, False)


def _drawn(draw: accuracy.Draw) -> Job:
    return Job([draw.data], [draw.clean()], 100, False)


def _random(number: int, family: int) -> Job:
    return _drawn(accuracy.random_draw(48 * family + number))


def _known(truth: lpvc.Model, signals: Callable[..., Any], samples: int, number: int, family: int) -> Job:
    return _drawn(accuracy.Draw.of(truth, signals, samples, np.random.default_rng([samples, family, number])))


def _closed_loop(number: int, family: int) -> Job:
    fresh = systems.paper_signals(accuracy.FRESH, np.random.default_rng(30))
    return _drawn(accuracy.Draw(systems.PAPER, systems.paper_closed_loop(10_000, 100 * family + number), fresh))


def _awkward(number: int, family: int) -> Job:
    truth = [model for model in systems.AWKWARD.values() if model.B.size][number]
    return _known(truth, partial(systems.white_signals, nu=1, scheduling=1), 5000, number, family)


def _oven(number: int, family: int) -> Job:
    return Job([plants.oven(100 * family + number, True)], [plants.oven(10_000 + number, False)], 600, False)


def _nonlinear(number: int, family: int) -> Job:
    """No plain model has the plant's form, as is usual with measured records."""
    plant, seed = list(nonlinear.PLANTS.values())[number], 100 * family + number
    return Job([plant.record(1500, seed)], [plant.record(1500, 10_000 + seed, noisy=False)], 50)


# How many of each, and a function of (number, family) that makes one. Another family gives other draws.
SIMULATED: dict[str, tuple[int, Callable[[int, int], Job]]] = {
    "logged": (40, _logged),
    "random": (15, _random),
    "paper": (4, partial(_known, systems.PAPER, systems.paper_signals, 1000)),
    "closed loop": (2, _closed_loop),
    "verdult": (4, partial(_known, systems.VERDULT, systems.verdult_signals, 1000)),
    "flapping": (4, partial(_known, systems.FLAPPING, systems.flapping_signals, 1000)),
    "awkward": (3, _awkward),
    "oven": (6, _oven),
    "nonlinear": (len(nonlinear.PLANTS), _nonlinear),
}


def _arrays(name: str, initial: int) -> Job:
    def part(prefix: str) -> list[lpvc.Data]:
        return [lpvc.Data(**np.load(path)) for path in sorted((_folder() / name).glob(f"{prefix}*.npz"))]

    return Job(part("train"), part("test"), initial)


def _arrays_swapped(name: str, initial: int) -> Job:
    job = _arrays(name, initial)
    return job._replace(training=job.tests, tests=job.training)


def _battery() -> Job:
    paths = (_folder() / "battery" / f"{part}.csv" for part in ("train", "test"))
    training, test = (lpvc.read(path, y="overpotential", u="current", p="soc") for path in paths)
    return Job([training], [test], 4)


def _silverbox() -> Job:
    training, tests = systems.silverbox(_folder())
    return Job([training], list(tests.values()), 50)


def _tanks() -> Job:
    training, test = tank_records()
    return Job([training], [test], 50)


def _split(name: str, y: str, u: list[str]) -> Job:
    """It has no test record, so its last third is one, after the rest has set the state."""
    table = np.genfromtxt(_folder() / "grey_box" / f"{name}.csv", delimiter=",", names=True)[:-1]
    whole = lpvc.Data(table[y], np.column_stack([table[column] for column in u]))
    return Job([whole[: 2 * len(whole) // 3]], [whole], 2 * len(whole) // 3)


_INITIAL = {"drives": 10, "emps": 20, "wiener_hammerstein": 50, "mirror": 100, "drive_cycles": 60, "f16": 1000}
_INITIAL |= {"well_usa": 5437, "well_sweden": 5481, "pick_and_place": 40}
_INITIAL |= {f"daisy/{name}": 20 for name in ("evaporator", "glass_furnace", "heating_system", "industrial_dryer")}
_INITIAL |= {"daisy/winding": 20}

MEASURED: dict[str, Callable[[], Job]] = {
    "battery": _battery,
    "silverbox": _silverbox,
    "tanks": _tanks,
    "armadillo": partial(_split, "armadillo", "T_int", ["T_ext", "P_hea"]),
} | {name: partial(_arrays, name, initial) for name, initial in _INITIAL.items()}


def _trained_on(name: str, first: float, last: float) -> Job:
    job = MEASURED[name]()
    return job._replace(training=[r[int(first * len(r)) : int(last * len(r))] for r in job.training])


def _swapped(name: str) -> Job:
    job = MEASURED[name]()
    return job._replace(training=job.tests, tests=job.training)


# The short measured records, trained on other samples. A well's test record holds its training one.
_SHORT = ["tanks", "drives", "pick_and_place", *(name for name in _INITIAL if name.startswith("daisy/"))]
OTHER_SPLITS: dict[str, Callable[[], Job]] = {f"{name}, swapped": partial(_swapped, name) for name in _SHORT} | {
    f"{name}, {label} 70%": partial(_trained_on, name, *part)
    for name in [*_SHORT, "well_usa", "well_sweden", "armadillo"]
    for label, part in (("first", (0, 0.7)), ("last", (0.3, 1)))
    # The dryer's 500 samples are too few to spare any.
    if name != "daisy/industrial_dryer"
}

# Plants with a scheduling signal.
_NATURAL = {"alpine_river": 30, "engine_nox": 20, "kite": 30, "solar_field": 30, "tanker": 20}
SCHEDULED: dict[str, Callable[[], Job]] = {
    f"{name}{label}": partial(make, name, initial)
    for name, initial in _NATURAL.items()
    for label, make in (("", _arrays), (", swapped", _arrays_swapped))
}
SCHEDULED["frozen_cell"] = partial(_arrays, "frozen_cell", 60)
SCHEDULED |= {name: MEASURED[name] for name in ("drive_cycles", "battery", "well_usa", "well_sweden")}

_TITLES = {
    "armadillo": "heated test cell",
    "battery": "battery, p the state of charge",
    "drive_cycles": "cell under drive cycles",
    "drives": "coupled drives",
    "emps": "positioning stage",
    "f16": "F-16",
    "frozen_cell": "cell at 0 °C",
    "silverbox": "Silverbox",
    "tanks": "cascaded tanks",
    "well_sweden": "well in Sweden",
    "well_usa": "well in the USA",
    "wiener_hammerstein": "Wiener-Hammerstein circuit",
}


def title(name: str) -> str:
    record, comma, split = name.partition(",")
    return _TITLES.get(record, record.removeprefix("daisy/").replace("_", " ")) + comma + split
