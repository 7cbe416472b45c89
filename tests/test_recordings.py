"""The tests that need real data skip without its folder, and fail if the folder lacks a file."""

import os
import subprocess
import sys

import pytest

from support.cli import ROOT, environment
from support.recordings import missing_files


@pytest.fixture
def links(shared, tmp_path):
    """A copy of the test data, made of links."""
    for folder, _, names in os.walk(shared, followlinks=True):
        (copy := tmp_path / "copy" / os.path.relpath(folder, shared)).mkdir()
        for name in names:
            (copy / name).symlink_to(os.path.join(folder, name))
    return tmp_path / "copy"


def accuracy_tests(data):
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "-q", "--tb=line"]
    return subprocess.run(
        [*command, "tests/tracker/test_accuracy.py"],
        cwd=ROOT,
        env=environment({"CI": "true", "EDGETRACK_TEST_DATA": str(data)}),
        capture_output=True,
        text=True,
    )


def test_without_the_folder_they_skip_with_a_reason(tmp_path):
    done = accuracy_tests(tmp_path / "absent")
    assert done.returncode == 0, done.stdout
    assert "set EDGETRACK_TEST_DATA" in done.stdout
    assert "passed" not in done.stdout


def test_a_missing_file_fails_them(links):
    (links / "data/mot17-val/MOT17-04/gmc.txt").unlink()
    done = accuracy_tests(links)
    assert done.returncode == 1
    assert "data/mot17-val/*/gmc.txt: 6 of 7 files" in done.stdout
    assert "passed" not in done.stdout
    assert "skipped" not in done.stdout


def test_an_empty_file_and_a_broken_link_count_as_missing(links):
    empty, broken = links / "models/yolov8n.pt", links / "data/kitti-tracking/poses/0001.txt"
    assert not missing_files(links)
    empty.unlink()
    empty.touch()
    broken.unlink()
    broken.symlink_to(links / "absent")
    assert len(missing_files(links)) == 2
