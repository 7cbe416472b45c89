"""Settings for the annotated picture."""

from edgetrack.settings.section import Section


class DrawSettings(Section):
    """The layers of the picture. `Result.plot` takes the same names."""

    status: bool = True  # the bar with the frame rate
    boxes: bool = True
    shapes: bool = True  # masks and keypoints
    labels: bool = True
    traces: bool = True
    forecasts: bool = True
    points: bool = True  # of the LiDAR
    map: bool = True  # of the site, with --identities
    counts: bool = True  # lines and zones, with their counts
    regions: bool = False  # where focus had the network look
