"""Damaged files give data or an lpvc error, and never anything else. LPVC_FUZZ sets the number of tries."""

import os
import random
from functools import partial

import pytest
from test_read_binary import NAMES, WRITERS
from test_read_text import FORMS
from test_saved_files import SAMPLES

import lpvc

TRIES = int(os.environ.get("LPVC_FUZZ", 150))
PIECES = [
    b",",
    b";",
    b'"',
    b"\n",
    b"\r",
    b"\0",
    b"#",
    b"-",
    b"[",
    b"]",
    b"{}",
    b"null",
    b"1e999",
    b"9" * 30,
    b"\xff" * 4,
]

pytestmark = pytest.mark.filterwarnings("ignore::lpvc.Warning")


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(content) + 1)
        piece = rng.choice([b"", rng.randbytes(1), rng.choice(PIECES), content[rng.randrange(at + 1) :][:20]])
        content[at : at + rng.choice([0, len(piece), len(piece), 7])] = piece
    return content[: rng.randrange(len(content) + 1)] if rng.random() < 0.1 else content


def count_refusals(path, originals, load, tries=TRIES):
    rng, refused = random.Random(path.name), 0
    for _ in range(tries):
        path.write_bytes(damaged(rng.choice(originals), rng))
        try:
            load(path)
        except lpvc.Error as error:
            assert path.name in str(error) or not isinstance(error, lpvc.FileError)
            refused += 1
    return refused


def test_text(tmp_path):
    def read(path):
        try:
            lpvc.read(path, y=0, u=1, time=-1)
        except lpvc.DataError as error:
            # The last resort, for a library's own error, must not hide a fault in the text reader.
            assert error.__cause__ is None and "is damaged" not in str(error)
            lpvc.read(path, **NAMES)

    originals = [form.encode() if isinstance(form, str) else form for form in FORMS.values()]
    assert 0 < count_refusals(tmp_path / "r.csv", originals, read, 10 * TRIES) < 10 * TRIES


@pytest.mark.parametrize("name", WRITERS)
def test_binary(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert count_refusals(tmp_path / name, [(tmp_path / name).read_bytes()], partial(lpvc.read, **NAMES))


def test_model_file(tmp_path):
    def load_and_run(path):
        lpvc.load(path).simulate([1.0, 2.0], [0.5, 0.1])

    assert count_refusals(tmp_path / "m.json", [(SAMPLES / "model_v1.json").read_bytes()], load_and_run, 10 * TRIES)


def test_accumulator_file(tmp_path):
    def load_and_identify(path):
        lpvc.identify_covariance(lpvc.Covariances.load(path), 1)

    assert count_refusals(
        tmp_path / "s.json", [(SAMPLES / "covariances_v1.json").read_bytes()], load_and_identify, 5 * TRIES
    )
