import logging
import os
from pathlib import Path

import pytest

from support.recordings import missing_files

ROOT = Path(__file__).parent.parent

# Tests reach loopback only: Ultralytics would otherwise probe the network when imported.
os.environ["YOLO_OFFLINE"] = "true"
os.environ["YOLO_AUTOINSTALL"] = "false"
# OpenVINO's converter, which the peers import, sends usage data unless it sees a CI system.
os.environ.setdefault("TF_BUILD", "1")
os.environ.setdefault("EDGETRACK_CACHE", str(ROOT / ".cache" / "exports"))
os.environ.pop("EDGETRACK_MODELS", None)
# The idle threads of BLAS and OpenMP spin, on cores that the other workers need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

# The order of the files. Workers that need a kernel at the same moment would each compile it.
FIRST = (
    # One file for each large set of kernels
    "tests/tracker/test_accuracy.py",
    "tests/fusion/boxes3d/test_both_trackers.py",
    "tests/detectors/test_yolo.py",
    # Meanwhile, files that need none
    "tests/engines/checkpoint/",
    "tests/test_makefile.py",
    "tests/edgetrack/formats/",
    # The sets whose tests also need the 2D tracker, and again files that need neither
    "tests/tracker/site/test_ground.py",
    "tests/fusion/depth/test_depth_scenes.py",
    "tests/fusion/jpda/test_jpda_tracker.py",
    "tests/engines/tensorrt/test_building.py",
    "tests/tracker/test_",
    "tests/fusion/",
    "tests/tracker/",
    # The longest of the others, so that no worker is left alone with one at the end
    "tests/detectors/",
    "tests/edgetrack/evaluation/",
    "tests/edgetrack/cli/",
    "tests/jetson/",
    "tests/edgetrack/batch/",
    "tests/edgetrack/ros/",
    "tests/engines/",
    "tests/edgetrack/outputs/",
    "tests/edgetrack/sources/",
)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [*map(item.nodeid.startswith, FIRST), True].index(True))


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("EDGETRACK_TEST_DATA", ROOT.parent / "shared")).resolve()
    if not any((folder / part).is_dir() for part in ("data", "models")):
        pytest.skip("needs the test data: set EDGETRACK_TEST_DATA")
    if missing := missing_files(folder):
        pytest.fail("\n".join([f"The test data in {folder} is incomplete:", *missing]), False)
    return folder


@pytest.fixture(scope="session")
def pets_video(shared):
    return shared / "data/pets09/PETS09-S2L1/video.avi"


@pytest.fixture(scope="session")
def weights(shared):
    return shared / "models/yolov8n.pt"


@pytest.fixture(autouse=True)
def plain_logging():
    """The command line takes the packages' loggers over; give them back, so that caplog hears."""
    yield
    for package in ("edgetrack", "engines", "detectors", "fusion", "tracker"):
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [], True
        logger.setLevel(logging.NOTSET)
