"""Model and accumulator files: exact, whole, and readable in every later release."""

import json
import os
import pickle

import mapped
import numpy as np
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from saved import SAMPLES, contents

import lpvc


@st.composite
def models(draw):
    nx, nu, ny, letters = (draw(st.integers(least, 3)) for least in (0, 0, 1, 1))
    numbers = st.floats(allow_nan=False, allow_infinity=False)
    stacks = (
        draw(arrays(float, (letters, *shape), elements=numbers))
        for shape in ((nx, nx), (nx, nu), (ny, nx), (ny, nu), (nx, ny))
    )
    names = draw(st.lists(st.text(), min_size=ny, max_size=ny))
    return lpvc.Model(*stacks, y_names=names, dt=draw(st.none() | st.floats(1e-9, 1e9)))


@given(models())
def test_any_model_comes_back_to_the_bit(tmp_path_factory, model):
    path = tmp_path_factory.getbasetemp() / "model.json"
    model.save(path)
    assert contents(lpvc.load(path)) == contents(pickle.loads(pickle.dumps(model))) == contents(model)


def test_a_self_scheduled_model_comes_back_to_the_bit(tmp_path):
    function = lpvc.OutputFunction(lambda y: np.tanh(y), 1, fitted_range=(-2, 3))
    model = systems.any_model(2, 1, 2, 1, np.random.default_rng(0), True, [function])
    model.save(tmp_path / "model.json")
    assert (
        contents(lpvc.load(tmp_path / "model.json")) == contents(pickle.loads(pickle.dumps(model))) == contents(model)
    )


def test_a_model_file_of_version_1_opens_whole():
    model = lpvc.load(SAMPLES / "model_v1.json")
    assert (model.dt, model.y_names, model.u_names, model.p_names) == (0.1, ("angle",), ("torque",), ("load",))
    assert (model.Q.ravel().tolist(), model.state_covariance.tolist()) == ([0.01, 0.02, 0.03], [[2]])
    assert (model.self_scheduling[0].name, model.self_scheduling[0].fitted_range) == ("square", (-1, 1))
    # y = 1.5 x + 0.125 u + 0.25 + e and x' = (0.75 - 0.125 y^2) x + 1.5 u + 0.0625 + 0.375 e, at p = 1
    y, x = model.simulate([2.0], [1.0], e=[-1.0], x0=[1.0], return_state=True)
    assert (y.item(), x.item()) == (1.0, 3.3125)


def test_a_model_file_of_version_2_opens_whole(tmp_path):
    model = lpvc.load(SAMPLES / "model_v2.json")
    s = np.tanh(np.tanh(0.5 * 1 + 0.25 * 3) - 0.5 * np.tanh(-2 + 0.5) + 0.125)
    y, x = model.simulate([2], [3], x0=[1], return_state=True)
    assert_allclose([y.item(), x.item()], [1.5 + 0.5 * s, 2.5625 + 1.25 * s], rtol=1e-14)
    model.save(tmp_path / "m.json")
    assert (tmp_path / "m.json").read_text() == (SAMPLES / "model_v2.json").read_text().replace(
        '"version": 2', '"version": 4'
    )


def test_a_model_file_of_version_3_opens_whole(tmp_path):
    model = lpvc.load(SAMPLES / "model_v3.json")
    # p = (25, 1) is z = (0.5, -0.5), so the polynomials are 0.5, -0.125 and -0.25.
    y, x = model.simulate([2], [[25, 1]], x0=[1], return_state=True)
    assert (y.item(), x.item()) == (1.5 + 0.5 * 0.5 + 0.25, 0.5 + 0.25 * 0.5 - 0.125 * 0.125 + 2 * (1 - 0.25 * 0.5))
    model.save(tmp_path / "m.json")
    assert (tmp_path / "m.json").read_text() == (SAMPLES / "model_v3.json").read_text().replace(
        '"version": 3', '"version": 4'
    )
    assert contents(pickle.loads(pickle.dumps(model))) == contents(model)


def test_a_model_file_of_version_4_opens_whole(tmp_path):
    model = lpvc.load(SAMPLES / "model_v4.json")
    assert model.repairs == (lpvc.Repair("saturated", "u", 0, "valve", (0, np.inf)),)
    model.save(tmp_path / "m.json")
    assert (tmp_path / "m.json").read_text() == (SAMPLES / "model_v4.json").read_text()
    for twin in (model, pickle.loads(pickle.dumps(model))):
        with pytest.warns(lpvc.AssumptionWarning, match="'valve' = 1 at 'load' = 1"):
            assert contents(twin) == contents(model) and twin.simulate([1, 1], [0, 1]).ravel().tolist() == [0, 1]


@pytest.mark.parametrize(
    "old, new, message",
    [('"saturated"', '"bent"', "kind must be"), ('"position": 0', '"position": 1', "lacks 'valve'"),
     ('"Infinity"', "-1", "cannot have"), ('"ranges": [', '"ranges": [[0, 1], ', "ranges has shape")],
)  # fmt: skip
def test_damaged_repairs_or_coverage_are_refused(tmp_path, old, new, message):
    (tmp_path / "m.json").write_text((SAMPLES / "model_v4.json").read_text().replace(old, new))
    with pytest.raises(lpvc.DataError, match=message):
        lpvc.load(tmp_path / "m.json")


@pytest.mark.parametrize(
    "change, message",
    [({"polynomials": []}, "must be an object"),
     ({"polynomials": {"degrees": [[1, 0]], "p_range": [[0, 1], [0, 1]]}}, "A has shape"),
     ({"polynomials": {"degrees": [[1, 0], [99, 0], [1, 1]], "p_range": [[0, 1], [0, 1]]}}, "from 0 to 32"),
     ({"polynomials": {"degrees": [[1, 0], [2, 0], [1, 1]], "p_range": [[1, 1], [0, 1]]}}, "low below its high")],
)  # fmt: skip
def test_damaged_polynomials_are_refused(tmp_path, change, message):
    (tmp_path / "m.json").write_text(json.dumps(json.loads((SAMPLES / "model_v3.json").read_text()) | change))
    with pytest.raises(lpvc.DataError, match=message):
        lpvc.load(tmp_path / "m.json")


@pytest.mark.parametrize("nx, nu, external, affine", [(2, 1, 2, 1), (0, 0, 1, 0), (3, 2, 0, 0)])
def test_every_model_is_saved_in_the_current_version(tmp_path, nx, nu, external, affine):
    learned = mapped.any_model(nx, nu, 2, external, np.random.default_rng(0), affine=affine)
    for model in (learned, systems.PAPER):
        model.save(tmp_path / "m.json")
        assert json.loads((tmp_path / "m.json").read_text())["version"] == 4
        assert (
            contents(lpvc.load(tmp_path / "m.json")) == contents(pickle.loads(pickle.dumps(model))) == contents(model)
        )


@pytest.mark.parametrize(
    "change, map_change, message",
    [({"affine": 2}, {}, "affine is 2"),
     ({"affine": 1}, {}, "A has shape"), ({"scheduling_map": None}, {}, "must be an object"),
     ({}, {"W1": [[1, 2], [3, 4]]}, "W1 has shape"), ({}, {"b2": 1}, "b2 must be a list"),
     ({}, {"fitted_range": [[1, 0]] * 3}, "lowest, highest")],
)  # fmt: skip
def test_a_malformed_map_is_refused(tmp_path, change, map_change, message):
    fields = json.loads((SAMPLES / "model_v2.json").read_text())
    fields["scheduling_map"] |= map_change
    (tmp_path / "m.json").write_text(json.dumps(fields | change))
    with pytest.raises(lpvc.DataError, match=f"m.json: .*{message}"):
        lpvc.load(tmp_path / "m.json")


def test_an_accumulator_file_of_version_1_opens_and_goes_on():
    t = np.arange(3000)
    u, p = np.sin(t**2), np.cos(t**3 % 1009)
    data = lpvc.Data(
        lpvc.Model([[[0.5]], [[0.2]]], [[1]], [[1]], [[0]]).simulate(u, p, e=np.sin(t**3 % 997)), u, p, dt=0.1
    )
    sums = lpvc.Covariances.load(SAMPLES / "covariances_v1.json")
    assert (sums.samples, sums.forgetting) == (2000, 0.9999)
    whole = lpvc.Covariances(length=3, forgetting=0.9999).update(data)
    ours, expected = (lpvc.identify_covariance(s, 1).model for s in (sums.update(data[2000:]), whole))
    assert_allclose(systems.markov_table(ours), systems.markov_table(expected), atol=1e-9)
    assert ours.dt == 0.1


@pytest.mark.parametrize(
    "change, message",
    [
        ({"version": 5}, "version 5, newer.*upgrade"),
        ({"format": "lpvc-covariances"}, "Covariances.load"),
        ({"A": [[[1, 2]]]}, "A has shape"),
        ({"B": [[["1"]]] * 3}, "B must be a rectangular array of numbers"),
        ({"C": [[[float("nan")]]] * 3}, "C has a NaN"),
        ({"order": 10**9}, "limit"),
        ({"y_names": "angle"}, "y_names must be a list"),
        ({"dt": 0}, "dt must be"),
    ],
)
def test_a_malformed_model_file_is_refused(tmp_path, change, message):
    (tmp_path / "m.json").write_text(json.dumps(json.loads((SAMPLES / "model_v1.json").read_text()) | change))
    with pytest.raises(lpvc.DataError, match=f"m.json: .*{message}"):
        lpvc.load(tmp_path / "m.json")


def test_every_truncation_is_refused(tmp_path):
    whole = (SAMPLES / "model_v1.json").read_bytes().strip()
    for size in range(len(whole)):
        (tmp_path / "m.json").write_bytes(whole[:size])
        with pytest.raises(lpvc.DataError, match="truncated"):
            lpvc.load(tmp_path / "m.json")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "m.json").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(lpvc.FileError, match="m.json: cannot be written: No space"):
        systems.PAPER.save(tmp_path / "m.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
