"""The whole program with `--focus` beside itself without: frame rate and HOTA, on real clips and on
scenes made from PETS that are meant to be easy or hard for it.

`--release DIR` runs another checkout's main.py, with its defaults, in place of `--focus off`.
"""

import argparse
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from statistics import geometric_mean, mean

import av
import numpy as np

from benchmarks.data import ROOT, SHARED, VIDEO, WEIGHTS
from benchmarks.pipeline import add_isa_option, hota, measure, use_isa

PETS = VIDEO.parent
CLIPS = [PETS, *sorted((SHARED / "data/video").iterdir())]
SCENES = [SHARED / "data/scenes" / name for name in ("KITTI-17", "caviar-corridor")]
HARD_FRAMES, LARGE_FRAMES, IDLE_FRAMES = 120, 250, 450


def pets(count: int) -> Iterator[np.ndarray]:
    with av.open(VIDEO) as video:
        yield from (f.to_ndarray(format="bgr24") for f in islice(video.decode(video=0), count))


def idle() -> Iterator[np.ndarray]:
    """One frame with a sensor's noise."""
    random, (*_, image) = np.random.default_rng(0), pets(30)
    noisy = [(image + random.normal(0, 4, image.shape)).clip(0, 255) for _ in range(23)]
    return (noisy[number % len(noisy)].astype(np.uint8) for number in range(IDLE_FRAMES))


def in_4k() -> Iterator[np.ndarray]:
    picture = np.full((2160, 3840, 3), 114, np.uint8)
    for image in pets(LARGE_FRAMES):
        picture[: image.shape[0], : image.shape[1]] = image
        yield picture


def _rain(number: int, image: np.ndarray) -> np.ndarray:
    random = np.random.default_rng(number)
    for y, x in random.integers(0, image.shape[:2], (600, 2)).tolist():
        image[y : y + 18, x : x + 2] = 230
    return image


HARD: dict[str, Callable[[int, np.ndarray], np.ndarray]] = {
    "black every other second": lambda n, image: image * np.uint8(n // 10 % 2),
    "a cut every second": lambda n, image: image[::-1, ::-1] if n // 10 % 2 else image,
    "a light on and off": lambda n, image: image // np.uint8(1 + 2 * (n // 10 % 2)),
    "rain": _rain,
    "a shaking camera": lambda n, image: np.roll(
        image, np.random.default_rng(n).integers(-12, 13, 2), (0, 1)
    ),
}


def encoded(path: Path, images: Iterable[np.ndarray], fps: int) -> Path:
    with av.open(path, "w") as video:
        stream = video.add_stream("libx264", fps, {"preset": "ultrafast", "crf": "20"})
        for image in images:
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image), format="bgr24")
            if not stream.codec_context.is_open:
                stream.width, stream.height = frame.width, frame.height
            video.mux(stream.encode(frame))
        video.mux(stream.encode(None))
    return path


def compare(
    name: str, video: Path, truth: Path | None, folder: Path, other: list, *flags: str
) -> list[float]:
    """Prints a row, and returns the ratio of the rates and both HOTAs."""
    figures = []
    for program in ([ROOT / "main.py", "--profile", "profile", *flags], other):
        command = [sys.executable, *program, "--source", video, "--model", WEIGHTS, "--no-show"]
        command += ["--classes", "person", "--tracks", "tracks.jsonl", "--tracks", "tracks.txt"]
        fps = measure(command, '"frame"', folder, Path(program[0]).parent).fps
        rows = (folder / "tracks.txt").read_text()
        figures.append((fps, hota(truth, rows) if truth else len(rows.split())))
    (fps, score), (other_fps, other_score) = figures
    shares = json.loads((folder / "profile/latency.json").read_text())["focus"]
    scores = f"{score:.1f} | {other_score:.1f}" if truth else f"{score} rows | {other_score} rows"
    cells = f"{fps:.1f} | {other_fps:.1f} | {fps / other_fps:.2f} | {scores}"
    print(f"| {name} | {cells} | {shares['share_of_pixels']:.2f} |", flush=True)
    return [fps / other_fps, score, other_score]


def first_frames_of_pets(folder: Path) -> Path:
    (folder / "pets/gt").mkdir(parents=True)
    rows = (PETS / "gt/gt.txt").read_text().split()
    kept = [row for row in rows if int(row.split(",")[0]) <= LARGE_FRAMES]
    (folder / "pets/gt/gt.txt").write_text("\n".join(kept))
    (folder / "pets/seqinfo.ini").write_text(
        f"[Sequence]\nframeRate=10\nseqLength={LARGE_FRAMES}\n"
    )
    return folder / "pets"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="clips, scenes, idle, 4k or hard; by default all")
    parser.add_argument("--release", type=Path)
    add_isa_option(parser)
    arguments = parser.parse_args()
    use_isa(arguments.isa)
    parts = arguments.parts or ["clips", "scenes", "idle", "4k", "hard"]
    other = [ROOT / "main.py", "--focus", "off"]
    if arguments.release:
        other = [arguments.release.absolute() / "main.py"]
        other += ["--set", "precision=fp32"] * (arguments.isa != "native")  # or it may fail

    print("| | FPS | without | ratio | HOTA | without | share of pixels |\n" + "|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.symlink("/dev/stdout", folder / "tracks.jsonl")
        scene = folder / "scene.mp4"
        if "clips" in parts:
            rows = [compare(c.name, next(c.glob("video.*")), c, folder, other) for c in CLIPS]
            ratios, scores, others = zip(*rows, strict=True)
            print(f"| mean | | | {geometric_mean(ratios):.2f} ", end="")
            print(f"| {mean(scores):.1f} | {mean(others):.1f} | |")
        for clip in SCENES if "scenes" in parts else ():
            compare(clip.name, next(clip.glob("video.*")), clip, folder, other)
        if "idle" in parts:
            compare("a noisy still picture", encoded(scene, idle(), 30), None, folder, other)
        if "4k" in parts:
            truth = first_frames_of_pets(folder)
            compare("PETS in a corner of 4K", encoded(scene, in_4k(), 10), truth, folder, other)
            compare("the same in FP32", scene, truth, folder, other, "--set", "precision=fp32")
        for label, spoil in HARD.items() if "hard" in parts else ():
            images = (spoil(*numbered) for numbered in enumerate(pets(HARD_FRAMES)))
            compare(label, encoded(scene, images, 10), None, folder, other)


if __name__ == "__main__":
    main()
