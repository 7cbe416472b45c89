import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import onnx
import pytest

from engines.errors import EngineError
from engines.selection import open_engine
from engines.tensorrt.cuda import GpuError
from support.standin import models
from support.standin.fixtures import standin
from support.standin.install import JETPACK_6, LIBRARIES, VERSIONS

SHAPE = (1, 3, 64, 96)
PROFILE = [(1, 3, 64, 64), (1, 3, 64, 96), (2, 3, 128, 128)]
BOTH = [LIBRARIES[0], LIBRARIES[2]]


def batch(shape=SHAPE, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape).astype(np.float32) / 255


def assert_right(engine, values):
    np.testing.assert_allclose(engine.infer(values), models.tiny_reference(values), atol=2e-3)


@pytest.fixture
def static(tmp_path):
    return models.write_engine(tmp_path / "a.engine", models.tiny(SHAPE), JETPACK_6)


@pytest.fixture
def dynamic(tmp_path):
    return models.write_engine(tmp_path / "d.engine", models.tiny(), JETPACK_6, profile=PROFILE)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("version", ("8.5.2", *VERSIONS))
@pytest.mark.parametrize("profile", [None, PROFILE], ids=["static", "dynamic"])
def test_two_frames_in_flight_get_their_own_answers(tmp_path, version, library, profile):
    model = models.tiny() if profile else models.tiny(SHAPE)
    path = models.write_engine(tmp_path / "a.engine", model, version, profile=profile)
    with standin(version, library) as gpu, closing(open_engine(path)) as engine:
        with engine.lane(SHAPE), engine.lane(SHAPE):
            allocations = gpu.counts["alloc"], gpu.counts["alloc_pinned"]
        both, synchronise = threading.Barrier(engine.lanes, timeout=30), gpu.synchronise
        gpu.synchronise = lambda stream: (both.wait(), synchronise(stream))
        with ThreadPoolExecutor(engine.lanes) as pool:
            list(pool.map(lambda seed: assert_right(engine, batch(seed=seed)), range(6)))
        assert gpu.counts["most_in_flight"] == 2
        assert (gpu.counts["alloc"], gpu.counts["alloc_pinned"]) == allocations == (4, 4)
        assert gpu.counts["launch"] == (0 if "pycuda" in library else 6)


@pytest.mark.parametrize("failing", ["begin_capture", "capture", "instantiate"])
def test_runs_without_a_graph_where_capture_fails(static, failing):
    with standin(fail=[failing]) as gpu, closing(open_engine(static)) as engine:
        assert_right(engine, batch())
        assert gpu.counts["launch"] == 0


def test_reads_names_and_size_from_the_file(tmp_path, static):
    bare = models.write_engine(
        tmp_path / "b.plan", models.tiny(), JETPACK_6, header=False, profile=PROFILE
    )
    with standin(), closing(open_engine(static)) as one, closing(open_engine(bare)) as other:
        assert (one.info.names, one.info.input_shape) == ({0: "cat", 1: "café"}, SHAPE)
        assert (other.info.names, other.info.input_shape) == ({}, (-1, 3, -1, -1))
        assert other.info.imgsz == 96


def test_dynamic_sizes(dynamic):
    with standin(), closing(open_engine(dynamic)) as engine:
        for shape in (*PROFILE, (2, 3, 96, 64)):
            assert_right(engine, batch(shape))
        small = batch((1, 3, 32, 64))  # under the profile's least: padded below, in grey
        padded = np.concatenate([small, np.full_like(small, 114 / 255)], axis=2)
        np.testing.assert_allclose(engine.infer(small), models.tiny_reference(padded), atol=1e-4)
        with pytest.raises(EngineError, match=r"at most .* 128x128.*export .*--imgsz 160,96"):
            engine.infer(batch((1, 3, 160, 96)))


def test_many_sizes_do_not_pile_up(tmp_path):
    profile = [(1, 3, 32, 32), SHAPE, (1, 3, 32 * 25, 96)]
    path = models.write_engine(tmp_path / "a.engine", models.tiny(), "8.6.1", profile=profile)
    with standin("8.6.1", LIBRARIES[2]) as gpu, closing(open_engine(path)) as engine:
        for rows in range(1, 26):
            assert_right(engine, batch((1, 3, 32 * rows, 32)))
        assert len(gpu.streams) <= 16


@pytest.mark.parametrize("library", BOTH)
@pytest.mark.parametrize(
    "failing", ["create_stream", "context", "alloc", "alloc_pinned", "address", "copy", "execute"]
)
def test_a_failed_call_is_reported_and_frees_everything(static, library, failing):
    with (
        standin(library=library, fail=[failing]),
        closing(open_engine(static)) as engine,
        pytest.raises(GpuError),
    ):
        engine.infer(batch())


@pytest.mark.parametrize("library", BOTH)
def test_a_gpu_that_fails_in_mid_run_gives_no_stale_answer(static, library):
    with standin(library=library) as gpu, closing(open_engine(static)) as engine:
        assert_right(engine, batch())
        gpu.fail.add("synchronise")
        with pytest.raises(GpuError, match="IllegalAddress"):
            engine.infer(batch())


@pytest.mark.parametrize("library", BOTH)
@pytest.mark.parametrize(
    ("facts", "cut", "words"),
    [
        ({"version": "8.6.1"}, None, "another version of TensorRT, and this is TensorRT 10.3"),
        ({"version": JETPACK_6, "compute": (8, 9)}, None, "another GPU, and this GPU is Stand-in"),
        ({"version": JETPACK_6, "foreign_platform": True}, None, "another kind of computer"),
        ({"version": JETPACK_6}, -50, "truncated"),
    ],
)
def test_a_foreign_or_cut_plan_is_explained(tmp_path, library, facts, cut, words):
    path = models.write_engine(tmp_path / "my model.engine", models.tiny(SHAPE), **facts)
    path.write_bytes(path.read_bytes()[:cut])
    path.with_suffix(".pt").touch()
    with standin(library=library), pytest.raises(EngineError, match=words) as error:
        open_engine(path)
    assert f"edgetrack export --model '{path.with_suffix('.pt')}'" in str(error.value)


@pytest.mark.parametrize("library", BOTH)
def test_engines_that_are_no_detectors_are_refused(tmp_path, library):
    model = models.tiny(SHAPE)
    model.graph.input.append(onnx.helper.make_tensor_value_info("right", 1, SHAPE))
    two_inputs = models.write_engine(tmp_path / "a.engine", model, JETPACK_6)
    varying = models.write_engine(
        tmp_path / "b.engine", models.tiny(), JETPACK_6, profile=PROFILE, data_dependent=True
    )
    with standin(library=library):
        with pytest.raises(EngineError, match="one float32 or float16 picture"):
            open_engine(two_inputs)
        with closing(open_engine(varying)) as engine, pytest.raises(EngineError, match="depends"):
            engine.infer(batch())


@pytest.mark.parametrize(
    ("machine", "device", "words"),
    [
        ({"version": None}, "auto", "TensorRT is not installed.*pip install tensorrt"),
        ({"version": "8.2.1"}, "auto", "too old"),
        ({"library": None}, "auto", "needs cuda-python or pycuda.*pip install"),
        *[({"library": name, "fail": ["driver"]}, "auto", "no usable CUDA") for name in LIBRARIES],
        ({"fail": ["native"]}, "auto", "cannot start.*error: 35"),
        ({}, "1", "no GPU 1"),
        ({}, "cpu", "not on 'cpu'"),
    ],
)
def test_an_engine_never_falls_back_to_the_cpu(static, machine, device, words):
    with standin(**machine), pytest.raises(EngineError, match=words):
        open_engine(static, device=device)


def test_a_jetson_is_never_told_to_take_tensorrt_from_pypi(static, monkeypatch):
    monkeypatch.setattr("platform.release", lambda: "5.15.148-tegra")
    with standin(version=None), pytest.raises(EngineError, match="nvidia-jetpack") as error:
        open_engine(static)
    assert "pip install" not in str(error.value)
