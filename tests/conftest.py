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
