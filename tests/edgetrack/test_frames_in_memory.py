import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import edgetrack
from support.cli import ROOT, environment, read_jsonl
from support.media import probe, scene

FORKING = """
import os, sys
import edgetrack
from support.media import scene

def fork():
    if (child := os.fork()) == 0:
        sys.exit()
    assert os.waitpid(child, 0)[1] == 0

options = dict(detector="motion", output="v.mp4", tracks="t.jsonl", profile=".")
if sys.argv[1] == "pipeline":
    with edgetrack.Pipeline(**options) as pipeline:
        for number in range(60):
            pipeline.process(scene(number))
            if number == 40:
                fork()
else:
    source = "demo" if sys.argv[1] == "threads" else map(scene, range(60))
    for result in edgetrack.track(source, max_frames=60, **options):
        if result.frame == 40:
            fork()
"""
WRONG = [
    (np.zeros((48, 64), np.uint8), r"shape \(48, 64\)"),
    (np.zeros((3, 48, 64), np.uint8), r"shape \(3, 48, 64\)"),
    (np.zeros((48, 64, 4), np.uint8), r"shape \(48, 64, 4\)"),
    (np.zeros((0, 64, 3), np.uint8), r"shape \(0, 64, 3\)"),
    (np.zeros((48, 64, 3), np.float32), "float32"),
    (np.broadcast_to(np.uint8(0), (9000, 9000, 3)), "9000x9000"),
    (None, "NoneType"),
    ("frame.png", "str"),
]


def boxes(results):
    return [result.tracks.boxes.tolist() for result in results]


def tracked(frames, **options):
    return list(edgetrack.track(frames, detector="motion", **options))


def test_process_gives_the_threaded_run_s_tracks_on_pets(shared):
    options = {"model": shared / "models/yolov8n.pt", "classes": ["person"], "max_frames": 60}
    filed = list(edgetrack.track(shared / "data/pets09/PETS09-S2L1/video.avi", **options))
    with edgetrack.Pipeline(fps=10, **options) as pipeline:
        for expected in filed:
            tracks = pipeline.process(expected.image).tracks
            assert tracks.ids.tolist() == expected.tracks.ids.tolist()
            np.testing.assert_allclose(tracks.boxes, expected.tracks.boxes, atol=0.01)
    assert len(tracks) >= 3


def test_any_iterable_gives_the_same_tracks_even_if_it_reuses_its_buffer():
    def reusing():
        buffer = scene(0)
        for image in images:
            buffer[:] = image
            yield buffer

    images = [scene(number) for number in range(30)]
    expected = boxes(tracked(images))
    assert expected[-1]
    strided = (np.asfortranarray(image) for image in images)
    for frames in (tuple(images), np.stack(images), reusing(), strided):
        results = tracked(frames)
        assert boxes(results) == expected
        assert (results[3].image == images[3]).all()
    assert len(tracked(images[0])) == 1
    assert len(tracked(map(scene, range(10**9)), max_frames=5)) == 5


def test_frames_are_counted_drawn_and_written(tmp_path):
    images = [scene(number) for number in range(38)]
    (tmp_path / "det.txt").write_text(
        "".join(f"{n},-1,{7 + 3 * n},40,20,32,0.9\n" for n in range(1, 39))
    )
    line = {"name": "door", "points": [[70, 0], [70, 96]]}
    files = {"tracks": tmp_path / "t.jsonl", "output": tmp_path / "v.mp4", "profile": tmp_path}
    options = {"detections": tmp_path / "det.txt", "counting": {"lines": [line]}, **files}
    *_, last = edgetrack.track(images, **options)
    assert last.counts.lines["door"]["in"] + last.counts.lines["door"]["out"] == 1
    assert (last.plot() != last.image).any()
    assert len(read_jsonl(tmp_path / "t.jsonl")) == 38
    assert probe(tmp_path / "v.mp4")["nb_read_frames"] == "38"
    assert (tmp_path / "latency.json").exists()


@pytest.mark.parametrize(("wrong", "named"), WRONG)
def test_a_wrong_array_is_named_and_changes_nothing(wrong, named):
    images = [scene(number) for number in range(20)]
    with edgetrack.Pipeline(detector="motion") as pipeline:
        results = [pipeline.process(image) for image in images[:10]]
        with pytest.raises(edgetrack.InputError, match=f"Frame 11 .*{named}"):
            pipeline.process(wrong)
        results += [pipeline.process(image) for image in images[10:]]
    assert boxes(results) == boxes(tracked(images))
    with pytest.raises(edgetrack.InputError, match=f"Frame 3 .*{named}"):
        tracked([*images[:2], wrong])


@pytest.mark.parametrize("time", [float("nan"), float("inf"), "noon", True])
def test_a_wrong_time_is_refused(time):
    with edgetrack.Pipeline(detector="motion") as pipeline:
        with pytest.raises(edgetrack.InputError, match="time"):
            pipeline.process(scene(0), time=time)
        assert pipeline.process(scene(0), time=np.float32(1.5)).time == 1.5


def test_no_frames_a_source_and_a_closed_pipeline_are_refused():
    with pytest.raises(edgetrack.InputError, match="no frames"):
        tracked(iter([]))
    with pytest.raises(edgetrack.InputError, match=r"edgetrack\.track"):
        edgetrack.Pipeline(source="video.mp4")
    with edgetrack.Pipeline(detector="motion") as pipeline:
        pipeline.close()
    with pytest.raises(edgetrack.InputError, match="closed"):
        pipeline.process(scene(0))


def test_calls_from_several_threads_take_turns():
    with edgetrack.Pipeline(detector="motion") as pipeline, ThreadPoolExecutor(4) as pool:
        results = list(pool.map(pipeline.process, map(scene, range(40))))
    assert sorted(result.frame for result in results) == list(range(1, 41))


@pytest.mark.parametrize("way", ["threads", "iterable", "pipeline"])
def test_a_forked_child_that_exits_leaves_its_parent_s_outputs_alone(tmp_path, way):
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", FORKING, way]
    variables = environment({"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"})
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, timeout=200)
    assert (done.returncode, done.stderr) == (0, b"")
    assert len(read_jsonl(tmp_path / "t.jsonl")) == 60
    assert len((tmp_path / "latency.csv").read_text().splitlines()) == 61
    assert probe(tmp_path / "v.mp4")["nb_read_frames"] == "60"
