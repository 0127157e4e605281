"""Writing a file loses nothing: not its protection, its owner or its links, and not what a pipe is sent."""

import io
import os
import tempfile
from pathlib import Path

import pytest
from scipy.io import loadmat

import lpvc

MODEL = lpvc.Model([[0.25]], [[1]], [[1]], None)
SOMEONE = 4321

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs owners, links and /dev/fd")


@pytest.fixture
def folder_of_a_user(tmp_path):
    """Root may write anywhere, so it acts as someone else."""
    if os.geteuid():
        yield tmp_path
        return
    MODEL.save(tmp_path / "loads the modules")
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, SOMEONE, -1)
        os.seteuid(SOMEONE)
        try:
            yield Path(folder)
        finally:
            os.seteuid(0)


def test_a_write_protected_file_stays(folder_of_a_user):
    path = folder_of_a_user / "m.json"
    path.write_text("kept")
    path.chmod(0o444)
    with pytest.raises(lpvc.FileError, match="Permission denied"):
        MODEL.save(path)
    assert path.read_text() == "kept" and list(folder_of_a_user.iterdir()) == [path]


def test_a_file_in_a_write_protected_folder_is_written(folder_of_a_user):
    path = folder_of_a_user / "m.json"
    path.touch()
    folder_of_a_user.chmod(0o555)
    MODEL.save(path)
    assert lpvc.load(path).A.item() == 0.25


@pytest.mark.parametrize("links", [1, 2])
def test_the_owner_the_mode_and_hard_links_stay(tmp_path, links):
    path = tmp_path / "m.json"
    path.touch(0o640)
    os.chown(path, os.geteuid() or SOMEONE, -1)
    if links == 2:
        os.link(path, tmp_path / "link.json")
    before = path.stat()
    MODEL.save(path)
    assert (path.stat().st_uid, path.stat().st_mode) == (before.st_uid, before.st_mode)
    assert [lpvc.load(file).A.item() for file in tmp_path.iterdir()] == [0.25] * links


def test_a_writer_that_seeks_can_write_to_a_pipe():
    out, into = os.pipe()
    MODEL.export(f"/dev/fd/{into}", "mat")
    os.close(into)
    with open(out, "rb") as stream:
        assert loadmat(io.BytesIO(stream.read()))["A"].item() == 0.25
