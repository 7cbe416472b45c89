"""Choosing for each frame what the network sees: the whole picture, some regions, or nothing.

Every choice follows from the frames and their times, never from how fast the machine is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from detectors.base import Timer
from detectors.focus.canvas import ImageSize, Layout, Region, merged, overlaps, pack
from detectors.focus.change import Change, ChangeMap, Picture, unrelated
from detectors.focus.targets import LOOK_S, Known, Targets, is_tiny, predicted, tiny_px

_MOST_BLOBS, _MOST_HINTS = 4, 3  # in one look
_GRID = 12
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 1.6
_LEAST_HINT_SCORE = 0.15
_TILED_BELOW, _TILE_SCALE, _TILE_OVERLAP = 0.45, 0.55, 0.1

# Seconds between looks at the whole picture: when nothing moves, something does, the camera does.
WHOLE_IDLE_S, WHOLE_S, WHOLE_MOVING_S = 2.0, 1.2, 0.45
TILE_S, TILE_IDLE_S = 1.0, 4.0
LONGEST_FLOW_S = 0.3  # frames further apart than this are each seen whole
# In whole frames: the network's mean work a second, and its bounds for a frame. Flow serves less
# well between frames that are far apart, so each of those gets more.
BUDGET_A_SECOND, LEAST_BUDGET, MOST_BUDGET = 5.4, 0.3, 0.52
# The most that can be saved up, and what must have been for a tile or a look out of turn.
MOST_SAVED, SPARE = 3.0, 0.5
WORTHWHILE = 0.5  # of the whole frame's pixels; regions that need more give way to it

OBJECT_PX = 80.0  # an object's longer side on the canvas
LARGE_POWER = 0.6  # one that the whole frame shows larger keeps this much of that, as a power
MOST_SCALE = 1.0  # enlarging adds no detail, and lets more clutter pass
SMALL_PX = 40.0  # in the whole frame; the network is not relied on to find a smaller object there
CANDIDATE_MARGIN, CANDIDATE_LEAST_PX = 0.5, 40.0
CONTEXT = 1.5  # in the size of a tiny object: the least that is shown round a candidate


class Search:
    def __init__(self, frame: ImageSize, whole: ImageSize, whole_scale: float) -> None:
        self._frame = frame
        self._tiles = _tiles(frame, whole) if whole_scale < _TILED_BELOW else []
        self._turn = 0
        self._hints = np.empty((0, 4))
        # By grid cell: when motion there may be looked at again, and the pause that led to that.
        self._paused: dict[tuple[int, int], tuple[float, float]] = {}

    @property
    def has_tiles(self) -> bool:
        return bool(self._tiles)

    def next_tile(self) -> Layout:
        self._turn += 1
        return self._tiles[self._turn % len(self._tiles)]

    def candidates(self, blobs: np.ndarray, time_s: float) -> np.ndarray:
        """Boxes in which an object may be."""
        due = [b for b in blobs.tolist() if self._paused.get(self._cell(b), (0, 0))[0] <= time_s]
        return np.vstack([self._hints, *due[:_MOST_BLOBS]])

    def note_look(self, candidates: np.ndarray, found: np.ndarray, time_s: float) -> None:
        """Motion that keeps showing no object, such as a tree's, is looked at ever more rarely."""
        fruitful = overlaps(candidates, found)[1].max(axis=1, initial=0) > 0.3
        for box, useful in zip(candidates.tolist(), fruitful, strict=True):
            until_s, pause_s = self._paused.pop(self._cell(box), (-math.inf, 0))
            if not useful:
                again = time_s < until_s + _LONGEST_PAUSE_S
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S) if again else _FIRST_PAUSE_S
                self._paused[self._cell(box)] = time_s + pause_s - 1e-3, pause_s

    def note_hints(self, doubtful: np.ndarray, known: np.ndarray) -> None:
        """Weak or cut-off boxes that belong to no known object get one closer look."""
        doubtful = doubtful[doubtful[:, 4] > _LEAST_HINT_SCORE]
        doubtful = doubtful[overlaps(doubtful, known)[1].max(axis=1, initial=0) < 0.4]
        self._hints = doubtful[np.argsort(-doubtful[:, 4], kind="stable")[:_MOST_HINTS], :4]

    def _cell(self, box: list[float]) -> tuple[int, int]:
        side = 2 * max(self._frame) / _GRID
        return int((box[0] + box[2]) / side), int((box[1] + box[3]) / side)


def _tiles(frame: ImageSize, canvas: ImageSize) -> list[Layout]:
    """The frame in overlapping parts of the canvas's shape, each seen at _TILE_SCALE or more."""
    spans = []
    for side, limit in zip(frame, canvas, strict=True):
        count = math.ceil((side * _TILE_SCALE / limit - _TILE_OVERLAP) / (1 - _TILE_OVERLAP))
        spans.append((max(count, 1), side / (max(count, 1) * (1 - _TILE_OVERLAP) + _TILE_OVERLAP)))
    (down, height), (across, width) = spans
    scale = min(canvas[0] / height, canvas[1] / width)
    place = np.array([[0, 0, max(1, int(width * scale)), max(1, int(height * scale))]])
    return [
        Layout(canvas, np.round([[x, y, x + width, y + height]]).astype(int), place)
        for y in np.linspace(0, frame[0] - height, down)
        for x in np.linspace(0, frame[1] - width, across)
    ]


def _no_boxes() -> np.ndarray:
    return np.empty((0, 4))


@dataclass
class Plan:
    whole: bool = False
    layout: Layout | None = None
    out_of_turn: bool = False  # a look for tiny objects alone, which cannot wait
    carried: np.ndarray = field(default_factory=lambda: np.empty((0, 6)))  # by optical flow
    known: np.ndarray = field(default_factory=_no_boxes)  # every known object's box in this frame
    vouching: np.ndarray | None = None  # what has an ID or is seen to move; None if unknown
    candidates: np.ndarray = field(default_factory=_no_boxes)  # the motion and hints looked at
    leaping: np.ndarray = field(default_factory=_no_boxes)  # where tiny, fast objects may be


class Planner:
    """For frames of one size. `shapes` are the canvases, smallest first, then the whole frame's."""

    def __init__(self, first: Picture, shapes: Sequence[ImageSize]) -> None:
        self._frame: ImageSize = first.full.shape
        self._shapes, whole = shapes, shapes[-1]
        self._whole_scale = min(whole[0] / self._frame[0], whole[1] / self._frame[1])
        self._changes = ChangeMap(first)
        self._search = Search(self._frame, whole, self._whole_scale)
        self._picture, self._time_s = first, -math.inf
        self._whole_s = self._tile_s = self._look_s = self._active_s = -math.inf
        self._saved, self._was_whole, self._was_widespread = MOST_SAVED, False, False

    def plan(
        self, picture: Picture, time_s: float, known: Known, warp: np.ndarray | None, timer: Timer
    ) -> Plan:
        before, step_s = self._picture, time_s - self._time_s
        self._picture, self._time_s = picture, time_s
        budget = min(max(BUDGET_A_SECOND * step_s, LEAST_BUDGET), MOST_BUDGET)
        self._saved = min(self._saved + budget, MOST_SAVED)
        if not 0 < step_s < LONGEST_FLOW_S or (warp is None and unrelated(before, picture)):
            self._tile_s = self._active_s = time_s
            return Plan(whole=True)

        with timer("motion"):
            boxes = predicted(known, step_s, warp)
            change = self._changes.measure(before, picture, time_s, warp, boxes, ~known.missed)
            if len(change.blobs) or not change.still[~known.missed].all():
                self._active_s = time_s
        with timer("flow"):
            targets = Targets(known, boxes, change.still, before, picture, step_s)
        with timer("plan"):
            moves = ~(change.still | known.missed | change.camera_moves | change.widespread)
            vouching = np.vstack([targets.boxes[known.confirmed | moves], change.blobs])
            plan = Plan(known=targets.boxes, vouching=vouching)
            plan.carried = targets.carried(seen=self._choose(plan, targets, change, step_s))
        return plan

    def note(self, plan: Plan, found: np.ndarray, doubtful: np.ndarray) -> None:
        """What the network found by this plan. Call it for every plan that had it look."""
        self._saved = max(self._saved - self.work(plan), -1.0)
        if not plan.out_of_turn:
            self._look_s, self._was_whole = self._time_s, plan.whole
        if plan.whole:
            self._whole_s = self._time_s
        self._changes.note_seen(self._picture, plan.layout.regions if plan.layout else None)
        self._search.note_look(plan.candidates, found, self._time_s)
        self._search.note_hints(doubtful, np.vstack([plan.known, plan.candidates]))

    def work(self, plan: Plan) -> float:
        """The network's, in whole frames."""
        if plan.layout:
            return math.prod(plan.layout.shape) / math.prod(self._shapes[-1])
        return float(plan.whole)

    def _choose(self, plan: Plan, targets: Targets, change: Change, step_s: float) -> np.ndarray:
        """Fill in where to look. Returns which targets that look can be relied on to find."""
        now_s = self._time_s + step_s / 2  # what falls due before the next frame is nearer is due
        small = targets.sides * self._whole_scale < SMALL_PX
        nothing = np.zeros(len(small), bool)
        idle = not change.camera_moves and self._active_s <= self._whole_s
        in_turn = now_s - self._look_s >= LOOK_S
        if self._whole_is_due(change, now_s - self._whole_s, idle, in_turn):
            plan.whole = True
            return ~small
        if self._saved < (0 if in_turn else SPARE):
            return nothing
        tile_due = now_s - self._tile_s >= (TILE_IDLE_S if idle else TILE_S)
        if self._search.has_tiles and tile_due and self._saved > SPARE and not targets.lost.any():
            self._tile_s, plan.layout = self._time_s, self._search.next_tile()
            return nothing

        due, plan.candidates = targets.due, self._search.candidates(change.blobs, self._time_s)
        if not in_turn:
            plan.out_of_turn, due = True, targets.leaping
            plan.candidates = plan.candidates[is_tiny(plan.candidates, self._frame)]
        if not (due.any() or len(plan.candidates)):
            return nothing
        chosen = self._lay_out(plan, targets, due, small)
        if plan.layout is None and in_turn:
            plan.whole = True
            return ~small
        return np.isin(np.arange(len(small)), chosen)

    def _whole_is_due(self, change: Change, waited_s: float, idle: bool, in_turn: bool) -> bool:
        sudden, self._was_widespread = change.widespread > self._was_widespread, change.widespread
        if waited_s >= WHOLE_IDLE_S or (sudden and not change.camera_moves and self._saved > -0.5):
            return True
        interval_s = WHOLE_MOVING_S if change.camera_moves else WHOLE_IDLE_S if idle else WHOLE_S
        return self._saved >= 0 and (waited_s >= interval_s or (change.widespread and in_turn))

    def _lay_out(self, plan: Plan, targets: Targets, due: np.ndarray, small: np.ndarray) -> list:
        """Pack the candidates and the due targets, if they fit. Returns the targets packed."""
        order = targets.by_urgency(due if plan.out_of_turn else targets.wanted)
        regions = {row: self._around(targets.boxes[row], targets.margins[row]) for row in order}
        extra = [self._around(box, CANDIDATE_MARGIN, is_candidate=True) for box in plan.candidates]
        leaping = [regions[row][:4] for row in order if targets.leaping[row]]
        plan.leaping = np.reshape(leaping, (-1, 4))

        def packed(rows: list[int], shapes: Sequence[ImageSize]) -> Layout | None:
            return pack(merged([*(regions[row] for row in rows), *extra]), shapes)

        # A large canvas is worth filling with regions only to see small objects larger.
        zooming, most = (small & due).any(), WORTHWHILE * math.prod(self._shapes[-1])
        shapes = [shape for shape in self._shapes if zooming or math.prod(shape) < most]
        chosen = [row for row in order if due[row]]
        layout = packed(chosen, shapes)
        if layout is None and zooming and (self._was_whole or small[due].all()):
            # The whole frame would not serve the small ones, so they take turns.
            chosen, extra = [row for row in chosen if small[row]], []
            while chosen and not (layout := packed(chosen, shapes)):
                chosen = chosen[: 3 * len(chosen) // 4]
        if layout is None:
            return []
        # The canvas is paid for, so those that are next in turn take its spare room.
        rest = [row for row in order if row not in chosen]
        for count in dict.fromkeys((len(rest), len(rest) // 2)):
            if count and (fuller := packed(chosen + rest[:count], [layout.shape])):
                layout, chosen = fuller, chosen + rest[:count]
                break
        plan.layout, plan.candidates = layout.filled(self._frame), plan.candidates[: len(extra)]
        return chosen

    def _around(self, box: np.ndarray, margin: float, is_candidate: bool = False) -> Region:
        x1, y1, x2, y2 = box.tolist()
        side = max(x2 - x1, y2 - y1, CANDIDATE_LEAST_PX if is_candidate else 1.0)
        height, width = self._frame
        wanted_px = OBJECT_PX * max(side * self._whole_scale / OBJECT_PX, 1) ** LARGE_POWER
        scale = min(wanted_px / side, max(MOST_SCALE, self._whole_scale))
        pad = max(margin * side, CONTEXT * tiny_px(self._frame) if is_candidate else 0)
        left, top = min(max(int(x1 - pad), 0), width - 1), min(max(int(y1 - pad), 0), height - 1)
        right = max(min(math.ceil(x2 + pad), width), left + 1)
        bottom = max(min(math.ceil(y2 + pad), height), top + 1)
        return Region(left, top, right, bottom, scale)
