"""Boxes, labels, traces and forecasts."""

from itertools import pairwise

import cv2
import numpy as np

from detectors.shapes import corners
from edgetrack.drawing.colours import Colour, track_colour
from edgetrack.drawing.layers.counting import speed_caption
from edgetrack.drawing.layers.depth import distances
from edgetrack.drawing.text import unit
from edgetrack.drawing.text.labels import Labels
from edgetrack.result import Result

_SUBPIXEL_BITS = 3
_FAR_PX = 1e5  # OpenCV's coordinates overflow far beyond any picture


def _pixels(points: np.ndarray, bits: int = 0) -> np.ndarray:
    return np.rint(np.clip(points, -_FAR_PX, _FAR_PX) * (1 << bits)).astype(np.int32)


def _thickness(picture: np.ndarray) -> int:
    return max(2, round(2 * unit(picture)))


def draw_traces(picture: np.ndarray, result: Result) -> None:
    """Where each track has been, thinning with age."""
    thick = _thickness(picture)
    for track_id in _column(result, "ids").tolist():
        colour = track_colour(track_id)
        points = _pixels(result.traces.get(track_id, np.empty((0, 2))), _SUBPIXEL_BITS)
        middle = len(points) // 2
        for part, width in ((points[: middle + 1], thick // 2), (points[middle:], thick)):
            if len(part) > 1:
                cv2.polylines(picture, [part], False, colour, width, cv2.LINE_AA, _SUBPIXEL_BITS)


def draw_forecasts(picture: np.ndarray, result: Result) -> None:
    """A cross where each track is heading."""
    size, thick, ids = round(9 * unit(picture)), _thickness(picture), _column(result, "ids")
    for track_id, place in zip(ids, _pixels(_column(result, "forecasts")).tolist(), strict=True):
        colour = track_colour(int(track_id))
        cv2.drawMarker(picture, place, colour, cv2.MARKER_TILTED_CROSS, size, thick, cv2.LINE_AA)


def draw_boxes(picture: np.ndarray, result: Result) -> None:
    """Near over far. A box that is only predicted is dashed."""
    ids, boxes = _column(result, "ids").tolist(), _pixels(_column(result, "boxes")).tolist()
    thick, turned = _thickness(picture), _oriented_corners(picture, result)
    for row in reversed(_nearest_first(result)):
        colour, box, points = track_colour(ids[row]), boxes[row], turned.get(row)
        if row >= len(result.tracks) or ids[row] in result.predicted:
            points = _upright_corners(picture, box, thick) if points is None else points
            _dashed(picture, points, colour, thick // 2)
        elif points is None:
            cv2.rectangle(picture, box[:2], box[2:], colour, thick)
        else:
            outline = [_pixels(points, _SUBPIXEL_BITS)]
            cv2.polylines(picture, outline, True, colour, thick, cv2.LINE_AA, _SUBPIXEL_BITS)


def label_tracks(picture: np.ndarray, result: Result, labels: Labels) -> None:
    """Where a label has no room, it loses its class and then its figures."""
    ids, classes = _column(result, "ids").tolist(), _column(result, "classes").tolist()
    outline = _thickness(picture) // 2 * np.array([-1, 0, 1, 0])
    boxes = (_pixels(_column(result, "boxes")) + outline).tolist()
    for row, points in _oriented_corners(picture, result).items():  # at the highest corner
        boxes[row] = _pixels(points[points[:, 1].argmin()]).tolist() * 2
    figures = result.motion.captions() if result.motion else distances(result)
    for row in _nearest_first(result):
        track_id, name = ids[row], result.names.get(classes[row], classes[row])
        figure = "".join(figures[row : row + 1]) + speed_caption(result.counts, track_id)
        texts = dict.fromkeys([f"{track_id} {name}{figure}", f"{track_id}{figure}", str(track_id)])
        labels.beside(list(texts), boxes[row], track_colour(track_id))


def _column(result: Result, name: str) -> np.ndarray:
    """Of the reported tracks, and then of the missed ones."""
    parts = [tracks for tracks in (result.tracks, result.missed) if tracks is not None]
    return np.concatenate([getattr(tracks, name) for tracks in parts])


def _nearest_first(result: Result) -> list[int]:
    """By depth. Without one, an object that stands lower in the picture is taken as nearer."""
    bottoms = _column(result, "boxes")[:, 3]
    depths = np.full(len(bottoms), np.nan)
    if result.ranges is not None:
        depths[: len(result.tracks)] = result.ranges.depths
    if not (known := depths > 0).any():
        return np.argsort(-bottoms, kind="stable").tolist()
    guesses = np.interp(bottoms, np.sort(bottoms[known]), np.sort(depths[known])[::-1])
    return np.lexsort((-bottoms, np.where(known, depths, guesses))).tolist()


def _oriented_corners(picture: np.ndarray, result: Result) -> dict[int, np.ndarray]:
    """By row, for the tracks that have an oriented box of a size that can be drawn."""
    if result.shapes is None or result.shapes.oriented_boxes is None:
        return {}
    rows, reach = enumerate(corners(result.shapes.oriented_boxes)), 4 * max(picture.shape)
    return {row: points for row, points in rows if (np.abs(points) < reach).all()}


def _upright_corners(picture: np.ndarray, box: list[int], margin: int) -> np.ndarray:
    height_px, width_px = picture.shape[:2]
    left, top, right, bottom = np.clip(box, -margin, [width_px + margin, height_px + margin] * 2)
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom)])


def _dashed(picture: np.ndarray, points: np.ndarray, colour: Colour, width: int) -> None:
    dashes: list[np.ndarray] = []
    for start, end in pairwise([*points, points[0]]):
        count = max(2, round(np.abs(end - start).max() / (11 * unit(picture))))
        dashes += list(_pixels(np.linspace(start, end, 2 * count)).reshape(-1, 2, 2))
    cv2.polylines(picture, dashes, False, colour, width)
