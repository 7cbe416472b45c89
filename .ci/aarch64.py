"""Tracks the start of PETS with the real aarch64 wheels under qemu, and compares with x86's tracks.

Run it with the development environment's Python on Debian 12, after installing qemu-user-static.
It shows correctness, never speed. The first run takes over ten minutes, mostly to compile the
kernels, so it is no part of `.ci/run`. Everything is kept in .cache/aarch64.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import tomllib
from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
HOME = ROOT / ".cache/aarch64"
SYSTEM, WHEELS = HOME / "system", HOME / "wheels"
DATA = Path(os.environ.get("EDGETRACK_TEST_DATA", ROOT.parent / "shared")).resolve()

PACKAGES = "python3.11", "libstdc++6", "libgomp1", "libglib2.0-0", "libxcb1"
PLATFORMS = "manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 37))
# A Raspberry Pi 5. ONNX Runtime crashes on import if this file describes the host's cores.
CPU = "cortex-a76"
CPUINFO = """processor\t: {}
Features\t: fp asimd evtstrm aes pmull sha1 sha2 crc32 atomics fphp asimdhp asimdrdm asimddp
CPU implementer\t: 0x41
CPU architecture: 8
CPU variant\t: 0x4
CPU part\t: 0xd0b
CPU revision\t: 1

"""
# The flags of each run, and what its log must say. NCNN must be chosen by itself.
RUNS = {"onnx": (["--backend=onnx"], "on onnx (fp32)"), "ncnn": ([], "on ncnn (fp16)")}
# The first frame is seen whole, so its boxes differ only by rounding. Later, rounding can move one
# of focus's inferences by a frame, so boxes need only match as they do in MOTChallenge.
MAX_FIRST_FRAME_PX, MIN_IOU = 2.0, 0.5


def unpack_system() -> None:
    """Debian's arm64 packages, through an apt state of its own that leaves the host's alone."""
    apt = HOME / "apt"
    for folder in ("lists/partial", "archives/partial"):
        (apt / folder).mkdir(parents=True, exist_ok=True)
    (apt / "status").touch()
    options = {"APT::Architecture": "arm64", "APT::Architectures": "arm64", "Dir::Cache": apt}
    options |= {"Dir::State": apt, "Dir::State::status": apt / "status"}
    command = ["apt-get", "-qq", *(f"-o{key}={value}" for key, value in options.items())]
    subprocess.run([*command, "update"], check=True)
    only_fetch = "--download-only", "--no-install-recommends"
    subprocess.run([*command, "install", *only_fetch, *PACKAGES], check=True)
    for package in (apt / "archives").glob("*.deb"):
        subprocess.run(["dpkg-deb", "--extract", package, SYSTEM], check=True)
    (SYSTEM / "proc").mkdir(exist_ok=True)
    (SYSTEM / "proc/cpuinfo").write_text("".join(map(CPUINFO.format, range(os.cpu_count()))))
    subprocess.run([sys.executable, "-m", "compileall", "-qq", SYSTEM / "usr/lib/python3.11"])


def requirements() -> list[str]:
    """What install_slim.py installs on a board without a desktop. pip would read x86's markers."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    board = {"platform_machine": "aarch64", "platform_release": "6.6.0-rpi"}
    return [
        f"{each.name.replace('opencv-python', 'opencv-python-headless')}{each.specifier}"
        for each in map(Requirement, declared)
        if each.name != "ultralytics" and (not each.marker or each.marker.evaluate(board))
    ]


def set_up() -> None:
    wanted, ready = requirements(), HOME / "ready"
    if ready.exists() and ready.read_text().split() == wanted:
        return
    shutil.rmtree(HOME, ignore_errors=True)
    unpack_system()
    platforms = [f"--platform={name}_aarch64" for name in PLATFORMS]
    options = "--quiet", "--only-binary=:all:", "--python-version=3.11", f"--target={WHEELS}"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *options, *platforms, *wanted], check=True
    )
    ready.write_text("\n".join(wanted))


def track(python: list, env: dict, flags: list, output: Path) -> tuple[np.ndarray, str]:
    """The rows of the tracks, and the log."""
    video = DATA / "data/pets09/PETS09-S2L1/video.avi"
    command = [*python, ROOT / "main.py", video, "--classes=person", "--tracks", output, *flags]
    done = subprocess.run(command, env=os.environ | env, stderr=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"{done.stderr}\nFAILED with status {done.returncode}: {output.stem}")
    return np.loadtxt(output, delimiter=",", ndmin=2)[:, :6], done.stderr


def agree(rows: np.ndarray, expected: np.ndarray) -> bool:
    """Rows are frame, ID, left, top, width and height."""
    if not len(expected) or not np.array_equal(rows[:, :2], expected[:, :2]):
        print(f"the IDs of its {len(rows)} rows are not those of x86's {len(expected)}")
        return False
    first_px = np.abs(rows - expected)[rows[:, 0] == rows[0, 0]].max()
    ends = np.minimum(rows[:, 2:4] + rows[:, 4:], expected[:, 2:4] + expected[:, 4:])
    shared = (ends - np.maximum(rows[:, 2:4], expected[:, 2:4])).clip(0).prod(axis=1)
    ious = shared / (rows[:, 4:].prod(axis=1) + expected[:, 4:].prod(axis=1) - shared)
    print(
        f"{len(rows)} rows with x86's IDs; first frame within {first_px:.2f} px; IoU "
        f"{ious.mean():.2f} on average, and at least {ious.min():.2f}",
        flush=True,
    )
    return bool(first_px <= MAX_FIRST_FRAME_PX and ious.min() >= MIN_IOU)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backends", nargs="*", default=list(RUNS), help="onnx, ncnn or both")
    parser.add_argument("--frames", type=int, default=8)
    arguments = parser.parse_args()
    if not (qemu := shutil.which("qemu-aarch64-static")):
        sys.exit("qemu is missing. Run: sudo apt install qemu-user-static")
    set_up()
    flags = ["--model", DATA / "models/yolov8n.pt", f"--max-frames={arguments.frames}"]
    expected, _ = track([sys.executable], {}, [*flags, "--backend=onnx"], HOME / "x86.txt")
    emulated = [qemu, "-cpu", CPU, "-L", SYSTEM, SYSTEM / "usr/bin/python3.11"]
    env = {"PYTHONPATH": str(WHEELS), "EDGETRACK_CACHE": str(HOME / "exports")}
    env["NUMBA_CACHE_DIR"] = str(HOME / "kernels")
    failed = False
    for name in arguments.backends:
        choice, words = RUNS[name]
        rows, log = track(emulated, env, [*flags, *choice], HOME / f"{name}.txt")
        print(f"{name}:", end=" ")
        if not agree(rows, expected) or words not in log or "Warning" in log:
            print(f"FAILED. The log must say '{words}', and hold no warning:\n{log}")
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
