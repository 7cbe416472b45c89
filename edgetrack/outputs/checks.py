"""Refusing counting settings and alerts with which a run would count or raise nothing."""

import logging
from collections.abc import Sequence

from edgetrack.counting.alerts import check_rule
from edgetrack.errors import InputError, suggestion
from edgetrack.formats.cameras import cameras_file
from edgetrack.settings.alerts import Rule
from edgetrack.settings.live import ShapesInForce
from edgetrack.settings.model import OutputSettings
from edgetrack.sources import Source

log = logging.getLogger(__name__)


def check_counting(settings: OutputSettings, sources: Sequence[Source]) -> None:
    counting, names = settings.shapes, [source.name for source in sources]
    kinds = "lines", "zones", "ground", "ignore", "alerts"
    for name in dict.fromkeys(each.source for kind in kinds for each in getattr(counting, kind)):
        if name in (None, *names):
            continue
        problem = f"The counting settings name the source {name!r}, which this run does not have."
        if not (settings.serve and settings.history and cameras_file(settings.history).exists()):
            hint = suggestion(name, names) if names else ""
            raise InputError(f"{problem} {hint} --source NAME=SOURCE names one.")
        log.warning("%s", problem)  # removing a camera on the page must not prevent a restart
    may_count = counting.lines or counting.zones or settings.history or settings.identities
    if settings.counts and not may_count:
        raise InputError(
            "--counts has nothing to count. Set counting.lines or counting.zones with "
            "--config; the page of --serve writes them for you."
        )
    if settings.movements and not (counting.lines or settings.history or settings.serve):
        raise InputError(
            "--movements needs two lines or more. Set counting.lines with --config; the "
            "picture of --paths shows where they belong."
        )
    if settings.home_assistant and not settings.mqtt:
        raise InputError("--home-assistant needs the broker that it uses: --mqtt mqtt://HOST")


def check_alerts(
    settings: OutputSettings, counting: ShapesInForce, sources: Sequence[Source]
) -> None:
    """`counting` includes what was set on the page, where a rule's shape may have been deleted."""
    for rule in counting.alerts:
        try:
            check_rule(rule, counting, undated(sources))
        except InputError as error:
            if rule in settings.alerts and not _was_deleted(rule, settings, counting):
                raise
            log.warning("%s It raises nothing.", error)
    may_alert = counting.alerts or (settings.serve and settings.history)
    for flag in ("clips", "webhook"):
        if getattr(settings, flag) and not may_alert:
            raise InputError(
                f"--{flag} is for alerts, and there are none. Set alerts with --config."
            )


def undated(sources: Sequence[Source]) -> list[str]:
    """The names of those that have no time of day."""
    return [each.name for each in sources if not each.live and each.origin.start_s is None]


def _was_deleted(rule: Rule, settings: OutputSettings, counting: ShapesInForce) -> bool:
    """Whether the rule's shape is one that the settings or the history know, and is gone."""
    from edgetrack.outputs.history import History

    known = History(settings.history).shapes() if settings.history else ()
    is_stored = any((rule.zone or rule.line) in (each.key, each.name) for each in known)
    is_given = settings.shapes.shape_for(rule, rule.source) is not None
    return (is_stored or is_given) and not counting.shape_for(rule, rule.source)
