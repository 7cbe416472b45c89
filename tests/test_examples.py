"""The programs in examples/, run as a user would. Without weights, the demo detects motion."""

import re
import subprocess
import sys

import cv2

from support.cli import PATIENCE_S, ROOT, environment

EXAMPLES = ROOT / "examples"


def run(name, folder):
    done = subprocess.run(
        [sys.executable, EXAMPLES / f"{name}.py"],
        cwd=folder,
        env=environment({"PYTHONPATH": str(ROOT), "EDGETRACK_CACHE": str(folder / "cache")}),
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_own_detector(tmp_path):
    assert re.findall(r"bottle (\d+) passed", run("own_detector", tmp_path)) == list("12345")


def test_classify_crops(tmp_path):
    colours = re.findall(r"track \d+: (\w+),", run("classify_crops", tmp_path))
    assert len(colours) >= 6
    assert len(set(colours)) >= 3


def test_own_output(tmp_path):
    assert int(re.search(r"shows (\d+) tracks", run("own_output", tmp_path))[1]) >= 4
    assert cv2.imread(str(tmp_path / "busiest.jpg")).std() > 10


def test_pandas_table(tmp_path):
    header, _, *rows = run("pandas_table", tmp_path).splitlines()
    assert header.split() == ["kind", "frames", "first_s", "last_s", "score"]
    assert len(rows) >= 6


def test_mypy_takes_the_examples_and_refuses_mistyped_options_and_keys(tmp_path):
    (tmp_path / "wrong.py").write_text(
        "import edgetrack\n"
        "edgetrack.track('a.mp4', classes=['person'], max_age=10, tracks='t.csv')\n"
        "edgetrack.track('a.mp4', clases=['person'])\n"
        "edgetrack.Pipeline(conf='high')\n"
        "def show(event: edgetrack.Event) -> None:\n"
        "    print(event['class'], event['dirction'])\n"
        "edgetrack.trak\n"
    )
    files = [tmp_path / "wrong.py", *EXAMPLES.glob("*.py")]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *files], cwd=ROOT, capture_output=True, text=True
    )
    faults = re.findall(r"(\w+)\.py:(\d+): error", done.stdout)
    assert faults == [("wrong", line) for line in "3467"], done.stdout
