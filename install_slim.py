"""Installs edgetrack without Ultralytics, which brings PyTorch and CUDA.

Run it with the Python of the environment to install into. `--editable` is as for pip.
"""

import argparse
import ast
import re
import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).resolve().parent


def requirements() -> list[str]:
    # Python 3.10 has no TOML reader, and a TOML list of strings is also a Python one.
    text = (PROJECT / "pyproject.toml").read_text(encoding="utf-8")
    (listed,) = re.findall(r"(?ms)^dependencies = (\[.*?^\])", text)
    return [
        each for each in ast.literal_eval(listed) if not re.match(r"ultralytics(?![\w.-])", each)
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-e", "--editable", action="store_true")
    editable = ["--editable"] * parser.parse_args().editable
    pip = [sys.executable, "-m", "pip", "install"]
    # An earlier slim install would make pip warn that Ultralytics is missing.
    failed = subprocess.call([*pip, "--no-warn-conflicts", *requirements()])
    return failed or subprocess.call([*pip, "--no-deps", *editable, str(PROJECT)])


if __name__ == "__main__":
    sys.exit(main())
