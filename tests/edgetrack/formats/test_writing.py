import os
import stat

from edgetrack.formats.writing import write_atomically


def test_a_link_stays_a_link_and_its_file_keeps_its_mode(tmp_path):
    target, link = tmp_path / ("long" * 63), tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    write_atomically(link, "é\n")
    assert link.is_symlink()
    assert (target.read_bytes(), stat.S_IMODE(target.stat().st_mode)) == ("é\n".encode(), 0o600)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(tmp_path / "pipe", b"bytes")
        assert reader.read() == b"bytes"
