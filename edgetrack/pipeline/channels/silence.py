"""Warnings for detections that the 2D tracker can do nothing with. Each is given once."""

import logging

import numpy as np

from tracker.settings import TrackerSettings

log = logging.getLogger(__name__)

_LARGEST_FRACTION = 1.5  # Some detectors' scores go a little over 1.
_MANY_FRAMES, _MANY_AT_THE_END = 100, 10  # with detections
_UNSCORED_SHARE = 0.2


class Silence:
    def __init__(self, settings: TrackerSettings) -> None:
        self._settings = settings
        self._calls = self._frames = self._rows = self._unscored = 0
        self._best = -np.inf
        self._tracked = self._warned = False

    def note(self, detections: np.ndarray, tracked: bool) -> None:
        self._tracked |= tracked
        if self._warned or not len(detections):
            return
        self._calls += 1
        if self._frames >= _MANY_FRAMES and self._calls % _MANY_FRAMES:  # All was well so far.
            return
        scores = detections[:, 4] / self._settings.score_scale
        self._frames, self._rows = self._frames + 1, self._rows + len(scores)
        self._unscored += int(np.count_nonzero(scores <= 0))
        self._best = max(self._best, scores[np.isfinite(scores)].max(initial=-np.inf))
        if self._best > _LARGEST_FRACTION or self._frames >= _MANY_FRAMES:
            self._judge()

    def close(self) -> None:
        if not self._warned and self._frames >= _MANY_AT_THE_END:
            self._judge()

    def _judge(self) -> None:
        settings, best = self._settings, self._best
        if best > _LARGEST_FRACTION and max(settings.strong_score, settings.birth_score) <= 1:
            log.warning(
                "A detection's score is %.4g, but the tracker expects scores from 0 to 1. Give "
                "that of a certain detection: --set score_scale=100 for percentages.",
                best * settings.score_scale,
            )
        elif self._unscored > _UNSCORED_SHARE * self._rows and settings.birth_score > 0:
            log.warning(
                "%d of %d detections have a score of 0 or less, and are ignored. To track them: "
                "--set min_score=-1e9 --set birth_score=-1e9",
                *(self._unscored, self._rows),
            )
        elif self._tracked:
            return
        elif best < (least := max(settings.min_score, settings.birth_score)):
            lower = max(0.8 * best, 0.0)
            log.warning(
                "%d detections gave no track: the best score is %.2g, and a track starts at %.2g. "
                "Lower that with --conf, or --set birth_score=%.2g --set min_score=%.2g",
                *(self._rows, best, least, lower, min(lower, settings.min_score)),
            )
        else:
            log.warning(
                "%d detections gave no track, because none was steady for long enough. Check the "
                "frame rate, lower --conf, or confirm tracks at once with --set min_hits=1",
                self._rows,
            )
        self._warned = True
