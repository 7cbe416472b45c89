"""HOTA on real detections, against floors that the peers set."""

from functools import cache
from importlib.util import find_spec

import pytest

from edgetrack.evaluation.mot.benchmark import read_sequence
from edgetrack.evaluation.scoring.scorer import Scorer
from edgetrack.formats.mot import format_rows
from support.needs import need
from tracker import Tracker


@pytest.fixture(scope="module")
def read():
    """A data set's scorer and sequences, which are read once for all presets."""

    @cache
    def read(folder):
        paths = sorted(folder.glob("*/seqinfo.ini"))
        return Scorer(folder), [read_sequence(path.parent) for path in paths]

    return read


@pytest.mark.parametrize(
    ("dataset", "preset", "floor"),
    [
        ("mot17-val", "default", 70.0),
        ("dancetrack-val", "default", 56.0),
        ("mot17-val-frcnn", "default", 52.5),
        ("aicity-c010", "default", 50.0),
        # One point below the better of Ultralytics' and Roboflow's versions.
        ("mot17-val", "bytetrack", 64.8),
        ("mot17-val", "ocsort", 65.4),
        ("mot17-val", "botsort", 68.1),
    ],
)
def test_hota(shared, read, dataset, preset, floor):
    need(find_spec("trackeval"), "needs TrackEval")
    (scorer, sequences), scored = read(shared / "data" / dataset), []
    for sequence in sequences:
        tracker = Tracker(preset, sequence.frame_rate)
        warps = sequence.warps if preset in ("default", "botsort") else {}
        text = "".join(
            format_rows(frame, tracker.update(rows, warp=warps.get(frame)))
            for frame, rows in enumerate(sequence.detections, start=1)
        )
        scored.append(scorer.score_text(sequence.name, text, hota_only=True))
    assert scorer.hota(scored) >= floor
