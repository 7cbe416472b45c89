"""Where the benchmarks find their data."""

import os
from pathlib import Path

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("EDGETRACK_TEST_DATA", ROOT.parent / "shared")).resolve()
VIDEO = SHARED / "data/pets09/PETS09-S2L1/video.avi"
WEIGHTS = SHARED / "models/yolov8n.pt"
