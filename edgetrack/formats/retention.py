"""Deciding what is old enough to delete, on a machine whose clock may be wrong."""

import logging
import sys
import time
from collections.abc import Iterable

log = logging.getLogger(__name__)

DAY_S = 86_400
MIN_STEP_S = 10.0  # a smaller change of the clock is taken for jitter
UNSET_BEFORE_S = 3652 * DAY_S  # a clock that shows the 1970s has not been set
_MAX_PROOF_FROM_GAP_S = 3600


def uptime_s() -> float:
    """A clock that nobody sets. It runs on during a suspend, unlike Linux's monotonic one."""
    if sys.platform == "linux":
        total_s, awake_s = map(time.clock_gettime, (time.CLOCK_BOOTTIME, time.CLOCK_MONOTONIC))
        return time.monotonic() + total_s - awake_s
    return time.monotonic()


def _proof_s(leap_s: float) -> float:
    """How long the clock must run after a leap before the leap is believed."""
    return min(abs(leap_s) / 100, DAY_S)


class Retention:
    """A gap in the data may be a wrong clock. It adds to ages once enough data has followed it."""

    def __init__(self, keep_days: float, setting: str) -> None:
        self.keep_s, self._setting = keep_days * DAY_S, setting
        self._steady_since_s = self._paused_until_s = uptime_s()
        self._offset_s, self._warned = time.time() - self._steady_since_s, False

    def cutoff_s(self, written_s: Iterable[float]) -> float:
        """The time before which data has expired. None has, shortly after a step of the clock."""
        now_s, running_s = time.time(), uptime_s()
        step_s, self._offset_s = now_s - running_s - self._offset_s, now_s - running_s
        if abs(step_s) > MIN_STEP_S:
            self._steady_since_s = running_s
            self._paused_until_s = max(self._paused_until_s, running_s + _proof_s(step_s))
        if running_s < self._paused_until_s:
            return float("-inf")
        age_s = proved_s = running_s - self._steady_since_s
        at_s, doubted_s = now_s - age_s, 0.0
        for earlier_s in sorted((each for each in written_s if each < at_s), reverse=True):
            gap_s = at_s - earlier_s
            if age_s < self.keep_s and proved_s < _proof_s(gap_s):
                doubted_s += gap_s
            elif (age_s := age_s + gap_s) >= self.keep_s:
                break
            at_s, proved_s = earlier_s, proved_s + min(gap_s, _MAX_PROOF_FROM_GAP_S)
        if doubted_s > max(DAY_S, self.keep_s / 2) and not self._warned:
            self._warned = True
            message = "Check the date: the data has a gap of %.0f days. %s waits a day at most."
            log.warning(message, doubted_s / DAY_S, self._setting)
        return now_s - doubted_s - self.keep_s

    def warn_if_most(self, what: str, expired: int, total: int) -> None:
        if 2 * expired > total:
            message = "Deleting most of the %s, %d of %d, by %s. The clock says %s."
            log.warning(message, what, expired, total, self._setting, time.ctime(time.time()))
