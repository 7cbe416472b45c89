"""Four RTSP cameras that together outrun the detector, against one file; and the cost of viewers.

python -m benchmarks.streams [--seconds 300] [--viewer-seconds 120] [--focus off]
python -m benchmarks.streams --turns | --batching

The cameras' server and the viewers run on this machine too, and their work counts against us.
"""

import argparse
import asyncio
import math
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import av
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.data import ROOT, VIDEO, WEIGHTS

sys.path.insert(0, str(ROOT / "tests"))
from support.servers import RtspCamera, Running, until, write_clip

CAMERAS, VIEWERS = 4, 10
OVERLOAD = 1.3  # frames offered, over what the detector manages
CLIP_FRAMES = 100
TURN_S = 2.0


def clip(folder, fps, frames):
    with av.open(str(VIDEO)) as video:
        images = (f.to_ndarray(format="bgr24") for f in islice(video.decode(), CLIP_FRAMES))
        return write_clip(folder / f"{fps}.mp4", images, fps, math.ceil(frames / CLIP_FRAMES))


def sample(run):
    """The time, and for each source: frames tracked, frames dropped, their seconds in the loop."""
    text, now = run.get("/metrics")[1].decode(), time.monotonic()
    found = [s for family in text_string_to_metric_families(text) for s in family.samples]
    columns = [
        [s.value for s in found if s.name == f"edgetrack_{name}" and s.labels.get("stage") == stage]
        for name, stage in (
            ("frames_total", None),
            ("frames_dropped_total", None),
            ("stage_seconds_sum", "end_to_end"),
        )
    ]
    return now, np.array(columns)


def rates(first, last):
    return (last[1] - first[1]) / (last[0] - first[0])


def fps_over(run, seconds):
    first = sample(run)
    time.sleep(seconds)
    return rates(first, sample(run))[0].sum()


def warmed_up(run):
    until(lambda: all(s["frames"] > 10 for s in run.json("/api/sources")["sources"]), 600)


def file_fps(folder, video, seconds, flags):
    with Running(folder, "--source", video, *flags) as run:
        warmed_up(run)
        return fps_over(run, seconds)


async def watch(port, seconds):
    """Viewers that ask for what the page asks for, and one that never reads. Gives the pictures."""
    pictures = 0

    async def ask(path, pause_s=0.0, reads=True):
        nonlocal pictures
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        try:
            while True:
                writer.write(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
                if not reads:
                    writer.transport.pause_reading()
                    await asyncio.Future()
                head = await reader.readuntil(b"\r\n\r\n")
                assert head.startswith(b"HTTP/1.1 200"), head
                length = re.search(rb"Content-Length: (\d+)", head)
                await (reader.readexactly(int(length[1])) if length else reader.read())
                pictures += path.endswith(".jpg")
                await asyncio.sleep(pause_s)
        finally:
            writer.close()

    requests = [ask(f"/api/sources/@{n}/video.mjpg", reads=False) for n in range(CAMERAS)]
    for _ in range(VIEWERS - 1):
        requests += [ask(f"/api/sources/@{n}/picture.jpg") for n in range(CAMERAS)]
        requests += [ask("/api/sources", 0.5), ask("/api/events")]
    try:
        await asyncio.wait_for(asyncio.gather(*requests), seconds)
    except asyncio.TimeoutError:
        return pictures


def viewer_rows(run, seconds):
    """In short turns with and without, so that the machine's moods touch both alike."""
    alone, watched, pictures = [], [], 0
    turns = max(2, round(seconds / TURN_S / 2))
    for _ in range(turns):
        alone.append(fps_over(run, TURN_S))
        first = sample(run)
        pictures += asyncio.run(watch(run.port, TURN_S))
        watched.append(rates(first, sample(run))[0].sum())
    both = f"{np.mean(alone):.1f}, {np.mean(watched):.1f} FPS"
    cost = 1 - np.mean(watched) / np.mean(alone)
    error = np.std(np.subtract(alone, watched), ddof=1) / math.sqrt(turns) / np.mean(alone)
    yield "Without and with ten viewers, one stalled", both, ""
    yield "Their cost, and its standard error", f"{cost:.1%} ± {error:.1%}", "under 10 %"
    yield "Pictures a second to each viewer", f"{pictures / turns / TURN_S / (VIEWERS - 1):.1f}", ""


def stream_rows(samples, camera_fps, one_file):
    fps = rates(samples[0], samples[-1])[0]
    yield "One file, before and after", ", ".join(f"{x:.1f}" for x in one_file) + " FPS", ""
    yield f"{CAMERAS} streams of {camera_fps} FPS", ", ".join(f"{x:.1f}" for x in fps) + " FPS", ""
    yield "Their total, over one file's", f"{fps.sum() / np.mean(one_file):.1%}", "90 % or more"
    yield "Furthest from an equal share", f"{np.abs(fps / fps.mean() - 1).max():.1%}", "within 20 %"
    ends = rates(*samples[:2]), rates(*samples[-2:])
    delays = ", ".join(f"{1000 * end[2].sum() / end[0].sum():.0f}" for end in ends)
    yield "Decoding to output, first and last fifth", f"{delays} ms", "no growth"
    # Frames that had queued in the network would be missing from the count.
    elapsed_s = samples[-1][0] - samples[0][0]
    arrived = (samples[-1][1] - samples[0][1])[:2].sum(axis=0)
    behind = max(0, elapsed_s * camera_fps - arrived.min())
    yield f"Fallen behind the cameras in {elapsed_s:.0f} s", f"{behind:.0f} frames", "a few at most"


def measure(folder, seconds, viewer_seconds, flags):
    file_s = min(20, seconds / 2)
    video = clip(folder, 25, frames=1000 * (file_s + 5))
    one_file = [file_fps(folder, video, file_s, flags)]
    camera_fps = math.ceil(OVERLOAD * one_file[0] / CAMERAS)
    played = clip(folder, camera_fps, camera_fps * (seconds + viewer_seconds + 120))
    with (
        RtspCamera().start(played) as camera,
        Running(folder, *["--source", camera.url] * CAMERAS, *flags) as run,
    ):
        warmed_up(run)
        samples = [sample(run)]
        for _ in range(5):
            time.sleep(seconds / 5)
            samples.append(sample(run))
        viewers = list(viewer_rows(run, viewer_seconds)) if viewer_seconds else []
    one_file.append(file_fps(folder, video, file_s, flags))
    return [*stream_rows(samples, camera_fps, one_file), *viewers]


def turn_rows(folder, flags, turns=12, seconds=4):
    """Throughput alone. One file and the streams take short turns, so that drift cancels out."""
    video = clip(folder, 25, frames=1000 * (seconds + 5))
    camera_fps = math.ceil(OVERLOAD * file_fps(folder, video, seconds, flags) / CAMERAS)
    pairs = []
    with RtspCamera().start(clip(folder, camera_fps, camera_fps * 60 * turns)) as camera:
        for _ in range(turns):
            one_file = file_fps(folder, video, seconds, flags)
            with Running(folder, *["--source", camera.url] * CAMERAS, *flags) as run:
                warmed_up(run)
                pairs.append((one_file, fps_over(run, seconds)))
    files, streams = np.transpose(pairs)
    error = np.std(streams / files, ddof=1) / math.sqrt(turns)
    share = f"{streams.mean() / files.mean():.1%} ± {error:.1%}"
    yield "One file, and the streams together", f"{files.mean():.1f}, {streams.mean():.1f} FPS", ""
    yield f"Their ratio over {turns} turns, and its standard error", share, "90 % or more"


def batching_rows(frames=48, rounds=5):
    """The engine alone, on every lane, with one frame at a time and with one from each camera."""
    from edgetrack.pipeline.detector import DEFAULT_CONF
    from engines.selection import open_engine

    engine = open_engine(WEIGHTS, "auto", throughput=True)

    def infer(size):
        with engine.lane((size, 3, 480, 640), pixels=True) as lane:
            lane.input[...] = 1
            lane.run_above(DEFAULT_CONF)

    times = {1: [], 2: [], CAMERAS: []}
    with ThreadPoolExecutor(engine.lanes) as lanes:
        for _ in range(rounds + 1):
            for size, taken in times.items():
                started = time.perf_counter()
                list(lanes.map(infer, [size] * (frames // size)))
                taken.append(time.perf_counter() - started)
    for size, taken in times.items():
        name = f"Batches of {size}, {engine.backend} {engine.precision}, {engine.lanes} lanes"
        yield name, f"{frames / np.median(taken[1:]):.1f} FPS", ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300, help="of the four streams alone")
    parser.add_argument("--viewer-seconds", type=float, default=120, help="0 leaves viewers out")
    parser.add_argument("--batching", action="store_true", help="only: would batches gain?")
    parser.add_argument("--turns", action="store_true", help="only: throughput, in short turns")
    parser.add_argument("--focus", choices=("auto", "off"), default="auto")
    options = parser.parse_args()
    flags = "--model", WEIGHTS, "--no-show", "--focus", options.focus
    with TemporaryDirectory() as folder:
        if options.batching:
            rows = list(batching_rows())
        elif options.turns:
            rows = list(turn_rows(Path(folder), flags))
        else:
            rows = measure(Path(folder), options.seconds, options.viewer_seconds, flags)
    print("| Measure | Result | Target |\n|---|---|---|")
    for row in rows:
        print("| " + " | ".join(row) + " |")


if __name__ == "__main__":
    main()
