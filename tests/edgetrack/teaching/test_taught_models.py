"""`teach`, and tracking with what it writes."""

import io
import shutil
from pathlib import Path
from zipfile import ZipFile

import cv2
import numpy as np
import onnx
import pytest

import edgetrack
from detectors.focus.canvas import overlaps
from edgetrack.formats.lessons import StoredLesson, as_yolo
from support.cli import refused, run_here

STORED = Path(__file__).parents[2] / "stored/teaching-1"
LAMP = STORED / "h.db-teaching/door/taught-0123456789ab.onnx"


def teach(scene, base, output, *options, frames=range(2, 50, 6)):
    clip, truth = scene
    rows = (f"{n},{x},{y},32,32,{name}\n" for n in frames for x, y, *_, name in truth(n))
    (labels := output.with_suffix(".csv")).write_text("frame,left,top,w,h,class\n" + "".join(rows))
    return run_here(
        "teach", clip, "--labels", labels, "--model", base, "--output", output, *options
    )


@pytest.fixture(scope="module")
def taught(scene, weights, tmp_path_factory):
    path = tmp_path_factory.mktemp("taught") / "shapes.onnx"
    done = teach(scene, weights, path)
    assert done.returncode == 0, done.stderr
    assert "before" in done.stdout and "is better" in done.stderr
    return path


@pytest.mark.parametrize(
    ("backend", "focus"), [("auto", "on"), ("onnx", "off"), ("ncnn", "off")], ids=str
)
def test_it_tracks_each_class_on_later_frames(taught, scene, backend, focus):
    if backend != "auto":
        pytest.importorskip({"onnx": "onnxruntime"}.get(backend, backend))
    clip, truth = scene
    *_, last = edgetrack.track(clip, model=taught, backend=backend, focus=focus, start=2.1)
    expected = truth(last.frame)
    ious = overlaps(np.array([box[:4] for box in expected]), last.tracks.boxes)[0]
    assert ious.shape == (3, 3) and ious.max(axis=1).min() > 0.6
    assert [last.labels[row] for row in ious.argmax(axis=1)] == [box[4] for box in expected]


def test_it_drops_the_layers_that_it_does_not_need(taught):
    names = {node.name.split("/")[1] for node in onnx.load(taught).graph.node}
    assert "model.15" in names and not names & {"model.16", "model.22"}


def test_the_same_input_gives_the_same_file(taught, scene, weights, tmp_path):
    teach(scene, weights, tmp_path / "again.onnx")
    assert (tmp_path / "again.onnx").read_bytes() == taught.read_bytes()


def test_kept_classes_are_found_as_before_and_few_labels_are_not_recommended(
    scene, weights, pets_video, tmp_path
):
    base, path = weights.with_name("yolo11n.pt"), tmp_path / "both.onnx"
    done = teach(scene, base, path, "--keep", "person", "--imgsz", 320, frames=(5, 40))
    assert "too few" in done.stderr and "not recommended" in done.stderr
    options = {"classes": "person", "max_frames": 1, "focus": "off", "imgsz": 320}
    (before,), (after,) = (
        edgetrack.track(pets_video, model=each, backend="onnx", **options) for each in (base, path)
    )
    assert after.names == {0: "ring", 1: "slab", 2: "person"} and len(before.detections) >= 2
    assert after.detections[:, :5] == pytest.approx(before.detections[:, :5], abs=0.01)


def test_what_cannot_be_taught_is_refused_and_the_output_stays(scene, weights, tmp_path):
    (path := tmp_path / "old.onnx").write_bytes(b"old")
    refused(teach(scene, weights.with_name("yolox_nano.onnx"), path), "yolox_nano.onnx cannot be")
    refused(teach(scene, weights, path, frames=[3]), "at least two frames")
    refused(teach(scene, path, path), "not the base's")
    assert path.read_bytes() == b"old"


def test_each_camera_may_have_its_own_model(taught, scene):
    lamp = f"lamp={LAMP.with_name('1.jpg')}"
    options = {"model": taught, "focus": "off", "max_frames": 1, "backend": "onnx"}
    results = edgetrack.track(
        [scene[0], lamp], models={"lamp": LAMP}, classes="slab,lamp", **options
    )
    found = {r.source: [r.names[n] for n in r.detections[:, 5]] for r in results}
    assert found == {"shapes": ["slab"], "lamp": ["lamp"]}
    with pytest.raises(edgetrack.InputError, match="Did you mean 'lamp'"):
        list(edgetrack.track(lamp, models={"lamb": LAMP}, **options))
    with pytest.raises(edgetrack.InputError, match="Unknown class 'slap'"):
        list(
            edgetrack.track(
                [scene[0], lamp], models={"lamp": LAMP}, classes="ring,lamp,slap", **options
            )
        )


def test_the_stored_model_is_in_use_again_after_a_restart(taught, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    source = f"door={LAMP.with_name('1.jpg')}"
    (result,) = edgetrack.track(source, model=taught, focus="off", history=tmp_path / "h.db")
    ((*box, score, number),) = result.detections
    assert box == pytest.approx([32, 16, 56, 40], abs=0.5)
    assert score > 0.9 and result.names[number] == "lamp"


def test_the_stored_labels_are_exported_whole():
    lesson = StoredLesson.load(LAMP.parent)
    assert lesson.report["after"]["recall"] == 1 and lesson.frames[1].checked
    archive = ZipFile(io.BytesIO(as_yolo(lesson.frames, LAMP.parent)))
    assert b'names: ["lamp"]' in archive.read("data.yaml")
    row = np.array(archive.read("labels/1.txt").split(), float)
    assert row * (1, 96, 64, 96, 64) == pytest.approx([0, 44, 28, 24, 24], abs=0.01)
    assert cv2.imdecode(np.frombuffer(archive.read("images/1.jpg"), np.uint8), 0)[28, 44] > 250
