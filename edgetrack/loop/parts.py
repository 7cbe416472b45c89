"""Opening the loop's parts. `resources` closes each; optional ones are imported only if used."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, TypeAlias

from detectors.base import Detector
from edgetrack.board.tegrastats import Tegrastats
from edgetrack.drawing.controls import Controls
from edgetrack.latency import Recorder
from edgetrack.loop.channel import Channel
from edgetrack.loop.detector import open_detectors
from edgetrack.outputs import Output, open_outputs
from edgetrack.settings import Settings
from edgetrack.sources import Source
from tracker.settings import resolve

if TYPE_CHECKING:
    from edgetrack.events.reporting import Reporting
    from edgetrack.vehicle.channel import VehicleChannel

AnyChannel: TypeAlias = "Channel | VehicleChannel"


def checked_channel_type(settings: Settings) -> type[AnyChannel]:
    """Refuses wrong tracker settings, so call it before anything slow is opened."""
    if settings.tracker.preset == "ctrv":
        from edgetrack.vehicle.channel import VehicleChannel

        VehicleChannel.check(settings)
        return VehicleChannel
    resolve(settings.tracker.preset, **settings.tracker.overrides)
    return Channel


def open_reporting(
    settings: Settings, sources: Sequence[Source], resources: ExitStack
) -> "Reporting | None":
    if not settings.reports:
        return None
    from edgetrack.events.reporting import Reporting

    return Reporting(settings, sources, resources)


def open_channels(
    kind: type[AnyChannel],
    settings: Settings,
    sources: Sequence[Source],
    detectors: Sequence[Detector] | None,
    resources: ExitStack,
) -> list[AnyChannel]:
    detectors = detectors or open_detectors(settings, sources, resources)
    return [
        resources.enter_context(closing(kind(source, detector, settings)))
        for source, detector in zip(sources, detectors, strict=True)
    ]


def open_recorder(
    settings: Settings, channels: Sequence[AnyChannel], resources: ExitStack
) -> Recorder:
    """At the end, the channels and the board add their own sections to its report."""
    detector = channels[0].detector
    recorder = resources.enter_context(closing(Recorder(detector.backend, settings.profile)))
    recorder.lanes = detector.lanes
    resources.callback(_add_summaries, recorder, channels)
    if settings.profile and (board := Tegrastats.start()):
        resources.callback(board.close_into, recorder.extra)
    return recorder


def _add_summaries(recorder: Recorder, channels: Sequence[AnyChannel]) -> None:
    for channel in channels:
        suffix = f" ({channel.source.name})" if len(channels) > 1 else ""
        for section, figures in channel.summary().items():
            recorder.extra[section + suffix] = figures


def open_each_output(
    settings: Settings,
    channels: Sequence[AnyChannel],
    reporting: "Reporting | None",
    controls: Controls,
    resources: ExitStack,
) -> list[list[Output]]:
    """A list for each source."""
    return [
        open_outputs(settings, channel.source, controls, resources)
        + (reporting.outputs(index) if reporting else [])
        for index, channel in enumerate(channels)
    ]
