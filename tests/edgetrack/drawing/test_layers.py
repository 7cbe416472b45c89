from itertools import combinations

import numpy as np
import pytest

import edgetrack
from edgetrack.drawing.colours import track_colour
from edgetrack.drawing.controls import Controls
from edgetrack.drawing.text import label_size
from edgetrack.settings.model import DrawSettings
from fusion.depth.estimator import Ranges

BLACK = np.zeros((540, 960, 3), np.uint8)
NOTHING = dict.fromkeys(DrawSettings.model_fields, False)


def results(folder, frames, **options):
    """`frames` holds each frame's boxes as left, top, width, height."""
    rows = [
        f"{number},{','.join(map(str, box))},0.9,car"
        for number, boxes in enumerate(frames, 1)
        for box in boxes
    ]
    (folder / "d.csv").write_text("\n".join(["frame,left,top,width,height,score,class", *rows]))
    frames = [BLACK] * len(frames)
    return list(edgetrack.track(frames, detections=folder / "d.csv", fps=10, **options))


@pytest.fixture
def plates(monkeypatch):
    """The labels that were drawn, from the bottom one up."""
    drawn = []

    def record(picture, text, left, bottom, colour):
        width, height = label_size(text, 1)
        drawn.append((text, (left, bottom - height, left + width, bottom)))

    monkeypatch.setattr("edgetrack.drawing.text.put_label", record)
    return drawn


def overlap(one, other, slack=3):
    return all(min(one[n + 2], other[n + 2]) - max(one[n], other[n]) > slack for n in (0, 1))


@pytest.mark.parametrize("layer", ["status", "boxes", "labels", "traces", "forecasts", "counts"])
def test_a_layer_is_switched_by_its_setting_and_by_plot(tmp_path, layer):
    frames = [[(100 + 8 * n, 200, 60, 90)] for n in range(8)]
    counting = {"lines": [{"name": "door", "points": [[500, 100], [500, 400]]}]}
    full = results(tmp_path, frames, counting=counting)[-1]
    bare = results(tmp_path, frames, counting=counting, draw=NOTHING)[-1]
    assert not bare.plot().any()
    assert not full.plot(**NOTHING).any()
    assert bare.plot(**{layer: True}).any()
    assert (full.plot(**{layer: True}) != full.plot(**{layer: False})).any()


def test_an_unknown_layer_is_refused(tmp_path):
    with pytest.raises(edgetrack.InputError, match="traces"):
        results(tmp_path, [[(1, 1, 50, 50)]])[0].plot(trace=False)


def test_keys_switch_layers_from_where_the_settings_left_them():
    controls = Controls(lambda: None, DrawSettings(points=False, traces=False).model_dump())
    for key in "ptx":
        controls.press(key)
    assert [controls.layers[n] for n in ("points", "traces", "forecasts")] == [True, False, False]


def test_far_cars_cover_neither_each_others_labels_nor_the_cyclist(tmp_path, plates):
    cyclist = (470, 240, 40, 110)
    cars = [(410 + 34 * n, 262, 30, 20) for n in range(5)]
    result = results(tmp_path, [[*cars, cyclist]] * 5)[-1]
    result.plot()
    assert len(plates) == 6
    assert not any(overlap(one[1], other[1]) for one, other in combinations(plates, 2))
    nearest = result.tracks.ids[result.tracks.boxes[:, 3].argmax()]
    assert plates[-1] == (f"{nearest} car", (469, 222, plates[-1][1][2], 240))
    hiding = [text for text, plate in plates if overlap(plate, (470, 240, 510, 350))]
    assert all(text.isdecimal() for text in hiding)


def test_depth_decides_whose_label_is_on_top(tmp_path, plates):
    result = results(tmp_path, [[(100, 100, 50, 50), (300, 300, 50, 50)]] * 5)[-1]
    depths = np.where(result.tracks.boxes[:, 0] < 200, 5.0, 30.0)
    result.ranges = Ranges(depths, np.zeros((2, 3)), np.zeros(2), np.zeros(2))
    result.plot()
    assert [text.split()[2] for text, _ in plates] == ["30.0", "5.0"]


@pytest.mark.parametrize("every", [1, 3])
def test_a_missed_box_is_dashed_until_it_is_found_and_never_blinks(tmp_path, every):
    frames = [[] if 15 <= n < 18 else [(100, 200, 200, 90)] for n in range(24)]
    styles = ""
    for result in results(tmp_path, frames, detect_every=every)[12:]:
        edge = result.plot(**NOTHING | {"boxes": True})[198:203, 110:290]
        share = (edge == track_colour(1)).all(axis=2).any(axis=0).mean()
        styles += "S" if share == 1 else "d" if share > 0.3 else " "
    assert styles == "SSSdddSSSSSS"
