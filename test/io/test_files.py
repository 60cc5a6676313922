"""Outputs are whole or absent, and never take an input's place."""

import os

import pytest

from teaser_ros import InputError
from teaser_ros.io.files import reading, replacing
from teaser_ros.io.guard import check_outputs, guarding


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(28, "No space left on device")])
@pytest.mark.parametrize("old", [None, b"old"])
def test_a_failed_write_changes_nothing(tmp_path, old, fault):
    if old:
        (tmp_path / "out").write_bytes(old)
    with pytest.raises((KeyboardInterrupt, InputError)), replacing(tmp_path / "out") as stream:
        stream.write(b"half")
        stream.flush()
        raise fault
    assert [path.read_bytes() for path in tmp_path.iterdir()] == ([old] if old else [])


def test_replacing_keeps_links_and_permissions(tmp_path):
    (tmp_path / "real").write_bytes(b"old")
    (tmp_path / "real").chmod(0o600)
    (tmp_path / "link").symlink_to("real")
    with replacing(tmp_path / "link") as stream:
        stream.write(b"new")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "real").read_bytes() == b"new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    with replacing(tmp_path / "pipe") as stream:
        stream.write(b"new")
    assert os.read(reader, 9) == b"new" and (tmp_path / "pipe").is_fifo()
    os.close(reader)


@pytest.mark.parametrize("name", ["in", "folder/../in", "soft", "hard"])
def test_an_input_is_known_under_any_name(tmp_path, name):
    (tmp_path / "in").write_bytes(b"data")
    (tmp_path / "folder").mkdir()
    (tmp_path / "soft").symlink_to("in")
    os.link(tmp_path / "in", tmp_path / "hard")

    def read():
        with reading(tmp_path / "in"):
            pass

    def announce():
        check_outputs([tmp_path / name])

    def write():
        with replacing(tmp_path / name) as stream:
            stream.write(b"new")

    for first, second in ((read, announce), (announce, read), (read, write)):
        with guarding():
            first()
            with pytest.raises(InputError, match="would overwrite the input"):
                second()
    assert (tmp_path / name).read_bytes() == b"data"
    read(), write()  # a program of the user's may do so
    assert (tmp_path / name).read_bytes() == b"new"


@pytest.mark.parametrize(
    ("names", "cause"), [(["a", "a"], "another output"), (["."], "is a folder"), (["no/a"], "does not exist")]
)
def test_hopeless_outputs_are_refused_beforehand(tmp_path, names, cause):
    with pytest.raises(InputError, match=cause):
        check_outputs([tmp_path / name for name in names])
