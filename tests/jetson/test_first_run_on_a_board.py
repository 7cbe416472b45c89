"""From `yolov8n.pt` to tracks from an engine, by doing only what the error messages say."""

import shlex
import sys

import onnx
import pytest

from support.board import Board
from support.checkpoints import members, zipped
from support.cli import read_jsonl
from support.needs import need
from support.standin import models

EXPORT = "venv/bin/edgetrack export"


@pytest.fixture(scope="module")
def track(pets_video):
    source = shlex.quote(str(pets_video))
    return f"venv/bin/edgetrack --source {source} --max-frames 3 --tracks t.jsonl --engine"


@pytest.fixture(scope="module")
def board(tmp_path_factory, weights, track):
    """One that had nothing, after its first run."""
    need(sys.platform == "linux", "needs Linux")
    board = Board(tmp_path_factory.mktemp("a board"), weights.parent)
    assert "No module named 'torch'" in board.shell("venv/bin/python -c 'import torch'").stderr
    board.first_errors = board.follow_advice(f"{track} yolov8n.engine")
    board.first_tracks = read_jsonl(board.folder / "t.jsonl")[-1]["tracks"]
    onnx.save(models.tiny(), board.folder / "tiny.onnx")
    return board


def assert_causes(errors, *causes):
    assert len(errors) == len(causes), errors
    for error, cause in zip(errors, causes, strict=True):
        assert cause in error


def test_the_first_run(board):
    causes = "does not exist", "TensorRT is not installed", "'cuda-python>=12,<12.7'", "usermod"
    assert_causes(board.first_errors, *causes)
    assert [track["class"] for track in board.first_tracks].count("person") >= 3


def test_a_cuda_python_that_is_too_new(board):
    board.shell("venv/bin/pip install --upgrade cuda-python").check_returncode()
    assert_causes(board.follow_advice(f"{EXPORT} --model tiny.onnx"), "uninstall")


def test_a_missing_driver(board):
    (board.folder / "driver").unlink()
    assert_causes(board.follow_advice(f"{EXPORT} --model tiny.onnx"), "no usable CUDA driver")


def test_a_damaged_engine_and_then_another_size(board, track):
    (board.folder / "yolov8n.engine").write_bytes(b"cut")
    errors = board.follow_advice(f"{track} yolov8n.engine --imgsz 160")
    assert_causes(errors, "truncated")  # the new engine takes any size


def test_an_engine_under_another_name_that_is_too_small_and_then_too_old(board, track):
    board.shell(f"{EXPORT} --dynamic --imgsz 160 --output 'front door.engine'").check_returncode()
    command = f"{track} 'front door.engine' --imgsz 256,320"
    assert_causes(board.follow_advice(command), "takes at most")
    (board.folder / "tensorrt").write_text("10.7.0")
    assert_causes(board.follow_advice(command), "built with TensorRT 10.3.0")


def test_a_model_that_needs_ultralytics_gets_it_apart_from_jetpacks_packages(board, weights):
    contents = members(weights)
    contents["data.pkl"] = contents["data.pkl"].replace(b"\nDetect\n", b"\nPose\n")
    zipped(board.folder / "pose.pt", contents)
    onnx.save(models.tiny(), board.folder / "exported.onnx")
    assert_causes(board.follow_advice(f"{EXPORT} --model pose.pt"), "the layer Pose")
    assert (board.folder / "pose.engine").exists()
    assert not list(board.folder.glob("venv/lib/*/site-packages/ultralytics*"))
