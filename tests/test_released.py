"""What earlier releases promised: their interface is still there, and their files and pickles still open.

Each folder in samples/ was written by the release that it is named after, and is never written again.
That named fit_v1 has the same objects as 89cbf94, as they have been pickled since fits can be saved.
"""

import ast
import copy
import dataclasses
import hashlib
import io
import json
import pickle
import pickletools
import re

import changing
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from saved import SAMPLES, contents
from test_interface import interface

import lpvc

RELEASE = SAMPLES / "f42bde1"
DIGESTS = {
    "f42bde1": "c91255ceb9b52d0dc8f32f2f40f2b5918a83fa21344f01248d7e126178d20e0f",
    "a7f603b": "1901917f4e3b579a07db7b00263c09435e2f4d217d5fffae9a3c5a7b10b916ea",
    "89cbf94": "624b41d73f97fff27bce03c11f8ad54094ec5ff2f77ffeee9c8c03d70b43ea39",
}
EXPECTED = json.loads((RELEASE / "expected.json").read_text())
# (function, argument): the released default and today's. The released value must still be accepted.
NEW_DEFAULTS = {
    ("identify", "focus"): ("'prediction'", "'auto'"),
    ("identify", "degree"): ("1", "'auto'"),
    ("identify", "delay"): ("None", "'auto'"),
    ("identify_grey_box", "between_samples"): ("'hold'", "'auto'"),
}


def arguments(line):
    """The name, and the positional and the keyword-only arguments with their defaults."""
    name, text = re.fullmatch(r"([\w.]+)(\(.*\))", line).groups()
    found = ast.parse(f"def f{text}: pass").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults
    pairs = zip(found.args, defaults, strict=True), zip(found.kwonlyargs, found.kw_defaults, strict=True)
    return name, *([(argument.arg, value and ast.unparse(value)) for argument, value in part] for part in pairs)


def extends(now, released):
    """Whether every call that fits the released line fits the present one, and means the same."""
    if now == released:
        return True
    if not all(re.fullmatch(r"[\w.]+\(.*\)", line) for line in (now, released)):
        return False
    (name, positional, keywords), (old_name, old_positional, old_keywords) = arguments(now), arguments(released)
    known, present = dict(old_positional + old_keywords), dict(positional + keywords)
    return (
        name == old_name
        and [key for key, _ in positional[: len(old_positional)]] == [key for key, _ in old_positional]
        and all(default is not None for key, default in present.items() if key not in known)
        and all(
            key in present
            and (default in (None, present[key]) or NEW_DEFAULTS.get((name, key)) == (default, present[key]))
            for key, default in known.items()
        )
    )


@pytest.mark.parametrize("release", DIGESTS)
def test_the_released_interface_is_a_subset_of_the_present_one(release):
    text, present = (SAMPLES / release / "interface.txt").read_text(), list(interface())
    assert hashlib.sha256(text.encode()).hexdigest() == DIGESTS[release]
    assert [line for line in text.splitlines() if not any(extends(now, line) for now in present)] == []


@pytest.mark.parametrize(
    "now, kept",
    [("f(a, b=1, d=0, *, c=2, e=3)", True), ("f(a, b=1, c=2)", True), ("f(a, b=1)", False),
     ("f(a, *, b=1, c=2)", False), ("f(a, b=0, *, c=2)", False), ("f(a, b=1, *, c=2, d)", False),
     ("f(a, d=0, b=1, *, c=2)", False), ("g(a, b=1, *, c=2)", False), ("f(a=0, b=1, *, c=2)", True),
     ("f(a, b, *, c=2)", False)],
)  # fmt: skip
def test_only_optional_arguments_extend_a_signature(now, kept):
    assert extends(now, "f(a, b=1, *, c=2)") == kept


def unpickled(folder):
    pytest.importorskip("numpy", "1.26.1", "older NumPy cannot unpickle the arrays of NumPy 2")
    return pickle.loads((folder / "objects.pickle").read_bytes())


@pytest.fixture(scope="module")
def objects():
    return unpickled(RELEASE)


def test_a_pickled_record(objects):
    data, t = objects["data"], np.arange(400)
    assert_allclose(np.hstack([data.u, data.p]), np.column_stack([np.sin(t**2), np.cos(t**3 % 1009)]), atol=1e-12)
    assert (len(data[1:].y), data.dt, data.y_names, data.p_names) == (399, 0.1, ("angle",), ("load",))


def test_a_self_scheduled_model_from_a_file_and_from_a_pickle(objects):
    data, saved = objects["data"][:5], lpvc.load(RELEASE / "self_scheduled.json")
    assert contents(saved) == contents(objects["model"]) == contents(objects["fit"].model)
    assert_allclose(saved.simulate(data.u, data.p).ravel(), EXPECTED["simulated"], rtol=1e-12)
    assert_allclose(objects["model"].predict(data).ravel(), EXPECTED["predicted"], rtol=1e-12)
    assert objects["stepper"].step(0.5, 0.25).item() == pytest.approx(EXPECTED["next_step"], rel=1e-12)


def test_pickled_results(objects):
    fit, validation = objects["fit"], objects["validation"]
    assert fit.simulation_bfr.item() == EXPECTED["simulation_bfr"] and "order 1" in str(fit)
    assert [candidate.order for candidate in fit.candidates if candidate.chosen] == [1]
    assert validation.simulation.bfr.item() == EXPECTED["validation_bfr"] and "angle" in str(validation)
    assert validation.plot().shape == (1, 3)
    assert_array_equal(objects["exact"].markov((0, 1)), [[0.6]])


@pytest.mark.filterwarnings("ignore::lpvc.AssumptionWarning")
def test_a_pickled_accumulator(objects):
    fits = lpvc.identify_covariance(objects["covariances"], 1), objects["covariance_fit"]
    assert_allclose([fit.model.A[0].item() for fit in fits], EXPECTED["pole"], rtol=1e-9)


@pytest.fixture(scope="module")
def second():
    """The objects of release a7f603b, and what it got from them."""
    return unpickled(SAMPLES / "a7f603b"), json.loads((SAMPLES / "a7f603b" / "expected.json").read_text())


def test_a_learned_model_from_a_file_of_version_2_and_from_a_pickle(second):
    (objects, expected), path = second, SAMPLES / "a7f603b" / "learned.json"
    data, saved = objects["data"][:8], lpvc.load(path)
    assert json.loads(path.read_text())["version"] == 2 and contents(saved) == contents(objects["learned"].model)
    assert_allclose(saved.simulate(data.u, data.p).ravel(), expected["simulated"], rtol=1e-12)
    assert objects["stepper"].step(0.5, 0.25).item() == pytest.approx(expected["next_step"], rel=1e-12)
    assert_allclose(objects["linearization"].A, saved.linearize(np.zeros(5), [0.1], [0.2]).A, atol=1e-12)


def test_a_pickled_fit_keeps_its_proof_its_candidates_and_its_bands(second, tmp_path):
    objects, expected = second
    fit, data = objects["fit"], objects["data"]
    assert fit.simulation_bfr.item() == expected["simulation_bfr"] and fit.certificate.holds and fit.delay == (4,)
    assert fit.rejected[0].samples == (150,) and "1 spike" in str(fit)
    assert [dataclasses.asdict(candidate)["order"] for candidate in fit.candidates if candidate.chosen] == [5]
    assert_allclose(fit.band(data.u[:8], data.p[:8])[1].ravel(), expected["upper_band"], atol=1e-5)
    assert_allclose(objects["forecast"].mean, fit.model.forecast(data[:50], data.u[50:55], data.p[50:55]).mean)
    assert_allclose(objects["vertices"].A, fit.model.vertices([(-1, 1)]).A, atol=1e-12)
    assert objects["validation"].simulation.bfr.item() == expected["validation_bfr"]
    fit.report(tmp_path / "report.html")
    assert "How it was found" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module", params=["89cbf94", "fit_v1"])
def third(request):
    """The objects of release 89cbf94, and what it got from them."""
    return unpickled(SAMPLES / request.param), json.loads((SAMPLES / "89cbf94" / "expected.json").read_text())


@pytest.mark.parametrize(
    "kind", ["polynomial", "modes", "stable", "learned", "refined", "subspace", "covariance", "grey_box"]
)
def test_a_pickled_fit_of_each_kind_gives_what_it_gave(third, kind):
    fit, expected = third[0]["fits"][kind], third[1]["fits"][kind]
    assert fit.simulation_bfr.item() == expected["simulation_bfr"] and f"{fit.simulation_bfr[0]:.1f} on" in str(fit)
    assert_allclose(fit.model.simulate(expected["u"], expected["p"]).ravel(), expected["simulated"], atol=1e-12)
    if kind not in ("subspace", "covariance"):
        assert_allclose(fit.band(expected["u"], expected["p"])[1].ravel(), expected["upper_band"], atol=1e-5)


def test_pickled_fits_keep_their_zeros_their_proof_and_their_parameters(third):
    fits, expected = third[0]["fits"], third[1]
    (drawn,), grey = fits["modes"].sample(1), fits["grey_box"]
    assert fits["modes"].unused == ("u2", "p3") and not (drawn.B[..., 1].any() or drawn.A[3].any() or drawn.D.any())
    assert fits["stable"].certificate.holds and fits["stable"].unconstrained.certificate is None
    assert (
        fits["polynomial"].rejected[0].samples == (150,) and type(fits["stable"].warnings[0]) is lpvc.AssumptionWarning
    )
    assert [grey.parameters["b"], grey.standard_errors["b"]] == expected["b"]
    assert grey.to_continuous().matrices([0])[1].item() == pytest.approx(expected["b"][0])
    assert fits["covariance"].selection == third[0]["selection"]


@pytest.mark.parametrize("kind", ["affine", "polynomial", "learned", "self_scheduled"])
def test_a_pickled_stepper_of_each_kind_goes_on(third, kind):
    stepper = copy.deepcopy(third[0]["steppers"][kind])
    assert stepper.step(0.5, 0.25).item() == pytest.approx(third[1]["next_step"][kind], rel=1e-12)
    if kind in ("polynomial", "learned"):
        with pytest.warns(lpvc.AssumptionWarning, match="'load' ran over"):
            stepper.step(0.5, 5)


def test_the_other_objects_and_the_files_of_the_third_release(third):
    (objects, expected), folder = third, SAMPLES / "89cbf94"
    assert contents(lpvc.load(folder / "polynomial.json")) == contents(objects["models"]["polynomial"])
    assert lpvc.Covariances.load(folder / "covariances.json").samples == objects["covariances"].samples == 240
    assert_allclose(objects["continuous"].derivative([1], [0.5], [0.25]), expected["derivative"], rtol=1e-12)
    exact, validation = objects["exact"], objects["validation"]
    assert_allclose(exact.stochastic((0, 1)), expected["stochastic"], rtol=1e-12)
    assert_allclose(exact.deterministic((0, 1)), expected["deterministic"], rtol=1e-12)
    assert exact.T.ravel().tolist() == expected["T"] and objects["function"]([3]).item() == 9
    assert validation.simulation.bfr.item() == expected["validation_bfr"] and validation.plot_residuals().size == 2


class _Noting(pickle.Unpickler):
    def find_class(self, module, name):
        self.found.add(name)
        return super().find_class(module, name)


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
def test_no_pickle_names_anything_private(third, protocol):
    controller = lpvc.load(SAMPLES / "controller_v1" / "pid.json")
    of_control = controller.stepper(), controller.margins(), controller.gains(0)
    fit, table = changing.fitted(0), lpvc.FrequencyResponse(np.arange(1, 9) / 20, np.full(8, 1j), 0, dt=1)
    in_use = fit.compare(fit._records()[0]), fit.tracker(), lpvc.validate(fit, table)
    plan = lpvc.plan_experiment(None, 100, u_range=(0, 1), time_constant=2)
    whole = pickle.dumps((third[0], of_control, in_use, plan), protocol)
    texts = {text for _, text, _ in pickletools.genops(whole) if isinstance(text, str)}
    assert "lpvc-fit" in texts and not [text for text in texts if re.match(r"lpvc(\.| _)", text)]
    reader = _Noting(io.BytesIO(whole))
    reader.found = set()
    reader.load()
    classes = {name: kind for name in lpvc.__all__ if isinstance(kind := getattr(lpvc, name), type)}
    absent = {name for name, kind in classes.items() if name not in reader.found and not issubclass(kind, Exception)}
    assert absent == {"BadSamples", "Candidate", "Repair"}  # which only a fit holds
