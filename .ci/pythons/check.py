"""Installs the built package on the oldest and the newest Python, and uses it there.

Run it with the development environment's Python, which builds, exports the model and scores.
"""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import environments
from environments import ROOT

from edgetrack.cli import COMMANDS

DATA = Path(os.environ.get("EDGETRACK_TEST_DATA", ROOT.parent / "shared")).resolve()
PETS = DATA / "data/pets09/PETS09-S2L1"
# The test suite tracks all 795 frames. These first ones score about 62.
PETS_FRAMES, LOWEST_HOTA = 200, 55
TESTS = [
    "tests/edgetrack/sources",
    "--ignore=tests/edgetrack/sources/test_gstreamer.py",  # runs in the Debian environment
    "tests/edgetrack/outputs/test_files.py",
    "tests/edgetrack/outputs/test_alert_outputs.py",
]
# A library's warning about our use of it today is an error in its next release.
WARNINGS = "error:::(edgetrack|tracker|detectors|engines|fusion)\nignore::ResourceWarning"


class CheckError(Exception):
    pass


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise CheckError(otherwise)


def run(*command: str | Path, cwd: Path = ROOT) -> subprocess.CompletedProcess[str]:
    env = {key: value for key, value in os.environ.items() if key not in {"DISPLAY", "PYTHONPATH"}}
    env |= {"EDGETRACK_TEST_DATA": str(DATA), "YOLO_OFFLINE": "true"}
    done = subprocess.run(
        command, cwd=cwd, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    require(not done.returncode, f"{' '.join(map(str, command))}\n{done.stdout}{done.stderr}")
    return done


def hota(tracks: Path, folder: Path) -> float:
    """By the test data's own scorer, against the ground truth of the frames that were tracked."""
    truth, results = folder / "data" / PETS.name / "gt", folder / "results"
    truth.mkdir(parents=True)
    rows = (PETS / "gt/gt.txt").read_text().splitlines(keepends=True)
    (truth / "gt.txt").write_text("".join(r for r in rows if int(r.split(",")[0]) <= PETS_FRAMES))
    shutil.copy(PETS / "seqinfo.ini", truth.parent)
    results.mkdir()
    shutil.copy(tracks, results / f"{PETS.name}.txt")
    scores = run(sys.executable, DATA / "score.py", folder / "data", results).stdout
    return json.loads(scores)["pedestrian"]["HOTA"]


def main_job(program: Path, model: Path, second_backend: str, folder: Path) -> str:
    job = program, "--source", PETS / "video.avi", "--model", model, "--classes", "person"
    outputs = "--output", "out.mp4", "--tracks", "out.txt"
    said = run(*job, *outputs, f"--max-frames={PETS_FRAMES}", cwd=folder).stderr
    require("Compiling" in said, f"The first run did not say that it compiles:\n{said}")
    brief = "--backend", second_backend, "--max-frames=5", "--profile=profile"
    again = run(*job, *brief, cwd=folder).stderr
    without_bf16 = run("env", "ONEDNN_MAX_CPU_ISA=AVX2", *job, "--max-frames=5", cwd=folder).stderr
    require("(int8)" in without_bf16, f"Focus did not use INT8 on AVX2:\n{without_bf16}")
    require(
        "Warning" not in said + again + without_bf16, f"A run warned:\n{said}{again}{without_bf16}"
    )

    count = "-count_frames", "-show_entries", "stream=nb_read_frames", "-of", "csv=p=0"
    frames = int(run("ffprobe", *count, folder / "out.mp4").stdout)
    require(frames == PETS_FRAMES, f"out.mp4 has {frames} of {PETS_FRAMES} frames.")
    score = hota(folder / "out.txt", folder)
    require(score >= LOWEST_HOTA, f"out.txt scores HOTA {score}, below {LOWEST_HOTA}.")
    return f"PETS: {frames} frames in out.mp4, HOTA {score}"


def tests(python: Path, folder: Path) -> str:
    """Away from the source, so that they import the installed package."""
    shutil.copytree(ROOT / "tests", folder / "tests", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("main.py", "pyproject.toml"):
        shutil.copy(ROOT / name, folder)
    options = "-q", "--tb=short", "-o", f"filterwarnings={WARNINGS}"
    return run(python, "-m", "pytest", *options, *TESTS, cwd=folder).stdout.splitlines()[-1]


def check(python: Path, wheel: Path, model: Path | None) -> bool:
    name, program = f"Python {python.parents[1].name}", python.with_name("edgetrack")
    versions = environments.versions(python)
    print(f"{name}: {', '.join(map(' '.join, versions.items()))}")
    second_backend = "onnx" if "onnxruntime" in versions else "auto"
    try:
        with TemporaryDirectory() as scratch:
            folder = Path(scratch)
            run(python, "-m", "pip", "install", "--no-deps", "--force-reinstall", wheel, cwd=folder)
            for index in python.parents[1].rglob("*.nbi"):  # kernels that an earlier check compiled
                index.unlink()
            for words in (["--help"], ["doctor"], *([each, "--help"] for each in COMMANDS)):
                run(program, *words, cwd=folder)
            if model:
                print(f"{name}: {main_job(program, model, second_backend, folder)}")
            print(f"{name}: {tests(python, folder)}")
    except CheckError as error:
        print(f"{name} FAILED: {error}")
        return False
    return True


def build(folder: Path) -> Path:
    """From a copy, since building writes beside the source, which other checks are reading."""
    made = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build")
    source = shutil.copytree(ROOT, folder / "source", ignore=made)
    run(sys.executable, "-m", "build", "--outdir", folder, cwd=source)
    return next(folder.glob("*.whl"))


def main() -> int:
    sys.stdout.reconfigure(line_buffering=True)
    pythons = environments.oldest(), environments.newest()
    with TemporaryDirectory() as scratch, ThreadPoolExecutor() as pool:
        wheel, model = build(Path(scratch)), None
        if (DATA / "data").is_dir():
            weights, model = DATA / "models/yolov8n.pt", Path(scratch, "yolov8n.onnx")
            export = "export", "--format=onnx", "--dynamic", "--model", weights, "--output", model
            run(sys.executable, "main.py", *export)
        else:
            print("NOT TESTED: tracking PETS, which needs the test data. Set EDGETRACK_TEST_DATA.")
        passed = list(pool.map(lambda python: check(python, wheel, model), pythons))
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
