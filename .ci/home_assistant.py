"""Tries --home-assistant on a real Home Assistant, with Mosquitto on loopback.

Run it with the project's Python. It installs Home Assistant from PyPI into .cache/home-assistant,
which needs micromamba, and then runs itself there as a small host that prints every state.
"""

import asyncio
import json
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
HOME = ROOT / ".cache/home-assistant"
DOOR = {"name": "Tür #1", "points": [[160, 0], [160, 240]]}
HALL = {"name": "hall", "points": [[0, 0], [320, 0], [320, 240], [0, 240]]}
# Lists what an integration, and those that it depends on, would have Home Assistant install.
REQUIREMENTS = """
import json, pathlib, sys, homeassistant
folder, names = pathlib.Path(homeassistant.__file__).with_name("components"), sys.argv[1:]
for name in names:
    manifest = json.loads((folder / name / "manifest.json").read_text())
    names += {*manifest.get("dependencies", ())} - {*names}
    print(*manifest.get("requirements", ()))
"""


def install() -> None:
    python = HOME / "bin/python"
    if not python.exists():
        subprocess.run(
            ["micromamba", "create", "-yq", "-p", HOME, "-c", "conda-forge", "python=3.13", "pip"],
            check=True,
        )
    pip = [python, "-m", "pip", "install", "-q"]
    subprocess.run([*pip, "homeassistant"], check=True)
    # The MQTT integration imports these, whether they are used or not.
    used = "mqtt", "image", "event", "hassio", "camera", "stream"
    wanted = subprocess.check_output([python, "-c", REQUIREMENTS, *used], text=True).split()
    constraints = next(
        HOME.glob("lib/python3.*/site-packages/homeassistant/package_constraints.txt")
    )
    subprocess.run([*pip, "-c", constraints, *wanted], check=True)


async def host(folder: str, broker_port: int, web_port: int) -> None:
    """Home Assistant's core and its MQTT integration, without the parts that reach the network."""
    from homeassistant import auth, bootstrap, config_entries, const, core, loader, setup
    from homeassistant.components.image import async_get_image

    Path(folder, "configuration.yaml").touch()
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    http = {"http": {"server_host": "127.0.0.1", "server_port": web_port}}
    assert await setup.async_setup_component(hass, "http", http)
    await hass.async_start()
    flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
    await hass.config_entries.flow.async_configure(
        flow["flow_id"], {"broker": "127.0.0.1", "port": broker_port}
    )
    print("Home Assistant", const.__version__, file=sys.stderr)
    while True:
        states = {each.name: each.state for each in hass.states.async_all()}
        for each in hass.states.async_all("image"):
            if each.state not in ("unknown", "unavailable"):
                states[each.name] = (await async_get_image(hass, each.entity_id)).content[:2].hex()
        for each in hass.states.async_all("event"):
            states[each.name] = each.attributes.get("line", each.state)
        print(json.dumps(states), flush=True)
        await asyncio.sleep(0.2)


def main() -> None:
    sys.path.insert(0, str(ROOT / "tests"))
    from support.servers import Mosquitto, Running, free_port, mjpeg_camera, nobody, until, walker

    def becomes(what: str, wanted: dict) -> None:
        try:
            until(lambda: all(states[0].get(f"gate {name}") == wanted[name] for name in wanted), 60)
        except AssertionError:
            sys.exit(f"FAILED: {what}. Wanted {wanted}, and Home Assistant has {states[0]}")
        print(f"{what}: {wanted}")

    def follow() -> None:
        for line in home.stdout:
            states[0] = json.loads(line)

    install()
    states: list[dict] = [{}]
    with (
        tempfile.TemporaryDirectory() as name,
        mjpeg_camera() as camera,
        Mosquitto(folder := Path(name)).start() as broker,
    ):
        settings = {
            "counting": {"lines": [DOOR], "zones": [HALL]},
            "alerts": [{"name": "way", "line": DOOR["name"]}],
        }
        (folder / "site.yaml").write_text(json.dumps(settings))
        options = (
            "--config",
            "site.yaml",
            "--detector",
            "motion",
            "--history",
            "h.db",
            "--home-assistant",
        )
        command = [HOME / "bin/python", "-I", __file__, name, str(broker.port), str(free_port())]
        home = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        threading.Thread(target=follow, daemon=True).start()
        try:
            with Running(
                folder, f"gate={camera.url}", *options, "--mqtt", f"127.0.0.1:{broker.port}"
            ) as run:
                becomes("Entities", {"Connected": "on", "Overload": "off", "hall occupancy": "1"})
                becomes("An alert and its JPEG", {"way": DOOR["name"], "way picture": "ffd8"})
                camera.draw = nobody
                until(lambda: not run.state()["tracks"])
                line = run.state()["lines"][DOOR["name"]]
                totals = {f"Tür #1 {way}": str(line[way]) for way in ("in", "out")}
                becomes("The run's figures", totals | {"hall occupancy": "0"})
                camera.draw = None
                becomes("A lost camera", {"Connected": "off", "hall occupancy": "unknown"})
                camera.draw = walker
                run.put("/api/shapes", {"lines": [DOOR], "zones": []})
                becomes("A deleted zone", {"Connected": "on", "hall occupancy": None})
                run.kill()
                gone = "Connected", "Tür #1 in", "Tür #1 out", "way picture"
                becomes("After kill -9", dict.fromkeys(gone, "unavailable"))
        finally:
            home.kill()


if __name__ == "__main__":
    if sys.argv[1:]:
        asyncio.run(host(sys.argv[1], *map(int, sys.argv[2:])))
    else:
        main()
