"""Teaching a camera on the page: proposing frames, keeping labels, fitting, and the routes."""

import asyncio
import math
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from pathlib import Path
from time import monotonic
from typing import Any

import cv2
import numpy as np
from aiohttp import web
from pydantic import ValidationError

from detectors.focus.canvas import overlaps
from detectors.motion import Background
from detectors.taught import MAX_FRAMES
from detectors.taught.examples import Example, Lesson
from edgetrack.drawing.controls import Controls
from edgetrack.drawing.layers import clean_picture
from edgetrack.errors import InputError
from edgetrack.formats.lessons import LabelledFrame, StoredLesson, as_yolo, lesson_folder
from edgetrack.formats.writing import write_atomically
from edgetrack.outputs.base import Output
from edgetrack.outputs.serve.changes import json_object
from edgetrack.outputs.serve.routes import find_view
from edgetrack.outputs.serve.view import View
from edgetrack.result import Result
from edgetrack.sources.base import slug

_PROPOSED, _EVERY_S, _AFTER_PAGE_S = 8, 0.4, 600.0


class Teaching(Output):
    """One source's. As an output, it collects frames for as long as a page was open lately."""

    def __init__(self, view: View, controls: Controls, history: Path, blur: list[str]) -> None:
        self._view, self._controls, self._blur = view, controls, blur
        self.folder = folder = lesson_folder(history, slug(view.source.name))
        self._lesson, self._lock = StoredLesson.load(folder), threading.Lock()
        self._collected: list[tuple[bytes, LabelledFrame]] = []
        self._background, self._time_s, self._step, self._seen = Background(), -math.inf, 1, 0
        self._fitting, self._stop = ThreadPoolExecutor(1, "teach"), False
        self._done: float | None = None  # the share of a fit that is running
        self._failure: str | None = None

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        """Keeps frames that show something, spread evenly over the time since the last proposal."""
        watched = monotonic() - self._view.page_asked < _AFTER_PAGE_S
        if watched and result.picture and abs(result.time - self._time_s) >= _EVERY_S:
            self._time_s, blobs = result.time, self._background.moving_blobs(result.image)
            if len(blobs) or len(result.tracks):
                self._seen += 1
                if self._seen % self._step == 0:
                    self._collected.append(self._proposal(result, blobs))
            if len(self._collected) == 2 * _PROPOSED:
                self._collected, self._step = self._collected[1::2], 2 * self._step

    def _proposal(self, result: Result, blobs: np.ndarray) -> tuple[bytes, LabelledFrame]:
        """The frame, with boxes for its tracks and for whatever else moves."""
        camera_moves = result.warp is not None and np.abs(result.warp[:, 2]).max() > 0.5
        untracked = overlaps(result.tracks.boxes, blobs)[1].max(axis=0, initial=0) < 0.3
        boxes = np.vstack([result.tracks.boxes, blobs[untracked & (not camera_moves), :4]])
        names = [name[:50] for name in result.labels] + ["object"] * len(blobs)
        rows = zip(*(boxes[:100] / (result.size * 2)).clip(0, 1).round(4).T, names, strict=False)
        jpeg = cv2.imencode(".jpg", clean_picture(result))[1].tobytes()
        return jpeg, LabelledFrame(boxes=list(rows), blurred=self._blur)

    def frames(self, checked: bool = False) -> dict[int, LabelledFrame]:
        """A frame from a run that blurred less than this one stays hidden."""
        shown = ((n, f) for n, f in self._lesson.frames.items() if set(self._blur) <= {*f.blurred})
        return {number: frame for number, frame in shown if frame.checked or not checked}

    def state(self) -> dict[str, Any]:
        shown = self._lesson.model_copy(update={"frames": self.frames()})
        return shown.model_dump() | {"done": self._done, "failure": self._failure}

    def change(self, body: dict[str, Any]) -> None:
        """Changes a copy, so that an error leaves everything as it was."""
        with self._lock:
            lesson, models = self._lesson.model_copy(deep=True), self._controls.models
            self.folder.mkdir(parents=True, exist_ok=True)
            match body:
                case {"propose": True} if self._view.result and len(lesson.frames) < MAX_FRAMES:
                    self._propose(lesson, self._view.result)
                case {"frame": int(number), "remove": True} if number in self.frames():
                    del lesson.frames[number]
                case {"frame": int(number), "boxes": list()} if number in self.frames():
                    kept = {"blurred": lesson.frames[number].blurred}
                    lesson.frames[number] = LabelledFrame.model_validate(body | kept)
                case {"teach": True} if models and self._done is None:
                    self._done, self._failure, self._stop = 0.0, None, False
                    self._fitting.submit(self._fit, self.frames(checked=True))
                case {"teach": False}:
                    self._stop = True
                case {"use": bool(wanted)} if models and lesson.latest:
                    lesson.in_use = model = lesson.latest if wanted else None
                    models.use(self._view.source, self.folder / model if model else None)
                case _:
                    raise InputError(
                        "That cannot be done now. `propose` needs a picture and fewer than "
                        f"{MAX_FRAMES} frames, `frame` a frame that is kept, `teach` no fit under "
                        "way, and `use` a taught model."
                    )
            lesson.save(self.folder)
            self._lesson = lesson

    def _propose(self, lesson: StoredLesson, current: Result) -> None:
        found = self._collected or [self._proposal(current, np.empty((0, 6)))]
        self._collected, self._step = [], 1
        count = min(len(found), _PROPOSED, MAX_FRAMES - len(lesson.frames))
        for index in np.linspace(0, len(found) - 1, count).round().astype(int):
            number = max(lesson.frames, default=0) + 1
            jpeg, lesson.frames[number] = found[index]
            write_atomically(self.folder / f"{number}.jpg", jpeg)

    def _fit(self, frames: dict[int, LabelledFrame]) -> None:
        try:
            names = sorted({box[4] for frame in frames.values() for box in frame.boxes})
            lesson = Lesson(names, {n: [self._example(n, f, names)] for n, f in frames.items()})
            source, models = self._view.source, self._controls.models
            model, before, after, problem = models.teach(source, lesson, self._show)
            report = {"before": before._asdict(), "after": after._asdict(), "problem": problem}
            name = f"taught-{sha256(model).hexdigest()[:12]}.onnx"
            with self._lock:
                write_atomically(self.folder / name, model)
                stored = self._lesson.model_copy(update={"latest": name, "report": report})
                stored.save(self.folder)
                self._lesson = stored
        except Exception as error:  # whatever goes wrong, tracking goes on and the page says why
            self._failure = str(error) or type(error).__name__
        self._done = None

    def _example(self, number: int, frame: LabelledFrame, names: list[str]) -> Example:
        image = cv2.imdecode(np.fromfile(self.folder / f"{number}.jpg", np.uint8), cv2.IMREAD_COLOR)
        rows = [(*b[:4], names.index(b[4])) for b in frame.boxes if b[0] < b[2] and b[1] < b[3]]
        return Example(image, np.reshape(rows, (-1, 5)) * (*image.shape[1::-1] * 2, 1))

    def _show(self, done: float) -> None:
        if self._stop:
            raise InterruptedError("Teaching was stopped.")
        self._done = done

    def close(self) -> None:
        self._stop = True
        self._fitting.shutdown()


def teaching_routes(views: Sequence[View], by_source: dict[str, Teaching]) -> list[web.RouteDef]:
    async def answer(request: web.Request) -> web.Response:
        if not (teaching := by_source.get(find_view(views, request).source.name)):
            raise web.HTTPForbidden(text="Teaching needs --history FILE, and a loaded model.")
        if request.method == "PUT":
            try:
                await asyncio.to_thread(teaching.change, await json_object(request))
            except ValidationError as error:
                raise InputError(f"Wrong boxes: {error.errors()[0]['msg']}.") from None
        if not (file := request.match_info.get("file")):
            return web.json_response(teaching.state())
        if file == "labels.zip":
            archive = await asyncio.to_thread(as_yolo, teaching.frames(True), teaching.folder)
            return web.Response(body=archive, content_type="application/zip")
        if file not in (f"{number}.jpg" for number in teaching.frames()):
            raise web.HTTPNotFound(text="No such frame.")
        return web.Response(body=(teaching.folder / file).read_bytes(), content_type="image/jpeg")

    path = "/api/sources/{source:[^/]+}/teaching"
    return [web.get(path, answer), web.put(path, answer), web.get(path + "/{file}", answer)]
