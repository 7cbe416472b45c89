"""The loop's optional parts. Each is imported only by a run that uses it."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

from edgetrack.loop.channel import Channel
from edgetrack.settings import Settings
from edgetrack.sources import Source
from tracker.settings import resolve

if TYPE_CHECKING:
    from edgetrack.events.reporting import Reporting
    from edgetrack.vehicle.channel import VehicleChannel


def open_reporting(
    settings: Settings, sources: Sequence[Source], resources: ExitStack
) -> "Reporting | None":
    if not settings.reports:
        return None
    from edgetrack.events.reporting import Reporting

    return Reporting(settings, sources, resources)


def channel_type(settings: Settings) -> "type[Channel | VehicleChannel]":
    """Checks the tracker's settings too, before anything slow is opened."""
    if settings.tracker.preset == "ctrv":
        from edgetrack.vehicle.channel import VehicleChannel

        VehicleChannel.check(settings)
        return VehicleChannel
    resolve(settings.tracker.preset, **settings.tracker.overrides)
    return Channel
