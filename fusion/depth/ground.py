"""Height above a ground that may slope and bend.

The lowest point of each cell of a polar grid is a candidate for the ground. A plane takes out the
overall tilt, of the road or of the sensor. What remains may rise no faster than a road does, so
a cell whose lowest point is a car's roof gets its level from the cells around it.
"""

import numpy as np

from tracker.common.compiled import helper, kernel

GROUND_M = 0.2  # a point lower than this is ground: kerbs, grass and noise stay below it
_SLOPE = 0.12  # against the plane
_RINGS_PER_ROOT_M = 7.0  # rings widen with range, as the gaps between beams do
_RINGS = 112
_EMPTY = 2**63 - 1


@kernel
def heights(places: np.ndarray, sectors: np.ndarray, count: int, angle: float) -> np.ndarray:
    """Metres above the ground, in `count` sectors of `angle`. `places` is x, y and up, (3, n)."""
    x, y, up = places[0], places[1], places[2]
    cells, result = np.empty(len(x), np.uint16), np.empty(len(x), np.float32)
    for i in range(len(x)):
        root_m = np.sqrt(np.sqrt(x[i] * x[i] + y[i] * y[i]))
        ring = np.int32(min(root_m * np.float32(_RINGS_PER_ROOT_M), np.float32(_RINGS - 1)))
        cells[i] = ring * count + sectors[i]
    # Millimetres in the high half and the point in the low: a minimum then needs no branch.
    lowest = np.full(_RINGS * count, _EMPTY)
    for i in range(len(x)):
        lowest[cells[i]] = min(lowest[cells[i]], (np.int64(up[i] * np.float32(1000)) << 32) + i)

    occupied, rows, used = np.empty(len(lowest), np.uint32), np.empty(len(lowest), np.uint32), 0
    for cell in range(len(lowest)):
        occupied[used], rows[used] = cell, lowest[cell] & 0xFFFFFFFF
        used += lowest[cell] != _EMPTY
    if used == 0:
        return result
    tilt_x, tilt_y, plane_m = _tilt(places, rows[:used])
    for i in range(len(x)):
        result[i] = up[i] - tilt_x * x[i] - tilt_y * y[i]
    level = np.full(len(lowest), np.inf, np.float32)
    for k in range(used):
        level[occupied[k]] = result[rows[k]]
    grid = level.reshape(_RINGS, count)
    first, last = int(occupied[0]) // count, int(occupied[used - 1]) // count
    _drop_pits(grid, first, last, plane_m)
    _limit_slope(grid, first, last, angle)
    for i in range(len(x)):
        result[i] -= level[cells[i]]
    return result


@helper
def _tilt(places: np.ndarray, rows: np.ndarray) -> tuple[np.float32, np.float32, float]:
    """A plane by least squares, fitted again and again without what stands clear of it."""
    a = b = c = 0.0
    for clearance_m in (np.inf, 0.3, 0.2, 0.15):
        n = sx = sy = sz = xx = xy = yy = xz = yz = 0.0
        for row in rows:
            x, y, z = places[0, row], places[1, row], places[2, row]
            above = z - (a * x + b * y + c)
            # The near ground is seen best, and far cells must not lever the plane.
            weight = (-8 * clearance_m < above < clearance_m) / (100.0 + x * x + y * y)
            n, sx, sy, sz = n + weight, sx + weight * x, sy + weight * y, sz + weight * z
            xx, xy, yy = xx + weight * x * x, xy + weight * x * y, yy + weight * y * y
            xz, yz = xz + weight * x * z, yz + weight * y * z
        if n == 0.0:
            break
        xx, xy, yy = xx - sx * sx / n + 0.2 * n, xy - sx * sy / n, yy - sy * sy / n + 0.2 * n
        xz, yz = xz - sx * sz / n, yz - sy * sz / n
        a, b = (xz * yy - yz * xy) / (xx * yy - xy * xy), (yz * xx - xz * xy) / (xx * yy - xy * xy)
        c = (sz - a * sx - b * sy) / n
    return np.float32(a), np.float32(b), c


@helper
def _drop_pits(level: np.ndarray, first: int, last: int, plane_m: float) -> None:
    """A reflection in a puddle or a door lies below the road, and would drag its surroundings."""
    count = level.shape[1]
    for ring in range(first, last + 1):
        for sector in range(count):
            here, around, alike = level[ring, sector], 0, 0
            if here > plane_m - 0.25:
                continue
            for other in range(max(ring - 1, 0), min(ring + 2, _RINGS)):
                for beside in range(max(sector - 3, 0), min(sector + 4, count)):
                    around += level[other, beside] < np.inf
                    alike += level[other, beside] < here + 0.25
            if 2 * alike < around:  # in a real dip, the cells around are as low
                level[ring, sector] = np.inf


@helper
def _limit_slope(level: np.ndarray, first: int, last: int, angle: float) -> None:
    """Lower each cell to what its neighbours allow, sweeping outwards and then back."""
    count = level.shape[1]
    for step in range(2 * (last - first) + 1):
        outwards = step <= last - first
        ring = first + step if outwards else 2 * last - first - step
        if step:
            before = ring - 1 if outwards else ring + 1
            rise = np.float32(_SLOPE * (ring + before + 1) / _RINGS_PER_ROOT_M**2)
            for sector in range(count):
                level[ring, sector] = min(level[ring, sector], level[before, sector] + rise)
        rise = np.float32(_SLOPE * angle * ((ring + 0.5) / _RINGS_PER_ROOT_M) ** 2)
        left = right = np.float32(np.inf)
        for sector in range(count):
            left = level[ring, sector] = min(level[ring, sector], left + rise)
            mirrored = count - 1 - sector
            right = level[ring, mirrored] = min(level[ring, mirrored], right + rise)
