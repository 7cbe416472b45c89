"""The list of outputs that the settings ask for. Optional ones are imported only if used."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from edgetrack.counting.shapes import placed_in
from edgetrack.drawing.controls import Controls
from edgetrack.formats.saving.claims import claim
from edgetrack.formats.saving.keeping import Keeper
from edgetrack.outputs.base import Output
from edgetrack.outputs.by_track.summary import TrackSummary
from edgetrack.outputs.counts import SummaryFile
from edgetrack.outputs.events import EventOutput, Listener
from edgetrack.outputs.tracks import GROUND_COLUMNS, TracksFile
from edgetrack.result import MOTION_KEYS
from edgetrack.settings.live import RolloverSettings
from edgetrack.settings.model import OutputSettings
from edgetrack.settings.times import seconds_in
from edgetrack.sources.base import Source, slug

log = logging.getLogger(__name__)

_PROFILE_FILES = ("latency.json", "latency.csv", "latency.html")


def path_for(path: Path, source: Source, sources: Sequence[Source]) -> Path:
    """With several sources, each has its own file: `out.csv` becomes `out-NAME.csv`."""
    if "{source}" in str(path):
        return Path(str(path).replace("{source}", slug(source.name)))
    if len(sources) > 1:
        return path.parent / f"{path.stem}-{slug(source.name)}{path.suffix}"
    return path


def output_paths(settings: OutputSettings, sources: Sequence[Source]) -> list[Path]:
    files = [*settings.tracks, settings.track_summary]
    files += [settings.output, settings.counts, settings.events]
    paths = [path_for(path, source, sources) for source in sources for path in files if path]
    if settings.profile:
        paths += [settings.profile / name for name in _PROFILE_FILES]
    return [*paths, settings.history] if settings.history else paths


def keeper_for(settings: OutputSettings, sources: Sequence[Source]) -> Keeper | None:
    """A recording can be tracked again, so only what live sources gave is kept."""
    rollover = settings.rollover
    if any(source.live for source in sources):
        every_s = seconds_in(rollover.every) if rollover.every else None
        return Keeper(every_s, rollover.keep_days, rollover.max_gb)
    if rollover != RolloverSettings():
        log.warning("The rollover settings are for live sources, and this run has none.")
    return None


def open_outputs(
    settings: OutputSettings,
    sources: Sequence[Source],
    resources: ExitStack,
    keeper: Keeper | None,
    controls: Controls,
) -> Callable[[bool], list[Output]]:
    """Starts MQTT and the server now, to refuse a port or path in use before the model loads.

    The function that it returns opens the files and gives the whole list. `resources` closes each
    output, whatever happens to the others.
    """
    paths = output_paths(settings, sources)
    in_new_folders = [p for p in paths if not p.parent.exists() and p != settings.history]
    for path in (path for path in paths if path not in in_new_folders):
        resources.enter_context(claim(path))
    history = drawn = None
    if settings.history:
        from edgetrack.outputs.history.drawn import Drawn
        from edgetrack.outputs.history.writing.writer import Writer

        history = resources.enter_context(closing(Writer(settings.history, settings.history_days)))
        drawn = Drawn(settings.history, settings.counting, [source.name for source in sources])
        resources.callback(drawn.close)
    controls.counting = drawn.at_start if drawn else settings.counting
    listeners: list[Listener] = []
    views: list[Output] = []
    publisher = None
    if settings.mqtt:
        from edgetrack.outputs.mqtt.broker import Broker
        from edgetrack.outputs.mqtt.publisher import Publisher

        publisher = Publisher(Broker.parse(settings.mqtt), settings.mqtt_buffer)
        listeners.append(resources.enter_context(closing(publisher)).publish)
    if settings.serve:
        from edgetrack.outputs.serve.server import Server

        server = Server(settings, sources, controls, publisher, history, drawn)
        listeners.append(resources.enter_context(closing(server)).publish)
        views += server.views

    def of_source(source: Source, motion: bool) -> Iterator[Output]:
        kept = keeper if source.live else None
        further = [*MOTION_KEYS] if motion else []
        if settings.identities or placed_in(controls.counting.ground, source.name):
            further += [*GROUND_COLUMNS, "camera_track"] if settings.identities else GROUND_COLUMNS
        for path in settings.tracks:
            if path.suffix.lower() == ".xml":
                from edgetrack.outputs.by_track.cvat import CvatFile

                yield CvatFile(path_for(path, source, sources), kept)
            else:
                yield TracksFile(path_for(path, source, sources), further, kept)
        if settings.track_summary:
            yield TrackSummary(path_for(settings.track_summary, source, sources), kept)
        if history:
            from edgetrack.outputs.history.writing.output import HistoryOutput

            yield HistoryOutput(history, source)
        if settings.output:
            from edgetrack.outputs.video import VideoWriter

            path = path_for(settings.output, source, sources)
            yield VideoWriter(path, source.frame_rate, source.live, kept)
        if settings.show:
            from edgetrack.outputs.window import Window

            yield Window(f"edgetrack: {source.name}", controls, paced=source.generated)
        yield from (view for view in views if view.source is source)
        if settings.events or listeners:
            events = settings.events and path_for(settings.events, source, sources)
            yield EventOutput(events, listeners, kept)
        if settings.counts:
            yield SummaryFile(path_for(settings.counts, source, sources), source.name, kept)

    def open_files(motion: bool) -> list[Output]:
        for path in in_new_folders:
            resources.enter_context(claim(path))
        outputs = []
        for source in sources:
            for output in of_source(source, motion):
                output.source = source
                outputs.append(resources.enter_context(closing(output)))
        return outputs

    return open_files
