"""What cameras ask of the TensorRT stand-in: pixels and batches, and HOTA beside the CPU's.

Each camera plays its own stretch of PETS. The stand-in computes on the processor, so this shows no
speed, and its batches are fuller than a fast GPU's would be. Exits with 1 if a target is missed.
"""

import argparse
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import pytest

from benchmarks.data import ROOT, VIDEO, WEIGHTS
from benchmarks.pipeline import hota
from edgetrack.pipeline.run import Run
from edgetrack.settings import load_settings
from edgetrack.sources import Frame, Source
from engines.export import cached_onnx

sys.path.append(str(ROOT / "tests"))
from support.standin.fixtures import standin

PETS_FRAMES, WHOLE_FRAME_PIXELS = 795, 480 * 640
IDS_PER_CAMERA = 10_000
MAX_SHARE_OF_PIXELS, MAX_HOTA_LOSS = 0.4, 1.0  # with several cameras; one may lose nothing


class Stretch(Source):
    frame_rate, size = 10.0, (576, 768)

    def __init__(self, camera: int, length: int) -> None:
        self.name, self._start, self.frame_count = str(camera), camera * length, length

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        video = cv2.VideoCapture(str(VIDEO))
        for _ in range(self._start):
            video.grab()
        for index in range(self.frame_count):
            yield Frame(index + 1, index / self.frame_rate, video.read()[1], source=self.name)


def write_truth(folder: Path, cameras: int, length: int) -> None:
    """One sequence, in which a person has another ID on each camera."""
    rows = []
    for row in (VIDEO.parent / "gt/gt.txt").read_text().split():
        frame, person, rest = row.split(",", 2)
        if (camera := (int(frame) - 1) // length) < cameras:
            rows.append(f"{frame},{int(person) + IDS_PER_CAMERA * camera},{rest}")
    (folder / "gt").mkdir(parents=True)
    (folder / "gt/gt.txt").write_text("\n".join(rows))
    (folder / "seqinfo.ini").write_text(f"[Sequence]\nframeRate=10\nseqLength={cameras * length}\n")


def score(model: Path, backend: str, cameras: int, length: int, truth: Path) -> float:
    settings = load_settings(flags={"model": str(model), "backend": backend, "classes": "person"})
    rows = []
    with Run(settings, sources=[Stretch(n, length) for n in range(cameras)]) as run:
        for result in run.results():
            camera = int(result.source)
            for number, (x1, y1, x2, y2) in zip(
                result.tracks.ids, result.tracks.boxes, strict=True
            ):
                place = f"{result.frame + camera * length},{number + IDS_PER_CAMERA * camera}"
                rows.append(f"{place},{x1},{y1},{x2 - x1},{y2 - y1},1,-1,-1,-1")
    return hota(truth, "\n".join(rows))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cameras", type=int, nargs="*", default=[8, 1])
    parser.add_argument("--frames", type=int, default=PETS_FRAMES // 8, help="for each camera")
    arguments = parser.parse_args()
    model, missed = cached_onnx(WEIGHTS), False
    print("| Cameras | Pixels, of whole frames' | Batches (size: count) | HOTA | On the CPU |")
    print("|---|---|---|---|---|")
    for cameras in arguments.cameras:
        length = min(arguments.frames, PETS_FRAMES // cameras)
        with TemporaryDirectory() as scratch, pytest.MonkeyPatch.context() as patch:
            write_truth(truth := Path(scratch, "pets"), cameras, length)
            on_cpu = score(model, "openvino", cameras, length, truth)
            patch.setenv("EDGETRACK_CACHE", scratch)  # the stand-in's engines are of no other use
            with standin() as gpu:
                on_gpu = score(model, "tensorrt", cameras, length, truth)
        # The few inferences of the start count too.
        share = gpu.counts["pixels"] / (cameras * length * WHOLE_FRAME_PIXELS)
        batches = {
            size: count for size in range(1, 65) if (count := gpu.counts[f"batch of {size}"])
        }
        print(f"| {cameras} | {share:.0%} | {batches} | {on_gpu:.1f} | {on_cpu:.1f} |", flush=True)
        if cameras == 1:
            missed |= round(on_gpu, 1) < round(on_cpu, 1)
        elif cameras >= 8:
            missed |= share > MAX_SHARE_OF_PIXELS or max(batches) == 1
            missed |= on_gpu < on_cpu - MAX_HOTA_LOSS
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
