"""A column of mode labels as p."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import lpvc

LABELS = ["heat", "none", "cool", "heat", None, "cool"]
NAMES = ("mode=heat vs cool", "mode=none vs cool")
INDICATORS = [[1, 0], [0, 1], [0, 0], [1, 0], [np.nan, np.nan], [0, 0]]


def frame(labels):
    return pd.DataFrame({"y": np.arange(len(labels)) / 2, "mode": labels})


def from_labels(labels, p="mode"):
    return lpvc.Data.from_frame(frame(labels), y="y", p=p)


@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
@pytest.mark.parametrize("p", ["mode", 1, NAMES])
def test_labels_become_indicators(tmp_path, writer, p):
    getattr(frame(LABELS), writer)(tmp_path / "r.xlsx", index=False)
    for data in (lpvc.read(tmp_path / "r.xlsx", y="y", p=p), from_labels(pd.Categorical(LABELS), p)):
        assert data.p_names == NAMES
        assert_array_equal(data.p, INDICATORS)


def test_a_record_with_other_modes_is_matched_or_refused():
    model = lpvc.Model(np.full((3, 1, 1), 0.2), None, [[1]], None, p_names=NAMES)
    assert_array_equal(from_labels(["none"] * 3, model.p_names).p, [[0, 1]] * 3)
    assert len(lpvc.validate(model, from_labels(["heat"] * 60, model.p_names)).measured)
    for labels, p, message in (
        (["heat", "dry"], model.p_names, "holds the mode 'dry'"),
        (["heat"], "mode", "pass its p_names"),
        (["heat", "none"], "mode", "1 channels.*p=model.p_names"),
        (["heat", "none", "dry"], "mode", "different modes"),
    ):
        with pytest.raises(lpvc.DataError, match=message):
            lpvc.validate(model, from_labels(labels * 30, p))


def test_a_label_is_the_same_however_it_is_encoded_or_spaced():
    assert from_labels(["k\u00fchl", " ku\u0308hl", "warm "]).p.ravel().tolist() == [0, 0, 1]


def test_one_indicator_by_its_label():
    assert_array_equal(from_labels([2.0, 3.0, 2.0], "mode=3").p.ravel(), [0, 1, 0])
    with pytest.warns(lpvc.AssumptionWarning, match="never holds 'haet'"):
        from_labels(LABELS, "mode=haet")


@pytest.mark.parametrize(
    "labels, message",
    [
        ([f"note {k}" for k in range(33)], "2 to 32 labels"),
        (["1.5", "oops"], "not a number"),
        (["On", "on", "off"], "only in case"),
        (["a vs b", "c"], "cannot have"),
    ],
)
def test_other_text_is_no_mode(labels, message):
    with pytest.raises(lpvc.DataError, match=message):
        from_labels(labels)
