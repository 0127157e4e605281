"""A sound file is read. A damaged one gives data or an lpvc error that names it, and never anything else.

LPVC_FUZZ sets the number of tries.
"""

import contextlib
import os
import random

import pytest
import test_read_rigs
import test_read_text
from numpy.testing import assert_array_equal
from record_files import NAMES, VALUES, WRITERS, values
from saved import SAMPLES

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

# Damage can leave any numbers, so any warning is a fair outcome.
pytestmark = pytest.mark.filterwarnings("ignore::lpvc.Warning")


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(content) + 1)
        piece = rng.choice([b"", rng.randbytes(1), rng.choice(PIECES), content[rng.randrange(at + 1) :][:20]])
        content[at : at + rng.choice([0, len(piece), len(piece), 7])] = piece
    return content[: rng.randrange(len(content) + 1)] if rng.random() < 0.1 else content


def fuzz(path, originals, load, expected, tries=TRIES):
    """`load` must give `expected` for each original, and both take and refuse some of their damaged copies."""
    for original in originals:
        path.write_bytes(original)
        assert_array_equal(load(path), expected)
    rng, refused = random.Random(path.name), 0
    for _ in range(tries):
        path.write_bytes(damaged(rng.choice(originals), rng))
        try:
            load(path)
        except lpvc.Error as error:
            assert path.name in str(error)
            refused += 1
    assert 0 < refused < tries


def test_text(tmp_path):
    def read(path):
        try:
            lpvc.read(path, y=0, u=1, time=-1)
        except lpvc.DataError as error:
            # The last resort, for a library's own error, must not hide a fault in the text reader.
            assert error.__cause__ is None and "is damaged" not in str(error) and path.name in str(error)
        return values(lpvc.read(path, **NAMES))

    originals = [form.encode() if isinstance(form, str) else form for form in test_read_text.FORMS.values()]
    fuzz(tmp_path / "r.csv", originals, read, test_read_text.VALUES, 10 * TRIES)


def test_lvm(tmp_path):
    def read(path):
        try:
            return values(lpvc.read(path, **NAMES))
        except lpvc.DataError as error:
            assert "is damaged" not in str(error)
            raise

    fuzz(tmp_path / "r.lvm", [form.encode() for form in test_read_rigs.LVM_FORMS.values()], read, VALUES, 4 * TRIES)


@pytest.mark.filterwarnings("ignore::UserWarning")  # The libraries that read these formats have their own.
@pytest.mark.parametrize("name", WRITERS)
def test_binary(tmp_path, name):
    WRITERS[name](tmp_path / name)
    fuzz(tmp_path / name, [(tmp_path / name).read_bytes()], lambda path: values(lpvc.read(path, **NAMES)), VALUES)


def test_model_file(tmp_path):
    def load_and_run(path):
        model = lpvc.load(path)
        # Damage can leave a sound model with other channels.
        with contextlib.suppress(lpvc.DataError):
            return model.simulate([2.0], [1.0], e=[-1.0], x0=[1.0])

    fuzz(tmp_path / "m.json", [(SAMPLES / "model_v1.json").read_bytes()], load_and_run, [[1.0]], 10 * TRIES)


def test_accumulator_file(tmp_path):
    def load_and_identify(path):
        sums = lpvc.Covariances.load(path)
        # Damage can leave sums that are well formed, and that no signals have.
        with contextlib.suppress(lpvc.Error):
            return sums.samples, lpvc.identify_covariance(sums, 1).order

    original = (SAMPLES / "covariances_v1.json").read_bytes()
    fuzz(tmp_path / "s.json", [original], load_and_identify, (2000, 1), 5 * TRIES)
