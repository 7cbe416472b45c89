"""What alerts and the clip buffer cost, and what adding and removing cameras leaves behind.

python -m benchmarks.alerts cost [--frames N] [--rounds N]
python -m benchmarks.alerts cameras [--times N]
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import perf_counter, sleep

import cv2
import psutil

import edgetrack
from benchmarks.data import SHARED, VIDEO, WEIGHTS

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.servers import RtspCamera, Running, mjpeg_camera, nobody, until, walker, walker_clip

CLIPS = {
    "PETS, whose frames are kept": VIDEO,
    "ETH, whose packets are copied": SHARED / "data/video/ETH-Sunnyday/video.mp4",
}
COUNTING = {
    "when_moved": "count",  # ETH's camera moves
    "lines": [{"name": "middle", "points": [[384, 0], [384, 576]]}],
    "zones": [{"name": "road", "points": [[200, 200], [600, 200], [400, 470]]}],
}


def rules(limit: float) -> list[dict]:
    """One of each kind. With a high limit they are tested on every frame, and never raised."""
    return [
        {"name": "waiting", "zone": "road", "longer_than_s": limit},
        {"name": "crowd", "zone": "road", "more_than": limit},
        {"name": "fast", "line": "middle", "faster_than": 100},
        {"name": "lost", "lost_for_s": limit},
    ]


def rate(video: Path, frames: int, **options: object) -> tuple[float, int]:
    """Frames a second, until the last clip is written, and the number of alerts."""
    options |= {"model": WEIGHTS, "classes": "person", "counting": COUNTING, "max_frames": frames}
    alerts = 0
    for result in edgetrack.track(video, **options):
        alerts += sum(event["type"] == "alert" for event in result.counts.events)
        if result.frame == 20:
            started = perf_counter()
    return (result.frame - 20) / (perf_counter() - started), alerts


def cost(frames: int, rounds: int) -> None:
    print("| Video | Rules | Alerts | Frame rate, of that without them |\n|---|---|---|---|")
    for title, video in CLIPS.items():
        ratios: dict[int, list[float]] = {1000: [], 4: []}
        alerts = {}
        for _ in range(rounds):
            for limit, found in ratios.items():
                plain = rate(video, frames)[0]
                with tempfile.TemporaryDirectory() as folder:
                    fps, alerts[limit] = rate(video, frames, alerts=rules(limit), clips=folder)
                found.append(fps / plain)
        for limit, found in ratios.items():
            spread = f"{median(found):.3f} ({min(found):.2f}-{max(found):.2f})"
            print(f"| {title} | limit {limit} | {alerts[limit]} | {spread} |", flush=True)


def cameras(times: int) -> None:
    """An RTSP camera comes and goes by the page's route. Another's crossings are known."""

    def change(body: dict) -> None:
        status, answer = run.put("/api/cameras", body)
        assert status == 200, answer

    def walking(number: int):
        shown.append(number)
        return walker(number - shown[0])

    def usage() -> str:
        sleep(2)
        process = psutil.Process(run.process.pid)
        memory_mb, threads = process.memory_info().rss / 2**20, process.num_threads()
        return f"{memory_mb:.0f} MB, {threads} threads, {process.num_fds()} descriptors"

    shown: list[int] = []
    lines = json.dumps([{"name": "door", "points": [[160, 0], [160, 240]]}])
    options = "--detector", "motion", "--history", "h.db", "--clips", "clips", "--tracks", "t.jsonl"
    options += "--set", f"counting.lines={lines}", "--set", "alerts=[{name: way, line: door}]"
    with (
        tempfile.TemporaryDirectory() as name,
        mjpeg_camera() as steady,
        RtspCamera().start(walker_clip(Path(name))) as guest,
    ):
        steady.draw = nobody
        with Running(Path(name), f"steady={steady.url}", *options) as run:
            until(lambda: run.state()["frames"] > 50)
            steady.draw = walking
            for turn in range(1, times + 1):
                change({"add": f"guest {turn}", "address": guest.url})
                until(lambda: run.state(1)["frames"] > 5)
                change({"camera": f"guest {turn}", "remove": True})
                if turn % max(times // 5, 1) == 0:
                    print(f"After {turn}: {usage()}", flush=True)
            until(lambda: len(shown) % 30 < 6)  # the walker is far from the line
            steady.draw = nobody
            until(lambda: not run.state()["tracks"])
            line = run.state()["lines"]["door"]
    print(f"The other camera counted {line['in'] + line['out']} of {len(shown) // 30} crossings.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("cost", "cameras"))
    parser.add_argument("--frames", type=int, default=300)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--times", type=int, default=100)
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    if arguments.part == "cost":
        cost(arguments.frames, arguments.rounds)
    else:
        cameras(arguments.times)


if __name__ == "__main__":
    main()
