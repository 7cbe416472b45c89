"""Depth from LiDAR: python -m benchmarks.depth [PART ...]

Parts: speed, drive, streets, hedges, crossings, alignment; all of them by default. `picture` draws
the guide's picture from a ray-cast street.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from itertools import product
from pathlib import Path
from time import perf_counter

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

import edgetrack
from benchmarks.data import ROOT, SHARED, WEIGHTS
from detectors.recorded import RecordedBoxes, RecordedDetector
from edgetrack.evaluation.scoring.scorer import Scorer
from edgetrack.formats.detections import read_detections
from edgetrack.formats.sensors.calibration import read_calibration
from edgetrack.formats.sensors.point_cloud import read_cloud
from edgetrack.pipeline.run import Run
from edgetrack.settings import load_settings
from fusion import Calibration, DepthEstimator
from fusion.depth.alignment import AlignmentCheck
from tests.support import hedges as hidden
from tests.support import streets as scenes
from tracker import Tracker

DRIVE = SHARED / "data/kitti-raw/2011_09_26/2011_09_26_drive_0005_sync"
SIZE = (375, 1242)
KITTI_NAMES = {"person": "Pedestrian", "car": "Car", "truck": "Car", "bus": "Car"}


def scan(frame: int) -> np.ndarray:
    return read_cloud(DRIVE / f"velodyne_points/data/{frame:010d}.bin").points


def denser(points: np.ndarray, copies: int) -> np.ndarray:
    """Each point repeated, with a centimetre of noise."""
    points = np.repeat(points, copies, axis=0)
    return points + np.random.default_rng(0).normal(0, 0.01, points.shape).astype(np.float32)


def plain_projection(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The usual numpy, with KITTI's three matrices already multiplied together."""
    projected = np.hstack([points[:, :3], np.ones((len(points), 1), matrix.dtype)]) @ matrix.T
    projected = projected[projected[:, 2] > 0]
    u, v = projected[:, 0] / projected[:, 2], projected[:, 1] / projected[:, 2]
    inside = (u >= 0) & (u < SIZE[1]) & (v >= 0) & (v < SIZE[0])
    return np.column_stack([u[inside], v[inside], projected[inside, 2]])


def twenty_boxes() -> np.ndarray:
    """Twenty of the drive's labelled boxes, evenly spread from its smallest to its largest."""
    rows = [line.split() for line in (DRIVE / "label_02.txt").read_text().splitlines()]
    boxes = np.array([row[6:10] for row in rows if row[2] != "DontCare"], float)
    order = np.argsort(np.prod(boxes[:, 2:] - boxes[:, :2], axis=1))
    picked = boxes[order[((np.arange(20) + 0.5) * len(order) / 20).astype(int)]]
    return np.column_stack([picked, np.ones(20), np.zeros(20)])


def speed() -> None:
    calibration, boxes = read_calibration(DRIVE.parent), twenty_boxes()
    matrix = calibration.projection @ calibration.lidar_to_camera
    estimator = DepthEstimator(calibration, {0: "car"})
    baseline = DepthEstimator(calibration, method="median")
    tracker = Tracker("sort", min_hits=1)
    tracks, clock = tracker.update(boxes), iter(np.arange(1e6) / 10)

    def whole(points: np.ndarray, boxes: np.ndarray = boxes) -> None:
        time = float(next(clock))
        measured = estimator.measure(estimator.project(points, SIZE), boxes, time)
        estimator.follow(tracks, measured, time)

    def depth(points: np.ndarray, boxes: np.ndarray = boxes) -> object:
        return estimator.measure(estimator.project(points, SIZE), boxes)

    scans, many = [scan(frame) for frame in range(4)], np.tile(boxes, (10, 1))
    many[:, :4] += np.random.default_rng(0).uniform(-200, 200, (200, 1)) * (1, 0, 1, 0)
    jobs: dict[str, Callable[[np.ndarray], object]] = {
        "plain numpy projection": lambda points: plain_projection(points, matrix),
        "the same in float32": lambda points: plain_projection(points, matrix.astype(np.float32)),
        "projection and ground": lambda points: estimator.project(points, SIZE),
        "and `cluster` depth for 20 boxes": depth,
        "and the filter along 20 tracks": whole,
        "`median` depth for 20 boxes": lambda p: baseline.measure(baseline.project(p, SIZE), boxes),
        "`cluster`, ten times the boxes": lambda points: depth(points, many),
    }
    _print_times(f"{len(scans[0]):,} points", jobs, scans)

    # Once large arrays have been freed, glibc keeps their pages, and numpy's temporaries get
    # cheaper. So this is a second table, with the first one's main rows again.
    dense = {id(points): denser(points, 10) for points in scans}
    jobs = {
        "plain numpy projection": jobs["plain numpy projection"],
        "projection and `cluster` depth for 20 boxes": depth,
        "the same, ten times the points": lambda points: depth(dense[id(points)]),
    }
    print()
    _print_times("With a warm allocator", jobs, scans)


def _print_times(
    title: str, jobs: dict[str, Callable[[np.ndarray], object]], scans: list[np.ndarray]
) -> None:
    times = defaultdict(list)
    for _ in range(12):  # in turns, so that a busy moment hits them all
        for name, job in jobs.items():
            for points in scans * 3:
                started = perf_counter()
                job(points)
                times[name].append(1000 * (perf_counter() - started))
    plain_ms = np.median(times["plain numpy projection"])
    print(f"| {title} | ms | Ratio |\n|---|---|---|")
    for name, ms in times.items():
        print(f"| {name} | {np.median(ms):.2f} | {np.median(ms) / plain_ms:.2f} |")


def _run(boxes: RecordedBoxes, folder: Path, **options: object) -> tuple[dict, str]:
    """The independent scorer's figures, and the tracks in KITTI's format."""
    tracks = folder / "tracks.jsonl"
    flags = {"source": f"drive={DRIVE}", "tracks": tracks, "depth.check": False, **options}
    with Run(load_settings(flags=flags), detector=RecordedDetector({"drive": boxes})) as run:
        rows = [
            f"{result.frame - 1} {track} {KITTI_NAMES.get(name, name)} 0 0 0 {x1} {y1} {x2} {y2} "
            "0 0 0 0 0 0 0 1\n"
            for result in run.results()
            for (x1, y1, x2, y2, track, _), name in zip(result.tracks, result.labels, strict=True)
        ]
    command = [sys.executable, SHARED / "score_depth.py", DRIVE / "label_02.txt", tracks]
    return json.loads(subprocess.check_output(command)), "".join(rows)


def drive() -> None:
    labelled, frames = read_detections(DRIVE / "label_02.txt"), {}
    whole_frames = {"depth": "off", "focus": "off"}  # as a run with LiDAR sees them
    for result in edgetrack.track(DRIVE, model=WEIGHTS, classes=list(KITTI_NAMES), **whole_frames):
        frames[result.frame] = result.detections
    detectors = {
        "labelled": RecordedBoxes(labelled.frames, labelled.names),
        "YOLOv8n": RecordedBoxes(frames, result.names),
    }
    print(
        "| Boxes | Tracker | Depth | In association | Paired | RMSE, m | Within, by band "
        "| Car HOTA | ID switches |"
    )
    print("|---" * 9 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "label_02").mkdir()
        shutil.copy(DRIVE / "label_02.txt", folder / "label_02/0000.txt")
        scorer = Scorer(folder)
        presets = (("centroid", "median"), ("default", "cluster"))
        for boxes, (preset, method), weight in product(detectors, presets, (0, 0.7)):
            options = {"tracker": preset, "depth": method, "tracker.depth_weight": weight}
            depth, text = _run(detectors[boxes], folder, **options)
            figures = scorer.figures([scorer.score_text("0000", text)])
            within = ", ".join(f"{share:g}" for share in depth["within"].values())
            switches = sum(by_class["IDSW"] for by_class in figures.values())
            print(
                f"| {boxes} | `{preset}` | `{method}` | {'yes' if weight else 'no'} | "
                f"{depth['paired']} % | {depth['rmse_30m']} | {within} % | "
                f"{figures['car']['HOTA']:.1f} | {switches:.0f} |"
            )


def streets() -> None:
    print("| Scene | Depths | `cluster` RMSE, m | Within | `median` RMSE, m | Within |")
    print("|---" * 6 + "|")
    kinds = [scenes.parked_rows, scenes.people_behind_poles, scenes.sloping_road]
    cases = [(kind, 0.1) for kind in (*kinds, scenes.on_a_mast, scenes.sixteen_beams)]
    for kind, least_visible in [*cases, (scenes.parked_rows, 0.5)]:
        cells = []
        for method in ("cluster", "median"):
            runs = [
                scenes.tracked_depths(kind(seed), 8, method, least_visible) for seed in range(9)
            ]
            rmse_m, share = scenes.rmse_and_share(pairs := np.concatenate(runs))
            cells.append(f"{rmse_m:.2f} | {100 * share:.0f} %")
        name = kind.__name__.replace("_", " ")
        name += ", half-hidden cars undetected" if least_visible > 0.1 else ""
        print(f"| {name} | {len(pairs)} | {' | '.join(cells)} |")


def hedges() -> None:
    print("| Scenes | Boxes | Depths | RMSE, m | Within, by band |\n|---|---|---|---|---|")
    real = read_calibration(DRIVE.parent)
    kinds = hidden.behind_a_hedge, hidden.in_a_front_garden, hidden.in_plain_sight, None
    for kind, whole in product(kinds, (True, False)):
        if kind:
            runs = (hidden.approach(kind(seed), whole) for seed in range(2000, 2056))
        else:
            runs = (
                run for seed in range(10, 14) for run in hidden.hedged_in(DRIVE, real, whole, seed)
            )
        calibration = hidden.CALIBRATION if kind else real
        pairs = np.concatenate([hidden.tracked_depths(run, calibration) for run in runs])
        name = kind.__name__.replace("_", " ") if kind else "the real drive, with hedges added"
        within = ", ".join(f"{100 * share:.1f}" for share in hidden.shares_within(pairs))
        print(
            f"| {name} | {'whole' if whole else 'what shows'} | {len(pairs)} | "
            f"{scenes.rmse_and_share(pairs)[0]:.2f} | {within} % |"
        )


def crossings() -> None:
    switches, rng = {0.0: 0, 0.7: 0}, np.random.default_rng(0)
    for scene in map(scenes.crossing_walkers, range(12)):
        estimator = DepthEstimator(
            Calibration(scene.rig.intrinsics, scene.rig.lidar_to_camera), {0: "person"}
        )
        trackers = {
            weight: (Tracker(frame_rate=10, depth_weight=weight), {}) for weight in switches
        }
        for time_s in np.arange(50) / 10:
            labels = [label for label in scene.labels(time_s) if label.visible > 0.4]
            boxes = np.array([(*label.box + rng.normal(0, 3, 4), 0.9, 0) for label in labels])
            depths = estimator.measure(estimator.project(scene.scan(time_s), SIZE), boxes).depths
            for weight, (tracker, last) in trackers.items():
                tracks = tracker.update(boxes, time=time_s, depths=depths)
                for row, track in zip(tracks.detections, tracks.ids, strict=True):
                    if row >= 0:
                        switches[weight] += last.get(labels[row].track, track) != track
                        last[labels[row].track] = track
    print(
        f"ID switches of 120 crossing walkers: {switches[0]} without depth, {switches[0.7]} with."
    )


def alignment() -> None:
    """The check as a run makes it, on 20 frames; the refinement as `calibrate` does, on 60."""
    true = read_calibration(DRIVE.parent)
    images = [cv2.imread(str(path)) for path in sorted(DRIVE.glob("image_02/data/*"))]
    print("| Turned by, degrees | Warns | Error left after refinement, degrees |\n|---|---|---|")
    for turn in (np.zeros(3), *np.eye(3), *-np.eye(3)):
        wrong, results = true.turned(turn), []
        for frames in (range(0, 60, 3), range(0, 120, 2)):
            check = AlignmentCheck(wrong)
            for frame in frames:
                check.add(images[frame], scan(frame))
            results.append(check.result())
        refined = wrong.turned(results[1].turn_deg).lidar_to_camera
        left = Rotation.from_matrix(refined[:3, :3] @ true.lidar_to_camera[:3, :3].T).magnitude()
        warns = "yes" if results[0].misaligned else "no"
        print(f"| {(turn + 0).astype(int).tolist()} | {warns} | {np.degrees(left):.2f} |")


def picture() -> None:
    things = [
        scenes.car(x, -3.4, paint=paint)
        for x, paint in ((15, (190, 120, 50)), (21, (225, 225, 225)))
    ]
    things += [
        scenes.car(27, 0.2, velocity=(1, 0)),
        scenes.car(24, 4.2, np.pi, (5.1, 1.95, 2.1), "Van", (60, 190, 230), velocity=(-5, 0)),
        scenes.person(15, 7, velocity=(1, 0)),
        scenes.block(12.5, 5.4, (0.14, 0.14, 4.5), (70, 70, 70)),
        *(scenes.tree(x, -6) for x in (19, 32, 45)),
    ]
    scene = scenes.Scene(things + scenes.houses(np.random.default_rng(1), 9.5, 8), speed_mps=6)
    with tempfile.TemporaryDirectory() as folder:
        labels = scenes.save_drive(scene, Path(folder), 8)
        *_, last = edgetrack.track(folder, detections=labels, **{"depth.birds_eye_m": 35})
    (ROOT / "docs/images").mkdir(exist_ok=True)
    cv2.imwrite(str(ROOT / "docs/images/lidar.png"), last.plot(), [cv2.IMWRITE_PNG_COMPRESSION, 9])


def main() -> None:
    every = speed, drive, streets, hedges, crossings, alignment, picture
    parts = {part.__name__: part for part in every}
    for name in sys.argv[1:] or list(parts)[:-1]:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
