"""A Jetson in a folder: a real venv and pip with no torch, the TensorRT stand-in, and a fake apt.

Files in the folder say what the board has. `start` reads them whenever its Python starts.
"""

import ctypes
import json
import os
import platform
import re
import subprocess
import sys
import sysconfig
import venv
import zipfile
from importlib import metadata
from pathlib import Path

from support.cli import ROOT, environment

_LEFT_OUT = re.compile(r"torch|ultralytics|cuda|nvidia|setuptools|pkg_res|_distutils|.*\.pth$")
_PROGRAMS = {
    "sudo": 'exec "$@"',
    "apt": '[ "$*" = "install nvidia-jetpack" ] && cd "$BOARD" && touch driver'
    " && { [ -e tensorrt ] || printf 10.3.0 >tensorrt; }",
    "usermod": '[ "$*" = "-aG video,render $USER" ] && touch "$BOARD/access"',
}
_ULTRALYTICS = """import os, shutil
class YOLO:
    def __init__(self, path):
        assert os.path.exists(path)
    def export(self, **options):
        shutil.copy(os.environ["BOARD"] + "/exported.onnx", "model.onnx")
"""


class Board:
    def __init__(self, folder, models):
        self.folder = folder
        venv.create(folder / "venv", symlinks=True)
        (packages,) = folder.glob("venv/lib/*/site-packages")
        for entry in Path(sysconfig.get_path("purelib")).iterdir():
            if not (_LEFT_OUT.match(entry.name) or (packages / entry.name).exists()):
                (packages / entry.name).symlink_to(entry)
        starter = "import support.board; support.board.start()"
        (packages / "board.pth").write_text(f"{ROOT}\n{ROOT / 'tests'}\n{starter}\n")

        programs = {f"bin/{name}": body for name, body in _PROGRAMS.items()}
        programs["venv/bin/edgetrack"] = 'exec "$BOARD/venv/bin/python" -m edgetrack "$@"'
        programs["venv/bin/pip"] = 'exec "$BOARD/venv/bin/python" -m pip "$@"'
        for name, body in programs.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(f"#!/bin/sh\n{body}\n")
            (folder / name).chmod(0o755)
        self._wheel("cuda_python", "12.6.0")
        self._wheel("cuda_python", "13.0.0", "Requires-Dist: cuda-bindings\n")
        self._wheel("cuda_bindings", "13.0.0")
        self._wheel("onnx", "1.0")
        self._wheel("ultralytics", "8.4", module=_ULTRALYTICS)
        inherited = {k: v for k, v in environment().items() if not k.startswith(("PIP", "PYTHON"))}
        self._env = inherited | {
            "BOARD": str(folder),
            "USER": "somebody",
            "PATH": f"{folder / 'bin'}:/usr/bin:/bin",  # as under `make run`: without the venv
            "EDGETRACK_CACHE": str(folder / "cache"),
            "EDGETRACK_MODELS": str(models),
            "PIP_CONFIG_FILE": os.devnull,
            "PIP_NO_INDEX": "1",
            "PIP_FIND_LINKS": folder.as_uri(),
        }

    def _wheel(self, name, version, more="", module=None):
        info = f"{name}-{version}.dist-info"
        with zipfile.ZipFile(self.folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
            head = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
            wheel.writestr(f"{info}/METADATA", head + more)
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
            wheel.writestr(f"{info}/RECORD", "")
            if module:
                wheel.writestr(f"{name}/__init__.py", module)

    def shell(self, command):
        options = {"cwd": self.folder, "env": self._env, "capture_output": True, "text": True}
        return subprocess.run(command, shell=True, stdin=subprocess.DEVNULL, **options)

    def follow_advice(self, command):
        """Run it, and what each error advises, until it works. Returns the errors."""
        errors = []
        while (done := self.shell(command)).returncode:
            assert done.returncode == 2, done.stderr
            error = re.search(r"(?m)^Error: (.*)", done.stderr)[1]
            assert error not in errors, "its advice did not cure it"
            errors += [error, *self.follow_advice(error.rpartition(": ")[2])]
        return errors


def start():
    if sys.orig_argv[1:2] not in (["-m"], ["-c"]) or sys.orig_argv[2] in ("pip", "ensurepip"):
        return
    from support.standin import install

    folder = Path(os.environ["BOARD"])
    here = {"path": [sysconfig.get_path("purelib")]}
    cuda = {each.version[:2] for each in metadata.distributions(**here) if "cuda" in each.name}
    sees_system = "packages = true" in (folder / "venv/pyvenv.cfg").read_text()
    tensorrt, driver = folder / "tensorrt", (folder / "driver").exists()
    usable = driver and (folder / "access").exists()

    def version(number):
        number._obj.value = 12060
        return 0

    class Library(ctypes.CDLL):
        def __init__(self, name, *arguments, **options):
            is_driver = name == "libcuda.so.1"
            if is_driver and not driver:
                raise OSError(name)
            super().__init__(None if is_driver else name, *arguments, **options)
            if is_driver:
                self.cuInit, self.cuDriverGetVersion = lambda _: int(not usable), version

    ctypes.CDLL, platform.release = Library, lambda: "5.15.148-tegra"
    sys.modules["ultralytics"] = None  # even if the system's Python has it
    choice = {
        "version": tensorrt.read_text() if sees_system and tensorrt.exists() else None,
        "library": install.LIBRARIES[0] if cuda else None,
        "fail": ["driver"] * ("13" in cuda or not usable),
        "report": None,
    }
    os.environ["GPU_STANDIN"] = json.dumps(choice)
    install.install_from_environment()
