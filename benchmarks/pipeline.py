"""The whole program beside `yolo track`: frame rate, time to the first frame, and peak memory.

Every contender is a process of its own that prints a line for each frame. The rate is taken from
the arrival of those lines, after a warm-up. A shared machine's speed drifts, so contenders take
short turns, ratios are taken within each round, and their median and range are given.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import NamedTuple

from benchmarks.data import ROOT, VIDEO, WEIGHTS

WARM_UP_FRAMES, VIDEO_FRAMES = 20, 795
# Keeps the peers from reporting usage or installing packages.
OFFLINE = {"YOLO_OFFLINE": "true", "YOLO_AUTOINSTALL": "false", "CI": "true"}

# Under a cap on its instructions, OpenVINO may still choose BF16, and then fails. So `yolo` is told
# the precision that a processor without BF16 would choose.
_IN_FP32 = """
import functools, openvino
openvino.Core.compile_model = functools.partialmethod(
    lambda core, *model, compile, config, **named: compile(
        core, *model, config=config | {"INFERENCE_PRECISION_HINT": "f32"}, **named
    ),
    compile=openvino.Core.compile_model,
)
"""
_YOLO_MAIN = "import sys, ultralytics.cfg; sys.argv[0] = 'yolo'; ultralytics.cfg.entrypoint()"

YOLO = "`yolo track`, defaults (saves a video)"
YOLO_OPENVINO = "`yolo track`, OpenVINO, ByteTrack, `save=False`"
FOCUS = "edgetrack, defaults"
WHOLE = "edgetrack, `--focus off`"
BARE = "bare inference on our engine"


class Figures(NamedTuple):
    fps: float
    first_frame_s: float
    peak_mb: float


def measure(command: Sequence[object], marker: str, folder: Path, root: Path = ROOT) -> Figures:
    started = perf_counter()
    with (folder / "errors.log").open("w+") as errors:
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=folder,
            env=os.environ | OFFLINE | {"PYTHONPATH": str(root), "PYTHONUNBUFFERED": "1"},
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
        )
        assert process.stdout
        times = [perf_counter() for line in process.stdout if marker in line]
        _, status, usage = os.wait4(process.pid, 0)
        if status or len(times) <= 2 * WARM_UP_FRAMES:
            errors.seek(0)
            sys.exit(f"{command} failed:\n{errors.read()}")
    steady = times[WARM_UP_FRAMES:]
    fps = (len(steady) - 1) / (steady[-1] - steady[0])
    return Figures(fps, times[0] - started, usage.ru_maxrss / 1024)


def contenders(folder: Path, frames: int) -> dict[str, tuple[list[object], str]]:
    """Each one's command, and the text that marks a frame's line."""
    weights = shutil.copyfile(WEIGHTS, folder / WEIGHTS.name)
    video = _first_frames(folder / "video.avi", frames)
    yolo = [Path(sys.executable).with_name("yolo")]
    export = [*yolo, "export", f"model={weights}", "format=openvino"]
    subprocess.run(export, env=os.environ | OFFLINE, check=True, capture_output=True)
    (folder / "tracks.jsonl").symlink_to("/dev/stdout")

    capped = [sys.executable, "-c", _precision_patch() + _YOLO_MAIN]
    track = ["track", f"source={video}", "classes=0", f"project={folder}"]
    exported = [f"model={folder / 'yolov8n_openvino_model'}", "tracker=bytetrack.yaml"]
    ours = [sys.executable, ROOT / "main.py", "--model", weights, "--no-show"]
    ours += ["--classes", "person", "--tracks", "tracks.jsonl"]
    # With focus the rate depends on what the video shows, so it gets all of it.
    focused, whole = [*ours, "--source", VIDEO], [*ours, "--source", video, "--focus", "off"]
    measure([*focused, "--max-frames", 50], '"frame"', folder)  # fills the caches
    bare = [sys.executable, "-m", "benchmarks.pipeline", "--bare", "--frames", frames]
    return {
        YOLO: ([*yolo, *track, f"model={weights}"], "(frame "),
        YOLO_OPENVINO: ([*capped, *track, *exported, "save=False"], "(frame "),
        FOCUS: (focused, '"frame"'),
        f"{FOCUS}, writing a video": ([*focused, "--output", "o.mp4"], '"frame"'),
        WHOLE: (whole, '"frame"'),
        BARE: (bare, "frame"),
    }


def _precision_patch() -> str:
    return _IN_FP32 if "ONEDNN_MAX_CPU_ISA" in os.environ else ""


def hota(sequence: Path, rows: str) -> float:
    from edgetrack.evaluation.scoring.scorer import Scorer

    scorer = Scorer(sequence)
    return scorer.hota([scorer.score_text(sequence.name, rows, hota_only=True)])


def add_isa_option(parser: argparse.ArgumentParser) -> None:
    text = "the widest instructions for everyone; AVX2 stands for a processor without BF16"
    parser.add_argument("--isa", choices=["AVX2", "native"], default="AVX2", help=text)


def use_isa(isa: str) -> None:
    if isa != "native":
        os.environ["ONEDNN_MAX_CPU_ISA"] = isa


def strided_peer(folder: Path, stride: int) -> None:
    """Ultralytics on every `stride`-th frame. Between those, its last boxes are held."""
    from ultralytics import YOLO as Model

    model, rows, started = Model(folder / "yolov8n_openvino_model", task="detect"), [], 0.0
    options = {"classes": 0, "tracker": "bytetrack.yaml", "vid_stride": stride, "verbose": False}
    for turn, result in enumerate(model.track(str(VIDEO), stream=True, **options), 1):
        started = started or perf_counter()
        for x1, y1, x2, y2, track, *_ in (
            result.boxes.data.tolist() if result.boxes.is_track else ()
        ):
            frames = range(turn * stride, min((turn + 1) * stride, VIDEO_FRAMES + 1))
            rows += [f"{n},{track:.0f},{x1},{y1},{x2 - x1},{y2 - y1},1,-1,-1,-1\n" for n in frames]
    fps, score = (turn - 1) * stride / (perf_counter() - started), hota(VIDEO.parent, "".join(rows))
    print(f"Its OpenVINO export with vid_stride={stride}: {fps:.1f} FPS of video, HOTA {score:.1f}")


def _first_frames(target: Path, frames: int) -> Path:
    """Copied without re-encoding, because `yolo track` has no limit on frames."""
    import av

    with av.open(VIDEO) as source, av.open(target, "w") as copy:
        stream = copy.add_stream_from_template(source.streams.video[0], opaque=True)
        for _, packet in zip(range(frames), source.demux(video=0), strict=False):
            if packet.size:
                packet.stream = stream
                copy.mux(packet)
    return target


def bare_inference(frames: int) -> None:
    """Every lane of the engine runs on a real frame, with no other work."""
    import cv2

    from detectors.model.detector import ModelDetector
    from edgetrack.pipeline.detector import DEFAULT_CONF
    from engines.selection import open_engine

    engine = open_engine(WEIGHTS)
    image = cv2.VideoCapture(str(VIDEO)).read()[1]
    box = ModelDetector(engine).letterbox(*image.shape[:2])

    def run_lane() -> None:
        with engine.lane((1, 3, *box.canvas), pixels=True) as lane:
            box.fill(image, lane.input[0])
            for _ in range(frames // engine.lanes):
                lane.run_above(DEFAULT_CONF)
                os.write(1, b"frame\n")

    for _ in range(engine.lanes):
        threading.Thread(target=run_lane).start()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--bare", action="store_true", help=argparse.SUPPRESS)
    add_isa_option(parser)
    arguments = parser.parse_args()
    if arguments.bare:
        bare_inference(arguments.frames)
        return

    use_isa(arguments.isa)
    os.environ.update(OFFLINE)
    with tempfile.TemporaryDirectory() as name:
        commands = contenders(Path(name), arguments.frames)
        rounds = [
            {label: measure(*command, Path(name)) for label, command in commands.items()}
            for _ in range(arguments.rounds)
        ]
        print("| | FPS | to `yolo track` | to its OpenVINO | to bare | first frame | peak memory |")
        print("|---|---|---|---|---|---|---|")
        for label in commands:
            print(_row(label, rounds))
        exec(_precision_patch())
        lead = median(each[FOCUS].fps / each[YOLO_OPENVINO].fps for each in rounds)
        for stride in sorted({1, round(lead)} - {0}):
            strided_peer(Path(name), stride)


def _row(label: str, rounds: list[dict[str, Figures]]) -> str:
    def ratios(peer: str, figure: str = "fps") -> list[float]:
        return [getattr(r[label], figure) / getattr(r[peer], figure) for r in rounds]

    def spread(peer: str) -> str:
        if peer == label:
            return "1"
        return f"{median(ratios(peer)):.2f} ({min(ratios(peer)):.2f}-{max(ratios(peer)):.2f})"

    own = Figures(*map(median, zip(*(r[label] for r in rounds), strict=True)))
    return (
        f"| {label} | {own.fps:.1f} | {spread(YOLO)} | {spread(YOLO_OPENVINO)} | {spread(BARE)} "
        f"| {own.first_frame_s:.1f} s, {median(ratios(YOLO, 'first_frame_s')):.0%} "
        f"| {own.peak_mb:.0f} MB, {median(ratios(YOLO, 'peak_mb')):.0%} |"
    )


if __name__ == "__main__":
    main()
