"""Timing, and the rows of the result."""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

HEADER = "| job | result | target | detail |\n|---|---|---|---|"


@dataclass
class Row:
    job: str
    value: float
    unit: str = ""
    least: float | None = None
    most: float | None = None
    detail: str = ""
    aside: str = ""  # for a developer, and left out of the manual
    columns: dict[str, Any] | None = None  # the manual's cells by their headings, if not the usual. With none, no row

    @property
    def met(self) -> bool:
        return bool((self.least is None or self.value >= self.least) and (self.most is None or self.value <= self.most))

    @property
    def result(self) -> str:
        digits = 3 if self.unit == "×" and self.value < 1000 else 5 if self.value > 99.9 else 4
        return f"{self.value:.{digits}g}{self.unit}"

    def fields(self) -> dict[str, Any]:
        usual = {"figure": self.job, "result": self.result, "detail": self.detail}
        cells = usual if self.columns is None else self.columns
        return asdict(self) | {"value": float(self.value), "met": self.met, "cells": cells}

    def __str__(self) -> str:
        target = " ".join(f"{s} {bound:g}" for s, bound in (("≥", self.least), ("≤", self.most)) if bound is not None)
        own = (f"{heading} {cell}" for heading, cell in list((self.columns or {}).items())[1:])
        detail = "; ".join(filter(None, (*own, self.detail, self.aside)))
        return f"| {self.job} | {self.result} | {target if self.met else f'{target} MISSED'} | {detail} |"


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def best_times(*calls: Callable[[], Any], seconds: float = 5) -> list[float]:
    """The least time of each. They take turns, so that a slow spell of the machine hits all alike."""
    best, rounds, end = [np.inf] * len(calls), 0, time.perf_counter() + seconds
    while rounds < 3 or time.perf_counter() < end:
        for k, call in enumerate(calls):
            # Short calls come in bursts, as the processor takes a moment to change its vector width.
            burst_end = time.perf_counter() + 0.02
            while time.perf_counter() < burst_end:
                best[k] = min(best[k], timed(call)[1])
        rounds += 1
    return best


def duration(seconds: float) -> str:
    unit, size = next(
        pair for pair in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)) if seconds >= pair[1] or pair[1] == 1e-9
    )
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def ratio(job: str, ours: Callable[[], Any], theirs: Callable[[], Any], least: float | None) -> Row:
    """How many times faster ours is, once both are seen to give the same answer."""
    np.testing.assert_allclose(ours(), theirs(), rtol=1e-7, atol=1e-9)
    fast, slow = best_times(ours, theirs)
    return Row(job, slow / fast, "×", least, detail=f"{duration(fast)} against {duration(slow)}")


def exponent(sizes: Any, costs: Any) -> float:
    """The slope on logarithmic axes."""
    return float(np.polyfit(np.log(sizes), np.log(costs), 1)[0])


def in_fresh_process(module: str, function: str) -> Any:
    """The JSON result of a function, in a process whose memory holds nothing else."""
    code = (
        f"import json, sys; sys.path[:0] = {sys.path[:2]!r}; import {module}; print(json.dumps({module}.{function}()))"
    )
    return json.loads(subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE).stdout)


def memory(field: str) -> int:
    """Bytes, on Linux: VmRSS now, or VmHWM at the peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def machine() -> dict[str, Any]:
    described = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    cpu = next((line.partition(":")[2].strip() for line in described if "model name" in line), platform.processor())
    config = json.loads(subprocess.check_output([sys.executable, "-m", "lpvc", "config", "--json"]))
    versions = {name: metadata.version(name) for name in ("numpy", "scipy", "numba")}
    versions["lpvc"] = config["version"]
    return {
        "cpu": cpu,
        "cores": os.cpu_count(),
        "kernel": config["kernel"],
        "python": platform.python_version(),
    } | versions
