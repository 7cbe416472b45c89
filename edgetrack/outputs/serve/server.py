"""The web server, on a thread of its own: where it listens, and whom it answers."""

import asyncio
import errno
import hmac
import ipaddress
import logging
import os
import re
import socket
import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from time import time
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from aiohttp import web
from aiohttp.typedefs import Handler

from edgetrack.drawing.controls import Controls
from edgetrack.errors import InputError, redact
from edgetrack.events import Event
from edgetrack.outputs.base import Output
from edgetrack.outputs.history.drawn import Drawn
from edgetrack.outputs.history.writer import Writer
from edgetrack.outputs.serve.changes import MAX_BODY_BYTES, CameraRoutes, Changes
from edgetrack.outputs.serve.past import HistoryRoutes
from edgetrack.outputs.serve.routes import PUBLIC, Metrics, Routes
from edgetrack.outputs.serve.teaching import Teaching, teaching_routes
from edgetrack.outputs.serve.view import Encoder, View
from edgetrack.settings.live import DEFAULT_ADDRESS
from edgetrack.settings.model import OutputSettings
from edgetrack.sources import Source

if TYPE_CHECKING:
    from edgetrack.outputs.mqtt import Publisher

log = logging.getLogger(__name__)

TOKEN_VARIABLE = "EDGETRACK_TOKEN"
_SHORT_TOKEN = 16
_MAKE_TOKEN = f"export {TOKEN_VARIABLE}=$(openssl rand -hex 16)"
_MAX_LINE_BYTES = 8190
_CONNECTIONS_A_VIEWER, _SPARE_CONNECTIONS = 6, 128
_MOST_CONNECTIONS = 640  # the rest of the process needs its descriptors
_IDLE_S = 10.0
_GOODBYE_S = 0.1
_KEPT_WARNINGS = 20
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src 'self' data: blob:; media-src blob:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


@dataclass(frozen=True)
class Access:
    host: str
    port: int
    token: str | None = field(repr=False)

    @classmethod
    def parse(cls, address: str) -> "Access":
        """`PORT`, `HOST` or `HOST:PORT`. Refuses to go beyond loopback without a token."""
        default_host, default_port = DEFAULT_ADDRESS.split(":")
        host, port = ("", address) if address.isdecimal() else _split(address)
        host = default_host if host.lower() in ("", "localhost") else host
        port = port or default_port
        if not _is_ip(host) or not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535:
            raise InputError(
                f"--serve {address}: give a port, an IP address of this machine, or both, as in "
                f"{DEFAULT_ADDRESS}."
            )
        token = os.environ.get(TOKEN_VARIABLE, "").strip() or None
        if not token and not _is_loopback(host):
            raise InputError(
                f"--serve {address} would show the cameras to the network, so it needs a token: "
                f"{_MAKE_TOKEN}"
            )
        if token and not (token.isascii() and token.isprintable()):
            raise InputError(f"{TOKEN_VARIABLE} must be ASCII, to fit in a header: {_MAKE_TOKEN}")
        if token and len(token) < _SHORT_TOKEN:
            log.warning("%s is short enough to guess. Try: %s", TOKEN_VARIABLE, _MAKE_TOKEN)
        return cls(host, int(port), token)

    def listen(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, self.port), family=family)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise InputError(
                    f"--serve: port {self.port} is in use. Stop what uses it, or choose another "
                    "with --serve PORT."
                ) from None
            raise InputError(
                f"--serve cannot listen on {self.host}, port {self.port}: "
                f"{os.strerror(error.errno or 0)}. Choose another address."
            ) from None

    def check(self, request: web.Request, shows_data: bool) -> None:
        if request.method not in ("GET", "HEAD") and _from_another_site(request):
            raise web.HTTPForbidden(text="Other sites cannot change anything here.")
        if self.token is None:
            # Another site's page can reach loopback under its own name (DNS rebinding).
            if not _is_loopback(_split(request.headers.get("Host", ""))[0]):
                raise web.HTTPForbidden(
                    text=f"Unknown host. Use localhost, or start with {TOKEN_VARIABLE} set."
                )
            if shows_data and request.headers.get("Sec-Fetch-Site") == "cross-site":
                raise web.HTTPForbidden(text=f"Other sites need a token: set {TOKEN_VARIABLE}.")
        elif shows_data:
            scheme, _, given = request.headers.get("Authorization", "").partition(" ")
            if scheme.lower() != "bearer":
                given = request.query.get("token", "")
            if not hmac.compare_digest(given.strip().encode(errors="replace"), self.token.encode()):
                raise web.HTTPUnauthorized(
                    text="Send the token: Authorization: Bearer TOKEN",
                    headers={"WWW-Authenticate": "Bearer"},
                )


def _from_another_site(request: web.Request) -> bool:
    """Another port of this host is one too. A browser says so, or at least names the origin."""
    if site := request.headers.get("Sec-Fetch-Site"):
        return site != "same-origin"
    origin = request.headers.get("Origin")
    return origin is not None and origin.partition("://")[2] != request.headers.get("Host")


def _split(address: str) -> tuple[str, str]:
    """The host and the port, which may be empty."""
    if found := re.fullmatch(r"(?:\[([^\]]*)\]|([^:]*))(?::(\d*))?", address):
        return found[1] or found[2] or "", found[3] or ""
    return address, ""


def _is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _is_loopback(host: str) -> bool:
    return host.lower() == "localhost" or (_is_ip(host) and ipaddress.ip_address(host).is_loopback)


class _TurnedAway(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()


class _Warnings(logging.Handler):
    """The log's latest warnings, for the page."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.latest: deque[dict[str, Any]] = deque(maxlen=_KEPT_WARNINGS)
        self._loggers = [logging.getLogger(name) for name in ("edgetrack", "detectors", "engines")]
        for logger in self._loggers:
            logger.addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "shown_with_shape", False):
            self.latest.append({"at_s": record.created, "text": redact(record.getMessage())})
        # Python prints a warning that no handler takes, and this one must not end that.
        handlers = (handler for each in (*self._loggers, logging.root) for handler in each.handlers)
        if logging.lastResort and all(handler is self for handler in handlers):
            logging.lastResort.handle(record)

    def close(self) -> None:
        for logger in self._loggers:
            logger.removeHandler(self)
        super().close()


class Server:
    def __init__(
        self,
        settings: OutputSettings,
        sources: Sequence[Source],
        controls: Controls,
        publisher: "Publisher | None",
        history: Writer | None,
        drawn: Drawn | None,
    ) -> None:
        server, self._controls, self._history = settings.server, controls, history
        if server.hold and any(source.live for source in sources):
            raise InputError("server.hold is for recordings, and this run has a live source.")
        controls.held = server.hold
        self._past, self._id = HistoryRoutes(history, settings.clips), uuid4().hex
        self._access = Access.parse(settings.serve or "")
        self._socket = self._access.listen()
        wanted = _CONNECTIONS_A_VIEWER * server.max_viewers + _SPARE_CONNECTIONS
        self._max_connections = min(wanted, _MOST_CONNECTIONS)
        self._silent: set[web.RequestHandler] = set()
        self._loop = asyncio.new_event_loop()
        self._encoder = Encoder(server, self._loop)
        self._hold, self.views = server.hold, list[View]()
        for source in sources:  # now, so that the page shows them while the model loads
            self.view(source)
        metrics = Metrics(self.views, publisher)
        self._changes = Changes(self.views, controls, settings.shapes, drawn, history)
        self._blur, self._warnings = getattr(settings, "blur", []), _Warnings()
        self._settings, self._teaching = settings, dict[str, Teaching]()
        self._routes = Routes(self.views, metrics, controls, server.max_viewers, self._for_page)
        self._thread = threading.Thread(target=self._loop.run_forever, name="serve", daemon=True)
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()
        host, port = self._socket.getsockname()[:2]
        log.info("Serving on http://%s:%d/", f"[{host}]" if ":" in host else host, port)
        if server.hold:
            log.info("The first frame is held until you press Play on the page.")
        elif self._changes.can_hold:
            log.info("To hold the first frame and draw on it, add --set server.hold=true.")

    def remove(self, source: Source) -> None:
        self._teaching.pop(source.name, None)
        for view in [view for view in self.views if view.source is source]:
            self._loop.call_soon_threadsafe(self._drop, view)

    def _drop(self, view: View) -> None:
        self.views.remove(view)
        for pictures in (view.pictures, view.bare_pictures):
            self._encoder.users.remove(pictures)

    def view(self, source: Source) -> View:
        """The output through which a source reaches the server. It is made on first use."""
        view = next((view for view in list(self.views) if view.source is source), None)
        if view is None:
            self.views.append(view := View(source, self._encoder, self._controls, self._hold))
        return view

    def teaching(self, source: Source) -> Output:
        """The output through which a source is taught. Its labels are kept beside the history."""
        if history := self._settings.history:
            parts = self.view(source), self._controls, history, self._blur
            self._teaching[source.name] = Teaching(*parts)
        return self._teaching.get(source.name, Output())

    def publish(self, events: Sequence[Event]) -> None:
        self._loop.call_soon_threadsafe(self._publish, events)

    def _publish(self, events: Sequence[Event]) -> None:
        self._past.remember(events)
        if self._routes.listeners:
            self._routes.publish(events)

    def _for_page(self) -> dict[str, Any]:
        return {
            "id": self._id,
            "revision": self._changes.revision,
            "now_s": round(time(), 3),
            "history": self._history is not None,
            "history_problem": self._history and self._history.problem,
            "history_stored": self._history and self._history.stored,
            "can_add_cameras": self._controls.cameras is not None,
            "clips": self._settings.clips is not None,
            "warnings": list(self._warnings.latest),
            "can_hold": self._changes.can_hold,
            "held": self._controls.held,
            "ended": self._controls.ended,
        }

    async def _start(self) -> None:
        app = web.Application(middlewares=[self._guard], client_max_size=MAX_BODY_BYTES)
        cameras = CameraRoutes(self.views, self._controls, self._changes, bool(self._blur))
        for routes in (self._routes, self._changes, self._past, cameras):
            app.add_routes(routes.table())
        app.add_routes(teaching_routes(self.views, self._teaching))
        app.on_response_prepare.append(_add_headers)
        self._runner = web.AppRunner(
            app,
            # Either log would quote requests, and a request may hold the token.
            access_log=None,
            logger=logging.Logger("unheard", logging.CRITICAL),
            handler_cancellation=True,
            keepalive_timeout=_IDLE_S,
            lingering_time=1.0,
            max_line_size=_MAX_LINE_BYTES,
            max_field_size=_MAX_LINE_BYTES,
            shutdown_timeout=_GOODBYE_S,
        )
        await self._runner.setup()
        self._listener = await self._loop.create_server(self._accept, sock=self._socket)

    def _accept(self) -> asyncio.Protocol:
        server = self._runner.server
        if server is None or len(server.connections) >= self._max_connections:
            return _TurnedAway()
        connection = server()
        self._silent.add(connection)
        self._loop.call_later(_IDLE_S, self._drop_if_silent, connection)
        return connection

    def _drop_if_silent(self, connection: web.RequestHandler) -> None:
        """A connection that has asked for nothing that it may have gives up its place."""
        if connection in self._silent:
            self._silent.remove(connection)
            connection.force_close()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self._access.check(request, shows_data=request.path not in PUBLIC)
        if request.body_exists and request.method != "PUT":
            raise web.HTTPRequestEntityTooLarge(0, 0, text="Only PUT takes a body.")
        if (length := request.content_length or 0) > MAX_BODY_BYTES:
            raise web.HTTPRequestEntityTooLarge(MAX_BODY_BYTES, length)
        self._silent.discard(request.protocol)
        try:
            return await handler(request)
        except web.HTTPException:
            raise
        except InputError as error:
            raise web.HTTPBadRequest(text=str(error).encode(errors="replace").decode()) from None
        except OSError as error:
            cause = f"The history cannot be used just now: {error.strerror}."
            raise web.HTTPServiceUnavailable(text=cause) from None
        except Exception:
            log.exception("The server could not answer a request.")
            raise web.HTTPInternalServerError from None

    async def _stop(self) -> None:
        self._listener.close()
        await self._runner.cleanup()

    def close(self) -> None:
        asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
        self._encoder.close()
        self._warnings.close()
        self._past.close()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
