"""The routes that change the run: cameras, shapes, ground points, alerts, holding a recording."""

import asyncio
import json
import re
import threading
from base64 import b64encode
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from hashlib import sha256
from operator import attrgetter
from typing import Any
from urllib.parse import quote
from uuid import uuid4

from aiohttp import web
from pydantic import ValidationError

from edgetrack.classes import class_numbers
from edgetrack.counting.alerts import check_rule
from edgetrack.counting.shapes import MAX_DELETED, classes_of
from edgetrack.counting.speed import GroundPlane
from edgetrack.drawing.controls import Controls
from edgetrack.drawing.snapshots import as_jpeg, shrunk
from edgetrack.errors import InputError, redact, suggestion
from edgetrack.outputs.checks import undated
from edgetrack.outputs.history import History
from edgetrack.outputs.history.drawn import KINDS, Drawn, as_plain
from edgetrack.outputs.history.writer import Writer
from edgetrack.outputs.serve.view import View, versioned
from edgetrack.settings import load_settings
from edgetrack.settings.alerts import Rule
from edgetrack.settings.live import CountingShape, Ground, ShapesInForce, clash

MAX_BODY_BYTES = 2**20  # room for the most shapes and corners that the settings take
_BODY_WAIT_S = 10.0
_COUNTED = ("lines", "zones")
_ID = re.compile(r"[^\ud800-\udfff]{1,100}")
_PREVIEW_PX, _BLURRED_PREVIEW_PX = 640, 24
_MAX_AT_ONCE = 4  # each may wait for a camera, and holds a thread meanwhile


class Changes:
    def __init__(
        self,
        views: Sequence[View],
        controls: Controls,
        given: ShapesInForce,
        drawn: Drawn | None,
        history: Writer | None,
    ) -> None:
        """`given` are the settings' own shapes. Without a history, shapes cannot be changed."""
        self._views, self._controls, self._given = views, controls, given
        self._drawn, self._history = drawn, history
        self.editable, self.revision = drawn is not None, _revision(controls.counting)
        self._one_at_a_time = threading.Lock()
        self._deleted = {kind: deque[CountingShape](maxlen=MAX_DELETED) for kind in _COUNTED}

    @property
    def can_hold(self) -> bool:
        return bool(self._views) and not any(view.source.live for view in self._views)

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/api/shapes", self._shapes),
            web.put("/api/shapes", self._put_shapes),
            web.put("/api/hold", self._put_hold),
        ]

    def apply(self, edit: Callable[[ShapesInForce], dict[str, Any]]) -> None:
        """Store the fields that `edit` gives, and put them in force. This waits for the disk."""
        assert self._drawn and self._history
        with self._one_at_a_time:
            before = self._controls.counting
            try:
                counting = ShapesInForce.model_validate(dict(before) | edit(before))
            except ValidationError as error:
                raise InputError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
            self._drawn.save(counting)
            self._controls.counting, self.revision = counting, _revision(counting)
            for kind in _COUNTED:
                kept = {shape.key for shape in getattr(counting, kind)}
                deleted = (shape for shape in getattr(before, kind) if shape.key not in kept)
                self._deleted[kind].extendleft(deleted)
            for view in list(self._views):
                self._history.declare(view.source.name, counting)

    async def _shapes(self, request: web.Request) -> web.Response:
        revision = self.revision  # read first, so that it is never newer than the shapes
        now, given = _plain(self._controls.counting), _plain(self._given)
        return versioned(revision=revision, editable=self.editable, **now, settings=given)

    async def _put_shapes(self, request: web.Request) -> web.Response:
        if not self.editable:
            raise web.HTTPForbidden(text="Lines and zones can be changed only with --history.")
        body = await json_object(request)
        if not all(isinstance(body.get(kind), list) for kind in _COUNTED):
            raise InputError("Send both lines and zones, each as a list.")
        await asyncio.to_thread(self.apply, lambda before: self._read(body, before))
        return await self._shapes(request)

    def _read(self, body: dict[str, Any], before: ShapesInForce) -> dict[str, Any]:
        """What the body leaves out stays as it is."""
        if body.get("revision", self.revision) != self.revision:
            raise web.HTTPConflict(text="The lines and zones have changed since that revision.")
        sent = _plain(before) | body
        # The ids are checked apart, since a client that knows nothing of them may have copied one.
        counting = {kind: [_without_id(each) for each in sent[kind]] for kind in _COUNTED}
        flags = {"counting": counting | {"ground": sent["ground"]}}
        read = load_settings(flags=flags | {key: sent[key] for key in ("ignore", "alerts")}).shapes
        fields = {kind: getattr(read, kind) for kind in KINDS}
        assert self._history
        used = {each.key for each in History(self._history.path).shapes()}
        for kind in _COUNTED:
            ids = [each.get("id") for each in sent[kind]]
            earlier = [*self._deleted[kind], *getattr(self._given, kind)]
            fields[kind] = _identified(fields[kind], ids, getattr(before, kind), earlier, used)
        after = before.model_copy(update=fields)
        fields["alerts"] = [_following(rule, before, after) for rule in after.alerts]
        for kind in KINDS:
            # What is in force or in the settings can always be kept, or gone back to.
            known = [*getattr(before, kind), *getattr(self._given, kind)]
            for each in (each for each in getattr(after, kind) if each not in known):
                self._check(each, after)
        return fields

    def _check(self, item: CountingShape | Ground | Rule, counting: ShapesInForce) -> None:
        views = list(self._views)
        if item.source is not None and item.source not in (names := [v.source.name for v in views]):
            hint = suggestion(item.source, names)
            raise InputError(f"This run has no source {item.source!r}. {hint}")
        if isinstance(item, Ground):
            GroundPlane(item.points, item.metres)
            return
        if isinstance(item, Rule):
            check_rule(item, counting, undated([view.source for view in views]))
        for view in views:
            if item.source in (None, view.source.name) and (known := view.class_names):
                classes_of(item, known)

    async def _put_hold(self, request: web.Request) -> web.Response:
        held = (await json_object(request)).get("held")
        if not isinstance(held, bool):
            raise InputError('Send {"held": true} or {"held": false}.')
        if not self.can_hold:
            raise web.HTTPConflict(text="Only recordings can be held, and this run has a camera.")
        self._controls.held = held
        if self._controls.ended and not held:
            self._controls.stop()
        return versioned(held=held)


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
        return versioned(editable=bool(setup), classes=classes.get("", []), cameras=cameras)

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
        return versioned(**answer) if answer else await self._cameras(request)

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


async def json_object(request: web.Request) -> dict[str, Any]:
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


def _identified(
    shapes: Sequence[CountingShape],
    ids: Sequence[Any],
    running: Sequence[CountingShape],
    earlier: Sequence[CountingShape],
    used: set[str],
) -> list[CountingShape]:
    """Give each shape its key. One without an id is recognised by its name, or by its points."""
    if not all(each is None or (isinstance(each, str) and _ID.fullmatch(each)) for each in ids):
        raise InputError("A shape's id is a text of up to 100 characters.")
    used = used | {each.key for each in (*running, *earlier)}

    def like(shape: CountingShape, others: Sequence[CountingShape], *fields: str) -> list[str]:
        values = attrgetter("source", *fields)
        return [other.key for other in others if values(other) == values(shape)]

    # For each shape, the keys that it may have, from the surest to the last resort.
    choices = [
        [
            [key for key in like(shape, running, "name") if given in (None, key)],
            [given] if given else [],
            like(shape, running, "points"),  # it was renamed
            like(shape, earlier, "name", "points"),  # it was deleted, and is brought back
            [*{shape.name} - used, uuid4().hex[:12]],
        ]
        for shape, given in zip(shapes, ids, strict=True)
    ]
    found: dict[int, CountingShape] = {}
    for keys_by_shape in zip(*choices, strict=True):
        for index, (shape, keys) in enumerate(zip(shapes, keys_by_shape, strict=True)):
            for key in keys:
                keyed = shape.model_copy(update={"id": None if key == shape.name else key})
                if index not in found and not any(clash(keyed, other) for other in found.values()):
                    found[index] = keyed
    return [found[index] for index in range(len(shapes))]


def _without_id(shape: Any) -> Any:
    return {key: shape[key] for key in shape if key != "id"} if isinstance(shape, dict) else shape


def _following(rule: Rule, before: ShapesInForce, after: ShapesInForce) -> Rule:
    """A rule stays with its shape when that is renamed or deleted, and another takes the name."""
    old = before.shape_for(rule, rule.source) if rule in before.alerts else None
    if old and old.key != getattr(after.shape_for(rule, rule.source), "key", None):
        return rule.model_copy(update={"zone" if rule.zone else "line": old.key})
    return rule


def _plain(counting: ShapesInForce) -> dict[str, Any]:
    return {kind: as_plain(getattr(counting, kind)) for kind in KINDS}


def _revision(counting: ShapesInForce) -> str:
    """The same for the same shapes, in any run."""
    return sha256(json.dumps([_plain(counting), counting.classes]).encode()).hexdigest()[:16]


def _address(body: dict[str, Any]) -> str:
    """The address, with any `username` and `password` of the body in it."""
    address = body["address"].strip()
    login = [body.get(key) or "" for key in ("username", "password")]
    if not all(isinstance(each, str) for each in login):
        raise InputError("The user name and the password must be texts.")
    scheme, separator, rest = address.partition("://")
    if not (any(login) and separator):
        return address
    if "@" in rest:
        raise InputError("Give the login either in the address or in its own fields.")
    username, password = (quote(each, "", errors="replace") for each in login)
    return f"{scheme}://{username}:{password}@{rest}"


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
