"""`--refine` on a recording: every output shows the refined tracks."""

import csv
import json

import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.pipeline.refine import Refinement
from edgetrack.settings import load_settings
from support.cli import read_jsonl, run_here
from support.focus import ground, with_objects
from support.media import probe

FRAMES, HIDDEN = 90, range(35, 50)
GATE = {"lines": [{"name": "gate", "points": [[200, 0], [200, 240]]}]}
GROUND = {"points": [[0, 0], [400, 0], [400, 240], [0, 240]]}
GROUND["metres"] = [[x / 30, y / 30] for x, y in GROUND["points"]]


def box(frame):
    return [20 + 4 * frame, 80, 30, 80]


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    """One walker, whom the detector misses for a while and otherwise boxes with some noise."""
    folder, random = tmp_path_factory.mktemp("walk"), np.random.default_rng(0)
    (folder / "images").mkdir()
    rows = []
    for frame in range(1, FRAMES + 1):
        shown = [box(frame)] if frame < 85 else []
        cv2.imwrite(str(folder / f"images/{frame}.png"), with_objects(ground(240, 400), shown))
        if shown and frame > 3 and frame not in HIDDEN:
            rows.append(
                f"{frame},-1,{','.join(map(str, box(frame) + random.normal(0, 1.5, 4)))},0.8\n"
            )
    (folder / "det.txt").write_text("".join(rows))
    return {"source": folder / "images", "detections": folder / "det.txt", "fps": 15}


def flags(options):
    return [word for key, value in options.items() for word in (f"--{key}", value)]


def test_gaps_are_filled_and_marked_and_the_picture_shows_them(walk):
    online, refined = (list(edgetrack.track(**walk, refine=flag)) for flag in (False, True))
    assert not len(online[44].tracks)
    assert [result.frame for result in refined] == list(range(1, FRAMES + 1))
    for before, after in zip(online[3:84], refined[3:84], strict=True):
        (row,) = after.records()
        assert (row["id"], row["filled"]) == (1, not len(before.tracks))
        assert row["box"][:2] == pytest.approx(box(after.frame)[:2], abs=4)
        assert np.array_equal(after.image, before.image)
    assert (refined[44].plot() != refined[44].image).any()
    assert len(refined[44].traces[1]) > 20


def test_the_outputs_agree_and_count_repeats_them(walk, tmp_path):
    (tmp_path / "s.yaml").write_text(json.dumps({"counting": GATE | {"ground": GROUND}}))
    names = {"output": "v.mp4", "counts": "c.json", "events": "e.jsonl", "tracks": "t.jsonl"}
    options = walk | {key: tmp_path / name for key, name in names.items()}
    shared = ["--config", tmp_path / "s.yaml"]
    done = run_here(
        *flags(options), *shared, "--tracks", tmp_path / "t.csv", "--refine", "--no-show"
    )
    assert done.returncode == 0, done.stderr
    assert str(tmp_path / "t.csv") in done.stderr
    assert {path.name for path in tmp_path.iterdir()} == {*names.values(), "t.csv", "s.yaml"}
    assert int(probe(tmp_path / "v.mp4")["nb_read_frames"]) == FRAMES
    (crossing,) = (e for e in read_jsonl(tmp_path / "e.jsonl") if e["type"] == "line_crossed")
    assert crossing["frame"] in HIDDEN  # online, it is counted only when the walker is seen again
    with (tmp_path / "t.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {int(row["frame"]) for row in rows if row["filled"] == "1"} > set(HIDDEN[8:])
    assert [float(row["ground_speed"]) for row in rows[3:]] == pytest.approx(
        [2] * (len(rows) - 3), abs=0.5
    )
    for kind in ("jsonl", "csv"):
        run_here("count", tmp_path / f"t.{kind}", *shared, "--events", tmp_path / "again.jsonl")
        assert read_jsonl(tmp_path / "again.jsonl") == read_jsonl(tmp_path / "e.jsonl")


def test_filled_rows_are_blurred(walk):
    result = list(edgetrack.track(**walk, refine=True, blur="person"))[44]
    x1, y1, x2, y2 = result.tracks.boxes[0]
    covers = (result.blurred[:, :2] < (x1, y1)) & (result.blurred[:, 2:] > (x2, y2))
    assert covers.all(axis=1).any()


@pytest.mark.parametrize("second_pass", [False, True])
def test_an_interruption_leaves_the_online_tracks(walk, tmp_path, second_pass):
    list(edgetrack.track(**walk, tracks=tmp_path / "online.txt"))
    options = walk | {"tracks": tmp_path / "t.txt", "refine": True}
    if second_pass:
        results = edgetrack.track(**options)
        assert [next(results).frame for _ in range(20)][-1] == 20
        results.close()
    else:
        with Refinement(load_settings(flags=options)) as refinement:
            for result in refinement.online.results():
                if result.frame == 30:
                    refinement.online.stop()
    kept, online = ((tmp_path / name).read_text() for name in ("t.txt", "online.txt"))
    assert kept == online if second_pass else online.startswith(kept) and len(kept.split()) > 20
    assert len(list(tmp_path.iterdir())) == 2


def test_a_return_has_its_old_identity_from_its_first_row(tmp_path):
    """Three people in different colours; the first leaves, and comes back through a shadow."""
    rows, colours = [], [(30, 30, 220), (220, 60, 30), (30, 200, 30)]
    for frame in range(1, 241):
        image = ground(240, 400)
        for person, colour in enumerate(colours):
            if person or not 60 < frame < 180:
                x, y = 40 + 110 * person + frame // 3, 10 + 100 * (frame >= 180 and not person)
                shown = (90, 90, 90) if 180 <= frame < 183 and not person else colour
                cv2.rectangle(image, (x, y), (x + 40, y + 110), shown, cv2.FILLED)
                rows.append(f"{frame},-1,{x},{y},40,110,0.9\n")
        cv2.imwrite(str(tmp_path / f"{frame}.png"), image)
    (tmp_path / "det.txt").write_text("".join(rows))

    def ids(refine):
        options = {"detections": tmp_path / "det.txt", "fps": 10, "identities": True}
        results = list(edgetrack.track(tmp_path, refine=refine, **options))
        assert results[-1].site.totals()["visitors"] == 3
        return {track for result in results for track in result.tracks.ids.tolist()}

    assert (len(ids(refine=False)), len(ids(refine=True))) == (4, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output": "v.gif"}, "end the name"),
        ({"tracker": "ctrv"}, "ctrv"),
        ({"counts": "c.json"}, "nothing"),
    ],
)
def test_what_cannot_work_is_refused_before_tracking(walk, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(edgetrack.InputError, match=message):
        next(edgetrack.track(**walk, refine=True, tracks="t.txt", **options))
    assert not list(tmp_path.iterdir())


def test_a_live_source_is_refused():
    from edgetrack.sources.base import PushedSource

    with pytest.raises(edgetrack.InputError, match="door is live"):
        Refinement(load_settings(flags={"refine": True}), [PushedSource("door", 10)])
    with pytest.raises(edgetrack.InputError, match="for recordings"):
        edgetrack.Pipeline(detector="motion", refine=True)


def test_a_compact_mask_has_the_same_pixels():
    from detectors.shapes import Mask

    random = np.random.default_rng(0)
    prototypes, covered = (
        random.normal(size=(4, 20, 20)).astype(np.float32),
        np.array([0, 0, 80, 80.0]),
    )
    for corners in ([10.3, 20.6, 50.2, 70.9], [-5, -5, 30, 90], [5, 5, 5, 5]):
        mask = Mask(prototypes, np.ones(4, np.float32), np.array(corners), covered, (80, 80))
        assert np.array_equal(mask.compact(), mask)
