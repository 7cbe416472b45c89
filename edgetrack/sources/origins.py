"""Which run each source's events belong to, and what their time of day is."""

from collections.abc import Sequence
from datetime import datetime
from hashlib import sha256
from uuid import uuid4

from edgetrack.errors import InputError
from edgetrack.events import Origin
from edgetrack.sources.base import Source, Span
from edgetrack.sources.pushed import PushedSource

_ID_LENGTH = 16


def set_origins(sources: Sequence[Source], start_time: datetime | None, site_run: str = "") -> None:
    """Live sources share a new ID. A recording has one of its own, the same on every run."""
    run = uuid4().hex[-_ID_LENGTH:]
    for source in sources:
        is_camera = source.live and not isinstance(source, PushedSource)
        start_s = start_time.timestamp() if start_time and not is_camera else source.created_s
        facts = repr((source.name, source.size, source.frame_count, source.digest, start_s))
        facts += repr(tuple(source.span)) * (source.span != Span())
        own = sha256(facts.encode()).hexdigest()[:_ID_LENGTH]
        source.origin = Origin(source.live, run if source.live else own, start_s)
    site_run = (
        site_run or sha256(" ".join(each.origin.run for each in sources).encode()).hexdigest()
    )
    for source in sources:
        source.origin = source.origin._replace(site_run=site_run[:_ID_LENGTH])
    if start_time and sources and all(source.origin.start_s is None for source in sources):
        raise InputError("--start-time is for recordings. A camera's time is this machine's.")
