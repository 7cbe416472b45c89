import os
import shutil
from contextlib import contextmanager
from importlib.util import find_spec

from support.cli import PATIENCE_S
from support.needs import need
from support.servers import until

DESKTOP, PHONE = (1366, 768), (390, 844)
# Gives an element's place once it is painted. The page may shift before the pointer comes down
# there, so a gesture that does not begin on the element, in that place, is kept from the page.
_AIM = """
const [selector, done] = arguments;
const place = () => JSON.stringify(aim.element.getBoundingClientRect());
const ends = ["pointerup", "pointercancel"];
const kinds = ["pointerdown", "pointermove", ...ends, "mousedown", "mouseup", "click"];
for (const kind of window.aim ? [] : kinds) {
  addEventListener(kind, (event) => {
    if (kind === "pointerdown") {
      aim.hit = aim.element?.contains(event.target) && place() === aim.place;
    }
    aim.clicked ||= aim.hit && kind === "click" && aim.element?.contains(event.target);
    if (ends.includes(kind)) aim.end = kind;
    if (aim.hit || !event.isTrusted) return;
    event.preventDefault();
    event.stopImmediatePropagation();
  }, true);
}
window.aim = {element: document.querySelector(selector)};
aim.element?.scrollIntoView({block: "center"});
requestAnimationFrame(() => requestAnimationFrame(() =>
  done(aim.element?.getClientRects().length && JSON.parse(aim.place = place()))));
"""
# Whether the gesture reached the element whole. Chromium delivers touches late, may take one for
# scrolling, and gives no click for a tap that stops a fling. Anything later is kept from the page.
_HIT = """
const [needsClick, done] = arguments;
const check = (frames) => requestAnimationFrame(() => {
  const waits = aim.end ? needsClick && aim.hit && !aim.clicked && frames < 30 : frames < 600;
  if (waits) return check(frames + 1);
  aim.element = null;
  done(aim.hit &&= aim.end === "pointerup" && (aim.clicked || !needsClick));
});
check(0);
"""


@contextmanager
def chromium():
    """Headless, and unable to look up any name."""
    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    need(browser and driver and find_spec("selenium"), "needs Chromium: run .ci/setup/servers.sh")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for flag in (
        "--headless=new",
        "--no-sandbox",  # which cannot start as root, as in a container
        "--disable-gpu",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as page:
        page.set_script_timeout(PATIENCE_S)
        yield page


class Page:
    """The live page, worked with real mouse, touch and key events."""

    def __init__(self, browser):
        self.browser, self.script, self.touch = browser, browser.execute_script, False

    def open(self, port, size=DESKTOP, fragment=""):
        self.touch = size == PHONE
        metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1}
        self.browser.get("about:blank")
        self.send("Emulation.setDeviceMetricsOverride", **metrics, mobile=self.touch)
        self.send("Emulation.setTouchEmulationEnabled", enabled=self.touch)
        self.browser.get(f"http://127.0.0.1:{port}/{fragment}")
        return self

    def send(self, command, **parameters):
        return self.browser.execute_cdp_cmd(command, parameters)

    def find(self, selector):
        return until(lambda: self.browser.find_elements("css selector", selector))[0]

    def texts(self, selector):
        """Of the elements that are shown."""
        return self.script(
            "return [...document.querySelectorAll(arguments[0])]"
            ".filter((e) => e.getClientRects().length).map((e) => e.innerText ?? e.textContent)",
            selector,
        )

    def text(self, selector):
        return " ".join(" ".join(self.texts(selector)).split())

    def shows(self, selector, text):
        try:
            until(lambda: text in self.text(selector))
        except AssertionError:
            raise AssertionError(f"{selector} has {self.text(selector)!r}, not {text!r}") from None

    def box(self, selector):
        script = "return document.querySelector(arguments[0])?.getBoundingClientRect().toJSON()"
        return until(lambda: self.script(script, selector))

    def click(self, selector):
        self.stroke(f"{selector}:not(:disabled)", (1, 1), size=(2, 2), clicks=True)

    def stroke(self, selector, *points, size=(320, 240), clicks=False):
        """A click or tap at one point, or a drag through several, in a picture of `size`."""

        def lands():
            if box := self.browser.execute_async_script(_AIM, selector):
                self._gesture(box, points, size)
            return box and self.browser.execute_async_script(_HIT, clicks)

        until(lands)

    def _gesture(self, box, points, size):
        places = [
            {
                "x": box["x"] + x * box["width"] / size[0],
                "y": box["y"] + y * box["height"] / size[1],
            }
            for x, y in points
        ]
        if self.touch:
            for kind, place in zip(["touchStart", *["touchMove"] * 99], places, strict=False):
                self.send("Input.dispatchTouchEvent", type=kind, touchPoints=[place])
            self.send("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])
            return
        moves = [("mouseMoved", place) for place in places[1:]]
        for kind, place in [("mousePressed", places[0]), *moves, ("mouseReleased", places[-1])]:
            self.send("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **place)

    def draw_zone(self, *corners, kind="zones"):
        self.click(f"[data-do={kind}]")
        for corner in corners:
            self.stroke(".picture svg", corner)

    def draw_line(self, x):
        self.click("[data-do=lines]")
        self.stroke(".picture svg", (x, 3), (x, 100), (x, 237))

    def cut_off(self, cut, urls="*/api/*"):
        self.send("Network.enable")
        self.send("Network.setBlockedURLs", urls=[urls] if cut else [])

    def save_screen(self, name):
        """Into the folder EDGETRACK_TEST_SCREENS, for a person to look at."""
        if folder := os.environ.get("EDGETRACK_TEST_SCREENS"):
            self.browser.save_screenshot(
                f"{folder}/{name}-{'phone' if self.touch else 'desktop'}.png"
            )

    def type(self, selector, text):
        self.script("arguments[0].focus(); arguments[0].select()", self.find(selector))
        self.find(selector).send_keys(text)

    def choose(self, selector, text):
        from selenium.webdriver.support.select import Select

        self.shows(selector, text)
        Select(self.find(selector)).select_by_visible_text(text)

    def download(self, selector, file):
        """The text of the `file` that a click saves."""
        self.send("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(file.parent))
        self.click(selector)
        return until(lambda: file.exists() and file.read_text(encoding="utf-8"))

    def errors(self):
        """Those of the page's own code; a refused request is not one."""
        logged = self.browser.get_log("browser")
        return [e["message"] for e in logged if e["level"] == "SEVERE" and e["source"] != "network"]
