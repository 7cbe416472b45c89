"""The routes for past events and counts, from the history or else from this run's memory."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime, tzinfo
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from aiohttp import web

from edgetrack.errors import InputError
from edgetrack.events import Event
from edgetrack.outputs.history import History, Query, parse_time, parse_zone
from edgetrack.outputs.history.reader import Stored, present
from edgetrack.outputs.history.times import check_intervals
from edgetrack.outputs.history.writer import Writer
from edgetrack.outputs.serve.changes import json_object
from edgetrack.outputs.serve.view import versioned

T = TypeVar("T")
_MAX_IN_MEMORY = 10_000  # events kept in memory when there is no history
_MAX_EVENTS = 500
_MAX_INTERVALS = 2000
_MAX_TYPES = 20
_READERS = 3


class HistoryRoutes:
    def __init__(self, writer: Writer | None, clips: Path | None) -> None:
        self._writer, self._clips = writer, clips
        self._history = History(writer.path) if writer else None
        self._readers = ThreadPoolExecutor(_READERS, "history-reader")
        self._latest: deque[tuple[int, Event]] = deque(maxlen=_MAX_IN_MEMORY)
        self._total = 0

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/api/history", self._extent),
            web.get("/api/history/counts", self._counts),
            web.get("/api/history/counts.csv", self._csv),
            web.get("/api/history/totals", self._totals),
            web.get("/api/history/events", self._events),
            web.put(r"/api/history/events/{event:[0-9]{1,18}}", self._correct),
            web.get("/api/clips/{name}", self._clip),
            web.get(r"/api/history/events/{event:[0-9]{1,18}}/picture.jpg", self._picture),
        ]

    def remember(self, events: Sequence[Event]) -> None:
        if self._history is None:
            self._latest.extend(enumerate(events, self._total + 1))
        self._total += len(events)

    async def _read(self, ask: Callable[[History], T]) -> T:
        if self._history is None:
            raise web.HTTPNotFound(text="This run keeps no history. Start it with --history FILE.")
        return await asyncio.get_running_loop().run_in_executor(self._readers, ask, self._history)

    async def _extent(self, request: web.Request) -> web.Response:
        start, end = await self._read(History.extent) or (None, None)
        known = await self._read(History.shapes)
        shapes = [{"source": s.source, "kind": s.kind, "name": s.name} for s in known]
        return versioned(from_s=start, to_s=end, shapes=shapes)

    async def _totals(self, request: web.Request) -> web.Response:
        query = _query(request)
        if request.query.get("this_run") and self._writer:
            query = replace(query, after=self._writer.earlier_id)
        return versioned(rows=await self._read(lambda history: history.totals(query)))

    async def _correct(self, request: web.Request) -> web.Response:
        body, number = await json_object(request), int(request.match_info["event"])
        struck, label = body.get("struck", False), body.get("class")
        is_name = isinstance(label, str) and label.isprintable() and 0 < len(label.strip()) <= 100
        is_valid = isinstance(struck, bool) and (label is None or is_name)
        if not (is_valid and body.keys() & {"struck", "class"}):
            raise InputError('Send "struck" as true or false, or "class" as a name or null.')
        label = label and label.strip()

        def correct(history: History) -> None:
            assert self._writer
            if stay := history.correct(number, struck, label):
                self._writer.corrections[stay] = struck or None, label
            self._writer.stored += 1  # so that every page asks again

        await self._read(correct)
        return versioned(**{"struck": struck, "class": label})

    async def _clip(self, request: web.Request) -> web.StreamResponse:
        from edgetrack.outputs.clips import CLIP_NAME

        name = request.match_info["name"]
        if not (self._clips and CLIP_NAME.fullmatch(name) and (self._clips / name).is_file()):
            raise web.HTTPNotFound(text="There is no such clip. It is written 5 s after its alert.")
        return web.FileResponse(self._clips / name)

    async def _counts(self, request: web.Request) -> web.Response:
        rows = await self._read(lambda history: history.counts(*_intervals(history, request), True))
        return versioned(rows=rows)

    async def _csv(self, request: web.Request) -> web.Response:
        text = await self._read(lambda history: history.csv(*_intervals(history, request)))
        headers = {"Content-Disposition": 'attachment; filename="counts.csv"'}
        return web.Response(text=text, content_type="text/csv", headers=headers)

    async def _events(self, request: web.Request) -> web.Response:
        query, before = _query(request), _number(request, "before")
        query = replace(query, with_struck=bool(request.query.get("struck")))
        limit = min(_number(request, "limit") or 50, _MAX_EVENTS)
        if self._history:
            found = await self._read(lambda history: history.events(query, limit + 1, before))
        else:
            matching = (
                Stored(number, _time_of_day(event), False, event)
                for number, event in reversed(self._latest)
                if (before is None or number < before) and _matches(event, query)
            )
            found = list(islice(matching, limit + 1))
        events = [
            {"id": number, "at_s": at or None, "picture": has_picture, "event": event}
            | ({"struck": True} if struck else {})
            for number, at, has_picture, event, struck in found[:limit]
        ]
        forgotten = 0 if self._history else self._total - len(self._latest)
        return versioned(events=events, more=len(found) > limit, forgotten=forgotten)

    async def _picture(self, request: web.Request) -> web.Response:
        jpeg = await self._read(lambda history: history.picture(int(request.match_info["event"])))
        if jpeg is None:
            raise web.HTTPNotFound(text="That event has no picture.")
        return web.Response(body=jpeg, content_type="image/jpeg")

    def close(self) -> None:
        self._readers.shutdown(cancel_futures=True)


def _intervals(history: History, request: web.Request) -> tuple[Query, str | None, tzinfo | None]:
    query, every = _query(request), request.query.get("every") or None
    if every and (extent := history.extent()):
        start, end = query.range_within(extent)
        check_intervals(min(end, present(extent)) - start, every, _MAX_INTERVALS)
    return query, every, parse_zone(request.query.get("timezone"))


def _query(request: web.Request) -> Query:
    given: dict[str, Any] = {key: value for key, value in request.query.items() if value}
    zone = parse_zone(given.get("timezone"))
    start, end = (parse_time(given[key], zone) if key in given else None for key in ("from", "to"))
    source, shape, label, direction = map(given.get, ("source", "shape", "class", "direction"))
    types, always = (
        tuple(given[key].split(",")[:_MAX_TYPES]) if key in given else ()
        for key in ("type", "always")
    )
    return Query(start, end, source, shape, label, direction, types, always)


def _number(request: web.Request, key: str) -> int | None:
    if not (text := request.query.get(key)):
        return None
    if not (text.isdecimal() and len(text) <= 18):
        raise InputError(f"Give {key} as a whole number.")
    return int(text)


def _time_of_day(event: Event) -> float:
    """Zero if it is not known."""
    return datetime.fromisoformat(event["utc"]).timestamp() if event["utc"] else 0.0


def _matches(event: Event, query: Query) -> bool:
    found = event | {"shape": event.get("line", event.get("zone"))}
    if event["type"] in query.always:
        query = Query(query.start, query.end, query.source, types=query.types)
    return (
        (not query.types or event["type"] in query.types)
        and all(found.get(key) == wanted for key, wanted in query.wanted().items())
        and query.start_ms <= 1000 * _time_of_day(event) < query.end_ms
    )
