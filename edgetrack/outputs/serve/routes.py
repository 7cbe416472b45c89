"""The routes that show the run as it is now."""

import asyncio
import json
import socket
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib.resources import files
from itertools import product
from math import inf
from pathlib import PurePath
from time import monotonic
from typing import TYPE_CHECKING, Any

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edgetrack.drawing.colours import track_colour
from edgetrack.drawing.controls import Controls
from edgetrack.drawing.site_map import TRAIL_S
from edgetrack.events import Event
from edgetrack.outputs.serve.view import VERSION, View, versioned

if TYPE_CHECKING:
    from edgetrack.outputs.mqtt import Publisher

_METRICS_HEADERS = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
_Family = type[CounterMetricFamily] | type[GaugeMetricFamily]

_PER_SOURCE: list[tuple[_Family, str, str, Callable[[View], float]]] = [
    (GaugeMetricFamily, "source_up", "1 while frames come.", lambda v: v.status == "up"),
    (GaugeMetricFamily, "source_overloaded", "1 under overload.", lambda v: v.overloaded),
    (GaugeMetricFamily, "fps", "Frames tracked a second.", lambda v: v.speed()[0]),
    (GaugeMetricFamily, "tracks", "Tracks in view.", lambda v: len(v.tracks()["tracks"])),
    (CounterMetricFamily, "frames", "Frames tracked.", lambda v: v.frames),
    (CounterMetricFamily, "frames_dropped", "Frames passed over.", lambda v: v.dropped),
    (CounterMetricFamily, "reconnections", "Returns.", lambda v: v.source.reconnections),
    (CounterMetricFamily, "pictures", "Pictures made for viewers.", lambda v: v.encoded),
]
_PER_ZONE: list[tuple[_Family, str, str]] = [
    (CounterMetricFamily, "entries", "Tracks that entered."),
    (CounterMetricFamily, "exits", "Tracks that left, or ended inside."),
    (GaugeMetricFamily, "occupancy", "Tracks inside."),
    (GaugeMetricFamily, "mean_dwell_s", "The mean time that those who left had stayed."),
]

_KEPT_S = 5.0
_LONGEST_NAME = 64

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_PAGE = {  # each file's text and type, by its path
    f"/{file.name}".removesuffix("index.html"): (file.read_text(encoding="utf-8"), kind)
    for file in (files("edgetrack.outputs.serve") / "page").iterdir()
    if (kind := _TYPES.get(PurePath(file.name).suffix))
}
PUBLIC = {*_PAGE, "/healthz"}  # these show no data, and need no token

_SHARED_FOR_S = 0.25
_PICTURE_WAIT_S = 1.0
_STALLED_AFTER_S = 10.0
_HEARTBEAT_S = 10.0
_BACKLOG_FRAMES = 1000  # with events, for each listener
_SEND_BUFFER_BYTES = 128 * 1024  # a larger one only holds stale pictures for a slow viewer


class Metrics(Collector):
    """Prometheus metrics, gathered when they are asked for."""

    def __init__(self, views: Sequence[View], publisher: "Publisher | None") -> None:
        self._views, self._publisher = views, publisher
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    async def answer(self, request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._registry), headers=_METRICS_HEADERS)

    def collect(self) -> Iterator[Metric]:
        for kind, name, meaning, value in _PER_SOURCE:
            family = kind(f"edgetrack_{name}", meaning, labels=["source"])
            for view in self._views:
                family.add_metric([view.source.name], float(value(view)))
            yield family
        yield self._stages()
        yield from self._counts()
        if mqtt := self._publisher:
            yield GaugeMetricFamily("edgetrack_mqtt_up", "1 while connected.", int(mqtt.connected))
            yield GaugeMetricFamily("edgetrack_mqtt_buffered", "Events that wait.", mqtt.buffered)
            yield CounterMetricFamily("edgetrack_mqtt_dropped", "Events lost.", mqtt.dropped)

    def _stages(self) -> Metric:
        name = "edgetrack_stage_seconds"
        family = Metric(name, "Time in each stage; quantiles are of recent frames.", "summary")
        for view in self._views:
            recent = view.speed()[1]
            for stage, (count, total_ms) in view.totals().items():
                labels = {"source": view.source.name, "stage": stage}
                family.add_sample(f"{name}_count", labels, count)
                family.add_sample(f"{name}_sum", labels, total_ms / 1000)
                for key, ms in recent.get(stage, {}).items():
                    quantile = str(int(key[1:]) / 100)
                    family.add_sample(name, {**labels, "quantile": quantile}, ms / 1000)
        return family

    def _counts(self) -> list[Metric]:
        meaning, labels = "Tracks that crossed.", ["source", "line", "class", "direction"]
        crossings = CounterMetricFamily("edgetrack_line_crossings", meaning, labels=labels)
        meaning, labels = "Things that crossed with no track.", ["source", "line"]
        missed = CounterMetricFamily("edgetrack_line_unrecognised", meaning, labels=labels)
        zones = {}
        for kind, key, meaning in _PER_ZONE:
            metric = f"edgetrack_zone_{key}".replace("dwell_s", "dwell_seconds")
            zones[key] = kind(metric, meaning, labels=["source", "zone", "class"])
        for view in self._views:
            source, counts = view.source.name, view.counts()
            for name, line in counts["lines"].items():
                for (label, figures), way in product(line["classes"].items(), ("in", "out")):
                    crossings.add_metric([source, name, label, way], figures[way])
                if "unrecognised" in line:
                    missed.add_metric([source, name], line["unrecognised"])
            for name, zone in counts["zones"].items():
                for (label, figures), key in product(zone["classes"].items(), zones):
                    if figures[key] is not None:
                        zones[key].add_metric([source, name, label], figures[key])
        return [crossings, missed, *zones.values()]


class Seats:
    """The limit on viewers. Whoever has a seat keeps it, and only newcomers are turned away."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._kept_until: dict[object, float] = {}  # by page, or else by request

    @contextmanager
    def taken(self, page: str | None = None) -> Iterator[None]:
        """A page asks for one picture at a time, so it names itself and has one seat for all."""
        now, viewer = monotonic(), page[:_LONGEST_NAME] if page else object()
        self._kept_until = {each: until for each, until in self._kept_until.items() if now < until}
        if viewer not in self._kept_until and len(self._kept_until) >= self._limit:
            raise web.HTTPTooManyRequests(
                text="Too many viewers; server.max_viewers sets the limit.",
                headers={"Retry-After": "5"},
            )
        self._kept_until[viewer] = inf
        try:
            yield
        finally:
            self._kept_until[viewer] = monotonic() + _KEPT_S if page else -inf


class Routes:
    def __init__(
        self,
        views: Sequence[View],
        metrics: Metrics,
        controls: Controls,
        max_viewers: int,
        for_page: Callable[[], dict[str, Any]],
    ) -> None:
        """`for_page` gives what the page must know besides the sources."""
        self._views, self._metrics, self._controls = views, metrics, controls
        self._seats, self._for_page = Seats(max_viewers), for_page
        self.listeners: set[asyncio.Queue[bytes]] = set()
        self._started = monotonic()
        self._overview: tuple[float, object, str] = (-inf, None, "")

    def table(self) -> list[web.RouteDef]:
        source = "/api/sources/{source:[^/]+}"
        return [
            *(web.get(path, _file) for path in _PAGE),
            web.get("/healthz", self._health),
            web.get("/metrics", self._metrics.answer),
            web.get("/api/sources", self._sources),
            web.get("/api/page", self._page),
            web.get("/api/site", self._site),
            web.get("/api/settings", self._counting),
            web.get("/api/events", self._events, allow_head=False),
            web.get(source, partial(self._json, View.state)),
            web.get(f"{source}/tracks", partial(self._json, View.tracks)),
            web.get(f"{source}/counts", partial(self._json, View.counts)),
            web.get(f"{source}/picture.jpg", self._picture),
            web.get(f"{source}/video.mjpg", self._video, allow_head=False),
        ]

    def publish(self, events: Sequence[Event]) -> None:
        """A listener that falls far behind sees a gap in the events' sequence numbers."""
        text = "".join(f"data: {json.dumps(event)}\n\n" for event in events).encode()
        for queue in self.listeners:
            if queue.full():
                queue.get_nowait()
            queue.put_nowait(text)

    async def _health(self, request: web.Request) -> web.Response:
        statuses = [view.status for view in self._views]
        if statuses and not {"up", "held"} & set(statuses):
            return web.json_response({"status": "down"}, status=503)
        if overloaded := sum(view.overloaded for view in self._views):
            return web.json_response({"status": "degraded", "overloaded_sources": overloaded})
        well = set(statuses) <= {"up", "held", "finished"}
        return web.json_response({"status": "ok" if well else "degraded"})

    async def _sources(self, request: web.Request) -> web.Response:
        return web.json_response(text=self._shared_overview())

    async def _page(self, request: web.Request) -> web.Response:
        for view in self._views:
            view.page_asked = monotonic()
        rest = json.dumps(self._for_page())
        return web.json_response(text=f'{{"run": {rest}, {self._shared_overview()[1:]}')

    def _shared_overview(self) -> str:
        """Every open page asks for this, so they share an answer until someone changes the run."""
        now, controls = monotonic(), self._controls
        setup = id(controls.counting), controls.held, controls.ended, *map(id, self._views)
        if now - self._overview[0] > _SHARED_FOR_S or setup != self._overview[1]:
            states = [view.state() for view in self._views]
            uptime_s = round(now - self._started, 1)
            answer = {"version": VERSION, "uptime_s": uptime_s, "sources": states}
            self._overview = now, setup, json.dumps(answer)
        return self._overview[2]

    async def _site(self, request: web.Request) -> web.Response:
        """From the newest of the sources' states."""
        states = filter(None, (view.site for view in self._views))
        if (site := max(states, key=lambda state: state.time_s, default=None)) is None:
            raise web.HTTPNotFound(text="There is a site only with --identities, after a frame.")
        objects = [
            {"id": visit.id, "class": visit.label}
            | {"colour": "#{2:02x}{1:02x}{0:02x}".format(*track_colour(visit.id))}
            | {"path": [[round(x, 2), round(y, 2)] for x, y in visit.recent_places(TRAIL_S)]}
            for visit in site.in_view()
            if visit.place
        ]
        cameras = [
            {"source": name, "outline": outline, "left_out": name in site.left_out}
            for name, outline in site.outlines.items()
        ]
        return versioned(**site.totals(), square_m=site.square_m, cameras=cameras, objects=objects)

    async def _counting(self, request: web.Request) -> web.Response:
        counting = self._controls.counting.model_dump(mode="json", exclude_defaults=True)
        return versioned(counting=counting)

    async def _json(self, part: Callable[[View], object], request: web.Request) -> web.Response:
        return web.json_response(part(find_view(self._views, request)))

    async def _picture(self, request: web.Request) -> web.Response:
        page = request.query.get("page")
        with self._seats.taken(page):
            jpeg = await _next_picture(find_view(self._views, request), bare=bool(page))
        if jpeg is None:
            raise web.HTTPServiceUnavailable(text="This source has given no picture yet.")
        return web.Response(body=jpeg, content_type="image/jpeg")

    async def _video(self, request: web.Request) -> web.StreamResponse:
        view = find_view(self._views, request)

        async def part() -> bytes:
            if (jpeg := await _next_picture(view)) is None:
                return b""
            head = b"--picture\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n"
            return head % len(jpeg) + jpeg + b"\r\n"

        return await self._stream(request, "multipart/x-mixed-replace; boundary=picture", part)

    async def _events(self, request: web.Request) -> web.StreamResponse:
        queue: asyncio.Queue[bytes] = asyncio.Queue(_BACKLOG_FRAMES)

        async def part() -> bytes:
            try:
                return await asyncio.wait_for(queue.get(), _HEARTBEAT_S)
            except asyncio.TimeoutError:
                return b":\n\n"

        self.listeners.add(queue)
        try:
            return await self._stream(request, "text/event-stream", part)
        finally:
            self.listeners.discard(queue)

    async def _stream(
        self, request: web.Request, kind: str, part: Callable[[], Awaitable[bytes]]
    ) -> web.StreamResponse:
        """Sends one part after another, until the viewer leaves or stops reading."""
        response = web.StreamResponse(headers={"Content-Type": kind, "X-Accel-Buffering": "no"})
        with self._seats.taken(), suppress(OSError, asyncio.TimeoutError):
            if transport := request.transport:
                connection = transport.get_extra_info("socket")
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
                await response.prepare(request)
                try:
                    while True:
                        await asyncio.wait_for(response.write(await part()), _STALLED_AFTER_S)
                finally:
                    transport.abort()
        return response


def find_view(views: Sequence[View], request: web.Request) -> View:
    """By name, or else as `@N` by place: not every name can stand in a URL."""
    wanted = request.match_info["source"]
    known = {view.source.name: view for view in views}
    known |= {f"@{index}": view for index, view in enumerate(views)}
    if wanted not in known:
        raise web.HTTPNotFound(text="No such source. /api/sources lists them.")
    return known[wanted]


async def _next_picture(view: View, bare: bool = False) -> bytes | None:
    """A new picture, or the last one if none comes."""
    pictures = view.bare_pictures if bare else view.pictures
    at_rest = bare and view.status in ("held", "finished")
    if not at_rest and (jpeg := await pictures.next(_PICTURE_WAIT_S)):
        return jpeg
    if (result := view.result) is None:
        return None
    draw = partial(view.bare_picture, result) if bare else result.plot
    return await pictures.still(result.frame, draw)


async def _file(request: web.Request) -> web.Response:
    text, kind = _PAGE[request.path]
    return web.Response(text=text, content_type=kind)
