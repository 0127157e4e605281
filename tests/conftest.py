import itertools
import os
from types import SimpleNamespace

import pytest
import systems
from hypothesis import settings

from lpvc.base import _clock

os.environ["MPLBACKEND"] = "Agg"
# BLAS keeps its threads, but idle ones sleep at once. Their spinning would slow the other workers of `pytest -n`.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_itemcollected(item):
    if "measured" in getattr(item, "fixturenames", ()):
        item.add_marker("measured")


@pytest.fixture
def measured():
    folder = systems.measured_folder()
    if folder is None:
        pytest.skip("LPVC_DATA is not set, so the measured records are not at hand")
    return folder


@pytest.fixture
def ticking(monkeypatch):
    """A clock on which each look at it takes a second."""
    monkeypatch.setattr(_clock, "time", SimpleNamespace(monotonic=itertools.count().__next__))
