"""A step of .ci/wine: export FMUs with the cross-compiler in CC, and compare their runs under Wine with Python's."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import fmpy
import numpy as np
from fmpy.validation import validate_fmu
from kinds import KINDS, signals

import lpvc

work, headers = Path(sys.argv[1]), Path(fmpy.__file__).parent / "c-code"
host, source = work / "fmu_host.exe", Path(__file__).with_name("fmu_host.c")
subprocess.run([os.environ["CC"], "-Wall", "-Wextra", "-Werror", f"-I{headers}", source, "-o", host], check=True)
warnings.simplefilter("ignore", lpvc.AssumptionWarning)

# Each of these has feedthrough, so the outputs at the end of a step are those of the sample that began it.
for kind in ("plain", "self-scheduled", "delayed", "learned"):
    for version, platform in ((2, "win64"), (3, "x86_64-windows")):
        model, path = KINDS[kind], work / "plant.fmu"
        model.export(path, f"fmu{version}")
        assert validate_fmu(str(path)) == []
        folder = Path(fmpy.extract(path, work / f"{kind}{version}"), "binaries", platform)
        u, p = signals(model, 200)
        y, token = model.simulate(u, p), fmpy.read_model_description(path).guid
        command = ["wine", host, "plant.dll", token, *map(str, (u.shape[1] + p.shape[1], y.shape[1], model.dt))]
        inputs = " ".join(map(repr, np.hstack([u, p]).ravel().tolist()))
        printed = subprocess.run(command, cwd=folder, input=inputs, stdout=subprocess.PIPE, text=True, check=True)
        error = np.abs(np.array(printed.stdout.split(), float) - y.ravel()).max()
        print(f"FMI {version}, {kind}: differs from simulate by {error:.1e}")
        assert error < 1e-10
