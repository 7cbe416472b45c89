"""Any number of paths over the scene, with the counting lines and a legend."""

import math
from collections import Counter
from collections.abc import Mapping

import cv2
import numpy as np

from edgetrack.drawing.colours import INK, MUTED, WHITE, Colour
from edgetrack.drawing.text import Labels, darken, put_text, text_size, to_pixels, unit
from edgetrack.result import Figures

_MIN_SIDE_PX, _MAX_SIDE_PX = 640, 3840  # within these, the picture has the frames' size
_OVERSAMPLED_UP_TO_PX = 1920
_SCENE_BRIGHTNESS, _PLAIN = 0.55, (63, 53, 48)
_OPACITY, _FAINT_OPACITY = 0.95, 0.6
_MIN_TRAVEL = 0.03  # as a share of the longer side; a shorter path has no direction
_ARROW = 0.009  # likewise
_MAX_NAME = 40
_NO_LINE, _STANDING, _OTHER = "crossed no line", "hardly moved", "other movements"
_DIRECTIONS = ("right", "down right", "down", "down left", "left", "up left", "up", "up right")
_COLOURS: tuple[Colour, ...] = (
    *((40, 160, 255), (255, 200, 60), (110, 230, 90), (220, 100, 255), (70, 240, 250)),
    *((80, 80, 255), (255, 120, 130), (200, 245, 140), (190, 190, 255), (40, 150, 150)),
    *((190, 60, 170), (170, 140, 20)),
)
_OTHER_COLOUR: Colour = (100, 130, 165)


class PathPicture:
    """Each pixel holds the number of a path's group, so memory does not grow with the paths.

    Colours are chosen at the end, when it is known which groups are the largest.
    """

    def __init__(self, size: tuple[int, int]) -> None:
        side = min(max(size) * math.ceil(_MIN_SIDE_PX / max(size)), _MAX_SIDE_PX)
        self._size = width, height = [max(1, round(side * each / max(size))) for each in size]
        factor = 2 if side <= _OVERSAMPLED_UP_TO_PX else 1
        shape = factor * height, factor * width
        self._groups, self._faint = np.zeros(shape, np.uint16), np.zeros(shape, np.uint8)
        self._stroke_px = max(2, round(max(shape) / 640))
        self._numbers: dict[str, int] = {}
        self._counts = Counter[str]()

    def add(self, points: np.ndarray, movement: str | None, line_count: int) -> None:
        """`points` run from 0 to 1. With fewer than two lines, the direction gives the colour."""
        points = points * self._groups.shape[::-1]
        across, down = points[-1] - points[0]
        has_moved = math.hypot(across, down) >= _MIN_TRAVEL * max(self._groups.shape)
        if line_count >= 2:
            group = movement or _NO_LINE
        elif has_moved:
            group = f"going {_DIRECTIONS[round(4 * math.atan2(down, across) / math.pi) % 8]}"
        else:
            group = _STANDING
        self._counts[group] += 1
        strokes = [to_pixels(points)]
        if has_moved:
            strokes.append(to_pixels(_arrowhead(points, _ARROW * max(self._groups.shape))))
        if group in (_NO_LINE, _STANDING):
            cv2.polylines(self._faint, strokes, False, (1,), max(2, self._stroke_px * 2 // 3))
        else:
            number = min(self._numbers.setdefault(group, len(self._numbers) + 1), 2**16 - 1)
            cv2.polylines(self._groups, strokes, False, (number,), self._stroke_px)

    def render(
        self, scene: np.ndarray | None, lines: Mapping[str, Figures], size: tuple[int, int]
    ) -> np.ndarray:
        """The lines' points refer to a picture of `size`."""
        width, height = self._size
        ground = np.full((height, width, 3), _PLAIN, np.uint8)
        if scene is not None:
            scene = cv2.resize(scene, (width, height))
            ground = cv2.convertScaleAbs(scene, alpha=_SCENE_BRIGHTNESS)
        ranked = sorted(self._numbers, key=lambda group: (-self._counts[group], group))
        colours = dict(zip(ranked, _COLOURS, strict=False))
        palette = np.full((2**16, 3), _OTHER_COLOUR, np.uint8)
        for group, colour in colours.items():
            palette[min(self._numbers[group], 2**16 - 1)] = colour
        large = cv2.resize(ground, self._groups.shape[::-1], interpolation=cv2.INTER_NEAREST)
        faint, drawn = self._faint > 0, self._groups > 0
        large[faint] = large[faint] * (1 - _FAINT_OPACITY) + np.multiply(MUTED, _FAINT_OPACITY)
        large[drawn] = large[drawn] * (1 - _OPACITY) + palette[self._groups[drawn]] * _OPACITY
        picture = cv2.resize(large, (width, height), interpolation=cv2.INTER_AREA)
        line_mask = _draw_lines(picture, lines, size)

        entries = [(group, self._counts[group], colour) for group, colour in colours.items()]
        others = sum(self._counts[group] for group in ranked[len(colours) :])
        entries += [(_OTHER, others, _OTHER_COLOUR)]
        entries += [(group, self._counts[group], MUTED) for group in (_NO_LINE, _STANDING)]
        busy = cv2.resize(drawn.astype(np.float32), (width, height)) + line_mask
        _draw_legend(picture, [entry for entry in entries if entry[1]], busy)
        return picture


def _arrowhead(points: np.ndarray, length_px: float) -> np.ndarray:
    """It follows the last stretch of some length, since the very last step may be noise."""
    offsets = points[:-1] - points[-1]
    back = offsets[np.hypot(*offsets.T) >= 3 * length_px][-1]
    back *= length_px / np.hypot(*back)
    side = np.array([-back[1], back[0]]) / 2
    return points[-1] + np.array([back + side, (0, 0), back - side])


def _draw_lines(
    picture: np.ndarray, lines: Mapping[str, Figures], size: tuple[int, int]
) -> np.ndarray:
    """Returns how much each pixel has changed."""
    before, labels, width = picture.copy(), Labels(picture), round(2.4 * unit(picture))
    for name, line in lines.items():
        ends = to_pixels(np.multiply(line["points"], picture.shape[1::-1]) / size)
        cv2.polylines(picture, [ends], False, INK, width + 2, cv2.LINE_AA)
        cv2.polylines(picture, [ends], False, WHITE, width, cv2.LINE_AA)
        x, y = min(ends.tolist(), key=lambda point: point[::-1])
        labels.at(_shortened(name), x, y - 2 * width, WHITE)
    labels.draw()
    return cv2.absdiff(picture, before)[..., 0]


def _draw_legend(
    picture: np.ndarray, entries: list[tuple[str, int, Colour]], busy: np.ndarray
) -> None:
    """In the corner where it hides least."""
    scale = min(unit(picture), picture.shape[0] / (19 * (len(entries) + 1)))
    step, texts = round(18 * scale), [f"{_shortened(name)}: {count}" for name, count, _ in entries]
    width = max(text_size(text, scale)[0] for text in texts or ["no tracks"]) + 2 * step
    height = step * max(1, len(texts)) + step // 2
    right, bottom = max(0, picture.shape[1] - width), max(0, picture.shape[0] - height)
    corners = (0, 0), (right, 0), (0, bottom), (right, bottom)
    left, top = min(corners, key=lambda at: busy[at[1] :, at[0] :][:height, :width].sum())
    darken(picture, left, top, left + width, top + height)
    for row, text in enumerate(texts or ["no tracks"], 1):
        put_text(picture, text, left + 3 * step // 2, top + row * step, WHITE, scale)
    for row, (*_, colour) in enumerate(entries, 1):
        y = top + row * step - step // 4
        cv2.line(picture, (left + step // 2, y), (left + step, y), colour, max(1, step // 4))


def _shortened(name: str) -> str:
    """The middle is left out, because a movement's name ends in its second line."""
    name, half = " ".join(name.split()), _MAX_NAME // 2
    return name if len(name) <= _MAX_NAME + 3 else f"{name[:half]}...{name[-half:]}"
