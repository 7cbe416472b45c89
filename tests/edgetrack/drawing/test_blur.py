import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.drawing.layers import clean_picture

PATTERN = np.random.default_rng(0).integers(0, 2, (20, 10, 1)).repeat(4, 0).repeat(4, 1) * 255
FPS = 10


def scene(left):
    picture = np.full((200, 480, 3), 120, np.uint8)
    picture[60:140, left : left + 40] = PATTERN
    picture[160:, 440:] = PATTERN[:40]  # a car, which is to stay sharp
    return picture


def legible(picture, left, rows=slice(0, 80)):
    """Whether any strip of the pattern, its edges too, can still be seen."""
    seen, true = picture[60:140, left : left + 40, 1][rows], PATTERN[rows, :, 0]
    strips = [np.s_[:, :8], np.s_[:, -8:], np.s_[:12], np.s_[-12:]]
    return any(np.abs(seen[part] - true[part]).mean() < 70 for part in strips)


def results(folder, lefts, missed=(), score=0.9, boxes=None, **options):
    rows = ["frame,left,top,width,height,score,class"]
    for frame, left in enumerate(lefts, 1):
        rows.append(f"{frame},440,160,40,40,0.9,car")
        if frame not in missed:
            top, height = (boxes or {}).get(frame, (60, 80))
            rows.append(f"{frame},{left},{top},40,{height},{score},person")
    (folder / "d.csv").write_text("\n".join(rows))
    options = {"blur": "person", "detections": folder / "d.csv", "fps": FPS} | options
    return list(edgetrack.track(map(scene, lefts), **options))


WALK = [20 + 9 * frame for frame in range(30)]


@pytest.mark.parametrize(
    ("lefts", "options"),
    [
        (WALK, {}),
        (WALK, {"missed": range(8, 24)}),
        (WALK[:8] + WALK[8:9] * 15, {"missed": range(9, 24)}),  # stops while unseen
        (WALK[:3], {"missed": [2, 3]}),
        (WALK, {"score": 0.12}),
        (WALK, {"score": 0.3, "conf": 0.6}),
        (WALK, {"classes": "car", "missed": range(8, 14)}),
        (WALK, {"detect_every": 5}),
        (WALK, {"detect_every": 4, "missed": [9, 13], "classes": "car"}),
        (WALK, {"tracker": "sort", "missed": range(8, 14)}),
        (WALK, {"boxes": {10: (105, 35)}}),  # only the legs are found
        ([100] * 60, {"missed": range(10, 58), "tracker": "sort", "max_age": 100}),
    ],
)
def test_a_person_is_hidden_on_every_frame_and_a_car_on_none(tmp_path, lefts, options):
    for result, left in zip(results(tmp_path, lefts, **options), lefts, strict=True):
        assert legible(result.image, left)
        picture = clean_picture(result)
        assert not legible(picture, left), result.frame
        assert (picture[160:, 440:] == result.image[160:, 440:]).all()
        assert not legible(result.plot(), left)


@pytest.mark.parametrize("options", [{"classes": "car"}, {"conf": 0.6, "score": 0.55}, {}])
def test_blurring_changes_no_track(tmp_path, options):
    runs = [results(tmp_path, WALK, blur=blur, **options) for blur in ("person", None)]
    for blurred, plain in zip(*runs, strict=True):
        assert list(blurred.tracks) == list(plain.tracks)
        assert np.array_equal(blurred.detections, plain.detections)
        assert np.array_equal(clean_picture(plain), plain.image)


def test_the_picture_clears_after_the_person_has_gone(tmp_path):
    last = results(tmp_path, [100] * 45, missed=range(6, 46), classes="car")[-1]
    assert np.array_equal(clean_picture(last), last.image)


def test_the_video_is_blurred(tmp_path):
    results(tmp_path, WALK[:6], output=tmp_path / "o.mp4", draw={"boxes": False})
    video = cv2.VideoCapture(str(tmp_path / "o.mp4"))
    assert not any(legible(video.read()[1], left) for left in WALK[:6])


def test_boxes_at_and_past_the_edge_are_taken(tmp_path):
    boxes = {1: (-50, 400), 2: (199.5, 0.2), 3: (5000, 80)}
    assert all(r.plot().shape == (200, 480, 3) for r in results(tmp_path, [0] * 4, boxes=boxes))


@pytest.mark.parametrize(
    ("blur", "cause"), [("persn", "Unknown class 'persn'"), ("", "name the"), (True, "name the")]
)
def test_what_would_hide_nothing_is_refused(tmp_path, blur, cause):
    with pytest.raises(edgetrack.InputError, match=cause):
        results(tmp_path, WALK[:2], blur=blur)
