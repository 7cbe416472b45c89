"""A user's own detector, callbacks and outputs."""

import csv
import json
import subprocess
import sys
from dataclasses import fields
from typing import get_args, get_type_hints

import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.settings import Settings
from support.cli import ROOT, environment, read_jsonl
from support.focus import RedFinder, ground, with_objects
from support.media import probe
from tracker import TrackerSettings

GATE = {"lines": [{"name": "gate", "points": [[320, 0], [320, 480]]}]}
FRAMES = 60
find = RedFinder().boxes_in


def walkers(frames=FRAMES):
    background = ground()
    for n in range(frames):
        yield with_objects(background, [[100 + 6 * n, 60, 30, 80], [500 - 5 * n, 300, 36, 90]])


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walkers")
    for number, image in enumerate(walkers(), 1):
        cv2.imwrite(str(folder / f"{number}.png"), image)
    return folder


@pytest.fixture(params=["threads", "frames from memory"])
def source(request, clip):
    return clip if request.param == "threads" else walkers()


def run(source, **options):
    return list(edgetrack.track(source, **{"detector": find, "names": ["crate"]} | options))


def test_callbacks_get_what_the_files_get(source, tmp_path):
    events, ended = [], []
    files = {"events": tmp_path / "e.jsonl", "track_summary": tmp_path / "s.csv"}
    callbacks = {"on_event": events.append, "on_track_end": ended.append}
    results = run(source, counting=GATE, tracks=tmp_path / "t.jsonl", **files, **callbacks)
    assert events == read_jsonl(files["events"])
    kinds = sorted(event["type"] for event in events)
    assert kinds == ["line_crossed"] * 2 + ["track_ended"] * 2 + ["track_started"] * 2
    with files["track_summary"].open() as file:
        assert list(csv.DictReader(file)) == [
            {key: "" if value is None else str(value) for key, value in track.summary.items()}
            for track in ended
        ]
    assert [row for result in results for row in result.records()] == [
        {"frame": line["frame"], "time": line["time"], **track}
        for line in read_jsonl(tmp_path / "t.jsonl")
        for track in line["tracks"]
    ]
    for track in ended:
        x1, y1, x2, y2 = track.crop_box
        assert np.array_equal(track.crop, results[track.crop_frame - 1].image[y1:y2, x1:x2])


def test_the_site_s_last_events_reach_the_callback(clip):
    events = []
    run([f"a={clip}", f"b={clip}"], identities=True, on_event=events.append)
    kinds = [event["type"] for event in events]
    assert kinds.count("visit_ended") == kinds.count("visit_started") > 0
    assert kinds.count("track_ended") == kinds.count("track_started") == 4


def test_focus_shows_a_function_less_and_keeps_the_tracks(source):
    pixels = []

    def counting_pixels(image):
        pixels.append(image[..., 0].size)
        return find(image)

    results = run(source, detector=counting_pixels, focus="on")
    assert sum(pixels) < 0.3 * FRAMES * 480 * 640
    assert any(result.carried.any() for result in results)
    assert {tuple(sorted(result.tracks.ids)) for result in results[5:]} == {(1, 2)}
    last = results[-1].tracks.boxes
    assert last[last[:, 1].argmin()] == pytest.approx([454, 60, 484, 140], abs=4)


def test_a_function_sees_every_frame_whole_unless_focus_is_asked_for(source):
    sizes = []
    run(source, detector=lambda image: sizes.append(image.shape) or [])
    assert sizes == [(480, 640, 3)] * FRAMES


def as_ultralytics(rows):
    import torch
    from ultralytics.engine.results import Results

    return [Results(ground(), "", {0: "crate"}, boxes=torch.tensor(rows))]


def as_supervision(rows):
    import supervision

    names = {"class_name": np.array(["crate"] * len(rows))}
    return supervision.Detections(rows[:, :4], None, rows[:, 4], rows[:, 5].astype(int), data=names)


@pytest.mark.parametrize("convert", [np.ndarray.tolist, np.float32, as_ultralytics, as_supervision])
def test_detections_passed_in_give_the_function_s_tracks(convert):
    expected = run(walkers(10))[-1]
    names = None if convert in (as_ultralytics, as_supervision) else {0: "crate"}
    with edgetrack.Pipeline(detector="external", names=names) as pipeline:
        for image in walkers(10):
            result = pipeline.process(image, detections=convert(find(image)))
    assert result.records() == expected.records()
    assert result.labels == ["crate", "crate"]


def test_classes_and_conf_apply_to_them():
    rows = [[0, 0, 50, 50, 0.9, 0], [100, 0, 150, 50, 0.9, 1], [200, 0, 250, 50, 0.3, 1]]
    options = {"names": ["can", "jar"], "classes": "jar", "conf": 0.5}
    with edgetrack.Pipeline(detector="external", **options) as pipeline:
        assert pipeline.process(ground(), detections=rows).detections.tolist() == [rows[1]]


WRONG = [
    (None, "None"),
    ([[1, 2, 3, 4]], r"list of shape \(1, 4\)"),
    (np.zeros(6), r"ndarray of shape \(6,\)"),
    (np.zeros((1, 2, 6)), r"\(1, 2, 6\)"),
    (np.zeros((3, 0)), r"\(3, 0\)"),
    ([[1, 2, 3, 4, 0.9, 0], [1, 2]], "differ in length"),
    ([[1, 2, 3, 4, 0.9, "crate"]], "not numbers.*crate"),
    ({"boxes": []}, "dict"),
    ([[1, 2, 30, 40, 0.9, 3]], r"unknown class 3 .*0 \(crate\)"),
    ([[1, 2, 30, 40, 0, 0.9]], "unknown class 0.9"),
    ([[1, 2, 30, 40, 0.9, np.nan]], "unknown class nan"),
]


@pytest.mark.parametrize(("given", "message"), WRONG)
def test_wrong_detections_are_described(clip, given, message):
    with pytest.raises(edgetrack.InputError, match=f"frame 1.*{message}"):
        run(clip, detector=lambda image: given)
    with edgetrack.Pipeline(detector="external", names=["crate"]) as pipeline:
        with pytest.raises(edgetrack.InputError, match=f"frame 1.*{message}"):
            pipeline.process(ground(), detections=given)
        assert pipeline.process(ground(), detections=[]).frame == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": "crate"}, "`names` must be"),
        ({"names": []}, "`names` must be"),
        ({"detector": "motion"}, "your own detector"),
        ({"detector": "external"}, "Pipeline"),
        ({"engine": "a.engine"}, "give only one"),
        ({"classes": "crat"}, "Did you mean 'crate'"),
        ({"on_event": "events.jsonl"}, "must be a function"),
        ({"on_events": print}, "Did you mean 'on_event'"),
        ({"outputs": ["out.mp4"]}, "subclass of edgetrack.Output"),
    ],
)
def test_wrong_options(clip, options, message):
    with pytest.raises(edgetrack.InputError, match=message):
        run(clip, **options)


def test_detections_for_a_pipeline_that_detects_are_refused():
    with (
        edgetrack.Pipeline(detector="motion") as pipeline,
        pytest.raises(edgetrack.InputError, match="external"),
    ):
        pipeline.process(ground(), detections=[])


class Collector(edgetrack.Output):
    wants_picture = True

    def __init__(self, fails_at=None):
        self.fails_at, self.seen, self.closed = fails_at, [], 0
        self.count = self.source = self.record = 0  # names that a user is likely to take

    def write(self, result, picture):
        if result.frame == self.fails_at:
            raise KeyError("mine")
        self.seen.append((result.source, result.frame, (picture != result.image).any()))

    def close(self):
        self.closed += 1


def test_an_output_gets_every_source_and_is_closed_once(clip):
    output = Collector()
    run([f"a={clip}", f"b={clip}"], outputs=[output], counting=GATE)
    assert sorted(output.seen) == [(s, n, True) for s in "ab" for n in range(1, FRAMES + 1)]
    assert output.closed == 1


@pytest.mark.parametrize("failing", ["detector", "on_event", "on_track_end", "outputs"])
def test_an_exception_comes_through_after_the_files_are_whole(source, tmp_path, failing):
    calls, output = [], Collector(fails_at=50 if failing == "outputs" else None)

    def mine(value):
        calls.append(value)
        if failing == "detector" and len(calls) < 50:
            return find(value)
        if failing != "on_event" or value["type"] != "track_started":
            raise KeyError("mine")
        return None

    files = {"tracks": "t.jsonl", "events": "e.jsonl", "output": "v.mp4", "counts": "c.json"}
    options = {key: tmp_path / name for key, name in files.items()}
    with pytest.raises(KeyError, match="mine") as caught:
        run(source, counting=GATE, **options, **{failing: mine} | {"outputs": [output]})
    assert caught.traceback[-1].name in ("mine", "write")
    assert caught.value.__context__ is None
    frames = len(read_jsonl(options["tracks"]))
    assert frames > 30
    assert int(probe(options["output"])["nb_read_frames"]) == frames
    assert json.loads(options["counts"].read_text())["frame"] == frames
    assert [event["type"] for event in read_jsonl(options["events"])][-2:] == ["track_ended"] * 2
    assert output.closed == 1


def test_an_exception_closes_a_pipeline_that_has_no_with(tmp_path):
    output = Collector(fails_at=2)
    pipeline = edgetrack.Pipeline(detector=find, outputs=[output], output=tmp_path / "v.mp4")
    pipeline.process(ground())
    with pytest.raises(KeyError):
        pipeline.process(ground())
    assert (output.closed, probe(tmp_path / "v.mp4")["nb_read_frames"]) == (1, "2")


def test_a_callback_that_calls_its_pipeline_is_refused():
    pipeline = edgetrack.Pipeline(detector=find, on_event=lambda event: pipeline.close())
    with pytest.raises(edgetrack.InputError, match="its own Pipeline"):
        for image in walkers():
            pipeline.process(image)


@pytest.mark.parametrize("fault", ["smeared", "small", "covered", "at the edge"])
def test_the_crop_is_the_clearest(fault):
    ended = []
    with edgetrack.Pipeline(detector="external", on_track_end=ended.append) as pipeline:
        for n in range(1, 21):
            poor = n != 12
            x = 0 if poor and fault == "at the edge" else 4
            height = 84 if poor and fault == "small" else 100
            image = with_objects(ground(), [[x, 100, 60, height]])
            rows = [[x, 100, x + 60, 100 + height, 0.9, 0]]
            if poor and fault == "smeared":
                image = cv2.blur(image, (15, 1))
            if poor and fault == "covered":
                rows.append([40, 120, 130, 300, 0.9, 1])
            pipeline.process(image, detections=rows)
    assert [track.crop_frame for track in ended if track.summary["class"] == "0"] == [12]


def test_the_crop_is_blurred_under_blur():
    def detail(**options):
        ended, noise = [], np.random.default_rng(0).integers(0, 30, (480, 640, 1), np.uint8)
        images = (cv2.subtract(image, noise.repeat(3, 2)) for image in walkers(10))
        run(images, on_track_end=ended.append, **options)
        return [cv2.Laplacian(track.crop, cv2.CV_32F).std() for track in ended]

    assert max(detail(blur="crate")) < 0.1 * min(detail())


def test_the_options_are_typed_in_full():
    settings = {*Settings.model_fields, *(field.name for field in fields(TrackerSettings))}
    own_code = {"names", "on_event", "on_track_end", "outputs"}
    assert set(get_type_hints(edgetrack.Options)) == settings - {"source"} | own_code


def test_the_events_are_typed_in_full():
    hints = get_type_hints(edgetrack.Event)
    files = [*(ROOT / "tests/stored").glob("*/events*.jsonl"), *ROOT.glob("tests/stored/*/e-*")]
    events = [event for file in files for event in read_jsonl(file)]
    assert {key for event in events for key in event} <= hints.keys()
    assert {event["type"] for event in events} <= set(get_args(hints["type"]))
    assert len({event["type"] for event in events}) >= 7


def test_dir_shows_the_public_names():
    assert dir(edgetrack) == sorted(edgetrack.__all__)
    assert all(getattr(edgetrack, name) for name in dir(edgetrack))


@pytest.mark.parametrize(
    ("hiding", "tracker", "works"),
    [
        ("tracker.py", "default", False),
        ("tracker/__init__.py", "default", False),
        ("detectors.py", "default", False),
        ("engines/__init__.py", "default", False),
        ("fusion.py", "ctrv", False),
        ("fusion.py", "default", True),  # as it did before there was a check
        ("tracker/notes.txt", "default", True),
    ],
)
def test_a_file_that_hides_one_of_our_packages_is_named(tmp_path, hiding, tracker, works):
    (tmp_path / hiding).parent.mkdir(exist_ok=True)
    (tmp_path / hiding).touch()
    (tmp_path / "app.py").write_text(
        "import edgetrack\n"
        f"list(edgetrack.track('demo', detector='motion', max_frames=2, tracker='{tracker}'))\n"
    )
    done = subprocess.run(
        [sys.executable, tmp_path / "app.py"],
        env=environment({"PYTHONPATH": str(ROOT)}),
        capture_output=True,
        text=True,
    )
    assert (done.returncode == 0) == works, done.stderr
    if not works:
        theirs = tmp_path / hiding.removesuffix("/__init__.py")
        assert done.stderr.splitlines()[-1].startswith(f"ImportError: {theirs} hides")
        assert "Rename it" in done.stderr
