"""Builds the Dockerfile with buildah on a base from debootstrap, and tries the image.

Run it as root on x86, with the development environment's Python, after installing buildah,
debootstrap and qemu-user-static. It needs no image registry, no daemon, and port 8080 free. Its
containers are chroots on the host's network, so it shows nothing about compose's ports, devices or
limits. It takes about ten minutes, so it is no part of `.ci/run`.
"""

import argparse
import json
import os
import secrets
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
from http.client import HTTPConnection
from pathlib import Path

from aarch64 import DATA, PLATFORMS, ROOT, requirements

SUITE, PYTHON = "trixie", "3.13"
VENV_PYTHON = "/opt/edgetrack/venv/bin/python"
# Processor models that qemu emulates, and the family of kernels that each must run.
PROCESSORS = {"Nehalem": "generic", "Haswell": "x86-64-v3"}
SETTINGS = """counting:
  lines: [{name: middle, points: [[400, 0], [400, 576]]}]
  zones: [{name: left, points: [[0, 0], [400, 0], [400, 576], [0, 576]]}]
"""


def output(*command: object) -> str:
    """Both of its streams."""
    done = subprocess.run(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    if done.returncode:
        sys.exit(f"{done.stdout}\nFAILED with status {done.returncode}: {command}")
    return done.stdout.strip()


def check(passed: object, claim: str, evidence: str = "") -> None:
    if not passed:
        sys.exit(f"{evidence}\nFAILED: {claim}")
    print(f"ok: {claim}", flush=True)


def compiled_nothing(log: str) -> bool:
    """From what NUMBA_DEBUG_CACHE prints. A kernel that cannot be cached is only warned of."""
    return "data loaded" in log and "data saved" not in log and "ompiles them" not in log


class Trial:
    def __init__(self, home: Path) -> None:
        self.home, self.volume = home, home / "volume"
        self.buildah = ["buildah", f"--root={home}/store", f"--runroot={home}/run"]

    def make_base(self) -> None:
        """A minimal Debian whose pip trusts the certificates that this machine trusts."""
        if "localhost/base" in output(*self.buildah, "images"):
            return
        root = self.home / "root"
        if not (root / "etc/debian_version").exists() or (root / "debootstrap").exists():
            output("debootstrap", "--variant=minbase", SUITE, root)
        for package in root.glob("var/cache/apt/archives/*.deb"):
            package.unlink()
        bundle = ssl.get_default_verify_paths().cafile or "/etc/ssl/certs/ca-certificates.crt"
        shutil.copy(bundle, root / "etc/pip.pem")
        (root / "etc/pip.conf").write_text("[global]\ncert = /etc/pip.pem\n")
        base = output(*self.buildah, "from", "scratch")
        output(*self.buildah, "add", base, root, "/")
        output(*self.buildah, "config", "--env=PATH=/usr/local/bin:/usr/sbin:/usr/bin", base)
        output(*self.buildah, "commit", "--rm", base, "localhost/base")

    def build(self) -> None:
        # Only Docker's format of image has a health check.
        options = "--isolation=chroot", "--format=docker", "--layers", "--tag=edgetrack"
        command = [*self.buildah, "build", *options, "--build-arg=BASE=localhost/base", ROOT]
        subprocess.run(command, check=True)
        described = json.loads(output(*self.buildah, "inspect", "--type=image", "edgetrack"))
        self.config = described["Docker"]["config"]
        print(output(*self.buildah, "images", "edgetrack"))
        self.container = output(*self.buildah, "from", "edgetrack")
        # `buildah run` would mount an empty volume of its own there, in place of ours.
        output(*self.buildah, "config", "--volume=/data-", self.container)

    def new_volume(self) -> None:
        shutil.rmtree(self.volume, ignore_errors=True)
        self.volume.mkdir()
        shutil.copy(DATA / "models/yolov8n.pt", self.volume)
        shutil.copy(DATA / "data/pets09/PETS09-S2L1/video.avi", self.volume)
        (self.volume / "settings.yaml").write_text(SETTINGS)
        os.chown(self.volume, 1000, 1000)

    def inside(self, *command: str, **variables: str) -> list[str]:
        variables |= {"YOLO_OFFLINE": "true", "NUMBA_DEBUG_CACHE": "1"}
        options = [f"--env={name}={value}" for name, value in variables.items()]
        options += ["--isolation=chroot", f"--volume={self.volume}:/data"]
        return [*self.buildah, "run", *options, self.container, "--", *command]

    def try_tracking(self) -> None:
        self.new_volume()
        check(output(*self.inside("id", "-u")) == "1000", "the user is not root")
        packages = output(*self.inside(VENV_PYTHON, "-m", "pip", "list"))
        check("numba" in packages and "torch" not in packages, "there is no torch", packages)
        flags = "video.avi", "--config=settings.yaml", "--max-frames=200", "--history=pets.db"
        log = output(*self.inside("edgetrack", *flags, "--start-time=2026-01-01T00:00Z"))
        counted = all(words in log for words in ("focus on", "line middle: 3 in", "zone left: "))
        check(counted, "the default model counts PETS with focus, a line and a zone", log)
        check(compiled_nothing(log), "that first start compiles no kernel", log)
        table = output(*self.inside("edgetrack", "history", "pets.db", TZ="Asia/Tokyo"))
        check("09:00" in table, "TZ sets the time zone", table)

    def try_other_processors(self) -> None:
        shutil.copy(shutil.which("qemu-x86_64-static"), self.volume / "qemu")
        for model, family in PROCESSORS.items():
            script = (
                f"cp -r /opt/edgetrack/kernels/{family}.* {model} && NUMBA_CACHE_DIR=/data/{model} "
                f"./qemu -cpu {model} {VENV_PYTHON} /opt/edgetrack/container/compile_kernels.py"
            )
            variables = {"NUMBA_CPU_NAME": family, "NUMBA_CPU_FEATURES": ""}
            log = output(*self.inside("sh", "-c", script, **variables))
            check(compiled_nothing(log), f"an emulated {model} runs the {family} kernels", log)

    def healthy(self) -> bool:
        _, *command = self.config["Healthcheck"]["Test"]
        return not subprocess.run(self.inside(*command), capture_output=True).returncode

    def try_default_command(self) -> None:
        self.new_volume()
        socket.create_server(("", 8080)).close()  # raises if the port is someone else's
        check(not self.healthy(), "the health check fails while nothing runs")
        token = secrets.token_hex(16)
        command = *self.config["Entrypoint"], *self.config["Cmd"]
        # A chroot shares the host's process IDs.
        noting_id = "sh", "-c", 'echo $$ >pid && exec "$@" >log 2>&1', "sh"
        for start in ("first", "second"):
            run = subprocess.Popen(self.inside(*noting_id, *command, EDGETRACK_TOKEN=token))
            try:
                deadline = time.monotonic() + 180
                while run.poll() is None and time.monotonic() < deadline and not self.healthy():
                    time.sleep(1)
                log = (self.volume / "log").read_text()
                check(self.healthy(), f"the default command's {start} start becomes healthy", log)
                check([status(""), status(token)] == [401, 200], "its data needs the token")
            finally:
                if run.poll() is None:
                    os.kill(int((self.volume / "pid").read_text()), signal.SIGTERM)
                code = run.wait(30)
            log = (self.volume / "log").read_text()
            check(code == 0 and "data saved" not in log, "SIGTERM ends it with status 0", log)
        check((self.volume / "history.db").exists(), "the history is in the volume")


def status(token: str) -> int:
    connection = HTTPConnection("127.0.0.1", 8080, timeout=10)
    connection.request("GET", "/api/sources", headers={"Authorization": f"Bearer {token}"})
    return connection.getresponse().status


def try_arm64_wheels(folder: Path) -> None:
    platforms = [f"--platform={name}_aarch64" for name in PLATFORMS]
    options = "--only-binary=:all:", f"--python-version={PYTHON}", f"--dest={folder}"
    output(sys.executable, "-m", "pip", "download", *options, *platforms, *requirements())
    names = " ".join(wheel.name for wheel in folder.iterdir())
    check("ncnn" in names and "torch" not in names, "every dependency has an arm64 wheel", names)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--home", type=Path, default=ROOT / ".cache/container", help="about 5 GB")
    trial = Trial(parser.parse_args().home.resolve())
    trial.home.mkdir(parents=True, exist_ok=True)
    trial.make_base()
    trial.build()
    try:
        trial.try_tracking()
        trial.try_other_processors()
        try_arm64_wheels(trial.home / "arm64")
        trial.try_default_command()
    finally:
        output(*trial.buildah, "rm", trial.container)


if __name__ == "__main__":
    main()
