"""One frame of the 2D tracker, as one compiled call: each call from Python costs a microsecond."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tracker.common.compiled import kernel, non_literal, unchecked
from tracker.common.records import Records
from tracker.planar import inputs, lifecycle, motion
from tracker.planar.constants import GREEDY
from tracker.planar.matching import association
from tracker.planar.records import Detection, Pair, Scene, Track

# The phases, in order. A frame with embeddings or carried boxes returns to Python between them.
PREDICT, PROPOSE, MATCH, PROPOSE_RECOVERY, MATCH_RECOVERY, ADVANCE, REPORT = (
    1 << n for n in range(7)
)
WHOLE_FRAME = 2 * REPORT - 1
EMBEDDED, MISSED = 2 * REPORT, 4 * REPORT  # options of PROPOSE and of REPORT


@kernel
def step(
    phases: int,
    rows: np.ndarray,
    extras: np.ndarray,
    step_s: float,
    warp: np.ndarray,
    table: Records[Track],
    detections: Records[Detection],
    pairs: Records[Pair],
    traces: np.ndarray,
    groups: np.ndarray,
    scenes: Records[Scene],
) -> tuple[np.ndarray, np.ndarray, int]:
    """Run `phases`. Returns the two arrays of a `Tracks`, and the number of live tracks.

    If `pairs` is too short, the number is the negated phase to rerun with room for `scene.pairs`.
    """
    scene = scenes[0]
    tracks = table[: scene.tracks]
    if phases & PREDICT:
        motion.predict(tracks, step_s, warp, scene)
    if phases & PREDICT and phases & PROPOSE:
        scene.detections = inputs.valid_detections(rows, extras, groups, detections, scene)
    found = detections[: scene.detections]

    for proposing, matching in ((PROPOSE, MATCH), (PROPOSE_RECOVERY, MATCH_RECOVERY)):
        if phases & proposing:
            if proposing == PROPOSE:
                embedded = phases & EMBEDDED > 0
                scene.pairs = association.propose(tracks, found, pairs, embedded, scene)
            else:
                scene.pairs = association.propose_recovery(tracks, found, pairs, scene)
            if scene.pairs > len(pairs):
                return np.empty((0, 3), np.int64), np.empty((0, 9), np.float64), -proposing
        if phases & matching and scene.pairs:
            if scene.settings.association == GREEDY:
                association.match_greedily(tracks, found, pairs[: scene.pairs])
            else:
                association.match(tracks, found, pairs[: scene.pairs])

    if phases & ADVANCE:
        motion.correct(tracks, found, scene)
        scene.tracks = lifecycle.advance(table, scene.tracks, found, scene)
    reported = table[: scene.tracks if phases & REPORT else non_literal(0)]
    labels, values = lifecycle.report(reported, traces, phases & MISSED > 0, scene)
    return labels, values, scene.tracks


def _first_call(*arguments: Any) -> tuple[np.ndarray, np.ndarray, int]:
    """Run `step`, then rebind `call` to skip numba's type dispatch: the types never change."""
    global call
    for wait in tuple(before_first_call):
        wait()
    result, call = step(*arguments), unchecked(step)
    return result


before_first_call: list[Callable[[], None]] = []  # to wait for a process that compiles `step`
call: Callable[..., tuple[np.ndarray, np.ndarray, int]] = _first_call
