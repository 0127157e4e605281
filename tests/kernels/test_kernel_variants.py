"""The kernels' own tests again, on each lower instruction set."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from lpvc._kernels import variant

KERNEL_TESTS = [
    "kernels/test_map_kernel.py",
    "kernels/test_moments.py",
    "kernels/test_normal_equations.py",
    "kernels/test_recursion.py",
    "scheduling/test_polynomials.py",
    "realization/test_realization.py",
    "estimation/test_step.py",
]


@pytest.mark.parametrize("name", ["baseline", "avx2"])
def test_a_lower_variant_passes_too(name):
    if name == "avx2" and variant() != "avx512":
        pytest.skip("AVX2 is not below the variant in use")
    options = {
        "env": os.environ | {"LPVC_KERNEL": name},
        "cwd": Path(__file__).parents[1],
        "capture_output": True,
        "text": True,
    }
    assert f"{name} kernels" in subprocess.run([sys.executable, "-m", "lpvc", "config"], **options).stdout
    done = subprocess.run([sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *KERNEL_TESTS], **options)
    assert done.returncode == 0, done.stdout
