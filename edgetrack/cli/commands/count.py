"""The `count` command."""

import logging
import os
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any

import typer

from edgetrack.cli.commands.track import follow, log_findings
from edgetrack.cli.options import settings_from, with_flags
from edgetrack.errors import InputError
from edgetrack.settings import Settings

log = logging.getLogger(__name__)

_OUTPUTS = ("counts", "events", "movements", "paths", "history", "track_summary")


@with_flags(*_OUTPUTS, "start_time", fps=(float, "X", "The frame rate of a MOT file. Default: 30."))
def command(
    flags: dict[str, Any],
    tracks: Annotated[
        list[str],
        typer.Argument(
            metavar="TRACKS",
            help="A .jsonl, .csv or MOT .txt file for each source. NAME=FILE names the source.",
        ),
    ],
) -> None:
    """Count saved tracks with the lines and zones of --config. Needs no video and no model."""
    settings = settings_from(flags)

    from edgetrack.pipeline.playback import Playback, TracksFileSource
    from edgetrack.sources.base import slug
    from edgetrack.sources.live.address import split_name

    counting = settings.counting
    if not (counting.lines or counting.zones or any(getattr(settings, key) for key in _OUTPUTS)):
        raise InputError(
            "There is nothing to count. Give counting.lines or counting.zones with --config. To "
            "see where they belong, add --paths paths.png."
        )
    with ExitStack() as resources:
        sources: list[TracksFileSource] = []
        for name, file in map(split_name, tracks):
            source = TracksFileSource(Path(os.path.expanduser(file)), name, settings)
            if slug(source.name).lower() in (slug(other.name).lower() for other in sources):
                raise InputError(f"Two files are of {source.name}. Name one: NAME={file}")
            sources.append(resources.enter_context(closing(source)))
        names = [source.name for source in sources]
        identities = all(source.has_identities for source in sources)
        run = Playback(_for_counting(settings, names, identities), sources)
        log_findings(run, follow(run))


def _for_counting(settings: Settings, names: list[str], identities: bool) -> Settings:
    """The settings of the run that made the tracks also name its other outputs and sources."""
    counting, own = settings.counting, {}
    for kind in ("lines", "zones", "ground"):
        own[kind] = [each for each in getattr(counting, kind) if each.source in (None, *names)]
    if own["lines"] or own["zones"]:  # otherwise a wrong name is refused, with a hint
        counting = counting.model_copy(update=own)
    keys = (*_OUTPUTS, "history_days", "start_time", "site")
    kept = {key: getattr(settings, key) for key in keys}
    kept["alerts"] = settings.rules_for(names)
    return Settings().model_copy(update=kept | {"counting": counting, "identities": identities})
