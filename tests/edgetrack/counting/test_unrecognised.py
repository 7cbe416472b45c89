"""Things that move with no track. The stand-in model finds red patches, and the ground is grey."""

import csv
import json
import logging

import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.outputs.history import History, Query
from edgetrack.pipeline.group import CameraGroup
from edgetrack.settings import load_settings
from edgetrack.sources.base import PushedSource
from support.cli import run_here
from support.focus import RedFinder, ground, texture

FPS, FRAMES = 10, 70
GROUND = ground(240, 320)
LINE = {"name": "gate", "points": [[160, 0], [160, 240]]}
RED, WHITE = (20, 20, 255), (250, 250, 250)


class Model(RedFinder):
    """Gives every red patch one class, and applies --classes as a model does."""

    def __init__(self, label, classes):
        super().__init__()
        self.names = {0: "person", 1: "car", 2: "cell phone"}
        self.label, self.classes = label, classes

    def input_size(self, height, width):
        return 256, 320

    def find(self, image, frame, plan):
        rows = self.boxes_in(image)
        rows[:, 5] = list(self.names.values()).index(self.label)
        return rows if plan.any_class or self.classes in (None, self.label) else rows[:0]


def traffic(number, colour):
    """Three things cross the middle: two from the left, and then one from the right."""
    image = GROUND.copy()
    for x, y in ((8 * number - 60, 30), (8 * number - 160, 100), (520 - 8 * number, 170)):
        cv2.rectangle(image, (x, y), (x + 36, y + 36), colour, -1)
        cv2.rectangle(image, (x + 10, y + 10), (x + 26, y + 26), (0, 0, 70 * (colour == RED)), -1)
    return image


def watch(caplog, scene, label="person", lines=(LINE,), **options):
    """The last result, and the warnings."""
    settings = load_settings(flags={"counting": {"lines": list(lines)}, "focus": "off"} | options)
    source, model = PushedSource("scene", FPS), Model(label, options.get("classes"))
    with caplog.at_level(logging.WARNING), CameraGroup(settings, [source], model) as group:
        results = [group.process([source.frame(scene(n), None)])[0] for n in range(FRAMES)]
    return results[-1], [text for text in caplog.messages if "teach" in text]


def figures(result):
    line = result.counts.lines["gate"]
    return line["in"] + line["out"], line.get("unrecognised")


@pytest.mark.parametrize("focus", ["on", "off"])
@pytest.mark.parametrize(
    ("colour", "label", "classes", "counted", "said"),
    [
        (RED, "person", None, (3, 0), None),
        (RED, "car", "person", (0, 0), None),  # left out on purpose
        (RED, "cell phone", "cell phone", (3, 0), None),
        (RED, "cell phone", "car", (0, 3), "takes it for 'cell phone'"),
        (RED, "cell phone", None, (3, 0), "takes it for 'cell phone'"),
        (WHITE, "person", None, (0, 3), "finds little or nothing"),
    ],
)
def test_each_crossing_is_counted_once_or_was_left_out(
    caplog, focus, colour, label, classes, counted, said
):
    result, warnings = watch(
        caplog, lambda n: traffic(n, colour), label, classes=classes, focus=focus
    )
    assert figures(result) == counted
    assert [said in text for text in warnings] == ([True] if said else [])
    assert all(cure in text for text in warnings for cure in ("--rotate", "--classes", "motion"))


def test_a_model_that_finds_only_heads_recognises_their_bodies(caplog):
    def scene(number):
        image = GROUND.copy()
        for x, y in ((8 * number - 60, 20), (8 * number - 160, 90), (520 - 8 * number, 160)):
            cv2.rectangle(image, (x, y), (x + 50, y + 50), WHITE, -1)
            cv2.rectangle(image, (x + 14, y + 14), (x + 36, y + 36), RED, -1)
        return image

    result, warnings = watch(caplog, scene)
    assert (figures(result), warnings) == ((3, 0), [])


def test_the_warning_needs_no_line(caplog):
    result, warnings = watch(caplog, lambda n: traffic(n, WHITE), lines=())
    assert result.counts is None and len(warnings) == 1


def test_what_moves_in_an_ignored_area_is_not_counted(caplog):
    strip = {"points": [[0, 0], [320, 0], [320, 150], [0, 150]]}
    assert figures(watch(caplog, lambda n: traffic(n, WHITE), ignore=strip)[0]) == (0, 1)


def shaded(number, depth, blur_px):
    shade = np.zeros(GROUND.shape, np.uint8)
    cv2.circle(shade, (7 * number - 80, 120), 60, [255 * depth] * 3, -1)
    return cv2.multiply(GROUND, 255 - cv2.blur(shade, (blur_px, blur_px)), scale=1 / 255)


def rain(number):
    image = GROUND.copy()
    for x, y in np.random.default_rng(number).integers(0, (320, 240), (80, 2)).tolist():
        cv2.line(image, (x, y), (x + 4, y + 20), WHITE, 2)
    return image


def tree(number):
    image, x = GROUND.copy(), round(130 + 8 * np.sin(number))
    image[60:140, x : x + 60] = 2.5 * texture(80, 60, cell=5)[..., None]
    return image


@pytest.mark.parametrize(
    "scene",
    [
        lambda n: shaded(n, 0.45, 1),
        lambda n: shaded(n, 0.6, 61),
        lambda n: cv2.convertScaleAbs(GROUND, alpha=1 - 0.5 * (n // 15 % 2)),
        rain,
        tree,
    ],
    ids=["shadow", "cloud", "lamp", "rain", "tree"],
)
def test_weather_and_light_are_not_things(caplog, scene):
    result, warnings = watch(caplog, scene)
    assert (figures(result), warnings) == ((0, 0), [])


@pytest.mark.parametrize("tracker", ["default", "sort"])
def test_a_moving_camera_has_no_figure(caplog, tracker):
    counting = {"lines": [LINE], "when_moved": "count"}
    result, warnings = watch(
        caplog, lambda n: np.roll(traffic(n, WHITE), 2 * n, 0), counting=counting, tracker=tracker
    )
    assert (figures(result), warnings) == ((0, None), [])


@pytest.mark.parametrize(("classes", "expected"), [(None, 3), ("person", None)])
def test_it_is_absent_if_a_function_may_have_found_other_classes(classes, expected):
    options = {"names": ["person", "car"], "classes": classes, "counting": {"lines": [LINE]}}
    images = (traffic(n, WHITE) for n in range(FRAMES))
    *_, last = edgetrack.track(images, detector=lambda image: [], fps=FPS, **options)
    assert figures(last) == (0, expected)


def test_the_files_and_the_history_show_it_apart(caplog, tmp_path):
    def scene(number):  # one of the three is red
        return np.vstack([traffic(number, RED)[:80], traffic(number, WHITE)[80:]])

    paths = {"counts": "c.csv", "events": "e.jsonl", "history": "h.db"}
    paths = {key: tmp_path / name for key, name in paths.items()}
    watch(caplog, scene, start_time="2026-03-02T08:00Z", **paths)
    total, person = csv.DictReader(paths["counts"].read_text().splitlines())
    assert (total["out"], total["in"], total["unrecognised"]) == ("1", "0", "2")
    assert person["unrecognised"] == ""
    events = [json.loads(line) for line in paths["events"].read_text().splitlines()]
    assert [(e["line"], e["direction"], e["track"]) for e in events if "unrec" in e["type"]] == [
        ("gate", "out", None),
        ("gate", "in", None),
    ]
    history, gate = History(paths["history"]), Query(shape="gate")
    keys = "class", "out", "unrecognised"
    rows = history.counts(gate) + history.counts(gate, by_class=True)
    assert [[row[key] for key in keys] for row in rows] == [
        [None, 1, 2],
        ["", 0, 2],
        ["person", 1, None],
    ]
    assert [row["unrecognised"] for row in history.counts(gate, "1s")][:2] == [None, 0]
    said = run_here("history", paths["history"], "--html", tmp_path / "r.html", "--csv", "-").stdout
    assert said.splitlines()[0].endswith(",unrecognised,corrected")
    assert "1 out, 2 unrecognised" in (tmp_path / "r.html").read_text()
