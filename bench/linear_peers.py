"""The default call on linear records, beside SIPPY and Octave's moen4. It needs --sippy, and Octave's control package.

Each peer is given lpvc's order, signals with their means taken off, and otherwise its defaults. Its time is that of the
second of two calls. All models are scored alike, by lpvc's `initial_state` and `simulate`.
"""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import records
import systems
from harness import Row, duration, timed
from scipy.io import loadmat, savemat

import lpvc

_SIPPY = """
import time
from scipy.io import loadmat, savemat
from sippy_unipi import system_identification
job = loadmat("job.mat")
for _ in range(2):
    start = time.perf_counter()
    found = system_identification(job["y"].T, job["u"].T, "N4SID", SS_fixed_order=int(job["order"].item()),
                                  SS_D_required=True, SS_f=max(20, int(job["order"].item()) + 1))
    seconds = time.perf_counter() - start
savemat("model.mat", {"A": found.A, "B": found.B, "C": found.C, "D": found.D, "seconds": seconds})
"""
_OCTAVE = """
pkg load control; load job.mat;
for k = 1:2, tic; found = moen4(iddata(y, u, 1), order); seconds = toc; end
[A, B, C, D] = ssdata(found); save -v7 model.mat A B C D seconds
"""


def _random(order: int, channels: int, samples: int) -> records.Job:
    truth = systems.random_system(order, channels, channels, 0, np.random.default_rng([24, order]))
    return records._known(truth, lambda n, rng: systems.slow_signals(n, channels, 0, rng), samples, 0, 24)


JOBS = {
    "order 4, 1 input and output, 2,000 samples": partial(_random, 4, 1, 2000),
    "order 8, 2 inputs and outputs, 10,000 samples": partial(_random, 8, 2, 10_000),
} | {
    name: records.MEASURED[name]
    for name in ("tanks", "pick_and_place", "daisy/evaporator", "daisy/glass_furnace", "daisy/heating_system")
}


def _score(job: records.Job, model: lpvc.Model) -> float:
    return 100 * float(np.mean(1 - np.minimum(job.errors(partial(job.run, model)), 1)))


def _peer(command: list[str], data: lpvc.Data, order: int) -> tuple[lpvc.Model, float]:
    y0, u0 = data.y.mean(axis=0), data.u.mean(axis=0)
    with tempfile.TemporaryDirectory() as folder:
        savemat(Path(folder, "job.mat"), {"y": data.y - y0, "u": data.u - u0, "order": float(order)})
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL, env=environment)
        A, B, C, D, seconds = map(loadmat(Path(folder, "model.mat")).get, ("A", "B", "C", "D", "seconds"))
    return lpvc.Model(A, B, C, D, state_offset=-B @ u0, output_offset=y0 - D @ u0), seconds.item()


def beside_subspace_tools() -> Iterator[Row]:
    if not (python := os.environ.get("LPVC_SIPPY")):
        raise SystemExit("this needs --sippy, with an interpreter that has sippy_unipi")
    peers = {"SIPPY": [python, "-c", _SIPPY], "moen4": ["octave", "--no-gui", "--quiet", "--eval", _OCTAVE]}
    for name, make in JOBS.items():
        [data] = (job := make()).training
        fit, seconds = [timed(partial(lpvc.identify, data)) for _ in range(2)][1]
        others = {peer: _peer(command, data, fit.order) for peer, command in peers.items()}
        others = {"`identify(data)`": (fit.model, seconds)} | others
        cells = {tool: f"{_score(job, model):.1f}, {duration(taken)}" for tool, (model, taken) in others.items()}
        record = name.removeprefix("daisy/").replace("_", " ")
        yield Row(name, _score(job, fit.model), columns={"record": record, "order": fit.order} | cells)


CASES = [beside_subspace_tools]
