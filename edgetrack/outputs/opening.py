"""The list of outputs that the settings ask for. Optional ones are imported only if used."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from edgetrack.counting.shapes import placed_in
from edgetrack.drawing.controls import Controls
from edgetrack.errors import InputError, suggestion
from edgetrack.formats.rotation import FileRotator
from edgetrack.formats.writing import check_writable, claim
from edgetrack.outputs import counts, tracks
from edgetrack.outputs.base import Output
from edgetrack.outputs.counts import SummaryFile
from edgetrack.outputs.events import EventOutput, Listener
from edgetrack.outputs.track_summary import TrackSummary
from edgetrack.outputs.tracks import GROUND_COLUMNS, TracksFile
from edgetrack.outputs.window import why_no_window
from edgetrack.result import MOTION_KEYS
from edgetrack.settings.live import RolloverSettings
from edgetrack.settings.model import OutputSettings
from edgetrack.settings.section import seconds_in
from edgetrack.sources.base import Source, same_file, slug
from edgetrack.sources.pushed import PushedSource

log = logging.getLogger(__name__)

_PROFILE_FILES = ("latency.json", "latency.csv", "latency.html")

_VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov")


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


def rotator_for(settings: OutputSettings, sources: Sequence[Source]) -> FileRotator | None:
    """A recording can be tracked again, so only what live sources gave is kept."""
    rollover = settings.rollover
    if any(source.live for source in sources):
        every_s = seconds_in(rollover.every) if rollover.every else None
        return FileRotator(every_s, rollover.keep_days, rollover.max_gb)
    if rollover != RolloverSettings():
        log.warning("The rollover settings are for live sources, and this run has none.")
    return None


def open_outputs(
    settings: OutputSettings,
    sources: Sequence[Source],
    resources: ExitStack,
    rotator: FileRotator | None,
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
        from edgetrack.outputs.history.writer import Writer

        history = resources.enter_context(closing(Writer(settings.history, settings.history_days)))
        drawn = Drawn(settings.history, settings.counting, [source.name for source in sources])
        resources.callback(drawn.close)
    controls.counting = drawn.at_start if drawn else settings.counting
    listeners: list[Listener] = []
    views: list[Output] = []
    publisher = None
    if settings.mqtt:
        from edgetrack.outputs.mqtt import Broker, Publisher

        publisher = Publisher(Broker.parse(settings.mqtt), settings.mqtt_buffer)
        listeners.append(resources.enter_context(closing(publisher)).publish)
    if settings.serve:
        from edgetrack.outputs.serve.server import Server

        server = Server(settings, sources, controls, publisher, history, drawn)
        listeners.append(resources.enter_context(closing(server)).publish)
        views += server.views

    def of_source(source: Source, motion: bool) -> Iterator[Output]:
        kept = rotator if source.live else None
        further = [*MOTION_KEYS] if motion else []
        if settings.identities or placed_in(controls.counting.ground, source.name):
            further += [*GROUND_COLUMNS, "camera_track"] if settings.identities else GROUND_COLUMNS
        for path in settings.tracks:
            if path.suffix.lower() == ".xml":
                from edgetrack.outputs.cvat import CvatFile

                yield CvatFile(path_for(path, source, sources), kept)
            else:
                yield TracksFile(path_for(path, source, sources), further, kept)
        if settings.track_summary:
            yield TrackSummary(path_for(settings.track_summary, source, sources), kept)
        if history:
            from edgetrack.outputs.history.output import HistoryOutput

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


def check_outputs(
    settings: OutputSettings, sources: Sequence[Source], inputs: Sequence[Path]
) -> None:
    """`inputs` are the files that the run reads besides its sources. Writes nothing."""
    if settings.show and (reason := why_no_window()):
        raise InputError(
            f"--show cannot open a window: {reason}. Use --no-show, and --output to keep a video."
        )
    _check_tracks(settings, sources)
    if settings.history and "{source}" in str(settings.history):
        raise InputError("--history takes no {source}: one file holds every source.")
    targets = output_paths(settings, sources)
    readers = [reader for source in sources for reader in (source, source.lidar) if reader]
    for place, target in enumerate(targets):
        if target != settings.history or not target.is_file():  # only SQLite may open that
            check_writable(target)
        if any(same_file(target, f) for f in inputs) or any(r.reads(target) for r in readers):
            raise InputError(f"The output {target} is an input of this run. Choose another name.")
        if any(same_file(target, other) for other in targets[:place]):
            raise InputError(f"Two outputs would write {target}. Give each its own name.")
    if settings.output and settings.output.suffix.lower() not in _VIDEO_SUFFIXES:
        raise InputError(
            f"--output {settings.output}: the video is H.264, so end the name in .mp4."
        )
    _check_counting(settings, [source.name for source in sources])


def _check_tracks(settings: OutputSettings, sources: Sequence[Source]) -> None:
    cameras = [s for s in sources if s.live and not isinstance(s, PushedSource)]
    for path in settings.tracks:
        if path.suffix.lower() not in (*tracks.FORMATS, ".xml"):
            raise InputError(
                f"--tracks {path}: end the name in .txt (MOT), .csv, .jsonl or .xml (CVAT)."
            )
        if path.suffix.lower() == ".xml" and cameras:
            raise InputError(
                f"--tracks {path}: CVAT's format belongs to a recording, and {cameras[0].name} is "
                "live. Record it, and track the recording."
            )
    if settings.track_summary and settings.track_summary.suffix.lower() != ".csv":
        raise InputError(f"--track-summary {settings.track_summary}: end the name in .csv.")


def _check_counting(settings: OutputSettings, names: list[str]) -> None:
    counting = settings.counting
    for placed in (*counting.lines, *counting.zones, *counting.ground):
        if placed.source is not None and placed.source not in names:
            raise InputError(
                f"The counting settings name the source {placed.source!r}, which this run does "
                f"not have. {suggestion(placed.source, names)} --source NAME=SOURCE names one."
            )
    if settings.events and settings.events.suffix.lower() != ".jsonl":
        raise InputError(f"--events {settings.events}: end the name in .jsonl.")
    if settings.counts and settings.counts.suffix.lower() not in counts.FORMATS:
        raise InputError(f"--counts {settings.counts}: end the name in .json or .csv.")
    if settings.counts and not (
        counting.lines or counting.zones or settings.history or settings.identities
    ):
        raise InputError(
            "--counts has nothing to count. Set counting.lines or counting.zones with --config; "
            "the page of --serve writes them for you."
        )
