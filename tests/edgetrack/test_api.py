import subprocess
import sys

import cv2
import numpy as np
import pytest

import edgetrack
from support.cli import ROOT, environment, read_jsonl
from support.media import probe, scene

HALF_READ = """
import edgetrack
results = edgetrack.track("demo", detector="motion", output="v.mp4", tracks="t.jsonl")
for _ in range(20):
    next(results)
"""


def test_a_program_that_ends_with_the_generator_half_read_loses_nothing(tmp_path):
    command = [sys.executable, "-c", HALF_READ]
    done = subprocess.run(
        command, cwd=tmp_path, env=environment({"PYTHONPATH": str(ROOT)}), capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert len(read_jsonl(tmp_path / "t.jsonl")) == 20
    assert probe(tmp_path / "v.mp4")["nb_read_frames"] == "20"


def test_options_may_be_numpy_values():
    options = {"classes": np.array([0]), "max_frames": np.int64(3), "max_age": np.int32(5)}
    assert [r.frame for r in edgetrack.track("demo", detector="motion", **options)] == [1, 2, 3]


@pytest.mark.parametrize(("last", "warned"), [(3, False), (50, True)])
def test_recorded_boxes_that_outlast_the_source_get_a_warning(tmp_path, caplog, last, warned):
    for number in range(3):
        cv2.imwrite(str(tmp_path / f"{number}.png"), scene(number))
    (tmp_path / "det.txt").write_text(f"1,-1,5,5,20,40,0.9\n{last},-1,5,5,20,40,0.9\n")
    assert len(list(edgetrack.track(tmp_path, detections=tmp_path / "det.txt"))) == 3
    assert ("up to frame" in caplog.text) == warned
