"""The trackers behind one interface, and which of them the settings choose."""

from importlib import import_module

from edgetrack.pipeline.channels.base import Channel
from edgetrack.settings.model import StepSettings

_BY_PRESET = {"ctrv": "vehicle.channel.VehicleChannel"}  # any other is a preset of the 2D tracker


def channel_type(settings: StepSettings) -> type[Channel]:
    """Refuses wrong tracker settings, so call it before anything slow is opened."""
    path = _BY_PRESET.get(settings.tracker.preset, "channels.image.ImageChannel")
    module, _, name = path.rpartition(".")
    kind: type[Channel] = getattr(import_module(f"edgetrack.pipeline.{module}"), name)
    kind.resolve(settings)
    return kind
