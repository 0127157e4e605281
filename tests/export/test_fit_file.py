"""Fit files: every kind of fit comes back whole, and no damaged file comes back at all."""

import copy
import dataclasses
import json
import pickle
import warnings

import dask
import numpy as np
import pytest
from numpy.testing import assert_equal
from saved import SAMPLES, contents

import lpvc

U, P, E = np.random.default_rng(0).uniform(-1, 1, (3, 400))
PLANT = lpvc.Model([[[0.5]], [[0.3]]], [[1]], [[1]], [[0]], K=[[0.2]], dt=0.1)
DATA = lpvc.Data(PLANT.simulate(U, P, e=0.05 * E), U, P, dt=0.1, y_names='θ "1"', u_names="NaN")
SAMPLE = SAMPLES / "fit_v1" / "fit.json"


def late_with_gaps():
    y = PLANT.simulate(np.r_[0, 0, U[:-2]], P, e=0.05 * E)
    y[50], y[150] = np.nan, 999
    return lpvc.identify(lpvc.Data(y, U, P), 1, delay=2, degree=2)


def one_mode_a_record():
    """A column of p that is 1 throughout a record is still a channel."""
    parts = zip(U.reshape(2, -1), E.reshape(2, -1), (np.ones(200), np.zeros(200)), strict=True)
    return lpvc.identify([lpvc.Data(PLANT.simulate(u, p, e=0.05 * e), u, np.c_[p, 1 - p]) for u, e, p in parts], 1)


def stable():
    plant = lpvc.Model([[[0.6]], [[0.5]]], [[1]], [[1]], [[0]])
    fit = lpvc.identify(lpvc.Data(plant.simulate(U, P, e=0.05 * E), U, P), 1, stable=True)
    assert fit.unconstrained and fit.certificate.holds
    return fit


def learned():
    network = lpvc.SchedulingMap([[0.5, 0, 0.25]], [0.1], [[1.0]], [0.0])
    model = lpvc.Model([[[0.5]], [[0.2]]], [[1]], [[1]], [[0]], scheduling_map=network)
    return lpvc.refine(model, lpvc.Data(model.simulate(U, P, e=0.05 * E), U, P))


def grey_box():
    def equations(p, a, b, idle):
        return a[0] + a[1] * p[0], b, 1, 0

    fit = lpvc.identify_grey_box(DATA, equations, {"a": [-7, 5], "b": 10, "idle": 1})
    assert fit.standard_errors["idle"] == np.inf
    return fit


KINDS = {
    "identify": lambda: lpvc.identify(DATA),
    "no input": lambda: lpvc.identify(lpvc.Data(DATA.y), 1),
    "late, with gaps": late_with_gaps,
    "modes": one_mode_a_record,
    "stable": stable,
    "learned": learned,
    "self-scheduled": lambda: lpvc.identify(DATA, 1, self_scheduling=lpvc.OutputFunction(lambda y: y**2)),
    "refine": lambda: lpvc.refine(PLANT, DATA, focus="simulation"),
    "subspace": lambda: lpvc.identify_subspace(DATA, 1),
    "covariance": lambda: lpvc.identify_covariance(DATA, selection=lpvc.Selection([((), 0)], [((0,), 0)])),
    "accumulator": lambda: lpvc.identify_covariance(lpvc.Covariances().update(DATA), 1),
    "identify on Dask": lambda: lpvc.identify([dask.delayed(DATA)], 1),
    "refine on Dask": lambda: lpvc.refine(PLANT, [dask.delayed(DATA)]),
    "grey box": grey_box,
    "grey box, for each record": lambda: lpvc.identify_grey_box(
        [DATA[:200], DATA[200:]], lambda p, a, b: (a[0] + a[1] * p[0], b, 1, 0), {"a": [-7, 5], "b": 10}, per_record="b"
    ),
}


def public(value):
    """All that a user can read from it, in a form that NumPy can compare."""
    if isinstance(value, lpvc.Model):
        return contents(value), value.state_covariance
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        return type(value), {name: public(getattr(value, name)) for name in names}
    if isinstance(value, tuple):
        return tuple(map(public, value))
    return (type(value), str(value)) if isinstance(value, Warning) else value


def behaviour(fit):
    u, p = (np.outer(s[:9], np.ones(len(names))) for s, names in ((U, fit.model.u_names), (P / 2, fit.model.p_names)))
    results = [public(fit), str(fit)]
    for call in (
        lambda: fit.band(u, p),
        lambda: public(tuple(fit.sample(2))),
        lambda: (plant := fit.to_continuous()).matrices(p[0]) + (plant.delay,),
    ):
        try:
            results.append(call())
        except lpvc.Error as error:
            results.append(str(error))
    return results


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_comes_back_whole(kind, tmp_path):
    # Which warnings these small records give is no matter here, but each must come back.
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", lpvc.Warning)
        fit = KINDS[kind]()
        raised = [str(warning.message) for warning in given]
        fit.save(tmp_path / "fit.json")
        json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
        loaded = lpvc.load(tmp_path / "fit.json")
        assert_equal(behaviour(loaded), behaviour(fit))
    assert list(map(str, loaded.warnings)) == raised
    for twin in (loaded, pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        twin.save(tmp_path / "twin.json")
        assert (tmp_path / "twin.json").read_text() == (tmp_path / "fit.json").read_text()


def test_a_loaded_fit_writes_the_same_report(tmp_path):
    fit = lpvc.refine(PLANT, DATA)
    fit.save(tmp_path / "fit.json")
    fit.report(tmp_path / "before.html")
    lpvc.load(tmp_path / "fit.json").report(tmp_path / "after.html")
    assert (tmp_path / "after.html").read_bytes() == (tmp_path / "before.html").read_bytes()


@pytest.mark.parametrize("name", ["fit.json", "grey_box.json"])
def test_the_keys_of_version_1_stay_as_they_are(name, tmp_path):
    lpvc.load(SAMPLE.with_name(name)).save(tmp_path / name)
    assert json.loads((tmp_path / name).read_text()) == json.loads(SAMPLE.with_name(name).read_text())


def changed(path, place, value, source=SAMPLE):
    """The sample with another value at a place such as "a.0.b", or without that key if the value is `...`."""
    fields = part = json.loads(source.read_text())
    *outer, last = (int(key) if key.isdigit() else key for key in place.split("."))
    for key in outer:
        part = part[key]
    part[last] = value
    if value is ...:
        del part[last]
    path.write_text(json.dumps(fields))
    return path


def array(*shape, value=0.5):
    return {"shape": shape, "values": [value] * int(np.prod(shape))}


@pytest.mark.parametrize(
    "place, value, message",
    [
        ("version", 2, "version 2, newer.*upgrade"),
        ("kind", "os.system", "one of Fit, GreyBoxFit"),
        ("kind", "GreyBoxFit", "'parameters' is missing"),
        ("warnings", ..., "'warnings' is missing"),
        ("warnings.0.0", "SystemExit", "one of Warning, "),
        ("warnings.0", ["Warning"], r"warnings\[0\] must have 2 entries"),
        ("stable", "no", "stable must be true or false"),
        ("route", None, "route must be text"),
        ("growth", True, "growth has True where a number must be"),
        ("samples", 0, "samples does not agree"),
        ("samples", 10**400, "limit"),
        ("delay", [9], "delay does not agree"),
        ("delay", [-1], r"delay\[0\] must be a whole number"),
        ("feedthrough", [True, True], "feedthrough does not agree"),
        ("model.A", [[[1, 2]]], "A has shape"),
        ("simulation_bfr", array(2), "simulation_bfr"),
        ("simulation_bfr.shape", [10**9, 10**9], "do not fit its shape"),
        ("singular_values", array(2, 2), "singular_values does not agree"),
        ("certificate.P", array(7), "certificate does not agree"),
        ("unconstrained.prediction_bfr", None, "prediction_bfr"),
        ("training.records", [], "training does not agree"),
        ("training.share", 0, "training does not agree"),
        ("training.records.0.u", array(3, 1), "same number of rows"),
        ("training.records.0.u.values.3", "NaN", "u of a record is NaN"),
        ("training.records.0.y.values.3", "1.5", r"records\[0\].y has '1.5'"),
        ("settings.zeros.inputs", [1], "settings does not agree"),
        ("settings.delays", [1], "settings does not agree"),
        ("moves", [array(1, 2), array(1, 2)], "moves does not agree"),
    ],
)
def test_a_malformed_fit_file_is_refused(tmp_path, place, value, message):
    with pytest.raises(lpvc.DataError, match=f"fit.json: .*{message}"):
        lpvc.load(changed(tmp_path / "fit.json", place, value))


@pytest.mark.parametrize(
    "place, value", [("labels", []), ("parameter_covariance", array(1, 1)), ("standard_errors.b", ...)]
)
def test_parameters_that_disagree_are_refused(tmp_path, place, value):
    with pytest.raises(lpvc.DataError, match="parameters does not agree"):
        lpvc.load(changed(tmp_path / "fit.json", place, value, SAMPLE.with_name("grey_box.json")))


def test_a_truncated_a_deep_and_a_huge_file_are_refused(tmp_path, monkeypatch):
    whole, path = SAMPLE.read_bytes().strip(), tmp_path / "fit.json"
    for size in range(0, len(whole), 499):
        path.write_bytes(whole[:size])
        with pytest.raises(lpvc.DataError, match="truncated"):
            lpvc.load(path)
    path.write_text('{"unconstrained": ' * 100_000)
    with pytest.raises(lpvc.DataError, match="damaged|malformed"):
        lpvc.load(path)
    fit = lpvc.load(SAMPLE)
    monkeypatch.setattr("lpvc.export._documents._MOST_BYTES", 1000)
    with pytest.raises(lpvc.DataError, match="over 1,000 bytes"):
        lpvc.load(SAMPLE)
    with pytest.raises(lpvc.DataError, match="limit of 1,000"):
        fit.save(tmp_path / "huge.json")
    assert list(tmp_path.iterdir()) == [path]
