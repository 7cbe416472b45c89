"""In Chromium: from no camera to an alert's clip, without a terminal."""

import pytest

from support.browser import DESKTOP, PHONE
from support.servers import RtspCamera, Running, free_port, mjpeg_camera, until, walker_clip

TOKEN = "0123456789abcdef0123"
PLAYS = "const v = document.querySelector('#event video'); return v?.currentTime && v.videoWidth"


@pytest.fixture(scope="module")
def camera(tmp_path_factory):
    with RtspCamera(("admin", "s3cret")).start(
        walker_clip(tmp_path_factory.mktemp("clip"))
    ) as camera:
        yield camera


@pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_the_first_camera_its_line_its_ground_and_an_alert(page, camera, tmp_path, size):
    def fits():
        parts = "[...document.querySelectorAll('html, dialog[open]')]"
        return page.script(f"return {parts}.every((e) => e.scrollWidth <= e.clientWidth)")

    options = (
        "--history",
        "h.db",
        "--clips",
        "clips",
        "--detector",
        "motion",
        "--set",
        "server.fps=2",
    )
    with Running(tmp_path, *options, env={"EDGETRACK_TOKEN": TOKEN}) as run:
        page.open(run.port, size).shows("#login", "token")
        page.type("#token", "wrong\n")
        page.shows("#login .problem", "That token is wrong")
        page.save_screen("token")
        page.type("#token", TOKEN + "\n")
        page.shows("#welcome", "Add a camera")
        page.save_screen("welcome")

        page.click("#first-camera")
        page.shows("#setup", "Address")
        page.type("[name=address]", f"rtsp://127.0.0.1:{free_port()}/\n")
        page.shows("#new-camera", "Add anyway No picture: connection refused")
        page.save_screen("refused")
        for name, text in (
            ("address", camera.url),
            ("username", "admin"),
            ("password", "s3cret"),
            ("name", "gate"),
        ):
            page.type(f"#new-camera [name={name}]", text)
        page.click("[name=test]")
        page.shows("#new-camera .outcome", "It works: 320")
        until(lambda: page.find("#preview").get_property("naturalWidth") == 320)
        page.save_screen("preview")
        assert fits()
        page.click("[name=add]")
        page.shows(".camera .top", "gate up")
        assert not page.find("[name=password]").get_property("value")

        page.draw_line(160)
        page.type(".editing .name", "door\n")
        page.type(".editing .classes", "unicorn\n")
        page.shows("#toast", "no class")
        (label,) = run.json("/api/cameras")["cameras"][0]["known_classes"]
        page.type(".editing .classes", f"{label}\n")
        page.shows(".tile.lines", f"only {label}")
        page.save_screen("line")
        page.draw_zone((40, 40), (280, 40), (280, 220), (40, 220), kind="ground")
        for number, metres in ((1, "6"), (2, "4.5")):
            page.type(f".sides label:nth-child({number}) input", metres)
        page.save_screen("ground")
        assert fits()
        page.click("[data-do=finish]")
        page.shows(".tile.lines", "km/h")
        assert run.json("/api/shapes")["ground"][0]["metres"][2] == [6, 4.5]

        page.click("#open-alerts")
        page.choose("#rule [name=kind]", "Too fast")
        for name, text in (("name", "<i>fast"), ("amount", "3.6"), ("hours", "noon\n")):
            page.type(f"#rule [name={name}]", text)
        page.shows("#rule .outcome", "such as 22:00-06:00")
        page.type("#rule [name=hours]", "0-24\n")
        page.shows("#rules", "<i>fast Crossing door faster than 3.6")
        page.click("#rules .edit")
        page.choose("#rule [name=direction]", "In")
        page.save_screen("alerts")
        assert fits()
        page.click("#rule [name=save]")
        page.shows("#rules", "Crossing door (in)")
        assert run.json("/api/shapes")["alerts"][0]["faster_than"] == pytest.approx(1)
        page.click("#alerts .close")
        page.shows("#events", "Alert “<i>fast”")
        page.click("#events .alert button")
        assert until(lambda: page.script(PLAYS)) == 320
        page.save_screen("clip")
        page.click("#event .close")

        page.click("#open-setup")
        page.shows("#camera-rows", f"rtsp://127.0.0.1:{camera.port}")
        page.type("#camera-rows [name=name]", "Front gate\n")
        page.shows("#camera-rows .outcome", "Saved")
        page.save_screen("cameras")
        page.click("#setup .close")
        page.shows(".camera .top", "Front gate up")
        page.shows(".tile.lines", "door")
        page.save_screen("running")
        assert fits() and "s3cret" not in page.browser.page_source
        page.click("#open-setup")
        page.click("#camera-rows [name=remove]")
        page.click("#confirm .agree")
        page.shows("#welcome", "no camera")
        assert "Traceback" not in run.log


def test_a_list_of_cameras_that_cannot_be_fetched_says_so(page, tmp_path):
    with Running(tmp_path, "--history", "h.db", "--detector", "motion") as run:
        page.open(run.port).shows("#welcome", "Add a camera")
        page.cut_off(True, "*/api/cameras*")
        page.click("#open-setup")
        page.shows("#toast", "does not answer")
        assert not page.texts("#setup")


def test_the_header_and_the_card_show_overload(page, tmp_path):
    under_overload = """
    const plain = window.fetch;
    window.fetch = async (address, options) => {
      const answer = await plain(address, options);
      if (!address.startsWith("api/page?")) return answer;
      const body = await answer.json();
      for (const state of body.sources) state.load = arguments[0];
      return Response.json(body);
    };
    """
    with mjpeg_camera() as scene, Running(tmp_path, scene.url, "--detector", "motion") as run:
        page.open(run.port).script(under_overload, "too_slow")
        page.shows("#health", "overloaded")
        page.shows(".notice", "too few frames to count by")
        page.script(under_overload, "ok")
        page.shows("#health", "1 of 1 up")
        assert not page.text(".notice")
