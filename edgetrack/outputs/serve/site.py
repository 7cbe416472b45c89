"""What /api/site says: the visitors, and what the map shows."""

from collections.abc import Iterable
from typing import Any

from edgetrack.drawing.colours import track_colour
from edgetrack.drawing.maps.site_map import TRAIL_S
from edgetrack.visits import SiteState


def site_answer(states: Iterable[SiteState | None]) -> dict[str, Any] | None:
    """From the newest of the sources' states, if there is any."""
    site = max(filter(None, states), key=lambda state: state.time_s, default=None)
    if site is None:
        return None
    objects = [
        {"id": visit.id, "class": visit.label}
        | {"colour": "#{2:02x}{1:02x}{0:02x}".format(*track_colour(visit.id))}
        | {"path": [[round(x, 2), round(y, 2)] for x, y in visit.recent_places(TRAIL_S)]}
        for visit in site.in_view()
        if visit.place
    ]
    cameras = [
        {"source": name, "outline": outline, "left_out": name in site.left_out}
        for name, outline in site.outlines.items()
    ]
    return {**site.totals(), "square_m": site.square_m, "cameras": cameras, "objects": objects}
