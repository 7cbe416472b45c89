"""Lines, zones and speeds, and the events that they give rise to."""
