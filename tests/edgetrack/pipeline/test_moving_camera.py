"""`default` sees pans and cuts in the pictures, alike in a run and in `replay`."""

import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.evaluation.mot.benchmark import MotBenchmark
from edgetrack.settings import load_settings


@pytest.fixture(scope="module")
def sequence(tmp_path_factory):
    """A thin object stands still. The camera jerks at frame 9, and frame 17 is another scene."""
    folder = tmp_path_factory.mktemp("data") / "clip"
    (folder / "img1").mkdir(parents=True)
    (folder / "det").mkdir()
    coarse = np.random.default_rng(0).integers(0, 256, (2, 24, 40, 3), np.uint8)
    scenes, rows = [cv2.resize(c, (640, 360), interpolation=cv2.INTER_CUBIC) for c in coarse], []
    for frame in range(1, 25):
        shift = 50 * (frame >= 9)
        cv2.imwrite(str(folder / f"img1/{frame}.jpg"), np.roll(scenes[frame >= 17], shift, axis=1))
        rows.append(f"{frame},-1,{200 + shift},150,12,30,0.9,-1,-1,-1\n")
    (folder / "det/det.txt").write_text("".join(rows))
    (folder / "seqinfo.ini").write_text("[Sequence]\nframeRate=30\nseqLength=24\n")
    return folder


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [1, 1, 2]),
        ({"camera_motion": True}, [1, 1, 2]),
        ({"camera_motion": False}, [1, 2, 3]),
        ({"end_at_cuts": False}, [1, 1, 1]),
    ],
)
def test_an_id_outlasts_a_jerk_and_not_a_cut(sequence, options, expected):
    run = edgetrack.track(sequence / "img1", detections=sequence / "det/det.txt", **options)
    ids = [result.tracks.ids.tolist() for result in run]
    assert ids[7::8] == [[number] for number in expected]

    settings = load_settings(flags={f"tracker.{name}": value for name, value in options.items()})
    lines = MotBenchmark(sequence.parent).replay("clip", settings).text.splitlines()
    assert [int(line.split(",")[1]) for line in lines] == [i for frame in ids for i in frame]
