"""Identities over a site: `accuracy`, `returns`, `speed`, `appearance` or `memory`."""

import gc
import json
import logging
import shutil
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from pathlib import Path
from time import process_time

import numpy as np

import edgetrack
from benchmarks.data import SHARED, WEIGHTS
from edgetrack.cli import main as command_line
from edgetrack.evaluation.mot.site import read_site, replay_site
from edgetrack.evaluation.scoring.scorer import Scorer
from edgetrack.settings import load_settings
from tests.support.sites import SIZE, ring, tracked, walkers
from tracker import SiteTracker, Tracker, View

SITES, OSNET = SHARED / "data/sites", SHARED / "models/osnet_x0_25_msmt17.onnx"
CLIPS = [SITES / "pets09/View_001", *sorted((SHARED / "data/video").iterdir())]
CLIPS += [SHARED / "data/scenes/KITTI-17", SHARED / "data/scenes/caviar-corridor"]


def site_idf1(site: Path) -> float:
    cameras = read_site(site, None)
    reid = str(OSNET) if any(camera.has_pictures for camera in cameras) else None
    texts = replay_site(cameras, load_settings(flags={"identities": True, "reid": reid}))
    with tempfile.TemporaryDirectory() as folder:
        for name, text in texts.items():
            Path(folder, f"{name}.txt").write_text(text)
        scorer = Scorer(site)
        return scorer.figures([scorer.score_site(Path(folder))])["pedestrian"]["IDF1"]


def accuracy() -> None:
    """IDF1 with the given homographies, and with all but the first found by `align`."""
    for site in sorted(SITES.iterdir()):
        with tempfile.TemporaryDirectory() as folder:
            for index, camera in enumerate(sorted(site.iterdir())):
                Path(folder, camera.name).mkdir()
                for part in camera.iterdir():
                    if not (index and part.name == "homography.txt"):
                        Path(folder, camera.name, part.name).symlink_to(part)
            with suppress(SystemExit):
                command_line(["align", folder, "--quiet"])
            print(f"{site.name}: given {site_idf1(site)}, aligned {site_idf1(Path(folder))}")


def returns() -> None:
    """One video with YOLOv8n: IDF1, and the IDs that last 2 s. The copy has no homography."""
    ways = {"off": {}, "colours": {"identities": True}}
    ways["OSNet"] = {"identities": True, "reid": str(OSNET)}
    for clip in CLIPS:
        for way, options in ways.items():
            with tempfile.TemporaryDirectory() as folder:
                video, tracks = shutil.copy(clip / "video.mp4", folder), Path(folder, "tracks.txt")
                run = edgetrack.track(
                    video, model=WEIGHTS, classes=["person"], tracks=tracks, **options
                )
                frames: Counter[int] = Counter()
                for result in run:
                    frames.update(result.tracks.ids.tolist())
                lasting = sum(n * result.time / result.frame >= 2 for n in frames.values())
                visitors = f"{result.site.visitors} visitors" if result.site else "no visitors"
                scorer = Scorer(clip)
                idf1 = scorer.figures(scorer.score_folder(tracks).values())["pedestrian"]["IDF1"]
            print(
                f"{clip.name}, {way}: IDF1 {idf1}, {lasting} IDs of 2 s or more, {visitors}",
                flush=True,
            )


def appearance() -> None:
    """The frame rate on PETS with YOLOv8n, without identities and with OSNet."""
    spent = {}
    for way, options in (
        ("warm", {"max_frames": 20}),
        ("off", {}),
        ("OSNet", {"reid": str(OSNET)}),
    ):
        with tempfile.TemporaryDirectory() as folder:
            options |= {"identities": way != "off", "profile": folder, "classes": ["person"]}
            for _ in edgetrack.track(str(CLIPS[0] / "video.mp4"), model=WEIGHTS, **options):
                pass
            spent[way] = json.loads(Path(folder, "latency.json").read_text())["fps"]
    print(f"{spent['off']:.1f} FPS without identities, {spent['OSNet']:.1f} with OSNet: ", end="")
    print(f"{1 - spent['OSNet'] / spent['off']:.0%} less")


def timed(cameras: list, frames: list[list[np.ndarray]], fps: float) -> tuple[float, float]:
    """Microseconds an instant in the cameras' trackers, and in the site's. The best of three."""
    best = [np.inf, np.inf]
    for _ in range(3):
        trackers, site = [Tracker(frame_rate=fps) for _ in cameras], SiteTracker()
        for index, (size, homography) in enumerate(cameras):
            site.set_camera(index, size, homography)
        started = process_time()
        tracks = [[t.update(rows) for t, rows in zip(trackers, f, strict=True)] for f in frames]
        between = process_time()
        for number, (own, found) in enumerate(zip(tracks, frames, strict=True)):
            site.update({k: View(own[k], found[k]) for k in range(len(cameras))}, number / fps)
        best = np.minimum(best, (between - started, process_time() - between))
    return 1e6 * best[0] / len(frames), 1e6 * best[1] / len(frames)


def simulated(squares: int, cameras: int, people: int) -> float:
    """The site's time for `squares` far apart, each with its cameras and people."""
    random, reach = np.random.default_rng(0), 4 * (people / 10) ** 0.5
    places_at, placed = walkers(people, reach=reach), []
    for square in range(squares):
        centre = np.array([500.0 * square, 0])
        placed += [(camera, centre) for camera in ring(cameras, centre, reach / 4)]
    frames = [
        [camera.boxes(places_at(n / 25 * 4 / reach) + centre, random) for camera, centre in placed]
        for n in range(100)
    ]
    return timed([(SIZE, camera.homography) for camera, _ in placed], frames, 25)[1]


def speed() -> None:
    gc.disable()  # it would charge the site for the recorded tracks
    for site in sorted(SITES.iterdir()):
        cameras = read_site(site, None)
        frames = list(zip(*(camera.detections[-1500:] for camera in cameras), strict=True))
        placed = [(camera.size[::-1], camera.homography) for camera in cameras]
        own, fused = timed(placed, frames, cameras[0].frame_rate)
        print(f"{site.name}: trackers {own:.0f} us, fusion {fused:.0f} us: {fused / own:.2f} times")
    usual = simulated(1, 4, 10)
    larger = {"squares": (10, 4, 10), "cameras on one": (1, 40, 10), "people": (1, 4, 100)}
    for name, shape in larger.items():
        print(f"ten times the {name}: {simulated(*shape) / usual:.1f} times the time")


def memory() -> None:
    """A million frames of two cameras at 25 FPS, in which four people give way to others."""
    cameras, places_at, random = ring(2), walkers(4), np.random.default_rng(0)
    loop = [[camera.boxes(places_at(n / 25), random) for camera in cameras] for n in range(1000)]
    site, looks = SiteTracker(), np.zeros((4, 512))
    for index, camera in enumerate(cameras):
        site.set_camera(index, SIZE, camera.homography)
    for instant in range(500_000):
        turn, n = divmod(instant, len(loop))
        looks = looks if n else random.normal(size=(4, 512))
        views = {}
        for index, boxes in enumerate(loop[n]):

            def embed(some: np.ndarray, boxes=boxes, looks=looks) -> np.ndarray:
                own = looks[np.abs(some[:, :1] - boxes[:, 0]).argmin(axis=1)]
                return own + 0.4 * random.normal(size=own.shape)

            views[index] = View(tracked(boxes, 4 * turn + 1), embed=embed)
        site.update(views, instant / 25 + 5 * turn)
        if (instant + 1) % 100_000 == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            print(f"{2 * instant + 2} frames: {pages / 256:.1f} MiB", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, returns, speed, appearance, memory)}
    if len(sys.argv) != 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    logging.disable(logging.INFO)
    parts[sys.argv[1]]()
