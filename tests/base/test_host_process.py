"""lpvc leaves its host's warning filters and threads alone, and its objects travel well on Dask."""

import pickle
import re
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import systems
import threadpoolctl
from dask.sizeof import sizeof
from distributed.core import error_message
from numpy.testing import assert_array_equal
from record_files import NAMES, WRITERS

import lpvc
from lpvc.base._errors import collected_warnings


def touches_of_the_filters(monkeypatch, call):
    """They are the whole process's, so two threads that each change and restore them can leave them changed."""
    # Libraries may set filters while they are imported.
    call()
    calls = []
    with monkeypatch.context() as patch:
        for function in ("catch_warnings", "simplefilter", "filterwarnings"):
            patch.setattr(warnings, function, lambda *_, function=function, **__: calls.append(function))
        call()
    return calls


@pytest.mark.parametrize("name", ["r.csv", *WRITERS])
def test_reading_never_touches_the_warning_filters(tmp_path, monkeypatch, name):
    WRITERS.get(name, lambda path: path.write_text("out,in,temp\n1,2,3\n"))(tmp_path / name)
    assert not touches_of_the_filters(monkeypatch, lambda: lpvc.read(tmp_path / name, **NAMES))


def lag_record(samples):
    u, e = np.random.default_rng(4).standard_normal((2, samples))
    return lpvc.Data(lpvc.Model([[0.7]], [[0.9]], [[1]], [[0]]).simulate(u, e=0.05 * e), u, dt=1)


def test_fitting_and_printing_never_touch_the_warning_filters(monkeypatch):
    def call():
        equations = lpvc.identify_grey_box(lag_record(400), lambda p, a, b: (-a, b, 1, 0), {"a": 1, "b": 2})
        return str(lpvc.identify(lag_record(400))), str(equations)

    assert not touches_of_the_filters(monkeypatch, call)


def test_only_the_command_line_names_the_warning_filters():
    pattern = re.compile(r"^(?! *(>>>|\.\.\.)).*(catch_warnings|simplefilter|filterwarnings)", re.M)
    files = Path(lpvc.__file__).parent.rglob("*.py")
    assert [file.name for file in files if pattern.search(file.read_text(encoding="utf-8"))] == ["_main.py"]


def test_a_thread_that_collects_its_warnings_takes_none_from_another():
    unstable = lpvc.Model([[3.0]], [[1]], [[1]], [[0]])
    with collected_warnings() as collected, ThreadPoolExecutor(1) as pool:
        with pytest.warns(lpvc.StabilityWarning, match="the simulation diverged"):
            pool.submit(unstable.simulate, np.ones(1000)).result()
        assert not collected
        unstable.simulate(np.ones(1000))
    assert [type(warning) for warning in collected] == [lpvc.StabilityWarning]


def test_the_bits_do_not_depend_on_the_hosts_blas_threads():
    def results(threads):
        with threadpoolctl.threadpool_limits(threads, "blas"):
            fit = lpvc.identify(data, 6)
            judged = lpvc.validate(fit.model, data)
            return fit.model.A, fit.band(data.u[:50]), fit.model.initial_state(data), judged.simulation.rmse

    rng = np.random.default_rng(5)
    data = systems.respond(systems.random_system(6, 2, 3, 0, rng), *systems.white_signals(20_000, 2, 0, rng), rng)
    for one, several in zip(results(1), results(3), strict=True):
        assert_array_equal(one, several)


ERRORS = [kind for kind in vars(lpvc).values() if isinstance(kind, type) and issubclass(kind, lpvc.Error)]


@pytest.mark.parametrize("kind", ERRORS)
def test_an_error_keeps_its_class_on_its_way_from_a_worker(kind):
    arrived = pickle.loads(error_message(kind("the cause"))["exception"].data)
    assert (type(arrived), str(arrived)) == (kind, "the cause")


def test_dask_sees_the_size_of_a_record():
    assert sizeof(lpvc.Data(np.zeros((5000, 2)), np.zeros(5000), np.zeros(5000))) == pytest.approx(160_000, abs=1000)


def test_the_progress_bar_leaves_no_thread_and_no_start_method():
    code = """
import multiprocessing, threading
from lpvc.base._progress import progress_bar
with progress_bar(True, " steps") as advance:
    advance(1, "fitting")
print(threading.active_count(), multiprocessing.get_start_method(allow_none=True))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["1", "None"] and "steps" in done.stderr
