"""Check a camera-LiDAR calibration against a recording, and refine its rotation."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from edgetrack.cli.options import option, settings_from, with_flags
from edgetrack.errors import InputError


@with_flags("sequence", "lidar", "calib")
def command(
    flags: dict[str, Any],
    source: Annotated[str | None, option("S", "A KITTI folder, a video or images.")] = None,
    out: Annotated[
        Path | None, option("FILE", "Write the refined calibration: .yaml, or .txt for KITTI's.")
    ] = None,
    frames: Annotated[int, option("N", "How many frames to use, spread out. Default: 60.")] = 60,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Measure how well scans and images line up; with --out, refine the LiDAR's rotation."""
    from edgetrack.cli.refining import refine
    from edgetrack.pipeline.depth import verdict

    if not 1 <= frames <= 500:
        raise InputError("--frames must be from 1 to 500.")
    found = refine(settings_from(flags | {"source": source}), frames, out)
    pitch, yaw, roll = found.turn_deg.round(2) + 0.0
    if as_json:
        figures = {
            "version": 1,
            "conclusive": found.conclusive,
            "misaligned": found.misaligned,
            "error_deg": round(found.error_deg, 2) if found.conclusive else None,
            "turn_deg": [pitch, yaw, roll] if found.conclusive else None,
            "score": round(found.score, 1),
            "best_score": round(found.best_score, 1),
            "frames": found.frames,
        }
        print(json.dumps(figures))
        return
    print(verdict(found))
    if found.conclusive:
        print(f"Best turn: pitch {pitch:+.2f}, yaw {yaw:+.2f}, roll {roll:+.2f} degrees.")
    print(f"Agreement: {found.score:.1f} now, {found.best_score:.1f} at best.")
    if out:
        print(f"Wrote {out}. Track with --calib {out}")
    elif found.misaligned:
        print("To write a refined calibration, add --out FILE.yaml")
