"""Teaching on the page, with the run in this process so that its fits are brief."""

import json
import threading
from contextlib import contextmanager
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import cv2
import numpy as np
import pytest

from edgetrack.pipeline.run import Run
from edgetrack.settings import load_settings
from support.browser import PHONE, Page, chromium
from support.servers import free_port, until


class Served:
    def __init__(self, run, port):
        self.run, self.port, self.results = run, port, []

    def get(self, end="", body=None, **headers):
        address = f"http://127.0.0.1:{self.port}/api/sources/@0/teaching{end}"
        headers = {"Content-Type": "application/json"} | headers
        data, method = body and json.dumps(body).encode(), "PUT" if body else "GET"
        with build_opener(ProxyHandler({})).open(
            Request(address, data, headers, method=method)
        ) as answer:
            return answer.read()

    def state(self, **body):
        return json.loads(self.get(body=body or None))

    def refuses(self, status, *request, **headers):
        with pytest.raises(HTTPError) as caught:
            self.get(*request, **headers)
        with caught.value:
            assert caught.value.code == status

    def advance(self):
        """Let through more frames than can be under way, and give the last."""
        wanted, controls = self.results[-1].frame + 14, self.run.controls
        self.hold_at, controls.held = wanted, False
        until(lambda: controls.held and self.results[-1].frame >= wanted)
        return self.results[-1]


@contextmanager
def served(source, **flags):
    port = free_port()
    flags |= {"source": str(source), "server": {"hold": True}, "show": False}
    with Run(
        load_settings(flags={"focus": "off", "imgsz": 192, **flags, "serve": str(port)})
    ) as run:
        server = Served(run, port)

        def track():
            for result in run.results():
                server.results.append(result)
                run.controls.held |= result.frame == getattr(server, "hold_at", 0)

        (thread := threading.Thread(target=track)).start()
        try:
            until(lambda: server.results)
            yield server
        finally:
            run.stop()
            thread.join()


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv("EDGETRACK_TOKEN", raising=False)


def test_labelling_teaching_using_and_going_back(scene, weights, tmp_path):
    clip, truth = scene
    with (
        served(clip, model=str(weights), history=tmp_path / "h.db") as server,
        chromium() as browser,
    ):
        page, frame = Page(browser).open(server.port, PHONE), "#teach .frame svg"
        page.click(".teach")
        page.find("#teach img:not([hidden])")
        page.type("#teach .name", "<b>ring")
        page.script("document.querySelector('#teach [data-do=clear]').click()")
        page.stroke(frame, (10, 10), (30, 30), (50, 50), size=(100, 100))
        page.stroke(frame, (30, 30), (35, 30), (40, 30), size=(100, 100))  # moves it
        page.stroke(frame, (70, 60), (80, 80), (90, 90), size=(100, 100))
        page.click("#teach [data-do=remove]")
        page.click("#teach [data-do=next]")
        ((*box, name),) = until(lambda: (f := server.state()["frames"]["1"])["checked"] and f)[
            "boxes"
        ]
        assert (box, name) == (pytest.approx([0.2, 0.1, 0.6, 0.5], abs=0.02), "<b>ring")
        assert page.text("#teach text") == "<b>ring"

        server.state(teach=True)
        assert "two frames" in until(lambda: server.state()["failure"])
        for number in (1, 2):  # the held frame, twice
            boxes = [(*np.divide(box[:4], (192, 128) * 2), box[4]) for box in truth(1)]
            server.state(frame=number, boxes=boxes, checked=True)
            server.state(propose=True)
        page.open(server.port).click(".teach")
        page.click("#teach [data-do=teach]")
        page.shows("#teach .verdict", "too few")
        page.click("#teach [data-show=after]")
        page.click("#teach .frames button:last-child")
        page.shows("#teach .verdict", "not compared on this frame")
        page.click("#teach .frames button")
        until(lambda: len(page.texts("#teach .after rect")) == 3)
        assert "not compared" not in page.text("#teach .verdict")
        page.click("#teach [data-do=use]")
        page.shows("#teach .verdict", "It is in use")
        assert {"ring", "slab"} == found(server.advance())
        page.click("#teach [data-do=back]")
        until(lambda: not server.state()["in_use"])
        assert not {"ring", "slab"} & found(server.advance())
        assert not page.errors()


def found(result):
    return {result.names[number] for number in result.detections[:, 5]}


def test_the_routes_keep_the_rules_and_show_nothing_unblurred(pets_video, weights, tmp_path):
    flags = {"model": str(weights), "imgsz": 320, "backend": "onnx"}
    with served(pets_video, detector="motion") as server:
        server.refuses(403, "", {"propose": True})
    with served(pets_video, detector="motion", history=tmp_path / "h.db") as server:
        server.refuses(403, "", {"propose": True}, Origin="http://elsewhere.example")
        server.refuses(415, "", {"propose": True}, **{"Content-Type": "text/plain"})
        before = server.state(propose=True)
        for wrong in (
            {"frame": 1, "boxes": [[0, 0, 2, 1, "a"]]},
            {"frame": 9, "boxes": []},
            {"use": True},
        ):
            server.refuses(400, "", wrong)
        assert server.state() == before
        plain = cv2.imdecode(np.frombuffer(server.get("/1.jpg"), np.uint8), 0)
    with served(pets_video, blur="person", history=tmp_path / "h.db", **flags) as server:
        server.refuses(404, "/1.jpg")
        assert list(server.state(propose=True)["frames"]) == ["2"]
        blurred = cv2.imread(str(tmp_path / "h.db-teaching/video/2.jpg"), 0)
        x1, y1, x2, y2 = server.results[0].detections[0, :4].astype(int)
        detail = [cv2.Laplacian(each[y1:y2, x1:x2], cv2.CV_32F).std() for each in (plain, blurred)]
        assert detail[1] < detail[0] / 3
