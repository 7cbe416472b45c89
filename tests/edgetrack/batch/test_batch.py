import json
import os
import resource
import shutil
import signal
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from glob import glob
from importlib.util import find_spec
from pathlib import Path

import av
import numpy as np
import psutil
import pytest

import edgetrack
from support.cli import MAIN, PATIENCE_S, environment, refused, run_cli, run_here
from support.needs import need
from support.ray_head import LOOPBACK_ONLY, ray_cluster

MOTION = ("--detector", "motion")
LINE = "name: middle, points: [[128, 0], [128, 160]]"
GOOD = ("long.mp4", "long.avi", "yard/é=1 a.mp4")


def write_video(path, frames, seed):
    path.parent.mkdir(parents=True, exist_ok=True)
    starts = np.random.default_rng(seed).integers(0, 200, 3)
    with av.open(str(path), "w") as file:
        stream = file.add_stream("mpeg4", 25, width=256, height=160)
        for number in range(frames):
            image = np.full((160, 256, 3), 60, np.uint8)
            for lane, start in enumerate(starts):
                left = (start + 3 * number) % 230
                image[10 + 50 * lane : 40 + 50 * lane, left : left + 24] = 230
            file.mux(stream.encode(av.VideoFrame.from_ndarray(image, format="bgr24")))
        file.mux(stream.encode())


@pytest.fixture(scope="module")
def videos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("videos")
    for seed, (name, frames) in enumerate(zip(GOOD, (400, 40, 40), strict=True)):
        write_video(folder / name, frames, seed)
    (folder / "notes.txt").write_text("not a video")
    (folder / "._long.mp4").write_text("a Mac's resource fork")
    (folder / "yard/loop").symlink_to(folder)
    return folder


@pytest.fixture(scope="module")
def singles(videos, tmp_path_factory):
    folder = tmp_path_factory.mktemp("singles")
    for name in GOOD:
        tracks = [folder / name / f"tracks.{kind}" for kind in ("jsonl", "txt")]
        for _ in edgetrack.track(videos / name, detector="motion", tracks=tracks):
            pass
        assert tracks[1].stat().st_size
    return contents(folder)


@pytest.fixture(scope="module")
def cluster():
    need(find_spec("ray"), "needs Ray")
    with ray_cluster() as running:
        yield running


def contents(folder):
    return {
        str(path.relative_to(folder)): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.name not in {"result.json", ".edgetrack-lock"}
    }


@contextmanager
def started(videos, out, *options):
    command = [*MAIN, "batch", videos, "--out", out, "--format", "jsonl,txt", *MOTION, *options]
    with subprocess.Popen(
        command, env=environment(LOOPBACK_ONLY), stderr=subprocess.PIPE, text=True
    ) as driver:
        try:
            yield driver
        finally:
            driver.kill()


def worker_in_mid_video(ancestor_pid, driver, out):
    """The process that reads long.mp4 and has written some of its tracks, suspended."""
    while driver.poll() is None:
        begun = glob(".*/*/tracks.jsonl", root_dir=out)  # far cheaper than asking the processes
        for process in psutil.Process(ancestor_pid).children(recursive=True) if begun else ():
            with suppress(psutil.Error):
                files = {Path(file.path).name: file.position for file in process.open_files()}
                if "long.mp4" in files and files.get("tracks.jsonl"):
                    process.suspend()
                    return process
        time.sleep(0.01)
    pytest.fail(driver.stderr.read())


@pytest.mark.parametrize("on_ray", [False, True], ids=["local", "ray"])
def test_same_files_as_single_runs_when_a_worker_is_killed(
    videos, singles, tmp_path, on_ray, request
):
    address, head = request.getfixturevalue("cluster") if on_ray else (None, None)
    with started(videos, tmp_path, *(["--ray", address] if on_ray else [])) as driver:
        worker = worker_in_mid_video(head or driver.pid, driver, tmp_path)
        assert not (tmp_path / "long.mp4").exists()
        worker.kill()
        log = driver.communicate(timeout=PATIENCE_S)[1]
    assert driver.returncode == 0, log
    assert "long.mp4: its worker died" in log
    assert contents(tmp_path) == singles


def test_the_test_cluster_uses_only_loopback(cluster):
    processes = psutil.Process(cluster[1]).children(recursive=True)
    hosts = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            assert not any(word.endswith("dashboard.py") for word in process.cmdline())
            hosts |= {link.laddr.ip for link in process.net_connections()}
    assert hosts
    assert hosts <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}


def test_yolo_on_ray_gives_the_files_of_a_single_run(cluster, pets_video, weights, tmp_path):
    options = ("--model", os.path.relpath(weights, tmp_path), "--max-frames", 12)
    single = tmp_path / "single/video.avi"
    outputs = {"tracks": single / "tracks.csv", "output": single / "annotated.mp4"}
    list(edgetrack.track(pets_video, model=weights, max_frames=12, **outputs))
    arguments = ("--out", "out", "--format", "csv,mp4", "--ray", cluster[0])
    done = run_cli(
        "batch", pets_video.parent, *options, *arguments, cwd=tmp_path, env=LOOPBACK_ONLY
    )
    assert done.returncode == 0, done.stderr
    assert "person" in (single / "tracks.csv").read_text()
    result = tmp_path / "out/video.avi"
    assert (result / "tracks.csv").read_bytes() == (single / "tracks.csv").read_bytes()
    with av.open(str(result / "annotated.mp4")) as video:
        assert len(list(video.decode(video=0))) == 12


@pytest.mark.usefixtures("inline_workers")
def test_a_killed_batch_leaves_no_part_and_no_worker(videos, singles, tmp_path):
    with started(videos, tmp_path, "--workers", "1") as driver:
        worker = worker_in_mid_video(driver.pid, driver, tmp_path)
        second = run_here("batch", videos, "--out", tmp_path, *MOTION)
        driver.kill()
        worker.resume()
        driver.communicate(timeout=PATIENCE_S)  # ends only once the worker has let go of the pipe
    refused(second, "Another batch")
    assert not list(tmp_path.glob("[!.]*"))
    again = run_here("batch", videos, "--out", tmp_path, "--format", "jsonl,txt", *MOTION)
    assert again.returncode == 0, again.stderr
    assert contents(tmp_path) == singles


def test_sigterm_stops_cleanly(videos, tmp_path):
    with started(videos, tmp_path, "--workers", "1") as driver:
        worker = worker_in_mid_video(driver.pid, driver, tmp_path)
        driver.send_signal(signal.SIGTERM)
        log = driver.communicate(timeout=PATIENCE_S)[1]
    assert driver.returncode == 1
    assert "Traceback" not in log
    assert not worker.is_running()
    assert contents(tmp_path) == {}


def test_bad_videos_are_reported_and_a_second_run_does_only_what_changed(tmp_path, request):
    folder = tmp_path / "in"
    out = folder / "results"
    write_video(folder / "a.mp4", 30, 1)
    write_video(folder / "b.mp4", 30, 2)
    (folder / "empty.mkv").touch()
    (folder / "text.mp4").write_text("no video")
    (folder / "gone.mov").symlink_to(tmp_path / "nowhere")

    def batch(*options, run=run_here):
        return run("batch", folder, "--out", out, "--workers", 1, *MOTION, *options)

    done = batch(run=run_cli)  # a real worker, which must outlive the bad videos
    refused(done, "2 tracked", "3 failed", "empty.mkv is empty", "text.mp4", "gone.mov")
    request.getfixturevalue("inline_workers")
    assert {path.name for path in out.glob("[!.]*")} == {"a.mp4", "b.mp4"}
    for name in ("empty.mkv", "text.mp4", "gone.mov"):
        (folder / name).unlink()
    first = contents(out)
    done = batch()
    assert (done.returncode, "0 tracked, 2 already done" in done.stderr) == (0, True)

    shutil.copy(folder / "b.mp4", folder / "a.mp4")
    assert "1 tracked, 1 already done" in batch().stderr
    redone, same = contents(out)["a.mp4/tracks.jsonl"], first["b.mp4/tracks.jsonl"]
    assert redone.splitlines()[1:] == same.splitlines()[1:]  # the first line names the source
    assert "2 tracked, 0 already done" in batch("--max-frames", 5).stderr
    assert json.loads((out / "a.mp4/result.json").read_text())["frames"] == 5


@pytest.mark.parametrize(
    "options", [("--classes", "cat"), ("--set", f"counting.lines=[{{{LINE}, classes: cat}}]")]
)
@pytest.mark.usefixtures("inline_workers")
def test_a_wrong_class_stops_the_whole_batch(videos, tmp_path, options):
    done = run_here("batch", videos, "--out", tmp_path, *MOTION, *options, "--workers", 1)
    refused(done, "Unknown class 'cat'")
    assert done.stderr.count("Unknown class") == 1


@pytest.mark.usefixtures("inline_workers")
def test_a_shape_with_a_source_counts_in_the_videos_of_that_name(videos, tmp_path):
    options = ("--format", "counts,events", "--max-frames", 30, "--workers", 1)
    lines = f"counting.lines=[{{{LINE}, source: long}}]"
    done = run_here("batch", videos, "--out", tmp_path, *MOTION, *options, "--set", lines)
    assert (done.returncode, "No line or zone lies in é=1 a.mp4" in done.stderr) == (0, True)
    counted = {"long.mp4/counts.json", "long.avi/counts.json"}
    assert set(contents(tmp_path)) == counted | {f"{name}/events.jsonl" for name in GOOD}


def test_a_full_disk_leaves_no_part_of_a_result(videos, singles, tmp_path):
    def limit():  # room for the short videos' tracks only
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(singles["long.mp4/tracks.jsonl"]) // 2,) * 2)

    options = (*MOTION, "--format", "jsonl,txt", "--workers", 1)
    env = {"PYTHONDONTWRITEBYTECODE": "1"}  # the limit would cut compiled modules short too
    done = run_cli("batch", videos, "--out", tmp_path, *options, env=env, preexec_fn=limit)
    assert (done.returncode, "long.mp4 failed" in done.stderr) == (1, True)
    assert "Traceback" not in done.stderr
    assert contents(tmp_path) == {k: v for k, v in singles.items() if not k.startswith("long.mp4")}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--format", "json"], "jsonl"),
        (["--format", "counts"], "counting.lines"),
        (["--workers", "0"], "--workers"),
        (["--gpus", "1"], "needs --ray"),
        (["--ray", "local"], "HOST:PORT"),
        (["--tracker", "nonsense"], "nonsense"),
        (["--tracker", "ctrv"], "needs a calibration"),
        (["--set", f"counting.lines=[{{{LINE}, source: lung}}]"], "Did you mean 'long'?"),
    ],
)
@pytest.mark.usefixtures("inline_workers")
def test_bad_options_are_refused(videos, tmp_path, options, words):
    refused(run_here("batch", videos, "--out", tmp_path, *MOTION, *options), words)


@pytest.mark.usefixtures("inline_workers")
def test_bad_places_are_refused(videos, tmp_path):
    refused(run_here("batch", tmp_path, "--out", tmp_path / "out"), "holds no videos")
    refused(run_here("batch", videos, "--out", videos), "folder of the videos")
    refused(run_here("batch", videos, "--out", videos / "notes.txt", *MOTION), "Cannot write")
    refused(run_here("batch", videos, "--out", tmp_path / "{source}", *MOTION), "takes no {source}")
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        done = run_here("batch", videos, "--out", tmp_path, *MOTION, "--ray", address)
    refused(done, "No Ray cluster answers")
