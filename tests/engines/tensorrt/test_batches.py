"""Several cameras' pictures in one inference, on engines that we build for it."""

import signal
from contextlib import closing

import cv2
import numpy as np
import onnx
import pytest

from detectors.base import Plan
from detectors.focus.canvas import Region, pack
from detectors.model.detector import ModelDetector
from edgetrack.cli.commands.export import command as export
from edgetrack.sources import Frame
from engines.selection import open_engine
from engines.tensorrt.plan import rebuild_command
from support.standin import models
from support.standin.fixtures import standin
from support.standin.install import JETPACK_6, LIBRARIES


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EDGETRACK_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    onnx.save(models.tiny(), "tiny.onnx")
    return tmp_path


def test_a_frames_boxes_do_not_depend_on_its_batch(weights, pets_video, tmp_path):
    image = cv2.VideoCapture(str(pets_video)).read()[1]
    images = [np.roll(image, 20 * shift, axis=1) for shift in range(7)]
    close_up = pack([Region(220, 130, 560, 330, 0.6)], [(128, 256)])
    plans = [
        *(Plan(whole=True), Plan(layout=close_up), Plan(), Plan(whole=True, any_class=True)),
        *(Plan(layout=close_up, box_voting=True), Plan(whole=True), Plan(whole=True)),
    ]
    frames = [Frame(1, 0.0, each) for each in images]
    options = {"imgsz": 256, "conf": 0.1, "classes": [0]}
    alone = ModelDetector(open_engine(weights, "onnx"), **options)
    expected = [
        alone.detect([Frame(1, 0.0, i)], [p])[0] for i, p in zip(images, plans, strict=True)
    ]
    with standin() as gpu:
        export(model=str(weights), imgsz="256", output=tmp_path / "a.engine")
        with closing(open_engine(tmp_path / "a.engine")) as engine:
            detector = ModelDetector(engine, **options)
            detector.batch_size = 3
            detector.prepare(*image.shape[:2])
            gpu.counts.clear()
            found = detector.detect(frames, plans)
    assert [gpu.counts[f"batch of {size}"] for size in (1, 2, 3)] == [1, 1, 1]
    assert found[2].rows is None and "inference" not in frames[2].stages
    assert frames[1].stages["inference"] == frames[4].stages["inference"] > 0
    assert set(found[0].rows[:, 5]) == {0} < set(found[3].rows[:, 5])
    for place in (0, 1, 3, 4, 5, 6):
        assert len(found[place].rows)
        np.testing.assert_allclose(found[place].rows, expected[place].rows, atol=1e-2)


@pytest.mark.parametrize(
    ("version", "library"), [("8.6.1", LIBRARIES[2]), (JETPACK_6, LIBRARIES[0])]
)
def test_one_engine_and_one_context_serve_every_batch_and_canvas(folder, version, library):
    rng = np.random.default_rng(0)
    with standin(version, library) as gpu, closing(open_engine(folder / "tiny.onnx")) as engine:
        detector = ModelDetector(engine, imgsz=128)
        assert (detector.batch_size, detector.one_input_size) == (8, False)
        assert detector.focus_on_request is None
        for _ in range(20):
            shape = (rng.integers(1, 9), 3, *32 * rng.integers(1, 5, 2))
            values = rng.integers(0, 256, shape).astype(np.float32) / 255
            right = models.tiny_reference(values)
            np.testing.assert_allclose(engine.infer(values), right, atol=5e-3)
        assert gpu.counts["create_context"] == 1
    assert len(list(folder.glob("cache/*.engine"))) == 1


def test_only_an_engine_built_for_it_gets_batches_and_focus(folder):
    profile = [(1, 3, 32, 32), (1, 3, 64, 64), (4, 3, 64, 64)]
    models.write_engine(folder / "foreign.engine", models.tiny(), JETPACK_6, profile=profile)
    with standin():
        export(model="tiny.onnx", output=folder / "ours.engine")
        export(model="tiny.onnx", output=folder / "static.engine", imgsz="64,64")
        for name, batch in (("ours", 8), ("static", 1), ("foreign", 1)):
            with closing(open_engine(folder / f"{name}.engine")) as engine:
                detector = ModelDetector(engine)
                assert detector.batch_size == batch
                assert detector.one_input_size == bool(detector.focus_on_request) == (batch == 1)
    assert "--imgsz 64,64 --dynamic" in rebuild_command(folder / "ours.engine")
