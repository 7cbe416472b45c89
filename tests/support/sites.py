"""Simulated sites: pinhole cameras round a square in which people walk."""

import numpy as np

SIZE = (640, 480)


class Camera:
    def __init__(self, angle, centre=(0.0, 0.0), distance=13.0, height=5.0):
        offset = distance * np.array([np.cos(angle), np.sin(angle)])
        place = np.array([*(centre + offset), height])
        ahead = np.array([*centre, 0]) - place
        ahead /= np.linalg.norm(ahead)
        right = np.cross(ahead, (0, 0, 1))
        right /= np.linalg.norm(right)
        turn = np.array([right, np.cross(ahead, right), ahead])
        lens = np.array([[520, 0, SIZE[0] / 2], [0, 520, SIZE[1] / 2], [0, 0, 1]])
        self.projection = lens @ np.column_stack([turn, -turn @ place])
        self.homography = np.linalg.inv(self.projection[:, [0, 1, 3]])

    def pixels(self, places, height=0.0):
        seen = np.column_stack([places, np.full((len(places), 2), (height, 1))]) @ self.projection.T
        return seen[:, :2] / seen[:, 2:]

    def boxes(self, places, random=None, height=1.7, aspect=0.36):
        """Rows of x1, y1, x2, y2, score, class, with 2 % of noise if there is `random`."""
        (x, bottom), top = self.pixels(places).T, self.pixels(places, height)[:, 1]
        half = aspect * (bottom - top) / 2
        boxes = np.column_stack([x - half, top, x + half, bottom])
        if random is not None:
            sides = np.tile(boxes[:, 2:] - boxes[:, :2], 2)
            boxes += 0.02 * sides * random.standard_normal(boxes.shape)
        return np.column_stack([boxes, np.full((len(boxes), 2), (0.9, 0))])


def ring(count, centre=(0.0, 0.0), scale=1.0):
    angles = 0.3 + 2 * np.pi * np.arange(count) / max(count, 3)
    return [Camera(angle, np.array(centre), 13 * scale, 5 * scale) for angle in angles]


def walkers(count, seed=0, reach=4.0):
    """A function from seconds to places: loops at a walking pace, which cross now and then."""
    random = np.random.default_rng(seed)
    rates, phases = random.uniform(0.15, 0.35, (count, 2)), random.uniform(0, 7, (count, 2))
    return lambda time_s: reach * np.sin(rates * time_s + phases)


def tracked(boxes, first_id=1):
    """With the IDs that a faultless tracker would give."""
    return np.column_stack([boxes, first_id + np.arange(len(boxes))])


def moved(homography, x=0.0, y=0.0, angle=0.0):
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin, x], [sin, cos, y], [0, 0, 1]]) @ homography


def write_site(folder, cameras, places_at, frames, calibrated=None, fps=10):
    """A MOTChallenge folder for each camera, named c0, c1 and so on."""
    random = np.random.default_rng(1)
    for index, camera in enumerate(cameras):
        own, found, truth = folder / f"c{index}", [], []
        for frame in range(1, frames + 1):
            places = places_at((frame - 1) / fps)
            for lines, noise in ((found, random), (truth, None)):
                for person, (x1, y1, x2, y2, *_) in enumerate(camera.boxes(places, noise), 1):
                    box = f"{x1:.1f},{y1:.1f},{x2 - x1:.1f},{y2 - y1:.1f}"
                    rest = f"-1,{box},0.9,-1,-1,-1" if noise else f"{person},{box},1,1,1"
                    lines.append(f"{frame},{rest}\n")
        for part, lines in (("det", found), ("gt", truth)):
            (own / part).mkdir(parents=True)
            (own / part / f"{part}.txt").write_text("".join(lines))
        (own / "seqinfo.ini").write_text(
            f"[Sequence]\nframeRate={fps}\nseqLength={frames}\nimWidth=640\nimHeight=480\n"
        )
        if calibrated is None or index in calibrated:
            np.savetxt(own / "homography.txt", camera.homography)
    return folder
