"""The routes that change the run: its lines, zones and ignored areas, and holding a recording."""

import asyncio
import json
from collections.abc import Sequence
from hashlib import sha256
from typing import TYPE_CHECKING, Any

from aiohttp import web

from edgetrack.counting.shapes import classes_of
from edgetrack.drawing.controls import Controls
from edgetrack.errors import InputError, suggestion
from edgetrack.outputs.serve.view import VERSION, View
from edgetrack.settings import load_settings
from edgetrack.settings.live import CountingSettings, ShapesInForce

if TYPE_CHECKING:
    from edgetrack.outputs.history.drawn import Drawn

MAX_BODY_BYTES = 2**20  # room for the most shapes and corners that the settings take
_BODY_WAIT_S = 10.0


class Changes:
    def __init__(
        self,
        views: Sequence[View],
        controls: Controls,
        given: CountingSettings,
        drawn: "Drawn | None",
    ) -> None:
        """`given` are the settings' own shapes. Without `drawn`, shapes cannot be changed."""
        self._views, self._controls, self._given, self._drawn = views, controls, given, drawn
        self.revision = _revision(controls.counting)
        self.can_hold = not any(view.source.live for view in views)
        self._one_at_a_time = asyncio.Lock()

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/api/shapes", self._shapes),
            web.put("/api/shapes", self._put_shapes),
            web.put("/api/hold", self._put_hold),
        ]

    async def _shapes(self, request: web.Request) -> web.Response:
        answer = {"version": VERSION, "revision": self.revision, "editable": bool(self._drawn)}
        answer |= {**_plain(self._controls.counting), "settings": _plain(self._given)}
        return web.json_response(answer)

    async def _put_shapes(self, request: web.Request) -> web.Response:
        if self._drawn is None:
            raise web.HTTPForbidden(text="Lines and zones can be changed only with --history.")
        body = await _json_object(request)
        if not all(isinstance(body.get(kind), list) for kind in ("lines", "zones")):
            raise InputError("Send both lines and zones, each as a list.")
        # Once saved they must also count, even if the sender has gone.
        await asyncio.shield(self._replace(self._drawn, body))
        return await self._shapes(request)

    async def _replace(self, drawn: "Drawn", body: dict[str, Any]) -> None:
        async with self._one_at_a_time:
            if body.get("revision", self.revision) != self.revision:
                raise web.HTTPConflict(text="The lines and zones have changed since that revision.")
            counting = await asyncio.to_thread(self._checked, body)
            await asyncio.to_thread(drawn.save, counting)
            self._controls.counting, self.revision = counting, _revision(counting)

    def _checked(self, body: dict[str, Any]) -> ShapesInForce:
        """Without `ignore` in the body, those areas stay as they are."""
        now, names = _plain(self._controls.counting), [view.source.name for view in self._views]
        counting = {"lines": body["lines"], "zones": body["zones"]}
        sent = load_settings(flags={"counting": counting, "ignore": (now | body)["ignore"]})
        shapes = {"lines": sent.counting.lines, "zones": sent.counting.zones, "ignore": sent.ignore}
        running = [shape for kind in shapes for shape in getattr(self._controls.counting, kind, ())]
        for shape in (*sent.counting.lines, *sent.counting.zones, *sent.ignore):
            if shape.source is not None and shape.source not in names:
                hint = suggestion(shape.source, names)
                raise InputError(f"This run has no source {shape.source!r}. {hint}")
            for view in self._views if shape not in running else ():
                if view.result and shape.source in (None, view.source.name):
                    classes_of(shape, view.result.names)
        return ShapesInForce.model_validate(dict(self._given) | shapes)

    async def _put_hold(self, request: web.Request) -> web.Response:
        held = (await _json_object(request)).get("held")
        if not isinstance(held, bool):
            raise InputError('Send {"held": true} or {"held": false}.')
        if not self.can_hold:
            raise web.HTTPConflict(text="Only recordings can be held, and this run has a camera.")
        self._controls.held = held
        if self._controls.ended and not held:
            self._controls.stop()
        return web.json_response({"version": VERSION, "held": held})


async def _json_object(request: web.Request) -> dict[str, Any]:
    # No other site's page can send this type without first asking for leave, which is never given.
    if request.content_type != "application/json" or "Content-Encoding" in request.headers:
        raise web.HTTPUnsupportedMediaType(text="Send plain application/json.")
    try:
        body = json.loads(await asyncio.wait_for(request.read(), _BODY_WAIT_S))
    except asyncio.TimeoutError:
        raise web.HTTPRequestTimeout from None
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise InputError("The body must be a JSON object.")
    return body


def _plain(counting: CountingSettings) -> dict[str, Any]:
    shapes = counting.model_dump(mode="json", include={"lines", "zones"}, exclude_defaults=True)
    areas = [
        area.model_dump(mode="json", exclude_defaults=True)
        for area in getattr(counting, "ignore", ())
    ]
    return {"lines": [], "zones": [], "ignore": areas} | shapes


def _revision(counting: CountingSettings) -> str:
    """The same for the same shapes, in any run."""
    return sha256(json.dumps(_plain(counting)).encode()).hexdigest()[:16]
