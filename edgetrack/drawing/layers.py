"""The annotated picture and its layers: blur, regions, lines, zones, masks, tracks and status."""

from collections.abc import Mapping
from itertools import pairwise

import cv2
import numpy as np

from detectors.shapes import Mask, corners
from edgetrack.counting import FROM_M_S, unrecognised
from edgetrack.drawing.colours import INK, MUTED, WHITE, Colour, track_colour
from edgetrack.drawing.site_map import with_map
from edgetrack.drawing.text import (
    SUBPIXEL_BITS,
    Labels,
    darken,
    put_text,
    text_size,
    to_pixels,
    unit,
)
from edgetrack.errors import InputError, suggestion
from edgetrack.result import Counts, Figures, Result
from edgetrack.settings.model import DrawSettings

_DEFAULT_LAYERS = DrawSettings().model_dump()
_BLUR_CELLS = 6  # blur cells along a region's longer side; too few to recognise a face
_LINE_COLOUR: Colour = (64, 208, 255)
_ZONE_COLOUR: Colour = (255, 205, 90)

_MASK_OPACITY = 0.4
_MIN_KEYPOINT_SCORE = 0.5  # the least confidence at which a keypoint is drawn
_COCO_KEYPOINTS = 17
# Chains through COCO's keypoints: ear to ear over the face, wrist to wrist, each side, the hips.
_COCO_SKELETON = ((3, 1, 0, 2, 4), (9, 7, 5, 6, 8, 10), (5, 11, 13, 15), (6, 12, 14, 16), (11, 12))
_COCO_BONES = np.array([bone for chain in _COCO_SKELETON for bone in pairwise(chain)])
_SHORT_NAMES = {"preprocess": "pre", "postprocess": "post", "camera_motion": "motion"}


def draw(
    result: Result,
    speed: tuple[float, Mapping[str, float]] | None = None,
    layers: Mapping[str, bool] | None = None,
) -> np.ndarray:
    """A copy of the frame with its tracks, and with `speed`: the FPS and the stages' times.

    `layers` switches layers on or off, over the result's own `draw` settings.
    """
    shown = {**_DEFAULT_LAYERS, **result.layers, **(layers or {})}
    for name in shown.keys() - _DEFAULT_LAYERS.keys():
        raise InputError(f"The picture has no layer '{name}'. {suggestion(name, _DEFAULT_LAYERS)}")
    picture, status = clean_picture(result), speed if shown["status"] else None
    labels = Labels(picture, top=_bar_height(picture) if status else 0)
    if shown["regions"]:
        _draw_regions(picture, result.regions)
    has_lidar = any(part is not None for part in (result.scan, result.ranges, result.motion))
    if has_lidar:
        from edgetrack.drawing import lidar  # loads `fusion`, which other runs do without

        if shown["points"]:
            lidar.draw_points(picture, result)
    if shown["shapes"]:
        _draw_shapes(picture, result)
    if shown["traces"]:
        _draw_traces(picture, result)
    if shown["forecasts"]:
        _draw_forecasts(picture, result)
    if shown["boxes"]:
        _draw_boxes(picture, result)
    if shown["counts"] and result.counts:
        _draw_counts(picture, result.counts, labels)
    if shown["labels"]:
        _label_tracks(picture, result, labels)
    labels.draw()
    if status:
        _draw_status(picture, len(result.tracks), *status)
    if result.motion:
        return lidar.with_motion(picture, result, result.motion, shown["points"])
    if has_lidar:
        picture = lidar.with_birds_eye(picture, result, shown["points"])
    if result.site and shown["map"]:
        return with_map(picture, result.site, result.source)
    return picture


def clean_picture(result: Result) -> np.ndarray:
    """A copy of the frame with the blurred classes hidden, and nothing else drawn."""
    picture = result.image.copy()
    if result.blurred is None:
        return picture
    boxes = result.blurred[np.isfinite(result.blurred).all(axis=1)]
    corners = np.hstack([np.floor(boxes[:, :2]), np.ceil(boxes[:, 2:])])
    corners = corners.clip(0, np.tile(picture.shape[1::-1], 2)).astype(int)
    for left, top, right, bottom in corners.tolist():
        if right > left and bottom > top:
            _blur(picture[top:bottom, left:right])
    return picture


def _blur(patch: np.ndarray) -> None:
    """Only the mean colours of a few cells are kept, so the detail cannot be computed back."""
    height, width = patch.shape[:2]
    cell = max(max(height, width) / _BLUR_CELLS, 4)
    columns, rows = max(1, round(width / cell)), max(1, round(height / cell))
    # A whole number of pixels to a cell takes OpenCV's fast path.
    whole = patch[: height - height % rows, : width - width % columns]
    means = cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA)
    patch[:] = cv2.resize(means, (width, height), interpolation=cv2.INTER_LINEAR)


def _draw_regions(picture: np.ndarray, regions: np.ndarray | None) -> None:
    """Outline the regions that the detector saw. None stands for the whole picture."""
    height, width = picture.shape[:2]
    thickness = max(1, round(max(height, width) / 800))
    whole = [[0, 0, width, height]]
    for x1, y1, x2, y2 in whole if regions is None else regions.astype(int).tolist():
        cv2.rectangle(picture, (x1, y1), (x2 - 1, y2 - 1), (0, 0, 0), thickness + 2)
        cv2.rectangle(picture, (x1, y1), (x2 - 1, y2 - 1), WHITE, thickness)


def _draw_counts(picture: np.ndarray, counts: Counts, labels: Labels) -> None:
    if counts.journal.paused:
        height, width = picture.shape[:2]
        labels.at("Counting is paused: the camera has moved", width / 2, height / 5, _LINE_COLOUR)
    crossed = {event.get("line") for event in counts.events}
    for name, zone in counts.zones.items():
        _draw_zone(picture, name, zone, labels)
    for name, line in counts.lines.items():
        _draw_line(picture, name, line, WHITE if name in crossed else _LINE_COLOUR, labels)


def _draw_line(picture: np.ndarray, name: str, line: Figures, tint: Colour, labels: Labels) -> None:
    """An arrow from its middle points the way that counts as `in`."""
    scale = unit(picture)
    start, end = points = np.array(line["points"])
    along = (end - start) / max(float(np.hypot(*(end - start))), 1e-6)
    middle = (start + end) / 2
    arrow = np.array([middle, middle + 26 * scale * np.array([-along[1], along[0]])])
    for stroke, width in ((INK, round(2 * scale) + 2), (tint, round(2 * scale))):
        cv2.line(picture, *_shape_points(points), stroke, width, cv2.LINE_AA)
        cv2.arrowedLine(picture, *_shape_points(arrow), stroke, width, cv2.LINE_AA, tipLength=0.35)
    x, y = min(line["points"], key=lambda point: point[1])
    text = f"{name}  in {line['in']}  out {line['out']}{unrecognised(line, '  + ')}"
    labels.at(text, x, y - 4 * scale, _LINE_COLOUR)


def _draw_zone(picture: np.ndarray, name: str, zone: Figures, labels: Labels) -> None:
    corners = np.array(_shape_points(np.array(zone["points"])), np.int32)
    (left, top), (right, bottom) = np.maximum(corners.min(0), 0), np.maximum(corners.max(0), 0)
    patch = picture[top : bottom + 1, left : right + 1]
    if patch.size:
        tinted = cv2.fillPoly(patch.copy(), [corners], _ZONE_COLOUR, offset=(-int(left), -int(top)))
        cv2.addWeighted(patch, 0.84, tinted, 0.16, 0, patch)
    cv2.polylines(picture, [corners], True, _ZONE_COLOUR, round(2 * unit(picture)), cv2.LINE_AA)
    text = f"{name}  now {zone['occupancy']}  total {zone['entries']}"
    if zone["mean_dwell_s"] is not None:
        text += f"  stay {zone['mean_dwell_s']:.1f} s"
    labels.at(text, float(left + right) / 2, float(top) - 2, _ZONE_COLOUR)


def _shape_points(points: np.ndarray) -> list[list[int]]:
    return np.rint(np.clip(points, -30_000, 30_000)).astype(int).tolist()


def _draw_shapes(picture: np.ndarray, result: Result) -> None:
    """Masks and keypoints. An oriented box is drawn in the place of its track's upright one."""
    if result.shapes is None:
        return
    colours = [track_colour(track_id) for track_id in result.tracks.ids.tolist()]
    thick = max(1, round(1.5 * unit(picture)))
    if result.masks is not None:
        for mask, colour in zip(result.masks, colours, strict=True):
            if mask and mask.patch.any():
                _draw_mask(picture, mask, colour, thick)
    if result.keypoints is not None:
        for keypoints, colour in zip(result.keypoints, colours, strict=True):
            _draw_skeleton(picture, keypoints, colour, thick)


def _draw_mask(picture: np.ndarray, mask: Mask, colour: Colour, thick: int) -> None:
    under = picture[mask.region]
    tint = np.column_stack([np.eye(3) * (1 - _MASK_OPACITY), np.multiply(colour, _MASK_OPACITY)])
    cv2.copyTo(cv2.transform(under, tint), mask.patch.view(np.uint8), under)
    cv2.polylines(picture, mask.outlines(), True, colour, max(1, thick // 2), cv2.LINE_AA)


def _draw_skeleton(picture: np.ndarray, keypoints: np.ndarray, colour: Colour, thick: int) -> None:
    """Draw the keypoints, and connect them if they are COCO's 17."""
    seen = (keypoints[:, 2] >= _MIN_KEYPOINT_SCORE) & np.isfinite(keypoints).all(axis=1)
    points = np.rint(np.nan_to_num(keypoints[:, :2]) * (1 << SUBPIXEL_BITS)).astype(np.int32)
    if len(points) == _COCO_KEYPOINTS:
        bones = points[_COCO_BONES[seen[_COCO_BONES].all(axis=1)]]
        cv2.polylines(picture, list(bones), False, colour, thick, cv2.LINE_AA, SUBPIXEL_BITS)
    radius = (thick + 1) << SUBPIXEL_BITS
    for point in points[seen].tolist():
        for size, fill in ((radius, colour), (radius // 2, WHITE)):
            cv2.circle(picture, point, size, fill, cv2.FILLED, cv2.LINE_AA, SUBPIXEL_BITS)


def _thickness(picture: np.ndarray) -> int:
    return max(2, round(2 * unit(picture)))


def _draw_traces(picture: np.ndarray, result: Result) -> None:
    """Where each track has been, thinning with age."""
    thick = _thickness(picture)
    for track_id in _track_field(result, "ids").tolist():
        colour = track_colour(track_id)
        points = to_pixels(result.traces.get(track_id, np.empty((0, 2))), SUBPIXEL_BITS)
        middle = len(points) // 2
        for part, width in ((points[: middle + 1], thick // 2), (points[middle:], thick)):
            if len(part) > 1:
                cv2.polylines(picture, [part], False, colour, width, cv2.LINE_AA, SUBPIXEL_BITS)


def _draw_forecasts(picture: np.ndarray, result: Result) -> None:
    """A cross where each track is heading."""
    size, thick, ids = round(9 * unit(picture)), _thickness(picture), _track_field(result, "ids")
    places = to_pixels(_track_field(result, "forecasts")).tolist()
    for track_id, place in zip(ids, places, strict=True):
        colour = track_colour(int(track_id))
        cv2.drawMarker(picture, place, colour, cv2.MARKER_TILTED_CROSS, size, thick, cv2.LINE_AA)


def _draw_boxes(picture: np.ndarray, result: Result) -> None:
    """Draw near boxes over far ones. A box that is only predicted is dashed."""
    ids = _track_field(result, "ids").tolist()
    boxes = to_pixels(_track_field(result, "boxes")).tolist()
    thick, oriented = _thickness(picture), _oriented_corners(picture, result)
    for row in reversed(_nearest_first(result)):
        colour, box, points = track_colour(ids[row]), boxes[row], oriented.get(row)
        if row >= len(result.tracks) or ids[row] in result.predicted:
            points = _upright_corners(picture, box, thick) if points is None else points
            _draw_dashed(picture, points, colour, thick // 2)
        elif points is None:
            cv2.rectangle(picture, box[:2], box[2:], colour, thick)
        else:
            outline = [to_pixels(points, SUBPIXEL_BITS)]
            cv2.polylines(picture, outline, True, colour, thick, cv2.LINE_AA, SUBPIXEL_BITS)


def _label_tracks(picture: np.ndarray, result: Result, labels: Labels) -> None:
    """A label that does not fit drops its class, and then its distance and speed."""
    ids, classes = _track_field(result, "ids").tolist(), _track_field(result, "classes").tolist()
    outline = _thickness(picture) // 2 * np.array([-1, 0, 1, 0])
    boxes = (to_pixels(_track_field(result, "boxes")) + outline).tolist()
    for row, points in _oriented_corners(picture, result).items():  # at the highest corner
        boxes[row] = to_pixels(points[points[:, 1].argmin()]).tolist() * 2
    depths_m = [] if result.ranges is None else result.ranges.depths.tolist()
    distances = [f" {metres:.1f} m" if metres > 0 else "" for metres in depths_m]
    figures, counts = result.motion.captions() if result.motion else distances, result.counts
    for row in _nearest_first(result):
        track_id, name = ids[row], result.names.get(classes[row], classes[row])
        figure = "".join(figures[row : row + 1])
        if counts and track_id in counts.speeds:
            speed = counts.speeds[track_id] * FROM_M_S[counts.speed_unit]
            figure += f" {speed:.{int(speed < 10)}f} {counts.speed_unit}"
        texts = dict.fromkeys([f"{track_id} {name}{figure}", f"{track_id}{figure}", str(track_id)])
        labels.beside(list(texts), boxes[row], track_colour(track_id))


def _track_field(result: Result, name: str) -> np.ndarray:
    """One field of the reported tracks, followed by that of the missed ones."""
    parts = [tracks for tracks in (result.tracks, result.missed) if tracks is not None]
    return np.concatenate([getattr(tracks, name) for tracks in parts])


def _nearest_first(result: Result) -> list[int]:
    """Rows sorted by depth. Without a depth, an object lower in the picture counts as nearer."""
    bottoms = _track_field(result, "boxes")[:, 3]
    depths = np.full(len(bottoms), np.nan)
    if result.ranges is not None:
        depths[: len(result.tracks)] = result.ranges.depths
    if not (known := depths > 0).any():
        return np.argsort(-bottoms, kind="stable").tolist()
    guesses = np.interp(bottoms, np.sort(bottoms[known]), np.sort(depths[known])[::-1])
    return np.lexsort((-bottoms, np.where(known, depths, guesses))).tolist()


def _oriented_corners(picture: np.ndarray, result: Result) -> dict[int, np.ndarray]:
    """The corners of each oriented box by row, except boxes too large to draw."""
    if result.shapes is None or result.shapes.oriented_boxes is None:
        return {}
    rows, reach = enumerate(corners(result.shapes.oriented_boxes)), 4 * max(picture.shape)
    return {row: points for row, points in rows if (np.abs(points) < reach).all()}


def _upright_corners(picture: np.ndarray, box: list[int], margin: int) -> np.ndarray:
    height_px, width_px = picture.shape[:2]
    left, top, right, bottom = np.clip(box, -margin, [width_px + margin, height_px + margin] * 2)
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom)])


def _draw_dashed(picture: np.ndarray, points: np.ndarray, colour: Colour, width: int) -> None:
    dashes: list[np.ndarray] = []
    for start, end in pairwise([*points, points[0]]):
        count = max(2, round(np.abs(end - start).max() / (11 * unit(picture))))
        dashes += list(to_pixels(np.linspace(start, end, 2 * count)).reshape(-1, 2, 2))
    cv2.polylines(picture, dashes, False, colour, width)


def _bar_height(picture: np.ndarray) -> int:
    return round(27 * unit(picture))


def _draw_status(picture: np.ndarray, tracks: int, fps: float, stages: Mapping[str, float]) -> None:
    scale = unit(picture)
    pad, bar = round(9 * scale), _bar_height(picture)
    darken(picture, 0, 0, picture.shape[1], bar)
    rate = f"{fps:.0f} FPS   " if fps else ""
    headline = f"{rate}{tracks} track{'' if tracks == 1 else 's'}"
    put_text(picture, headline, pad, bar - pad, WHITE, 1.15 * scale)
    if not stages:
        return
    times = "   ".join(f"{_SHORT_NAMES.get(name, name)} {ms:.1f}" for name, ms in stages.items())
    times += " ms"
    left = round(185 * scale)
    room = picture.shape[1] - left - pad
    size = scale * min(0.95, room / text_size(times, scale)[0])
    if size > 0.4:
        put_text(picture, times, left, bar - pad, MUTED, size)
