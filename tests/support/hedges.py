"""Seeded drives towards something that stands behind a hedge or a wall, or only close to one."""

from typing import NamedTuple

import numpy as np

from fusion import Calibration, DepthEstimator
from tracker import Tracker

from .raycast import Rig, Road, Scene, Thing
from .streets import block, car, person, tree

KINDS = ["Car", "Van", "Pedestrian", "Cyclist"]
BANDS_M = ((0, 20), (20, 40), (40, np.inf))
LAYOUTS = ("across", "short", "along", "aslant")
OPPOSITES = ("hedge beside", "hedge behind", "van behind", "car park", "person behind")
START_M, SPEED_MPS = 52, 10
CALIBRATION = Calibration(Rig().intrinsics, Rig().lidar_to_camera)
_LEAVES = (70, 130, 70)


class Sight(NamedTuple):
    """One frame of an approach."""

    time_s: float
    points: np.ndarray
    box: tuple  # with a score and a class
    true_m: float


def behind_a_hedge(seed):
    """The first thing is the hidden one. The hedge's layout goes round LAYOUTS with the seed."""
    rng = np.random.default_rng([seed, 1])
    hidden, layout, gap_m = _road_user(rng, seed), LAYOUTS[seed % 4], rng.uniform(1.5, 7)
    corners, side = hidden.corners(Road(), 0), np.sign(hidden.y)
    height_m = min(rng.uniform(0.6, 1.25), 0.75 * hidden.size[2])
    thick_m, passes = ((0.25, 0), (0.8, 0.1), (0.6, 0.3))[rng.integers(3)]
    if layout == "along":  # between the road and the object, which is then seen over it at a slant
        x, turn, length_m = 35, 0, 50
        y = side * (np.abs(corners[:, 1]).min() - thick_m / 2 - rng.uniform(0.3, 1.5))
    else:
        x = corners[:, 0].min() - gap_m - thick_m / 2
        turn = np.pi / 2 + (rng.uniform(-0.6, 0.6) if layout == "aslant" else 0)
        length_m = np.ptp(corners[:, 1]) + rng.uniform(0.5, 1.5) if layout == "short" else 9
        y = side * max(abs(hidden.y) * (0.5 * (1 + x / START_M) - 0.04), length_m / 2 + 1)
    return _street(
        rng, seed, hidden, _hedge(rng, x, y, turn, (length_m, thick_m, height_m), passes)
    )


def in_a_front_garden(seed):
    """A car 3 to 5 m behind a hedge that hides most of it, among posts, shrubs and trees."""
    rng = np.random.default_rng([seed, 3])
    hidden, gap_m = _road_user(rng, 0), rng.uniform(3, 5)
    hidden.z, hidden.lost = rng.uniform(-0.15, 0.25), rng.uniform(0.1, 0.6)
    x, side = hidden.corners(Road(), 0)[:, 0].min() - gap_m, np.sign(hidden.y)
    size = 8, 0.6, hidden.z + rng.uniform(0.5, 0.8) * hidden.size[2]
    y, turn = side * max(0.85 * abs(hidden.y), 5), np.pi / 2 + rng.uniform(-0.4, 0.4)
    things = [_hedge(rng, x, y, turn, size, rng.choice([0, 0.1, 0.3]))]
    for along in rng.uniform(-4, 4, 2):
        place = x + along * np.cos(turn), y + along * np.sin(turn)
        post, shrub = block(*place, (0.15, 0.15, 1.6)), block(*place, (0.7, 0.7, 1.9), passes=0.5)
        things.append((post, shrub, tree(*place))[rng.integers(3)])
    if rng.random() < 0.5:
        tall = 10, 1, rng.uniform(1.8, 3)
        things.append(_hedge(rng, START_M + rng.uniform(3.5, 6), hidden.y, np.pi / 2, tall, 0.1))
    return _street(rng, seed, hidden, *things)


def in_plain_sight(seed):
    """The first thing is not hidden, but has company that could pass for a hedge and its object."""
    rng = np.random.default_rng([seed, 2])
    seen, layout = _road_user(rng, seed), OPPOSITES[seed % 5]
    corners, side = seen.corners(Road(), 0), np.sign(seen.y)
    (near, far), wide_m = np.sort(corners[:, 0])[[0, -1]], np.ptp(corners[:, 1])
    size, behind = (6, 0.6, rng.uniform(0.6, 1.1)), far + rng.uniform(0.5, 4)
    if layout == "hedge beside":  # a gateway, with the object standing in it
        aside_m = wide_m / 2 + 3 + rng.uniform(0.3, 0.8)
        others = [
            _hedge(rng, near + 0.3, seen.y + s * aside_m, np.pi / 2, size, 0.1) for s in (-1, 1)
        ]
    elif layout == "hedge behind":
        others = [_hedge(rng, far + rng.uniform(0.5, 2), seen.y, np.pi / 2, size, 0.1)]
    elif layout == "van behind":
        others = [car(behind + 2.5, seen.y + side * 0.5, 0, (5.1, 1.95, 2.1), None)]
    elif layout == "car park":
        others = [car(near + 2.3, seen.y + s * (wide_m / 2 + 1.9), kind=None) for s in (-1, 1)]
    else:
        others = [person(behind, seen.y * behind / near + rng.normal(0, 0.3), kind=None)]
    return _street(rng, seed, seen, *others)


def _road_user(rng, seed):
    kind = KINDS[(0, 0, 1, 0, 2, 0, 3)[seed % 7]]
    y = rng.choice([-1, 1]) * rng.uniform(4, 10)
    yaw = rng.choice([0, np.pi, np.pi / 2, rng.uniform(0, 2 * np.pi)])
    if kind in ("Pedestrian", "Cyclist"):
        size = (0.8 if kind == "Pedestrian" else 1.75, 0.65, rng.normal(1.72, 0.08))
        return person(START_M, y, yaw, size, kind)
    size = np.multiply(
        (4.2, 1.72, 1.5) if kind == "Car" else (5.1, 1.95, 2.1), rng.uniform(0.9, 1.1)
    )
    return car(START_M, y, yaw, tuple(size), kind, lost=rng.choice([0.08, 0.08, 0.4]))


def _street(rng, seed, first, *others):
    things, side = [first, *others], np.sign(first.y)
    if rng.random() < 0.6:
        things.append(block(START_M + rng.uniform(7, 18), side * 12, (8, 16, 7)))
    things += [tree(x, -side * 5) for x in (20, 40, 60)]
    things += [block(55, y, (120, 6, 8)) for y in (-20, 20)]
    return Scene(things, Road(camber=rng.uniform(-0.02, 0.02)), speed_mps=SPEED_MPS, seed=seed)


def _hedge(rng, x, y, yaw, size, passes):
    """A wall if no beam passes; otherwise bushes of uneven height, with thin leaves round them."""
    length_m, thick_m, height_m = size
    if not passes:
        return block(x, y, size, yaw=yaw)
    parts = []
    for along in np.arange(0.4 - length_m / 2, length_m / 2, 0.8):
        high_m, across = height_m * rng.uniform(0.88, 1.05), rng.normal(0, 0.1)
        parts.append(((along, across, high_m / 2), (0.8, thick_m, high_m), 0.6, _LEAVES))
        core = 0.8, thick_m / 2, 0.92 * high_m
        parts.append(((along, across, core[2] / 2), core, passes, _LEAVES))
    return Thing(None, x, y, size, parts, yaw)


def approach(scene, whole_boxes, frames=range(36)):
    """A Sight for each frame in which a quarter of the first thing shows.

    A labeller boxes the whole object. A detector boxes what shows, and not as exactly.
    """
    rng = np.random.default_rng(scene.seed)
    errors = _box_errors(rng, whole_boxes)
    first, second = (thing.corners(scene.road, 0)[:, 0].min() for thing in scene.things[:2])
    screened = second < first - 1
    for time_s in np.array(frames) / 10:
        label = next(iter(scene.labels(time_s)), None)
        if label and label.visible >= 0.25 and not label.truncated:
            box = label.box.copy()
            if not whole_boxes and screened:
                box[3] -= 0.85 * (1 - label.visible) * (box[3] - box[1])
            row = (*errors(box), 0.9, KINDS.index(label.kind))
            yield Sight(time_s, scene.scan(time_s), row, label.depth_m)


def _box_errors(rng, whole_boxes):
    """Each side is off by a steady share of the box, outwards more often, and by some noise."""
    outwards = np.array([-1, -1, 1, 1]) * (0 if whole_boxes else rng.uniform(-0.05, 0.1, 4))
    noise_px = 0.5 if whole_boxes else 1
    return lambda box: box + outwards * np.tile(box[2:] - box[:2], 2) + rng.normal(0, noise_px, 4)


def hedged_in(drive, calibration, whole_boxes, seed=0):
    """An `approach` for each object of a real drive, with a hedge put into the scans before it."""
    rows = [line.split() for line in (drive / "label_02.txt").read_text().splitlines()]
    rows = [row for row in rows if row[2] in KINDS and float(row[3]) == 0 and int(row[4]) == 0]
    for track in sorted({int(row[1]) for row in rows}):
        own = [row for row in rows if int(row[1]) == track]
        yield _hedged(drive, calibration, own, whole_boxes, np.random.default_rng([seed, track]))


def _hedged(drive, calibration, rows, whole_boxes, rng):
    gap_m, high_m, slant = rng.uniform(2.5, 6), rng.uniform(0.6, 1.1), rng.uniform(-0.5, 0.5)
    rough_m, passes = ((0.01, 0), (0.15, 0.05), (0.2, 0.3))[rng.integers(3)]
    errors, origin = _box_errors(rng, whole_boxes), calibration.lidar_to_camera[:3, 3]
    for row in rows:
        box, (width, length, x, y, z, yaw) = np.array(row[6:10], float), map(float, row[11:17])
        true_m = z - (length * abs(np.sin(yaw)) + width * abs(np.cos(yaw))) / 2
        if (hedge_m := true_m - gap_m) < 5:
            continue
        file = drive / f"velodyne_points/data/{int(row[0]):010d}.bin"
        points = np.fromfile(file, np.float32).reshape(-1, 4)[:, :3].copy()
        rays, middle_m = calibration.to_camera(points) - origin, x * hedge_m / z
        reach_m = hedge_m - slant * middle_m - origin[2] + rng.exponential(rough_m, len(rays))
        shares = reach_m / np.maximum(rays[:, 2] - slant * rays[:, 0], 1e-3)
        met = origin + shares[:, None] * rays
        top = y - high_m + rng.normal(0, rough_m / 3, len(rays))
        stopped = (shares < 1) & (met[:, 1] > top) & (np.abs(met[:, 0] - middle_m) < 4)
        stopped &= rng.random(len(rays)) >= passes
        points[stopped] *= shares[stopped, None]
        if not whole_boxes:
            box[3] = min(box[3], calibration.project([[0, y - high_m, hedge_m]])[0, 1] + 2)
        yield Sight(int(row[0]) / 10, points, (*errors(box), 0.9, KINDS.index(row[2])), true_m)


def tracked_depths(sights, calibration=CALIBRATION):
    """Rows of true and reported depth."""
    estimator = DepthEstimator(calibration, dict(enumerate(KINDS)))
    tracker, pairs = Tracker("sort", frame_rate=10, min_hits=1), []
    for time_s, points, box, true_m in sights:
        measured = estimator.measure(estimator.project(points, Rig().size), [box], time_s)
        tracks = tracker.update([box], time=time_s, depths=measured.depths)
        depths = estimator.follow(tracks, measured, time_s).depths
        pairs += [(true_m, depth_m) for depth_m in depths[tracks.detections == 0]]
    return np.array(pairs).reshape(-1, 2)


def shares_within(pairs):
    """By band of range, the share of depths within 1 m or 5 %. No depth counts as wrong."""
    truth = pairs[:, 0]
    good = np.abs(pairs[:, 1] - truth) <= np.maximum(1, truth / 20)
    bands = (good[(truth >= low) & (truth < high)] for low, high in BANDS_M)
    return [band.mean() for band in bands if len(band)]
