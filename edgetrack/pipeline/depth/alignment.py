"""Warns during a run when the scans do not line up with the images."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from fusion.calibration import Calibration
from fusion.depth.alignment import Alignment, AlignmentCheck

log = logging.getLogger(__name__)

_FRAMES = 20
_LEAST_FRAMES = 6
_APART_S = 0.25
_AGAIN_AFTER_S = 300.0  # a mount can be knocked at any time


def verdict(alignment: Alignment) -> str:
    if not alignment.conclusive:
        return (
            "The outlines in the scans match those in the images at no turn within 3 degrees. "
            "Either the scene has too few, or the calibration or the timing is far off."
        )
    if not alignment.misaligned:
        return f"The scans and the images line up, to {alignment.error_deg:.2f} degrees."
    return (
        "The scans and the images do not line up: the calibration is misaligned by about "
        f"{alignment.error_deg:.1f} degrees (or, in a turn, the timing is off)."
    )


class AlignmentWatch:
    """Works on a thread of its own, as a frame's outlines take longer than its depths."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration, self._check = calibration, AlignmentCheck(calibration)
        self._thread = ThreadPoolExecutor(1, "alignment")
        self._round: list[Future[None]] = []
        self._next_s = -np.inf
        self._latest: Alignment | None = None

    def offer(self, image: np.ndarray, points: np.ndarray, time_s: float) -> None:
        if time_s < self._next_s:
            return
        if len(self._round) > _FRAMES:
            self._wait()
        # The caller may draw on the image once it has the result.
        self._round.append(self._thread.submit(self._add, image.copy(), points))
        self._next_s = time_s + _APART_S
        if len(self._round) == _FRAMES:
            self._round.append(self._thread.submit(self._judge))
            self._next_s = time_s + _AGAIN_AFTER_S

    def _add(self, image: np.ndarray, points: np.ndarray) -> None:
        self._check.add(image, points)

    def _wait(self) -> None:
        while self._round:
            self._round.pop().result()

    def close(self) -> None:
        self._thread.shutdown()

    def finish(self) -> dict[str, Any] | None:
        """The latest figures. A short run is judged on the frames that it had."""
        self._wait()
        if self._latest is None and len(self._check) >= _LEAST_FRAMES:
            self._judge()
        if (latest := self._latest) is None:
            return None
        return {
            "error_deg": round(latest.error_deg, 2) if latest.conclusive else None,
            "score": round(latest.score, 1),
            "frames": latest.frames,
        }

    def _judge(self) -> None:
        self._latest, self._check = self._check.result(), AlignmentCheck(self._calibration)
        if self._latest.misaligned:
            log.warning(
                "%s Refine it with: edgetrack calibrate --source ... --out FILE",
                verdict(self._latest),
            )
        elif not self._latest.conclusive and self._latest.frames == _FRAMES:
            log.warning("%s", verdict(self._latest))
