"""Choosing for each frame what the network sees: the whole picture, some regions, or nothing.

Every choice follows from the frames, their times and the `effort`. That is raised for a GPU with
few cameras, and lowered for live cameras under overload.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from detectors.base import ImageSize, Plan, Timer
from detectors.camera_motion import NO_CHANGE, CameraChange
from detectors.focus.canvas import Layout, Region, merged, overlaps, pack
from detectors.focus.change import Change, ChangeMap, GreyFrame, too_different
from detectors.focus.targets import (
    MIN_INTERVAL_S,
    NO_OBJECTS,
    Flow,
    KnownObjects,
    Targets,
    is_tiny,
    longer_sides,
    predicted,
    tiny_px,
)

_MOST_BLOBS, _MOST_HINTS = 4, 3  # on one canvas
_GRID = 12
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 1.6
_LEAST_HINT_SCORE = 0.15
_TILED_BELOW, _TILE_SCALE, _TILE_OVERLAP = 0.45, 0.55, 0.1

# Seconds between whole frames: when nothing moves, when objects move, and when the camera moves.
WHOLE_IDLE_S, WHOLE_S, WHOLE_MOVING_S = 2.0, 1.2, 0.45
TILE_S, TILE_IDLE_S = 1.0, 4.0
LONGEST_FLOW_S = 0.3  # frames further apart than this are each seen whole
# The network's budget, in whole frames: for each second, and the least and most for one frame.
# Flow is less accurate between frames that are far apart, so each of those gets more.
BUDGET_A_SECOND, LEAST_BUDGET, MOST_BUDGET = 5.4, 0.3, 0.52
# Unused budget is kept as credit, up to a limit. Tiles and unscheduled inferences need some.
MAX_CREDIT, SPARE_CREDIT = 3.0, 0.5
AMPLE_EFFORT = 3.0  # from which every frame is seen whole, and its small objects in close-up too
MAX_CANVAS_SHARE = 0.5  # regions that need more of the whole frame's pixels are not used

OBJECT_PX = 80.0  # an object's longer side on the canvas
LARGE_POWER = 0.8  # an object N times that size in the whole frame is shown N**0.8 times as large
MOST_SCALE = 1.0  # enlarging adds no detail, and lets more clutter pass
SMALL_PX = 40.0  # in the whole frame; the network is not relied on to find a smaller object there
CANDIDATE_MARGIN, CANDIDATE_LEAST_PX = 0.5, 40.0
CONTEXT = 1.5  # the least margin around a candidate, as a multiple of a tiny object's size


class Search:
    """Finds objects that have no track yet: in motion, in doubtful boxes, and in tiles."""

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

    def note_inference(self, candidates: np.ndarray, found: np.ndarray, time_s: float) -> None:
        """Motion that keeps showing no object, such as a tree's, is looked at ever more rarely."""
        has_object = overlaps(candidates, found)[1].max(axis=1, initial=0) > 0.3
        for box, useful in zip(candidates.tolist(), has_object, strict=True):
            until_s, pause_s = self._paused.pop(self._cell(box), (-math.inf, 0))
            if not useful:
                again = time_s < until_s + _LONGEST_PAUSE_S
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S) if again else _FIRST_PAUSE_S
                self._paused[self._cell(box)] = time_s + pause_s - 1e-3, pause_s

    def note_hints(self, doubtful: np.ndarray, known: np.ndarray) -> None:
        """Weak or cut-off boxes that belong to no known object are shown once in close-up."""
        doubtful = doubtful[doubtful[:, 4] > _LEAST_HINT_SCORE]
        doubtful = doubtful[overlaps(doubtful, known)[1].max(axis=1, initial=0) < 0.4]
        self._hints = doubtful[np.argsort(-doubtful[:, 4], kind="stable")[:_MOST_HINTS], :4]

    def forget_hints(self) -> None:
        self._hints = np.empty((0, 4))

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
class FocusPlan(Plan):
    box_voting: bool = True  # flow carries a box's error along until the next detection
    camera: CameraChange = NO_CHANGE
    grey: GreyFrame | None = None
    tiny_only: bool = False  # an unscheduled inference, for tiny objects that cannot wait
    waits: bool = False  # the next frame is planned from this one's tracks, with no lag
    time_s: float = 0.0
    step_s: float = 0.0  # since the previous frame
    work: float = 0.0  # the network's, in whole frames
    flow: Flow = field(default_factory=Flow)
    known: np.ndarray = field(default_factory=_no_boxes)  # every known object's box in this frame
    supporting_boxes: np.ndarray | None = None  # of what has an ID or moves; None if unknown
    candidates: np.ndarray = field(default_factory=_no_boxes)  # possible newcomers on the canvas
    fast_regions: np.ndarray = field(default_factory=_no_boxes)  # where tiny, fast objects may be


class Planner:
    """For frames of one size. `shapes` are the canvases, smallest first, then the whole frame's."""

    def __init__(self, first: GreyFrame, shapes: Sequence[ImageSize]) -> None:
        self._frame: ImageSize = first.full.shape
        self._shapes, whole = shapes, shapes[-1]
        self._whole_scale = min(whole[0] / self._frame[0], whole[1] / self._frame[1])
        self._changes = ChangeMap(first)
        self._search = Search(self._frame, whole, self._whole_scale)
        self._picture, self._time_s, self._effort = first, -math.inf, 1.0
        self._last_whole_s = self._last_tile_s = -math.inf
        self._last_inference_s = self._last_motion_s = -math.inf
        # An empty scene is the commonest one, and its targets are the same on every frame.
        self._no_targets = Targets(NO_OBJECTS, _no_boxes(), NO_OBJECTS.missed, first, first, 0, 1)
        self._credit, self._was_whole, self._was_widespread = MAX_CREDIT, False, False

    @property
    def idle(self) -> bool:
        return self._last_motion_s <= self._last_whole_s

    def plan(
        self,
        picture: GreyFrame,
        time_s: float,
        known: KnownObjects,
        warp: np.ndarray | None,
        timer: Timer,
        effort: float,
    ) -> FocusPlan:
        before, step_s = self._picture, time_s - self._time_s
        self._picture, self._time_s, self._effort = picture, time_s, effort
        budget = min(max(BUDGET_A_SECOND * step_s, LEAST_BUDGET), MOST_BUDGET)
        self._credit = min(self._credit + effort * budget, MAX_CREDIT)
        # Whole frames would make an overload worse, so then still objects are carried further.
        longest_s = LONGEST_FLOW_S if effort >= 1 else WHOLE_IDLE_S
        if not 0 < step_s < longest_s or (warp is None and too_different(before, picture)):
            self._last_tile_s = self._last_motion_s = time_s
            return self._booked(FocusPlan(whole=True, waits=True))

        with timer("motion"):
            boxes = predicted(known, step_s, warp)
            change = self._changes.measure(before, picture, time_s, warp, boxes, ~known.missed)
            if len(change.blobs) or change.camera_moves or not change.still[~known.missed].all():
                self._last_motion_s = time_s
        with timer("flow"):
            targets = self._no_targets
            if len(boxes):
                targets = Targets(known, boxes, change.still, before, picture, step_s, effort)
        with timer("plan"):
            moves = ~(change.still | known.missed | change.camera_moves | change.widespread)
            supporting_boxes = np.vstack([targets.boxes[known.confirmed | moves], change.blobs])
            plan = FocusPlan(step_s=step_s, known=targets.boxes, supporting_boxes=supporting_boxes)
            plan.flow = targets.flow(self._choose(plan, targets, change, step_s))
            # A tiny, fast object would leave a region that was placed a frame earlier.
            plan.waits = bool((plan.tiny_only and plan.layout) or targets.tiny_and_fast.any())
            return self._booked(plan)

    def note_found(self, plan: FocusPlan, found: np.ndarray, doubtful: np.ndarray) -> None:
        """Record what the network found. Call it for every plan that ran the network."""
        self._search.note_inference(plan.candidates, found, plan.time_s)
        self._search.note_hints(doubtful, np.concatenate([plan.known, plan.candidates]))

    def _booked(self, plan: FocusPlan) -> FocusPlan:
        """Charge the plan's work to the budget, and note what the network will have seen."""
        plan.time_s, plan.work = self._time_s, float(plan.whole)
        if plan.layout:
            plan.work += math.prod(plan.layout.shape) / math.prod(self._shapes[-1])
        if not plan.work:
            return plan
        self._credit = max(self._credit - plan.work, -1.0)
        if not plan.tiny_only:
            self._last_inference_s, self._was_whole = self._time_s, plan.whole
        if plan.whole:
            self._last_whole_s = self._time_s
        self._changes.note_seen(
            self._picture, None if plan.whole or not plan.layout else plan.layout.regions
        )
        self._search.forget_hints()
        return plan

    def _choose(
        self, plan: FocusPlan, targets: Targets, change: Change, step_s: float
    ) -> np.ndarray:
        """Fill in what the network sees. Returns which targets it can be relied on to find."""
        now_s = self._time_s + step_s / 2  # Round deadlines to the nearest frame.
        small = targets.sides * self._whole_scale < SMALL_PX
        nothing = np.zeros(len(small), bool)
        # With less effort the intervals grow, and an idle camera's grow most.
        idle, pace = self.idle, min(self._effort, 1) ** (2 if self.idle else 0.5)
        scheduled = (now_s - self._last_inference_s) * self._effort >= MIN_INTERVAL_S
        waited_s = (now_s - self._last_whole_s) * pace
        if self._effort >= AMPLE_EFFORT:
            plan.whole, scheduled, self._credit = True, True, MAX_CREDIT
        elif self._whole_is_due(change, waited_s, idle, scheduled):
            plan.whole = True
            return ~small
        elif self._credit < (0 if scheduled else SPARE_CREDIT):
            return nothing
        in_whole = ~small & plan.whole
        tile_due = (now_s - self._last_tile_s) * pace >= (TILE_IDLE_S if idle else TILE_S)
        if (
            self._search.has_tiles
            and tile_due
            and self._credit > SPARE_CREDIT
            and not targets.lost.any()
        ):
            self._last_tile_s, plan.layout = self._time_s, self._search.next_tile()
            return in_whole

        due, plan.candidates = targets.due, self._search.candidates(change.blobs, self._time_s)
        if not scheduled:
            plan.tiny_only, due = True, targets.tiny_and_fast
            plan.candidates = plan.candidates[is_tiny(plan.candidates, self._frame)]
        elif plan.whole:
            small = targets.sides * self._whole_scale < OBJECT_PX  # all that a close-up enlarges
            due = targets.wanted & small
            plan.candidates = plan.candidates[
                longer_sides(plan.candidates) * self._whole_scale < SMALL_PX
            ]
        if not (due.any() or len(plan.candidates)):
            return in_whole
        chosen = self._lay_out(plan, targets, due, small)
        if plan.layout is None and scheduled:
            plan.whole = True
            return ~small
        in_whole[chosen] = True
        return in_whole

    def _whole_is_due(self, change: Change, waited_s: float, idle: bool, scheduled: bool) -> bool:
        sudden, self._was_widespread = change.widespread > self._was_widespread, change.widespread
        if waited_s >= WHOLE_IDLE_S or (sudden and not change.camera_moves and self._credit > -0.5):
            return True
        interval_s = WHOLE_MOVING_S if change.camera_moves else WHOLE_IDLE_S if idle else WHOLE_S
        return self._credit >= 0 and (waited_s >= interval_s or (change.widespread and scheduled))

    def _lay_out(
        self, plan: FocusPlan, targets: Targets, due: np.ndarray, small: np.ndarray
    ) -> list:
        """Pack the candidates and the due targets, if they fit. Returns the targets packed."""
        order = targets.by_urgency(due if plan.tiny_only or plan.whole else targets.wanted)
        regions = {row: self._around(targets.boxes[row], targets.margins[row]) for row in order}
        extra = [self._around(box, CANDIDATE_MARGIN, is_candidate=True) for box in plan.candidates]
        fast = [regions[row][:4] for row in order if targets.tiny_and_fast[row]]
        plan.fast_regions = np.reshape(fast, (-1, 4))

        def packed(rows: list[int], shapes: Sequence[ImageSize]) -> Layout | None:
            return pack(merged([*(regions[row] for row in rows), *extra]), shapes)

        # A large canvas is worth filling with regions only to see small objects larger.
        zooming, most = (small & due).any(), MAX_CANVAS_SHARE * math.prod(self._shapes[-1])
        shapes = [shape for shape in self._shapes if zooming or math.prod(shape) < most]
        chosen = [row for row in order if due[row]]
        layout = packed(chosen, shapes)
        if layout is None and zooming and (self._was_whole or small[due].all()):
            # The small ones are too small for the whole frame, so the most urgent go first.
            chosen, extra = [row for row in chosen if small[row]], []
            while chosen and not (layout := packed(chosen, shapes)):
                chosen = chosen[: 3 * len(chosen) // 4]
        if layout is None:
            return []
        # Spare room on the canvas costs nothing, so fill it with the targets that are due next.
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
        wanted_px *= min(self._effort, 1) ** 0.25
        scale = min(wanted_px / side, max(MOST_SCALE, self._whole_scale))
        pad = max(margin * side, CONTEXT * tiny_px(self._frame) if is_candidate else 0)
        left, top = min(max(int(x1 - pad), 0), width - 1), min(max(int(y1 - pad), 0), height - 1)
        right = max(min(math.ceil(x2 + pad), width), left + 1)
        bottom = max(min(math.ceil(y2 + pad), height), top + 1)
        return Region(left, top, right, bottom, scale)
