"""Generated C, compiled with warnings as errors and called from Python."""

import ctypes
import subprocess

import numpy as np

WARNINGS = ["-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Wdouble-promotion", "-Wfloat-conversion", "-Werror"]


def compiled(source, folder, precision):
    """Each call converts its arrays, and gives the status and then those."""
    source.export(folder / f"{precision}.c", "c", precision)
    subprocess.run(
        ["cc", "-std=c99", "-O1", *WARNINGS, "-shared", "-fPIC", f"{precision}.c", "-o", f"{precision}.so"],
        cwd=folder,
        check=True,
    )
    library = ctypes.CDLL(str(folder / f"{precision}.so"))

    def call(name, *values):
        arrays = [np.array(value, precision, ndmin=1) for value in values]
        return getattr(library, f"{precision}_{name}")(*(ctypes.c_void_p(a.ctypes.data) for a in arrays)), *arrays

    return call


def stepping(call, controller, u0):
    state = []

    def step(r, y, p):
        if not state:
            state.append(call("start", np.zeros(controller.law.order), r, y, p, u0)[1])
        status, state[0], *_, u = call("step", state[0], r, y, p, u0)
        assert status == 0
        return u

    return step
