"""The route that lists the cameras, and tests, adds, renames and removes those of the page."""

import asyncio
from base64 import b64encode
from collections.abc import Sequence
from functools import partial
from typing import Any
from urllib.parse import quote

from aiohttp import web

from edgetrack.classes import class_numbers
from edgetrack.drawing.controls import Controls
from edgetrack.drawing.snapshots import as_jpeg, shrunk
from edgetrack.errors import InputError, redact
from edgetrack.outputs.history.drawn import KINDS
from edgetrack.outputs.serve.changes import Changes, json_object
from edgetrack.outputs.serve.view import VERSION, View
from edgetrack.settings.live import ShapesInForce

_PREVIEW_PX, _BLURRED_PREVIEW_PX = 640, 24
_MAX_AT_ONCE = 4  # each may wait for a camera, and holds a thread meanwhile


class CameraRoutes:
    """No answer holds more of an address than its scheme, host and port."""

    def __init__(
        self, views: Sequence[View], controls: Controls, changes: Changes, blurs: bool
    ) -> None:
        self._views, self._controls, self._changes, self._blurs = views, controls, changes, blurs
        self._under_way = 0

    def table(self) -> list[web.RouteDef]:
        return [web.get("/api/cameras", self._cameras), web.put("/api/cameras", self._put)]

    async def _cameras(self, request: web.Request) -> web.Response:
        setup, classes = self._controls.cameras, self._controls.counting.classes
        places = setup.places() if setup else {}
        cameras = [
            {
                "name": view.source.name,
                "place": places.get(view.source.name) if view.source.from_page else None,
                "classes": classes.get(view.source.name, []),
                "known_classes": sorted(set(view.class_names.values())),
            }
            for view in self._views
        ]
        answer = {"version": VERSION, "editable": bool(setup), "classes": classes.get("", [])}
        return web.json_response(answer | {"cameras": cameras})

    async def _put(self, request: web.Request) -> web.Response:
        body = await json_object(request)
        if self._under_way >= _MAX_AT_ONCE:
            raise web.HTTPTooManyRequests(text="Other cameras are being tried. Wait a moment.")
        self._under_way += 1
        work = asyncio.ensure_future(asyncio.to_thread(self._change, body))
        work.add_done_callback(self._ended)
        try:
            answer = await asyncio.shield(work)
        except InputError as error:
            raise InputError(redact(str(error))) from None
        return (
            web.json_response({"version": VERSION, **answer})
            if answer
            else await self._cameras(request)
        )

    def _ended(self, work: asyncio.Future) -> None:
        self._under_way -= 1
        _ = work.cancelled() or work.exception()  # its sender may have gone

    def _change(self, body: dict[str, Any]) -> dict[str, Any] | None:
        setup = self._controls.cameras
        match body:
            case {"camera": str(name), "classes": list(classes)} if self._changes.editable:
                self._set_classes(name, classes)
            case _ if setup is None:
                raise web.HTTPForbidden(
                    text="Cameras can be changed only with --history, once the model has loaded, "
                    "and not with server.hold or --detections."
                )
            case {"test": True, "address": str()}:
                frame, fps = setup.test(_address(body))
                picture = shrunk(frame.image, _BLURRED_PREVIEW_PX if self._blurs else _PREVIEW_PX)
                jpeg, size = b64encode(as_jpeg(picture)).decode(), frame.picture.size[::-1]
                return {"size": size, "fps": round(fps, 1), "jpeg": jpeg, "blurred": self._blurs}
            case {"add": str(name), "address": str()}:
                setup.add(name, _address(body), if_away=body.get("if_away") is True)
            case {"camera": str(name), "name": str(new)}:
                setup.rename(name, new, lambda: self._changes.apply(partial(_moved, name, new)))
            case {"camera": str(name), "remove": True}:
                setup.rename(name, None, lambda: self._changes.apply(partial(_moved, name, None)))
            case _:
                raise InputError(
                    "Send `test` or `add` with an `address`, or a `camera` with its new `name`, "
                    "its `classes` or `remove`."
                )
        return None

    def _set_classes(self, name: str, classes: list[Any]) -> None:
        view = next((view for view in self._views if view.source.name == name), None)
        if view is None or not all(isinstance(each, str) for each in classes):
            raise InputError("Name a camera of this run, and give its classes as a list of names.")
        if not self._controls.models or not self._controls.models.picks_classes(view.source):
            raise InputError("A camera's classes can be chosen only with a model that has loaded.")
        class_numbers(classes, view.class_names)
        self._changes.apply(lambda now: {"classes": now.classes | {name: classes}})


def _address(body: dict[str, Any]) -> str:
    """The address, with any `username` and `password` of the body in it."""
    address, login = (
        body["address"].strip(),
        [body.get(key) or "" for key in ("username", "password")],
    )
    if not all(isinstance(each, str) for each in login):
        raise InputError("The user name and the password must be texts.")
    scheme, separator, rest = address.partition("://")
    if not (any(login) and separator):
        return address
    if "@" in rest:
        raise InputError("Give the login either in the address or in its own fields.")
    return "{}://{}:{}@{}".format(
        scheme, *(quote(each, "", errors="replace") for each in login), rest
    )


def _moved(old: str, new: str | None, counting: ShapesInForce) -> dict[str, Any]:
    """A camera's own shapes, alerts and classes go with it, or with None are deleted."""
    fields: dict[str, Any] = {
        kind: [
            each.model_copy(update={"source": new}) if each.source == old else each
            for each in getattr(counting, kind)
            if new or each.source != old
        ]
        for kind in KINDS
    }
    classes = {(new if name == old else name): each for name, each in counting.classes.items()}
    return fields | {"classes": {name: each for name, each in classes.items() if name is not None}}
