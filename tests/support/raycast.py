"""A ray caster for scenes of boxes on a road, seen by a LiDAR and a camera.

World axes are x ahead, y left and z up. It shares no code with the product.
"""

from dataclasses import dataclass, field

import numpy as np
from numba import njit

SKY, ROAD = -2, -1
TO_CAMERA_AXES = np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])


@dataclass(frozen=True)
class Road:
    """One grade up to `bend_m` and another beyond it, with a camber to the side."""

    grade: float = 0.0
    far_grade: float = 0.0
    bend_m: float = 20.0
    camber: float = 0.0
    level_m: float = 0.0

    def slope(self, x):
        return self.grade if x < self.bend_m else self.far_grade

    def height(self, x, y):
        near = self.grade * min(x, self.bend_m) + self.far_grade * max(x - self.bend_m, 0)
        return self.level_m + near + self.camber * y


@dataclass
class Thing:
    """`parts` are boxes in its own axes: centre, size, the share of beams that pass, colour."""

    kind: str | None  # its class, or None for scenery
    x: float
    y: float
    size: tuple[float, float, float]  # length, width, height
    parts: list
    yaw: float = 0.0
    velocity: tuple[float, float] = (0.0, 0.0)
    lost: float = 0.03  # the share of beams that give no return
    z: float | None = None  # on the road, if None

    def pose(self, road, time_s):
        x, y = self.x + self.velocity[0] * time_s, self.y + self.velocity[1] * time_s
        z = road.height(x, y) if self.z is None else self.z
        return _pitched(road.slope(x)) @ _turned(self.yaw), np.array([x, y, z])

    def corners(self, road, time_s):
        turn, place = self.pose(road, time_s)
        unit = np.array([(a, b, c) for a in (-0.5, 0.5) for b in (-0.5, 0.5) for c in (0, 1)])
        return (unit * self.size) @ turn.T + place


@dataclass(frozen=True)
class Rig:
    """KITTI's, by default: 64 beams on the roof, a little above and behind the camera."""

    size: tuple[int, int] = (375, 1242)
    focal_px: float = 721.5
    beams_deg: tuple = (*np.linspace(2, -8.33, 32), *np.linspace(-8.83, -24.3, 32))
    step_deg: float = 0.18
    camera_m: tuple = (0.27, 0.0, 1.65)
    lidar_m: tuple = (0.0, 0.0, 1.73)
    camera_down_deg: float = 0.0
    lidar_down_deg: float = 0.0

    @property
    def intrinsics(self):
        height, width = self.size
        return np.array(
            [[self.focal_px, 0, width / 2], [0, self.focal_px, 0.46 * height], [0, 0, 1]]
        )

    @property
    def camera_turn(self):
        return _pitched(-np.tan(np.radians(self.camera_down_deg))) @ TO_CAMERA_AXES.T

    @property
    def lidar_turn(self):
        return _pitched(-np.tan(np.radians(self.lidar_down_deg)))

    @property
    def lidar_to_camera(self):
        pose = np.eye(4)
        pose[:3, :3] = self.camera_turn.T @ self.lidar_turn
        pose[:3, 3] = self.camera_turn.T @ np.subtract(self.lidar_m, self.camera_m)
        return pose


@dataclass
class Label:
    track: int
    kind: str
    box: np.ndarray
    depth_m: float  # of the nearest corner
    visible: float
    truncated: bool


@dataclass
class Scene:
    things: list
    road: Road = field(default_factory=Road)
    rig: Rig = field(default_factory=Rig)
    speed_mps: float = 0.0
    seed: int = 0

    def scan(self, time_s=0.0, half_angle_deg=48):
        """float32 rows of x, y, z and reflectance, with 2 cm of noise."""
        rng = np.random.default_rng([self.seed, round(1000 * time_s)])
        around = np.arange(-half_angle_deg, half_angle_deg, self.rig.step_deg)
        up = np.radians(self.rig.beams_deg)[:, None]
        around = np.radians(around + rng.uniform(0, self.rig.step_deg, up.shape))
        rays = np.stack(
            np.broadcast_arrays(
                np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)
            ),
            axis=-1,
        ).reshape(-1, 3)
        turn, origin = self._sensor(self.rig.lidar_turn, self.rig.lidar_m, time_s)
        ranges, parts, _, owners = self._cast(origin, rays @ turn.T, time_s, rng.random(len(rays)))
        lost = np.array([*(thing.lost for thing in self.things), 1.0, 0.03])[owners]
        kept = (rng.random(len(rays)) > lost) & (ranges < np.where(parts == ROAD, 55, 100))
        points = rays[kept] * rng.normal(ranges[kept], 0.02)[:, None]
        return np.column_stack([points, np.zeros(len(points))]).astype(np.float32)

    def image(self, time_s=0.0):
        """BGR bytes, lit by the sun and fading with distance."""
        height, width = self.rig.size
        v, u = np.mgrid[:height, :width].reshape(2, -1)
        origin, rays = self._camera_rays(u, v, time_s)
        ranges, parts, light, _ = self._cast(origin, rays, time_s, np.ones(len(rays)))
        colours = [part[3] for thing in self.things for part in thing.parts]
        picture = np.array([*colours, (235, 205, 170), (92, 90, 90)], np.float32)[parts]
        x, y = (origin[:2] + rays[:, :2] * np.minimum(ranges, 1e4)[:, None]).T
        picture[(parts == ROAD) & (np.abs(y - 1.8) < 0.07) & (x % 6 < 3)] = 215
        haze = (1 - np.exp(-np.minimum(ranges, 400) / 260))[:, None]
        picture = picture * light[:, None] * (1 - haze) + haze * np.array([240, 222, 200])
        return picture.clip(0, 255).astype(np.uint8).reshape(height, width, 3)

    def labels(self, time_s=0.0):
        """As KITTI has them: the outline of the 3D box, whether or not it is hidden."""
        turn, origin = self._sensor(self.rig.camera_turn, self.rig.camera_m, time_s)
        height, width = self.rig.size
        found = []
        for track, thing in enumerate(self.things):
            corners = (thing.corners(self.road, time_s) - origin) @ turn if thing.kind else None
            if corners is None or not 1 < corners[:, 2].min() < 70:
                continue
            pixels = (corners / corners[:, 2:]) @ self.rig.intrinsics[:2].T
            whole = np.concatenate([pixels.min(axis=0), pixels.max(axis=0)])
            box = whole.clip(0, [width - 1, height - 1] * 2)
            if (box[2:] - box[:2]).min() > 4:
                cut = bool((box != whole).any())
                found.append(Label(track, thing.kind, box, corners[:, 2].min(), 1.0, cut))
        if found:
            shares = np.mgrid[0.05:1:0.1, 0.1:1:0.2].reshape(2, -1).T
            u, v = np.concatenate([f.box[:2] + shares * (f.box[2:] - f.box[:2]) for f in found]).T
            origin, rays = self._camera_rays(u, v, time_s)
            ranges, _, _, owners = self._cast(origin, rays, time_s, np.ones(len(rays)))
            depths = (ranges * (rays @ turn)[:, 2]).reshape(len(found), -1)
            for label, hit, depth in zip(found, owners.reshape(depths.shape), depths, strict=True):
                own = (hit == label.track).sum()
                hidden = ((hit != label.track) & (depth < label.depth_m + 0.5)).sum()
                label.visible = own / max(own + hidden, 1)
        return found

    def _sensor(self, turn, place, time_s):
        x = self.speed_mps * time_s
        body = _pitched(self.road.slope(x))
        return body @ turn, body @ place + (x, 0, self.road.height(x, 0))

    def _camera_rays(self, u, v, time_s):
        turn, origin = self._sensor(self.rig.camera_turn, self.rig.camera_m, time_s)
        rays = np.column_stack([u, v, np.ones(len(u))]) @ np.linalg.inv(self.rig.intrinsics).T
        return origin, rays / np.linalg.norm(rays, axis=1, keepdims=True) @ turn.T

    def _cast(self, origin, rays, time_s, luck):
        """Each ray's range, the part that it hits, the light there, and that part's thing."""
        poses = [thing.pose(self.road, time_s) for thing in self.things]
        turns = np.array([turn for turn, _ in poses]).reshape(-1, 3, 3)
        places = np.array([place for _, place in poses]).reshape(-1, 3) - origin
        radii = np.array([np.linalg.norm(np.multiply(t.size, (0.5, 0.5, 1))) for t in self.things])
        rows = [(*c, *s, passes) for thing in self.things for c, s, passes, _ in thing.parts]
        counts = [len(thing.parts) for thing in self.things]
        ranges, parts = self._road_hits(origin, rays)
        light = np.ones(len(rays))
        boxes, starts = np.array(rows).reshape(-1, 7), np.cumsum([0, *counts])
        _cast(rays, luck, turns, places, radii, starts, boxes, ranges, parts, light)
        owners = np.append(np.repeat(np.arange(len(counts)), counts), [SKY, ROAD])
        return ranges, parts, light, owners[parts]

    def _road_hits(self, origin, rays):
        road, ranges = self.road, np.full(len(rays), np.inf)
        for grade, side in ((road.grade, -1), (road.far_grade, 1)):
            normal = np.array([-grade, -road.camber, 1])
            reach = (np.array([road.bend_m, 0, road.height(road.bend_m, 0)]) - origin) @ normal
            with np.errstate(all="ignore"):
                hit = reach / (rays @ normal)
                on_it = (hit > 0) & (side * (origin[0] + hit * rays[:, 0] - road.bend_m) >= 0)
            ranges = np.minimum(ranges, np.where(on_it, hit, np.inf))
        return ranges, np.where(ranges < np.inf, ROAD, SKY)


def _turned(yaw):
    return np.array([[np.cos(yaw), -np.sin(yaw), 0], [np.sin(yaw), np.cos(yaw), 0], [0, 0, 1]])


def _pitched(grade):
    cos, sin = np.array([1, grade]) / np.hypot(1, grade)
    return np.array([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]])


@njit(error_model="numpy")  # not cached: tests and benchmarks import this by different names
def _cast(rays, luck, turns, places, radii, starts, boxes, ranges, parts, light):
    ray, eye = np.empty(3), np.empty(3)
    for thing in range(len(places)):
        px, py, pz = places[thing]
        turn, clear = turns[thing], px * px + py * py + pz * pz - radii[thing] ** 2
        least = np.sqrt(clear) if clear > 0 else -np.inf  # along a ray that grazes its sphere
        for k in range(3):
            eye[k] = -(px * turn[0, k] + py * turn[1, k] + pz * turn[2, k])
        for i in range(len(rays)):
            if px * rays[i, 0] + py * rays[i, 1] + pz * rays[i, 2] < least:
                continue
            for k in range(3):
                ray[k] = rays[i, 0] * turn[0, k] + rays[i, 1] * turn[1, k] + rays[i, 2] * turn[2, k]
                ray[k] += 1e-12  # a ray along a face would divide zero by zero
            for part in range(starts[thing], starts[thing + 1]):
                enter, leave, face = 0.0, np.inf, 0
                for k in range(3):
                    middle = (boxes[part, k] - eye[k]) / ray[k]
                    half = boxes[part, 3 + k] / 2 / abs(ray[k])
                    if middle - half > enter:
                        enter, face = middle - half, k
                    leave = min(leave, middle + half)
                if 0 < enter < min(leave, ranges[i]) and luck[i] >= boxes[part, 6]:
                    sun = -0.45 * turn[0, face] + 0.35 * turn[1, face] + 0.8 * turn[2, face]
                    ranges[i], parts[i] = enter, part
                    light[i] = 0.72 - 0.4 * sun * np.sign(ray[face])
