"""Seeded street scenes with known depths, and a way to save one as a KITTI drive."""

from dataclasses import replace

import cv2
import numpy as np

from .raycast import Rig, Road, Scene, Thing

_PAINTS = [
    (60, 60, 200),
    (190, 120, 50),
    (225, 225, 225),
    (70, 70, 70),
    (90, 150, 70),
    (60, 190, 230),
]
KINDS = ["Car", "Van", "Pedestrian"]
_GLASS, _TYRE = (70, 55, 45), (28, 28, 28)


def car(x, y, yaw=0.0, size=(4.3, 1.75, 1.5), kind="Car", paint=_PAINTS[0], **more):
    """With rounded ends, and windows that most beams pass through."""
    length, width, height = size
    waist, cabin = 0.6 * height, (0.5 if kind == "Car" else 0.8) * length
    body, middle = waist - 0.25, (waist + 0.25) / 2
    parts = [
        ((0, 0, middle), (length - 0.5, width - 0.05, body), 0, paint),
        ((0, 0, middle), (length - 0.15, width - 0.45, body), 0, paint),
        ((-0.08 * length, 0, 0.78 * height), (cabin, width - 0.3, 0.36 * height), 0.7, _GLASS),
        ((-0.08 * length, 0, 0.975 * height), (cabin, width - 0.3, 0.05 * height), 0, paint),
    ]
    for ahead in (-0.3 * length, 0.3 * length):
        for side in (0.12 - width / 2, width / 2 - 0.12):
            parts.append(((ahead, side, 0.3), (0.6, 0.24, 0.6), 0, _TYRE))
    return Thing(kind, x, y, size, parts, yaw, **more)


def person(x, y, yaw=0.0, size=(0.8, 0.65, 1.75), kind="Pedestrian", paint=_PAINTS[1], **more):
    height = size[2]
    parts = [
        ((0.17, 0.1, 0.24 * height), (0.17, 0.16, 0.48 * height), 0, (80, 55, 40)),
        ((-0.17, -0.1, 0.24 * height), (0.17, 0.16, 0.48 * height), 0, (80, 55, 40)),
        ((0, 0, 0.66 * height), (0.3, 0.48, 0.38 * height), 0, paint),
        ((0, 0, 0.92 * height), (0.2, 0.18, 0.14 * height), 0, (140, 170, 215)),
    ]
    if kind == "Cyclist":
        parts.append(((0, 0, 0.45), (size[0] - 0.1, 0.08, 0.9), 0.6, _TYRE))
    return Thing(kind, x, y, size, parts, yaw, **more)


def block(x, y, size, paint=(150, 150, 150), passes=0.0, **more):
    """Scenery: a pole, a wall or a hedge."""
    return Thing(None, x, y, size, [((0, 0, size[2] / 2), size, passes, paint)], **more)


def tree(x, y):
    parts = [
        ((0, 0, 1.6), (0.3, 0.3, 3.2), 0, (50, 70, 95)),
        ((0, 0, 4.2), (2.4, 2.4, 2.4), 0.4, (70, 140, 80)),
    ]
    return Thing(None, x, y, (2.4, 2.4, 5.4), parts)


def houses(rng, left_m, right_m):
    """House fronts on both sides, with gaps, windows and set-backs."""
    things = []
    for side, offset in ((1, left_m), (-1, right_m)):
        x = -5.0
        while x < 110:
            length, height = rng.uniform(8, 16), rng.uniform(6, 12)
            paint = tuple(np.array([165, 185, 205]) + rng.uniform(-35, 35, 3))
            y = side * (offset + 3 + rng.uniform(0, 1.5))
            house = block(x + length / 2, y, (length, 6, height), paint)
            for along in np.arange(1.5, length - 1, 3) - length / 2:
                for up in np.arange(1.9, height - 1, 3):
                    house.parts.append(((along, -side * 3, up), (1.2, 0.04, 1.3), 0, (120, 95, 80)))
            things.append(house)
            x += length + rng.choice([0, 0, 3])
    return things


def _some_car(rng, x, y, yaw, **more):
    van = rng.random() < 0.15
    size = np.multiply((5.1, 1.95, 2.1) if van else (4.2, 1.72, 1.5), rng.uniform(0.88, 1.12, 3))
    lost = 0.6 if rng.random() < 0.2 else 0.08  # black paint
    paint = _PAINTS[rng.integers(len(_PAINTS))]
    return car(x, y, yaw, tuple(size), "Van" if van else "Car", paint, lost=lost, **more)


def _row(rng, y, yaw):
    things, x = [], rng.uniform(6, 10)
    while x < 85:
        parked = _some_car(rng, x, y + rng.normal(0, 0.12), yaw + rng.normal(0, 0.03))
        pitch = parked.size[0] if yaw == 0 else parked.size[1] / np.sin(yaw)
        parked.x += pitch / 2
        things.append(parked)
        x += pitch + (rng.uniform(0.5, 1.5) if rng.random() < 0.8 else rng.uniform(3, 8))
    return things


def parked_rows(seed):
    """Cars nose to tail on the right, and along, aslant or across on the left."""
    rng = np.random.default_rng(seed)
    yaw = (0, np.pi / 4, np.pi / 2)[seed % 3]
    things = [*_row(rng, -rng.uniform(2.6, 4), 0), *_row(rng, rng.uniform(6.3, 7), yaw)]
    things += [tree(x, -5.6) for x in np.arange(12, 90, 13)]
    things += [block(x, -6.6, (10, 0.7, 1.3), (70, 130, 70), 0.3) for x in (15, 41, 67)]
    things.append(_some_car(rng, 70, 3.3, np.pi, velocity=(-9, 0)))
    return Scene(things + houses(rng, 10, 7.5), speed_mps=8, seed=seed)


def people_behind_poles(seed):
    """Adults and children, each behind a pole, a bollard or a sign, some close to a wall."""
    rng = np.random.default_rng(seed)
    things = []
    for x in np.arange(11, 60, 3.5):
        y = rng.choice([-1, 1]) * rng.uniform(2, 7)
        height = rng.uniform(1.1, 1.4) if rng.random() < 0.15 else rng.normal(1.72, 0.08)
        walk = (rng.uniform(-1.2, 1.2), rng.uniform(-0.2, 0.2))
        paint = _PAINTS[rng.integers(len(_PAINTS))]
        things.append(person(x, y, size=(0.8, 0.65, height), paint=paint, velocity=walk))
        share = 1 - rng.uniform(1.2, 6) / x
        size = [(0.12, 0.12, 4), (0.25, 0.25, 6), (0.15, 0.15, 1), (0.1, 0.5, 0.9)][rng.integers(4)]
        things.append(block(x * share, y * share + rng.normal(0, 0.1), size))
    return Scene(things + houses(rng, 7.8, 7.8), speed_mps=2, seed=seed)


def sloping_road(seed):
    """A dip or a crest ahead, with a camber, and traffic on it."""
    rng = np.random.default_rng(seed)
    grade = rng.uniform(-0.04, 0.04)
    bend = rng.uniform(0.05, 0.1) * (1 if seed % 3 else -0.6)
    road = Road(grade, grade + bend, rng.uniform(14, 24), rng.uniform(-0.04, 0.04))
    things = [_some_car(rng, x, 0, 0, velocity=(5, 0)) for x in (rng.uniform(17, 26), 40)]
    things += [_some_car(rng, x, 3.5, np.pi, velocity=(-6, 0)) for x in (25, 42, 60)]
    things += _row(rng, -3.6, 0)[::2]
    things += [person(x, 6.5, velocity=(1, 0)) for x in (17, 26, 35)]
    return Scene(things + houses(rng, 9, 7), road, speed_mps=5, seed=seed)


def on_a_mast(seed):
    """Both sensors 5 m up and looking down, as at a junction."""
    rig = Rig((540, 960), 700, camera_m=(0, 0, 5), lidar_m=(0, 0.3, 5.2))
    rig = replace(rig, camera_down_deg=18, lidar_down_deg=6)
    return replace(sloping_road(seed), road=Road(), rig=rig, speed_mps=0)


def sixteen_beams(seed):
    return replace(parked_rows(seed), rig=Rig(beams_deg=tuple(np.linspace(15, -15, 16))))


def crossing_walkers(seed):
    """People who cross each other's paths at different distances, before a still camera."""
    rng = np.random.default_rng(seed)
    things = [
        person(
            x,
            rng.uniform(-3, 3),
            np.pi / 2,
            velocity=(0, rng.choice([-1, 1]) * rng.uniform(0.2, 1)),
        )
        for x in rng.uniform(12, 24, 10)
    ]
    return Scene([*things, block(32, 0, (1, 60, 8))], seed=seed)


def tracked_depths(scene, frames, method="cluster", least_visible=0.1):
    """Rows of true and reported depth, for whole objects that are at least half visible."""
    from fusion import Calibration, DepthEstimator
    from tracker import Tracker

    calibration = Calibration(scene.rig.intrinsics, scene.rig.lidar_to_camera)
    estimator = DepthEstimator(calibration, dict(enumerate(KINDS)), method)
    tracker, pairs = Tracker("sort", frame_rate=10, min_hits=1), []
    for time_s in np.arange(frames) / 10:
        labels = [label for label in scene.labels(time_s) if label.visible >= least_visible]
        boxes = [(*label.box, 1, KINDS.index(label.kind)) for label in labels]
        view = estimator.project(scene.scan(time_s), scene.rig.size)
        measured = estimator.measure(view, boxes, time_s)
        tracks = tracker.update(boxes, time=time_s, depths=measured.depths)
        depths = estimator.follow(tracks, measured, time_s).depths
        for row, depth_m in zip(tracks.detections, depths, strict=True):
            if row >= 0 and labels[row].visible >= 0.5 and not labels[row].truncated:
                pairs.append((labels[row].depth_m, depth_m))
    return np.array(pairs).reshape(-1, 2)


def rmse_and_share(pairs):
    """The RMSE under 30 m, and the share of all depths within 1 m or 5 %."""
    truth, error = pairs[:, 0], np.abs(pairs[:, 1] - pairs[:, 0])
    return np.sqrt(np.nanmean(error[truth < 30] ** 2)), np.mean(error <= np.maximum(1, truth / 20))


def save_drive(scene, folder, frames):
    """As sequence 0000 of a KITTI tracking folder, at 10 FPS. Returns the label file."""
    for part in ("image_02/0000", "velodyne/0000", "calib", "label_02"):
        (folder / part).mkdir(parents=True)
    matrices = {
        "P2:": np.column_stack([scene.rig.intrinsics, np.zeros(3)]),
        "R_rect": np.eye(3),
        "Tr_velo_cam": scene.rig.lidar_to_camera[:3],
    }
    lines = [f"{key} {' '.join(f'{v:.9e}' for v in m.ravel())}\n" for key, m in matrices.items()]
    (folder / "calib/0000.txt").write_text("".join(lines))
    rows = []
    for frame in range(frames):
        cv2.imwrite(str(folder / f"image_02/0000/{frame:06d}.png"), scene.image(frame / 10))
        scene.scan(frame / 10).tofile(folder / f"velodyne/0000/{frame:06d}.bin")
        for label in scene.labels(frame / 10):
            if label.visible >= 0.5:
                box = " ".join(f"{side:.2f}" for side in label.box)
                rows.append(f"{frame} {label.track} {label.kind} 0 0 0 {box} 0 0 0 0 0 0 0\n")
    (folder / "label_02/0000.txt").write_text("".join(rows))
    return folder / "label_02/0000.txt"
