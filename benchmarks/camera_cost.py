"""What a camera costs: the whole program's processor time for a 1080p frame, as a multiple of bare
decoding; and the time to the first frame with a warm cache, as a multiple of `--backend onnx`'s.
"""

import argparse
import sys
import tempfile
from collections import deque
from itertools import islice
from pathlib import Path
from statistics import median
from time import process_time

import av
import cv2
import numpy as np

import edgetrack
from benchmarks.data import ROOT, SHARED, VIDEO, WEIGHTS
from benchmarks.first_frame import spread
from benchmarks.pipeline import WARM_UP_FRAMES, add_isa_option, measure, use_isa

STREET = SHARED / "data/video/MOT16-09/video.mp4"
STILL_FRAMES = 300


def still(path: Path) -> Path:
    """A square with nobody in it and a sensor's noise, in H.264 at a camera's 4 Mbit/s."""
    with av.open(VIDEO) as video:
        images = [f.to_ndarray(format="bgr24") for f in islice(video.decode(video=0), 0, None, 53)]
    empty = cv2.resize(np.median(images, axis=0), (1920, 1080))
    random = np.random.default_rng(0)
    noisy = [(empty + random.normal(0, 3, empty.shape)).clip(0, 255) for _ in range(7)]
    frames = [av.VideoFrame.from_ndarray(i.astype(np.uint8), format="bgr24") for i in noisy]
    frames = [frame.reformat(format="yuv420p") for frame in frames]
    with av.open(path, "w") as video:
        stream = video.add_stream("libx264", 30, {"preset": "veryfast", "g": "60"})
        stream.width, stream.height, stream.bit_rate = 1920, 1080, 4_000_000
        for number in range(STILL_FRAMES):
            frames[number % len(frames)].pts = number
            video.mux(stream.encode(frames[number % len(frames)]))
        video.mux(stream.encode(None))
    return path


def frame_ms(frames) -> float:
    """The processor time of each, after the warm-up."""
    deque(islice(frames, WARM_UP_FRAMES), 0)
    times = [process_time() for _ in frames]
    return 1000 * (times[-1] - times[0]) / (len(times) - 1)


def decoding_ms(path: Path) -> float:
    with av.open(path) as video:
        video.streams.video[0].codec_context.thread_count = 1
        return frame_ms(video.decode(video=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    add_isa_option(parser)
    arguments = parser.parse_args()
    use_isa(arguments.isa)
    cv2.setNumThreads(1)
    rounds = range(arguments.rounds)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for label, path in (("a still scene", still(folder / "still.mp4")), ("MOT16-09", STREET)):
            options = {"model": WEIGHTS, "classes": "person"}
            pairs = [
                (frame_ms(edgetrack.track(path, **options)), decoding_ms(path)) for _ in rounds
            ]
            ours, bare = map(median, zip(*pairs, strict=True))
            ratios = spread([a / b for a, b in pairs])
            print(f"{label}: {ours:.1f} ms against {bare:.1f} ms, {ratios} times", flush=True)

        (folder / "tracks.jsonl").symlink_to("/dev/stdout")
        command = [sys.executable, ROOT / "main.py", VIDEO, "--model", WEIGHTS, "--no-show"]
        command += ["--max-frames", 41, "--tracks", "tracks.jsonl", "--backend"]
        _, *pairs = (
            [
                measure([*command, each], '"frame"', folder).first_frame_s
                for each in ("auto", "onnx")
            ]
            for _ in range(1 + arguments.rounds)
        )
        ours, onnx = map(median, zip(*pairs, strict=True))
        ratios = spread([a / b for a, b in pairs])
        print(f"the first frame: {ours:.1f} s against {onnx:.1f} s, {ratios} times")


if __name__ == "__main__":
    main()
