"""Keypoints, masks and oriented boxes on their way to tracks, pictures and files."""

import cv2
import numpy as np
import pytest

import edgetrack
from detectors.base import Detector
from detectors.shapes import Mask, ShapedRows, Shapes, corners
from edgetrack.drawing.colours import track_colour
from edgetrack.pipeline.group import CameraGroup
from edgetrack.settings import load_settings
from edgetrack.sources.base import PushedSource
from support.cli import ROOT, read_jsonl
from support.families import constant_model

FRAME = np.zeros((256, 256, 3), np.uint8)  # four pixels to one of the model's
ONLY_SHAPES = {"labels": False, "traces": False, "forecasts": False, "boxes": False}


def model(folder, task):
    """A cat at the top left, and a dog that scores less at the bottom right."""
    extras = {
        "pose": [[10, 12, 0.9, 20, 14, 0.1], [44, 46, 0.8, 52, 50, 0.7]],
        "segment": [[1, 0], [0, 1]],
        "obb": [[0.5], [-0.25]],
    }[task]
    rows = np.hstack([[[16, 16, 20, 10, 0.9, 0], [48, 48, 20, 10, 0, 0.8]], extras])
    outputs = {"output0": np.zeros((1, rows.shape[1], 84), np.float32)}
    outputs["output0"][0, :, :2] = rows.T
    if task == "segment":  # the first is the left quarter of the picture, the second the right
        outputs["output1"] = np.full((1, 2, 16, 16), -1, np.float32)
        outputs["output1"][0, 0, :, :4] = outputs["output1"][0, 1, :, 12:] = 1
    metadata = {"names": "['cat', 'dog']", "task": task, "kpt_shape": "[2, 3]"}
    return constant_model(folder / "m.onnx", outputs, metadata=metadata)


def tracked(folder, task, **options):
    options |= {"model": model(folder, task), "backend": "onnx", "min_hits": 1}
    return list(edgetrack.track([FRAME] * 4, **options))[-1]


@pytest.mark.parametrize(
    ("task", "key", "cat", "dog"),
    [
        ("pose", "keypoints", [[40, 48, 0.9], [80, 56, 0.1]], [[176, 184, 0.8], [208, 200, 0.7]]),
        ("obb", "oriented_box", [64, 64, 80, 40, 0.5], [192, 192, 80, 40, -0.25]),
        (
            *("segment", "mask"),
            [[[24, 44], [24, 83], [63, 83], [63, 44]]],
            [[[192, 172], [192, 211], [231, 211], [231, 172]]],
        ),
    ],
)
@pytest.mark.parametrize(
    "options", [{}, {"detect_every": 2}, {"classes": "dog", "blur": "cat"}], ids=str
)
def test_each_track_is_written_with_its_own_shape(tmp_path, task, key, cat, dog, options):
    result = tracked(tmp_path, task, tracks=tmp_path / "t.jsonl", **options)
    tracks = read_jsonl(tmp_path / "t.jsonl")[-1]["tracks"]
    expected = {"dog": dog} if "blur" in options else {"cat": cat, "dog": dog}
    assert {track["class"]: track[key] for track in tracks} == expected
    assert tracks[0].keys() & {"keypoints", "mask", "oriented_box"} == {key}
    stored = read_jsonl(ROOT / f"tests/stored/shapes-1/{task}.jsonl")[-1]["tracks"]
    assert stored[-1].keys() <= tracks[-1].keys()
    assert {track["class"]: track[key] for track in stored} == {"cat": cat, "dog": dog}
    kinds = result.keypoints, result.masks, result.oriented_boxes
    assert [len(kind) for kind in kinds if kind is not None] == [len(expected)]
    assert type(result.detections) in (np.ndarray, type(None))


def test_masks_are_not_decoded_for_files_that_lack_them(tmp_path, monkeypatch):
    monkeypatch.setattr(Mask, "patch", property(lambda _: pytest.fail("decoded")))
    result = tracked(tmp_path, "segment", tracks=[tmp_path / "t.csv", tmp_path / "t.txt"])
    assert len(result.masks) == 2 and result.plot(shapes=False).any()


def test_a_mask_is_drawn_on_its_own_pixels(tmp_path):
    result = tracked(tmp_path, "segment")
    masks, drawn = np.array(result.masks).any(axis=0), result.plot(**ONLY_SHAPES).any(axis=2)
    assert masks.sum() == 2 * 40 * 40 and drawn[masks].all()
    assert not drawn[cv2.dilate(masks.view(np.uint8), np.ones((5, 5))) == 0].any()


def test_only_confident_keypoints_are_drawn(tmp_path):
    picture = tracked(tmp_path, "pose").plot(**ONLY_SHAPES)
    places = (40, 48), (80, 56), (176, 184), (208, 200)
    assert [picture[y, x].any() for x, y in places] == [True, False, True, True]


def test_an_oriented_box_is_drawn_in_place_of_the_upright_one(tmp_path):
    result = tracked(tmp_path, "obb")
    picture = result.plot(**ONLY_SHAPES | {"boxes": True})
    for x, y in cv2.boxPoints(((64, 64), (80, 40), np.degrees(0.5))).round().astype(int):
        assert tuple(picture[y, x]) == tuple(track_colour(int(result.tracks.ids[0])))
    left, top = result.tracks.boxes[0, :2].round().astype(int)
    assert not picture[top, left].any()


class Ships(Detector):
    """Sail abreast at 45 degrees, so that their upright boxes overlap. Rows come in any order."""

    backend, names, lanes = "test", {0: "ship"}, 1

    def __init__(self, unseen=()):
        self._unseen, self._random = unseen, np.random.default_rng(0)

    @staticmethod
    def at(frame):
        ranks = np.arange(5)
        places = 200 + 2 * frame + 13 * ranks, 200 + 2 * frame - 13 * ranks
        return np.column_stack([*places, 120 + ranks, [16] * 5, [np.pi / 4] * 5])

    def find(self, image, frame, plan):
        frame = frame.number
        ships = self._random.permutation(self.at(frame))[: 0 if frame in self._unseen else 5]
        points = corners(ships)
        rows = np.c_[points.min(axis=1), points.max(axis=1), np.tile([0.9, 0], (len(ships), 1))]
        return ShapedRows.of(rows, Shapes(oriented_boxes=ships))


def sail(detector, frames, **flags):
    source = PushedSource("sea", 30)
    image = np.zeros((480, 480, 3), np.uint8)
    with CameraGroup(load_settings(flags=flags), [source], detector, writes=False) as group:
        return [group.process([source.frame(image)])[0] for _ in range(frames)]


@pytest.mark.parametrize("flags", [{}, {"detect_every": 3}, {"tracker": "bytetrack"}], ids=str)
def test_shapes_stay_with_their_tracks_and_move_between_detections(flags):
    lengths = {}
    for result in sail(Ships(), 45, **flags)[25:]:
        boxes = result.oriented_boxes
        np.testing.assert_allclose(boxes[boxes[:, 2].argsort()], Ships.at(result.frame), atol=1)
        for track_id, length in zip(result.tracks.ids, boxes[:, 2], strict=True):
            assert lengths.setdefault(track_id, length) == length
    assert len(lengths) == 5


def test_a_missed_track_keeps_its_angle_in_the_picture():
    result = sail(Ships(unseen=(29, 30)), 30)[-1]
    drawn = np.argwhere(result.plot(**ONLY_SHAPES | {"boxes": True}).any(axis=2))[:, ::-1]
    along = (drawn - 260).sum(axis=1) / np.sqrt(2)
    assert len(drawn) > 500 and np.abs(along).max() < 68
    assert len(result.oriented_boxes) == len(result.tracks)
