import json

import numpy as np

import edgetrack
from edgetrack.settings import load_settings
from support.browser import chromium
from support.servers import RtspCamera, Running, until, walker_clip

TOKEN = "0123456789abcdef0123"
MARKUP = '<img src=x onerror="document.title=1">'


def test_log_in_watch_draw_and_copy_out_the_settings(tmp_path):
    def find(selector):
        return page.find_element("css selector", selector)

    def text(selector):
        return page.execute_script(
            "return document.querySelector(arguments[0])?.innerText ?? ''", selector
        )

    def click(x, y):
        """At a pixel of the 320x240 frame."""
        layer = find(".picture svg")
        scale = layer.rect["width"] / 320
        offset = round((x - 160) * scale), round((y - 120) * scale)
        ActionChains(page, duration=0).move_to_element_with_offset(layer, *offset).click().perform()

    clip = walker_clip(tmp_path)
    lines = [{"name": MARKUP, "points": [[120, 0], [120, 240]]}]
    options = ("--detector", "motion", "--set", f"counting.lines={json.dumps(lines)}")
    env = {"EDGETRACK_TOKEN": TOKEN}
    with (
        RtspCamera().start(clip) as camera,
        Running(tmp_path, "--source", f"gate={camera.url}", *options, env=env) as run,
        chromium() as page,
    ):
        from selenium.webdriver import ActionChains

        home = f"http://127.0.0.1:{run.port}/"
        page.get(home)
        until(find("#login").is_displayed)
        assert "gate" not in page.page_source
        find("#token").send_keys(TOKEN + "\n")
        until(lambda: f"crossed {MARKUP}" in text("#events"))
        assert MARKUP in text(".counts")
        assert not page.find_elements("css selector", "img")
        assert "end to end" in text(".latency")
        until(lambda: "object" in text(".tracks"))
        ground = "return document.querySelector('canvas').getContext('2d').getImageData(9,230,1,1)"
        until(lambda: abs(page.execute_script(f"{ground}.data[0]") - 60) < 6)

        find("[data-draw=lines]").click()
        click(160, 30)
        click(160, 239)
        find("#drafts input").send_keys(': "é" #')
        find("[data-draw=zones]").click()
        corners = [(200, 40), (300, 40), (300, 200), (200, 200)]
        for index in (0, 2, 1, 3, 0):  # a bow tie, which the settings would refuse
            click(*corners[index])
        assert "crosses itself" in text(".hint")
        for corner in [*corners, corners[0]]:
            click(*corner)
        find("#copy").click()
        until(lambda: text("#copy") == "Copied")
        page.set_permissions("clipboard-read", "granted")
        copied = page.execute_script("return navigator.clipboard.readText()")

        loaded = page.execute_script("return performance.getEntriesByType('resource')")
        assert all(entry["name"].startswith(home) for entry in loaded)
        errors = [e["message"] for e in page.get_log("browser") if e["level"] == "SEVERE"]
        assert [error for error in errors if "401" not in error] == []
        camera.kill()
        until(lambda: "No picture" in text(".notice"))

    config = tmp_path / "drawn.yaml"
    config.write_text(copied, encoding="utf-8")
    counting = load_settings(config).counting
    (kept, line), (zone,) = counting.lines, counting.zones
    assert (kept.name, line.name, line.source) == (MARKUP, 'line 1: "é" #', "gate")
    np.testing.assert_allclose(line.points, [(160, 30), (160, 240)], atol=1)
    np.testing.assert_allclose(zone.points, corners, atol=1)
    *_, last = edgetrack.track(f"gate={clip}", config=config, detector="motion", max_frames=120)
    assert last.counts.lines[line.name]["out"] == 2


def test_the_page_draws_no_more_shapes_than_the_settings_take(tmp_path):
    def press(kind):
        page.find_element("css selector", f"[data-draw={kind}]").click()
        return page.find_element("css selector", ".picture svg").get_dom_attribute("class") or ""

    lines = [{"name": f"line {x}", "points": [[x, 0], [x, 240]]} for x in range(200)]
    options = ("--detector", "motion", "--set", f"counting.lines={json.dumps(lines)}")
    with (
        RtspCamera().start(walker_clip(tmp_path)) as camera,
        Running(tmp_path, "--source", camera.url, *options) as run,
        chromium() as page,
    ):
        page.get(f"http://127.0.0.1:{run.port}/")
        until(lambda: page.find_elements("css selector", "[data-draw=lines]:enabled"))
        assert "drawing" not in press("lines")
        assert "at most 200 lines" in page.find_element("css selector", ".hint").text
        assert "drawing" in press("zones")
