"""The error of the tracker's forecasts, measured against the positions tracked later."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from tracker.errors import TrackerError
from tracker.tracks import Tracks

__all__ = ["ForecastScore"]

# Percentiles come from a histogram with bins 2 % wide, from 0.01 px to over a million.
_SMALLEST_PX, _BIN_RATIO, _BINS = 0.01, 1.02, 1000
_MOST_PENDING = 4096  # frames; only a clock that barely moves reaches this


class _Frame(NamedTuple):
    time_s: float
    centres: dict[int, complex]  # by ID, of the tracks that were detected
    forecasts: dict[int, complex]


class ForecastScore:
    """Scores each forecast once its time has come. Memory does not grow with the run.

    The truth is the track's centre, interpolated between the two detected frames around that
    time. Predicted boxes are never taken as truth. `horizon_s` is the tracker's `forecast_s`.
    """

    def __init__(self, horizon_s: float = 0.5) -> None:
        if not 0 < horizon_s < math.inf:
            raise TrackerError(f"horizon_s must be a positive number, not {horizon_s!r}")
        self._horizon_s = horizon_s
        self._pending: deque[_Frame] = deque(maxlen=_MOST_PENDING)
        self._histogram = [0] * _BINS
        self._made = self._scored = 0
        self._sum_px = self._sum_squares = self._still_sum_px = 0.0

    def add(self, tracks: Tracks, time: float) -> None:
        """Take one frame's tracks, with the frame's time in seconds."""
        columns = tracks.ids, tracks.detections, tracks.boxes, tracks.forecasts
        rows = zip(*(column.tolist() for column in columns), strict=True)
        frame = _Frame(time, {}, {})
        for track_id, detection, (x1, y1, x2, y2), forecast in rows:
            if detection >= 0:
                frame.centres[track_id] = complex(x1 + x2, y1 + y2) / 2
                frame.forecasts[track_id] = complex(*forecast)
        if not frame.centres:
            return
        if self._pending and time <= self._pending[-1].time_s:
            self._pending.clear()  # The clock restarted, so these can never be scored.
        previous = self._pending[-1] if self._pending else frame
        while self._pending and self._pending[0].time_s + self._horizon_s <= time + 1e-9:
            self._score(self._pending.popleft(), previous, frame)
        self._pending.append(frame)
        self._made += len(frame.centres)

    def summary(self) -> dict[str, float | None]:
        """Errors in pixels, None until a forecast has been scored.

        `still_mean_px` is the error of assuming that nothing moves, for comparison.
        """
        count = self._scored
        return {
            "horizon_s": self._horizon_s,
            "made": self._made,
            "scored": count,
            "mean_px": self._sum_px / count if count else None,
            "rmse_px": math.sqrt(self._sum_squares / count) if count else None,
            "p50_px": self._percentile(0.5) if count else None,
            "p95_px": self._percentile(0.95) if count else None,
            "still_mean_px": self._still_sum_px / count if count else None,
        }

    def _score(self, origin: _Frame, before: _Frame, after: _Frame) -> None:
        gap_s = after.time_s - before.time_s
        share = (origin.time_s + self._horizon_s - before.time_s) / gap_s
        on_time = share > 1 - 1e-6
        if gap_s > 2 * self._horizon_s + 1e-9 and not on_time:
            return
        for track_id, forecast in origin.forecasts.items():
            end = after.centres.get(track_id)
            start = end if on_time else before.centres.get(track_id)
            if start is None or end is None:
                continue
            truth = start + share * (end - start)
            error_px = abs(forecast - truth)
            self._scored += 1
            self._sum_px += error_px
            self._sum_squares += error_px**2
            self._still_sum_px += abs(origin.centres[track_id] - truth)
            place = round(math.log(max(error_px / _SMALLEST_PX, 1.0), _BIN_RATIO))
            self._histogram[min(place, _BINS - 1)] += 1

    def _percentile(self, share: float) -> float:
        place = int(np.searchsorted(np.cumsum(self._histogram), share * self._scored))
        return _SMALLEST_PX * _BIN_RATIO**place
