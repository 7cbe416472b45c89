"""Our graphs against Ultralytics' own export, and against PyTorch."""

import datetime
import pathlib
import shutil
import sys
import zipfile

import cv2
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from ultralytics import YOLO
from ultralytics.cfg import get_cfg

from engines import export
from engines.checkpoint.archive import peek_names, read_checkpoint
from engines.checkpoint.conversion import to_onnx
from engines.checkpoint.unpickling import UnknownModelError
from engines.errors import EngineError
from engines.selection import open_engine
from support.checkpoints import SMALL, members, network, save, zipped

BOX_PX, SCORE = 0.01, 1e-4


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EDGETRACK_CACHE", str(tmp_path / "cache"))


def converted(path):
    graph = to_onnx(read_checkpoint(path))
    onnx.checker.check_model(graph, full_check=True)
    return graph


def run(graph, batch):
    return onnxruntime.InferenceSession(graph).run(["output0"], {"images": batch})[0]


def noise(*shape):
    return np.random.default_rng(0).random(shape, np.float32)


def keys(graph):
    return {entry.key: entry.value for entry in onnx.load_from_string(graph).metadata_props}


def assert_agree(ours, theirs):
    assert ours.shape == theirs.shape
    assert theirs[:, 4:].std(axis=2).max() > 20 * SCORE  # the picture matters
    errors = np.abs(ours - theirs)
    print(f"boxes within {errors[:, :4].max():.1e} px, scores within {errors[:, 4:].max():.1e}")
    assert errors[:, :4].max() < BOX_PX and errors[:, 4:].max() < SCORE


def assert_as_exported(path, batches):
    options = {"format": "onnx", "dynamic": True, "simplify": False, "opset": 17, "device": "cpu"}
    ours, theirs = converted(path), pathlib.Path(YOLO(path).export(**options)).read_bytes()
    for batch in batches:
        assert_agree(run(ours, batch), run(theirs, batch))
    assert keys(ours).keys() == keys(theirs).keys()
    for key in ("names", "imgsz", "stride", "task", "head", "channels", "end2end", "license"):
        assert keys(ours)[key] == keys(theirs)[key]


def assert_as_torch(path, model, channels=3):
    batch = noise(2, channels, 64, 96)
    with torch.no_grad():
        expected = model.float().eval()(torch.from_numpy(batch))[0].numpy()
    assert_agree(run(converted(path), batch), expected)


@pytest.mark.parametrize("name", ["yolov8n.pt", "yolo11n.pt"])
def test_trained_weights_agree_with_ultralytics_export(tmp_path, weights, pets_video, name):
    frame = cv2.VideoCapture(str(pets_video)).read()[1]
    batches = [cv2.dnn.blobFromImage(frame, 1 / 255, size) for size in ((640, 480), (224, 320))]
    assert_as_exported(pathlib.Path(shutil.copy(weights.with_name(name), tmp_path)), batches)


@pytest.mark.parametrize(("design", "classes"), [("yolo26n.yaml", 80), ("yolo11m.yaml", 7)])
def test_random_weights_agree_with_ultralytics_export(tmp_path, design, classes):
    path = save(tmp_path / "m.pt", network(design, classes).half(), train_args={"imgsz": 100})
    assert_as_exported(path, [noise(2, 3, 96, 160), noise(1, 3, 32, 32)])


@pytest.mark.parametrize("design", ["yolov8n-p6.yaml", "yolo26n-p2.yaml"])
def test_other_strides(tmp_path, design):
    model, batch = network(design, 2), noise(1, 3, 128, 192)
    with torch.no_grad():
        expected = model(torch.from_numpy(batch))[0].numpy()
    graph = converted(save(tmp_path / "m.pt", model))
    assert_agree(run(graph, batch), expected)
    assert keys(graph)["stride"] == str(int(model.stride.max()))


@pytest.mark.parametrize("activation", ["nn.ReLU()", "nn.LeakyReLU(0.1)"])
def test_one_channel_and_another_activation(tmp_path, monkeypatch, activation):
    monkeypatch.setattr("ultralytics.nn.modules.Conv.default_act", torch.nn.SiLU())  # is restored
    model = network(SMALL | {"activation": activation}, channels=1)
    assert_as_torch(save(tmp_path / "m.pt", model), model, channels=1)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda model: model.half(), {}),
        (lambda model: model.bfloat16(), {}),
        (lambda model: model.fuse(verbose=False), {}),
        (lambda model: model.to(memory_format=torch.channels_last), {}),
        (lambda model: model.fuse(verbose=False), {"pickle_protocol": 5}),
        (lambda model: model, {"_use_new_zipfile_serialization": False}),
    ],
    ids=["half", "bfloat16", "fused", "channels last", "protocol 5", "before torch 1.6"],
)
def test_the_ways_to_save_a_model(tmp_path, change, options):
    model = change(network())
    assert_as_torch(path := save(tmp_path / "m.pt", model, options), model)
    assert open_engine(path, "torch").info.names[2] == "thing 2"


def test_a_checkpoint_from_the_middle_of_training(tmp_path):
    average, model = network(), network(classes=5)
    average.args = get_cfg()
    average.criterion = average.init_criterion()
    average.names = {np.int64(number): np.str_(name) for number, name in enumerate("aéc")}
    optimizer = torch.optim.AdamW(model.parameters())
    sum(each.sum() for each in model.parameters()).backward()
    optimizer.step()
    path = save(
        tmp_path / "last.pt",
        model,
        ema=average.half(),
        optimizer=optimizer.state_dict(),
        best_fitness=np.float64(0.3),
        date=datetime.datetime.now(datetime.timezone.utc),
        torch_version=torch.__version__,
        train_results={"epoch": np.arange(3), "loss": [np.float32("nan")], "none": b""},
        train_args={
            "imgsz": [np.int64(90), 160],
            "data": pathlib.Path("data.yaml"),
            "project": pathlib.PureWindowsPath("C:/runs"),
            "device": torch.device("cpu"),
        },
    )
    assert_as_torch(path, average)
    assert peek_names(path) == {0: "a", 1: "é", 2: "c"}
    for backend in ("onnx", "torch"):
        info = open_engine(path, backend).info
        assert (info.names, info.imgsz) == ({0: "a", 1: "é", 2: "c"}, 160)


def test_a_checkpoint_of_the_first_ultralytics_releases(tmp_path):
    model = network()
    model.args, model.names = get_cfg(), ["a", "b", "c"]
    model.criterion = model.init_criterion()
    del model.yaml["channels"], model.model[7].n, model.model[7].add
    contents = members(save(tmp_path / "m.pt", model))
    for new, old in {
        **dict.fromkeys((b"modules.conv", b"modules.block", b"modules.head"), b"modules"),
        b"utils": b"yolo.utils",
    }.items():
        for prefix in (b"ultralytics.nn.", b"ultralytics."):
            contents["data.pkl"] = contents["data.pkl"].replace(
                b"c" + prefix + new, b"c" + prefix + old
            )
    # Those releases saved through dill, where it was installed.
    by_dill = b"cdill._dill\n_load_type\nX\x03\0\0\0set\x85R"
    contents["data.pkl"] = contents["data.pkl"].replace(b"c__builtin__\nset\n", by_dill)
    for word in (b"ultralytics.yolo.utils.loss", b"ultralytics.nn.modules\nC2f", b"dill"):
        assert word in contents["data.pkl"]
    assert_as_torch(path := zipped(tmp_path / "old.pt", contents, zipfile.ZIP_DEFLATED), model)
    assert peek_names(path) == {0: "a", 1: "b", 2: "c"}


@pytest.mark.parametrize("backend", ["onnx", "openvino"])
@pytest.mark.parametrize("size", [(32, 32), (160, 192)])
def test_a_yolo26_that_has_only_its_one_to_one_head(tmp_path, backend, size):
    model, batch = network(SMALL | {"end2end": True, "reg_max": 1}), noise(2, 3, *size)
    model.end2end = True
    with torch.no_grad():
        expected = model.fuse(verbose=False)(torch.from_numpy(batch))[0].numpy()
    engine = open_engine(save(tmp_path / "m.pt", model), backend, precision="fp32")
    rows = engine.infer(batch)
    assert engine.info.end_to_end and rows.shape == expected.shape
    np.testing.assert_allclose(rows[..., 4], expected[..., 4], atol=SCORE)
    # Rows with all but equal scores may change places.
    nearest = np.abs(rows[:, :, None] - expected[:, None]).max(axis=3).min(axis=2)
    assert np.mean(nearest < BOX_PX) > 0.99


def test_a_known_layer_with_a_part_added_is_left_to_ultralytics(tmp_path):
    model = network()
    model.model[2].m[0].attention = torch.nn.Sigmoid()
    with pytest.raises(UnknownModelError, match="Bottleneck layer of another design"):
        converted(save(tmp_path / "m.pt", model))


def test_an_unknown_layer_goes_to_ultralytics_or_gets_its_command(tmp_path, monkeypatch):
    model = network(SMALL | {"backbone": [[-1, 1, "GhostConv", [8, 3, 2]], *SMALL["backbone"][1:]]})
    path, batch = save(tmp_path / "m.pt", model), noise(1, 3, 64, 96)
    with monkeypatch.context() as slim:
        slim.setattr(export, "installed", lambda _: False)
        with pytest.raises(EngineError, match=r"m\.pt has the layer GhostConv.*pip install ultra"):
            open_engine(path)
        with pytest.raises(EngineError, match="not installed: pip install ultralytics"):
            open_engine(path, "torch")
    with torch.no_grad():
        assert_agree(
            open_engine(path, "onnx").infer(batch), model(torch.from_numpy(batch))[0].numpy()
        )


@pytest.mark.parametrize(
    ("design", "kind"),
    [
        ("yolo26n-pose.yaml", "PoseModel"),
        ("yolo26n-seg.yaml", "SegmentationModel"),
        ("yolo11n-obb.yaml", "OBBModel"),
        ("yolov10n.yaml", "DetectionModel"),
        ("yolov9t.yaml", "DetectionModel"),
        ("yolo12n.yaml", "DetectionModel"),
        ("yolov8n-worldv2.yaml", "WorldModel"),
        ("rtdetr-l.yaml", "RTDETRDetectionModel"),
    ],
)
def test_ultralytics_other_models_pass_the_allow_list_with_their_losses(tmp_path, design, kind):
    model = getattr(sys.modules["ultralytics.nn.tasks"], kind)(design, verbose=False)
    model.args, model.nc = get_cfg(), 80
    model.criterion = model.init_criterion()
    checkpoint = read_checkpoint(save(tmp_path / "m.pt", model.fuse(verbose=False).half()))
    with pytest.raises(UnknownModelError):
        to_onnx(checkpoint)
