"""NCNN itself, against ONNX Runtime on the same graphs."""

import cv2
import numpy as np
import onnx
import pytest

from engines.errors import EngineError
from engines.ncnn import conversion
from engines.selection import open_engine
from support.families import makers_rt_detr, write_graph
from support.standin import models


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EDGETRACK_CACHE", str(tmp_path / "cache"))
    return tmp_path


@pytest.mark.parametrize(
    ("name", "sizes", "scale"),
    [
        ("yolov8n.pt", [(320, 256), (160, 128), (32, 96)], 1 / 255),
        ("yolo11n.pt", [(320, 256), (160, 128)], 1 / 255),
        ("yolox_nano.onnx", [(416, 416)], 1),
        ("osnet_x0_25_msmt17.onnx", [(128, 256)], 1 / 255),
    ],
)
def test_trained_models_give_the_same_outputs(weights, pets_video, name, sizes, scale):
    image = cv2.VideoCapture(str(pets_video)).read()[1]
    ours = open_engine(weights.with_name(name), "ncnn", precision="fp32")
    reference = open_engine(weights.with_name(name), "onnx")
    assert (ours.backend, ours.info) == ("ncnn", reference.info)
    images = [image, image[::-1]] if "osnet" in name else [image]
    for size in sizes:
        batch = cv2.dnn.blobFromImages(images, scale, size)
        np.testing.assert_allclose(ours.infer(batch), reference.infer(batch), atol=2e-3, rtol=1e-4)


@pytest.mark.parametrize("name", ["yolov8n.pt", "yolo11n.pt"])
def test_the_sparse_box_head_gives_the_boxes_of_the_whole_graph(weights, pets_video, name):
    image = cv2.VideoCapture(str(pets_video)).read()[1]
    batch = cv2.dnn.blobFromImage(image, 1 / 255, (480, 352), swapRB=True)
    whole = open_engine(weights.with_name(name), "onnx").infer(batch)[0].T
    engine = open_engine(weights.with_name(name), "ncnn", precision="fp32")
    with engine.lane(batch.shape, pixels=True) as lane:
        lane.input[...] = batch
        sparse = lane.run_above(0.1)[0].T
    assert len(sparse) < len(whole) / 10
    ours, expected = (rows[rows[:, 4:].max(axis=1) > 0.11] for rows in (sparse, whole))
    assert len(expected) > 10
    np.testing.assert_allclose(ours, expected, atol=5e-3, rtol=1e-4)


def small_network(path, seed=0):
    """Every kind of layer, with settings that differ along the two axes, and others between."""
    rng = np.random.default_rng(seed)
    (tall, wide), (down, across) = rng.integers(2, 5, 2), rng.integers(1, 3, 2)
    pads = rng.integers(0, 2, 4).tolist()
    window = f"kernel_shape = [{tall}, {wide}], strides = [{down}, {across}], pads = {pads}"
    text = f"""
        g (float[N, 3, H, W] images) => (float[N, 12, A] output0, float[N, 8, Y, X] inner) {{
            a = Conv <{window}, dilations = [{across}, {down}]> (images, first, bias)
            gate = Sigmoid (a)
            inner = Mul (a, gate)
            b = Conv <group = 4, pads = [1, 1, 1, 1]> (inner, grouped)
            c = LeakyRelu <alpha = 0.2> (b)
            d = MaxPool <{window}> (c)
            e = AveragePool <{window}, count_include_pad = {seed % 2}> (c)
            few, many = Split <axis = 1> (d, parts)
            mean = GlobalAveragePool (e)
            f = Mul (e, mean)
            doubled = Add (few, few)
            h = Concat <axis = 1> (many, f, doubled)
            i = Resize <nearest_mode = "floor", coordinate_transformation_mode = "asymmetric">
                (h, , scales)
            j = Resize <mode = "linear"> (i, , scales)
            k = Conv (j, last)
            l = Sigmoid (k)
            m = Exp (l)
            output0 = Reshape (m, flat)
        }}"""
    shapes = {"first": (8, 3, tall, wide), "bias": 8, "grouped": (8, 2, 3, 3)}
    shapes |= {"last": (12, 16, 1, 1)}
    values = {name: rng.normal(0, 0.3, shape).astype(np.float32) for name, shape in shapes.items()}
    others = {"parts": np.int64([3, 5]), "flat": np.int64([0, 12, -1])}
    return write_graph(path, text, scales=np.float32([1, 1, 2, 3]), **values, **others)


@pytest.mark.parametrize("seed", range(8))
def test_each_kind_of_layer_keeps_its_meaning(folder, seed):
    path = small_network(folder / "m.onnx", seed)
    ours, reference = (open_engine(path, name, precision="fp32") for name in ("ncnn", "onnx"))
    assert ours.backend == "ncnn" and len(ours._stages) == 4
    batch = np.random.default_rng(seed).random((2, 3, 21 + seed, 30), np.float32)
    with ours.lane(batch.shape) as one, reference.lane(batch.shape) as other:
        one.input[...] = other.input[...] = batch
        found, expected = one.run_named(0.0), other.run_named(0.0)
        np.testing.assert_array_equal(one.input, batch)
    assert list(found) == list(expected)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-4)


def test_the_conversion_is_cached_and_a_damaged_one_made_again(folder, monkeypatch):
    path = small_network(folder / "m.onnx")
    open_engine(path, "ncnn")
    (entry,) = folder.glob("cache/*.ncnn")
    whole = entry.read_bytes()
    for damaged in (whole[:-40], whole[:900] + bytes(20) + whole[920:]):
        entry.write_bytes(damaged)
        assert open_engine(path, "ncnn").backend == "ncnn"
    monkeypatch.delattr(conversion, "write_stages")
    assert open_engine(path, "ncnn").backend == "ncnn"


def test_onnx_runtime_takes_what_ncnn_cannot(folder, monkeypatch, caplog):
    onnx.save(models.tiny(), folder / "pooling.onnx")
    makers_rt_detr(folder / "two-inputs.onnx")
    small_network(folder / "mistranslated.onnx")
    monkeypatch.setitem(conversion._PLAIN_LAYERS, "Swish", "AbsVal")
    for name, words in (
        ("pooling", "convolutions"),
        ("two-inputs", "one float32 picture"),
        ("mistranslated", "other values"),
    ):
        caplog.clear()
        assert open_engine(folder / f"{name}.onnx", "ncnn").backend == "onnx"
        assert words in caplog.text and "Using ONNX Runtime" in caplog.text


def test_bad_requests_are_named(folder):
    (folder / "text.onnx").write_text("not a model")
    with pytest.raises(EngineError, match="not a model"):
        open_engine(folder / "text.onnx", "ncnn")
    with pytest.raises(EngineError, match="not on 'cuda:0'"):
        open_engine(small_network(folder / "m.onnx"), "ncnn", device="cuda")
