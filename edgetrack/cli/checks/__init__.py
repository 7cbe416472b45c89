"""What `doctor` looks at. It must work where little else does, so every import is guarded."""

from pathlib import Path

from edgetrack.board import find_jetson
from edgetrack.cli.checks import gpu, hardware, packages
from edgetrack.cli.checks.base import Check


def run_checks(root: Path = Path("/")) -> list[Check]:
    """Every finding, in the order shown. `root` is where /etc, /proc, /sys and /dev are."""
    board = find_jetson(root)
    return [
        packages.program(),
        *hardware.identity(board, root),
        *gpu.cuda_and_tensorrt(board),
        *packages.backends(board),
        packages.numpy(board),
        *packages.opencv(board),
        *hardware.cameras(board, root),
        hardware.cache(),
    ]
