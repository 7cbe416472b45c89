"""Class voting, which keeps a track's label stable when its detections change class."""

SWITCH_MARGIN, MAX_LEAD = 2.5, 10.0


def vote(label: int, lead: float, detected: int, weight: float, margin: float) -> tuple[int, float]:
    """A track's label and its lead over all others, after one more detection.

    The label changes once others have outvoted it by more than `margin`. Its lead is capped, so
    that an old track can still change. Plain Python, which a kernel may compile with `helper`.
    """
    if detected == label:
        return label, min(lead + weight, MAX_LEAD)
    if lead - weight < -margin:
        return detected, weight
    return label, lead - weight
