import numpy as np
import pytest

from edgetrack.pipeline.detector import ExternalDetector
from edgetrack.pipeline.group import CameraGroup
from edgetrack.pipeline.run import Run
from edgetrack.settings import load_settings
from edgetrack.sources import Frame, Source
from edgetrack.sources.base import PushedSource
from support.cli import run_cli


@pytest.mark.parametrize("preset", ["default", "bytetrack"])
@pytest.mark.parametrize(
    ("gap_s", "breaks", "scale", "same"),
    [(0.4, 1, 1, True), (60, 1, 1, False), (0.4, 1, 3, True), (4, 0, 1, True)],
)
def test_tracks_age_by_a_break_but_not_by_dropped_frames(preset, gap_s, breaks, scale, same):
    settings = load_settings(flags={"tracker": preset})
    detector = ExternalDetector({0: "person"})
    group = CameraGroup(settings, [PushedSource("camera", 20)], detector, writes=False)

    def see(time_s, breaks, scale):
        frame = Frame(
            1,
            time_s,
            np.zeros((240 * scale, 320 * scale, 3), np.uint8),
            breaks=breaks,
            source="camera",
        )
        box = np.array([100, 100, 130, 180]) * scale
        detector.rows = np.array([[*box, 0.9, 0]])
        return group.process([frame])[0].tracks.ids.tolist()

    assert [see(number / 20, 0, 1) for number in range(10)][-1] == [1]
    after = [see(0.5 + gap_s + number / 20, breaks, scale) for number in range(4)]
    assert after[-1] == ([1] if same else [2])


@pytest.mark.parametrize(("groups", "ids"), [("[[cat, dog]]", {"1"}), ("[]", {"1", "2"})])
def test_replay_tracks_as_a_run_does_with_groups_and_classes(tmp_path, groups, ids):
    rows = [f"{n},-1,{10 + n},20,40,60,0.9,{'cat' if n < 15 else 'dog'}\n" for n in range(1, 31)]
    rows += [f"{n},-1,300,200,40,60,0.9,bird\n" for n in range(1, 31)]
    (tmp_path / "yard/det").mkdir(parents=True)
    (tmp_path / "yard/det/det.txt").write_text(
        "frame,id,left,top,width,height,score,class\n" + "".join(rows)
    )
    choices = ["--set", f"groups={groups}", "--set", "classes=cat,dog", "--tracker", "sort"]
    run_cli("replay", tmp_path / "yard", "--out", tmp_path, *choices)
    recorded = ["--detections", tmp_path / "yard/det/det.txt", "--max-frames", 30, "--no-show"]
    run_cli(*recorded, "--tracks", tmp_path / "run.txt", *choices)
    replayed, run = ((tmp_path / f"{name}.txt").read_text().split() for name in ("yard", "run"))
    assert [row.split(",")[:2] for row in replayed] == [row.split(",")[:2] for row in run]
    assert {row.split(",")[1] for row in replayed} == ids


def test_a_stage_over_all_sources_gets_each_result_on_one_clock():
    class Clip(Source):
        def __init__(self, name, frame_rate):
            self.name, self.frame_rate = name, frame_rate

        def frames(self, stop):
            image = np.zeros((48, 64, 3), np.uint8)
            return (Frame(n + 1, n / self.frame_rate, image) for n in range(3))

    settings = load_settings(flags={"detector": "motion", "identities": True})
    with Run(settings, [Clip("a", 1), Clip("b", 2)]) as run:
        seen = [(result.source, result.site.time_s) for result in run.results()]
    assert seen == [("a", 0), ("b", 0), ("b", 0.5), ("a", 1), ("b", 1), ("a", 2)]
