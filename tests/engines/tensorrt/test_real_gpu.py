"""`pytest -k real_gpu`: the real TensorRT on a real GPU. The first build takes minutes."""

import json
import os
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from engines.cache import find_weights
from engines.errors import EngineError
from engines.selection import open_engine
from engines.tensorrt import find_target
from engines.tensorrt.building import read_graph
from support.cli import read_jsonl, run_cli

INSTALLED = Path("/opt/edgetrack/models/yolov8n.onnx")


def test_real_gpu_agrees_with_onnx_runtime_and_exceeds_25_fps(tmp_path, request):
    try:
        find_target()
    except EngineError as error:
        pytest.skip(str(error))
    model = os.environ.get("EDGETRACK_TEST_MODEL") or (INSTALLED.exists() and INSTALLED)
    graph = read_graph(find_weights(model or request.getfixturevalue("weights"))).path
    engine = tmp_path / "model.engine"
    done = run_cli("export", "--model", graph, "--imgsz", 640, "--output", engine, timeout=3600)
    assert done.returncode == 0, done.stderr

    rng = np.random.default_rng(0)
    with (
        closing(open_engine(engine)) as gpu,
        closing(open_engine(graph, "onnx", device="cpu")) as cpu,
    ):
        for _ in range(3):  # a CUDA graph that replayed an old input would show here
            batch = np.kron(rng.random((1, 3, 10, 10)), np.ones((64, 64))).astype(np.float32)
            error = np.abs(gpu.infer(batch) - cpu.infer(batch))[0]
            assert np.percentile(error[:4], 95) < 2  # pixels
            assert error[4:].max() < 0.05

    outputs = ("--tracks", tmp_path / "tracks.jsonl", "--profile", tmp_path)
    done = run_cli("--engine", engine, "--source", "demo", "--max-frames", 100, *outputs)
    assert done.returncode == 0, done.stderr
    assert len(read_jsonl(tmp_path / "tracks.jsonl")) == 100
    assert json.loads((tmp_path / "latency.json").read_text())["fps"] > 25
