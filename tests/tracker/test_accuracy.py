"""HOTA on real detections, against floors that the peers set."""

from importlib.util import find_spec

import pytest

from edgetrack.evaluation.mot.benchmark import read_sequence
from edgetrack.evaluation.scoring.scorer import Scorer
from edgetrack.formats.mot import format_rows
from support.needs import need
from tracker import Tracker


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
def test_hota(shared, dataset, preset, floor):
    need(find_spec("trackeval"), "needs TrackEval")
    scorer, scored = Scorer(shared / "data" / dataset), []
    for path in sorted((shared / "data" / dataset).glob("*/seqinfo.ini")):
        sequence = read_sequence(path.parent)
        tracker = Tracker(preset, sequence.frame_rate)
        warps = sequence.warps if preset in ("default", "botsort") else {}
        text = "".join(
            format_rows(frame, tracker.update(rows, warp=warps.get(frame)))
            for frame, rows in enumerate(sequence.detections, start=1)
        )
        scored.append(scorer.score_text(path.parent.name, text, hota_only=True))
    assert scorer.hota(scored) >= floor
