"""Check a camera-LiDAR calibration against a recording, and refine its rotation."""

import json
import threading
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import typer

from edgetrack.cli.options import option, settings_from, with_flags
from edgetrack.errors import InputError
from edgetrack.formats.sensors.calibration import calibration_text
from edgetrack.formats.writing import check_writable, write_atomically
from edgetrack.pipeline.depth import verdict
from edgetrack.settings import Settings
from edgetrack.sources import Source, open_sources
from edgetrack.sources.lidar import ScanLoader
from fusion.calibration import Calibration
from fusion.depth.alignment import Alignment, AlignmentCheck
from fusion.depth.projection import Projector, no_points_reason

_MAX_FRAME_STEP = 20  # frames; avoids decoding a long video to its end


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
    if not 1 <= frames <= 500:
        raise InputError("--frames must be from 1 to 500.")
    found = _refine(settings_from(flags | {"source": source}), frames, out)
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


def _refine(settings: Settings, frames: int, out: Path | None) -> Alignment:
    """Check the source's calibration, and write the refined one to `out` if that is given."""
    if len(settings.source) > 1:
        raise InputError("A calibration belongs to one source. Give one --source.")
    with closing(open_sources(settings)[0]) as source:
        if not (source.lidar and source.calibration):
            raise InputError(
                f"{source.name} has no scans. Give a KITTI folder as --source, or a recording "
                "with --lidar and --calib."
            )
        if out:
            check_writable(out)
            if source.reads(out) or source.lidar.reads(out):
                raise InputError(f"--out {out} is an input. Write the result to a new file.")
            calibration_text(source.calibration, out, source.lidar.calib)  # refuses a bad format
        found = _measure_alignment(source, source.calibration, settings, frames)
    if out:
        if not found.conclusive:
            raise InputError(f"{verdict(found)} {out} was not written.")
        refined = source.calibration.turned(found.turn_deg)
        out.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(out, calibration_text(refined, out, source.lidar.calib))
    return found


def _measure_alignment(
    source: Source, calibration: Calibration, settings: Settings, frames: int
) -> Alignment:
    check, loader = AlignmentCheck(calibration), ScanLoader(source, settings.depth.columns)
    step = min(max((source.frame_count or 0) // frames, 1), _MAX_FRAME_STEP)
    next_index, last = 0, None
    for index, frame in enumerate(source.frames(threading.Event())):
        if index >= next_index and (points := loader.load(frame)) is not None:
            check.add(frame.image, points)
            next_index, last = index + step, (points, frame.picture.size)
        if len(check) == frames:
            break
    if last is None:
        raise InputError(f"No frame of {source.name} has a scan. Check their numbers or times.")
    if not len(check) and not len(Projector(calibration)(*last).table):
        raise InputError(
            f"No LiDAR point lands in the image. {no_points_reason(last[0], calibration)}"
        )
    return check.result()
