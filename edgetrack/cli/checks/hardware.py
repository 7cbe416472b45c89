"""Checks of the board, its power settings, its cameras and its disk."""

import os
import platform
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryFile

from edgetrack.board import Jetson, clocks_pinned, power_mode, read
from edgetrack.cli.checks.base import Check
from engines import machine
from engines.cache import cache_folder

_FIRST_L4T_OF_JETPACK_6 = (36,)


def identity(board: Jetson | None, root: Path) -> Iterator[Check]:
    if board is None:
        system = f"{platform.system()} {platform.machine()}, {machine.cores()} cores"
        yield Check("Board", "ok", f"not a Jetson: {system}")
        return
    yield Check("Board", "ok", board.model)
    yield _jetpack(board)
    yield _power_mode(root)
    if pinned := clocks_pinned(root):
        yield Check("Clocks", "ok", "pinned")
    elif pinned is not None:
        yield Check("Clocks", "note", "they follow the load", "sudo jetson_clocks")
    if not shutil.which("tegrastats"):
        found = "not found, so --profile has no load, power or temperature"
        yield Check("tegrastats", "note", found, "sudo apt install nvidia-l4t-tools")


def _jetpack(board: Jetson) -> Check:
    if board.l4t is None:
        fix = "In a container, add: -v /etc/nv_tegra_release:/etc/nv_tegra_release:ro"
        return Check("JetPack", "note", "unknown", fix)
    if board.l4t < _FIRST_L4T_OF_JETPACK_6:
        return Check("JetPack", "problem", f"{board.release} is too old", "Flash JetPack 6 or 7.")
    return Check("JetPack", "ok", board.release)


def _power_mode(root: Path) -> Check:
    mode = power_mode(root)
    if mode is None:
        return Check("Power mode", "note", "unknown", "Ask on the board itself: sudo nvpmodel -q")
    number, fastest = mode.fastest or (None, mode.name)
    if fastest != mode.name:
        found = f"{mode.name}; the fastest is {fastest}"
        return Check("Power mode", "note", found, f"sudo nvpmodel -m {number}")
    return Check("Power mode", "ok", mode.name)


def cameras(board: Jetson | None, root: Path) -> Iterator[Check]:
    if sys.platform != "linux":
        return
    nodes = sorted((root / "sys/class/video4linux").glob("video*"), key=lambda n: (len(n.name), n))
    # A USB camera has a second node, for metadata.
    nodes = [node for node in nodes if read(node / "index") in ("", "0")]
    sensors = 0
    for node in nodes:
        name = read(node / "name")
        csi = name.startswith("vi-output")
        found = f"{name}: --source {f'csi://{sensors}' if csi else node.name.removeprefix('video')}"
        sensors += csi
        if os.access(root / "dev" / node.name, os.R_OK | os.W_OK):
            yield Check("Camera", "ok", found)
        else:
            fix = "sudo usermod -aG video $USER, then log in again"
            yield Check("Camera", "problem", f"{found} (no access to /dev/{node.name})", fix)
    if not nodes:
        csi_fix = " For CSI, choose the sensor in: sudo /opt/nvidia/jetson-io/jetson-io.py"
        fix = "Files and streams need none. Plug in a USB camera." + (csi_fix if board else "")
        yield Check("Camera", "note", "none", fix)


def cache() -> Check:
    folder = cache_folder()
    try:
        existing = next(place for place in (folder, *folder.parents) if place.exists())
        TemporaryFile(dir=existing).close()
    except OSError as error:
        fix = "Set EDGETRACK_CACHE to a writable folder."
        return Check("Cache", "problem", f"{folder}: {error.strerror}", fix)
    return Check("Cache", "ok", f"{folder}, {shutil.disk_usage(existing).free / 1e9:.0f} GB free")
