"""Lines, zones and speeds, and the events that they give rise to."""

# Factors from metres per second to each unit of speed.
FROM_M_S = {"km/h": 3.6, "mph": 3600 / 1609.344, "m/s": 1.0}


def mean(total: float, count: float) -> float | None:
    return round(total / count, 3) if count else None


def unrecognised(line: dict, before: str = ", ") -> str:
    """What follows a line's `in` and `out` in a text, if anything."""
    return f"{before}{line['unrecognised']} unrecognised" if line.get("unrecognised") else ""
