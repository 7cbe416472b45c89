"""What lines and zones share."""

_HOLD_S = 0.5


class Settling:
    """Tells one track's changes of side from its jitter."""

    __slots__ = ("_side", "_since_s")

    def __init__(self) -> None:
        self._side, self._since_s = 0, 0.0

    def settled(self, distance_px: float, margin_px: float, time_s: float) -> bool:
        """Beyond the margin, or beyond half of it for a while. The distance's sign is the side."""
        side = (distance_px > margin_px / 2) - (distance_px < -margin_px / 2)
        if side != self._side:
            self._side, self._since_s = side, time_s
        held = side != 0 and time_s - self._since_s > _HOLD_S - 1e-6
        return held or abs(distance_px) > margin_px


def mean(total: float, count: float) -> float | None:
    return round(total / count, 3) if count else None
