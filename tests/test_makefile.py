"""`make run` with real environments. Only pip's installing is left out."""

import os
import shutil
import subprocess
import sys
import venv

from support.cli import ROOT
from support.needs import need

# Stands in for pip's `install`, which is the only step that would reach the network.
NO_INSTALLING = """import os, sys
if sys.orig_argv[1:4] == ["-m", "pip", "install"]:
    os._exit(0 if os.path.exists(os.path.join(sys.prefix, "bin/pip")) else 1)
"""


def test_a_half_made_environment_is_completed_once_and_nothing_in_it_is_lost(tmp_path):
    need(shutil.which("make"), "needs make")
    shutil.copy(ROOT / "Makefile", tmp_path)
    (tmp_path / "pyproject.toml").touch()
    (tmp_path / "main.py").write_text("import pip; print('tracked')")
    (tmp_path / "sitecustomize.py").write_text(NO_INSTALLING)
    venv.create(tmp_path / ".venv", symlinks=True)  # all that is made without python3-venv
    (tmp_path / ".venv/mine").touch()

    def make_run():
        command = ["make", "run", f"PYTHON={sys.executable}"]
        env = {"PATH": os.environ["PATH"], "PYTHONPATH": str(tmp_path)}
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True)

    first, second = make_run(), make_run()
    assert "--editable" in first and "tracked" in first
    assert "--editable" not in second and "tracked" in second
    assert (tmp_path / ".venv/mine").exists()
