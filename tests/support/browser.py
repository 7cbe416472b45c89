import shutil
from contextlib import contextmanager
from importlib.util import find_spec

from support.needs import need


@contextmanager
def chromium(width=1400, height=1000):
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
        f"--window-size={width},{height}",
    ):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as page:
        yield page
