"""The `align` command."""

import logging
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgetrack.cli.messages import print_table
from edgetrack.cli.options import prepare_output, settings_from, with_flags
from edgetrack.errors import InputError
from edgetrack.flags import DETECTOR
from edgetrack.formats.writing import FileRotator, write_atomically

if TYPE_CHECKING:
    from tracker.site.alignment import Aligned

log = logging.getLogger(__name__)


@with_flags(*DETECTOR, "max_frames")
def command(
    flags: dict[str, Any],
    site: Annotated[
        Path,
        typer.Argument(
            metavar="SITE", help="Holds CAMERA.mp4, CAMERA/video.mp4 or CAMERA/det/det.txt."
        ),
    ],
) -> None:
    """Find where cameras look on the ground, from people who walk through their views.

    Writes each missing CAMERA/homography.txt in the axes of the cameras that have one, ground.yaml
    for a live run, and alignment.png to check. The recordings must start at the same moment.
    """
    settings = settings_from(flags)

    import cv2

    from edgetrack.drawing.site_map import draw_alignment
    from edgetrack.evaluation.mot.site import find_cameras, ground_settings, read_recording
    from edgetrack.formats.homography import FILE_NAME, format_homography
    from tracker.site.alignment import align

    cameras, picture, ground = find_cameras(site), site / "alignment.png", site / "ground.yaml"
    for path in (picture, ground):
        prepare_output(path)
    recordings = {name: read_recording(site, name, at, settings) for name, at in cameras.items()}
    aligned = align(recordings)
    given = {name for name, each in recordings.items() if each.homography is not None}
    _print_alignment(aligned, given)

    found = {name: each.homography for name, each in aligned.items() if each.homography is not None}
    if len(found) > 1:
        for name, matrix in found.items():
            if not (path := site / name / FILE_NAME).exists():
                prepare_output(path)
                write_atomically(path, format_homography(matrix))
                log.info("Wrote %s", path)
        write_atomically(picture, cv2.imencode(".png", draw_alignment(aligned))[1].tobytes())
        text = ground_settings(aligned)
        if ground.is_file() and ground.read_bytes() != text.encode():  # it may have been edited
            FileRotator().rotate(ground)
        write_atomically(ground, text)
        log.info("Wrote %s to check, and %s for --config.", picture, ground)
        for name in (name for name in found if aligned[name].from_heights):
            log.info(
                "The axes are those of %s, and its people, taken as 1.7 m tall, set the scale.",
                name,
            )
        for name in (name for name in found if aligned[name].problem):
            log.warning("The given homography of %s is unchecked: %s.", name, aligned[name].problem)
    refused = [f"{name}: {each.problem}" for name, each in aligned.items() if name not in found]
    if refused:
        raise InputError(
            f"Not aligned. {'; '.join(refused)}. Record for longer while people walk all over the "
            "ground that the cameras share, or calibrate by four points."
        )


def _print_alignment(aligned: "dict[str, Aligned]", given: set[str]) -> None:
    rows = []
    for name, camera in aligned.items():
        fit, how = camera.fit, "by heights" if camera.from_heights else "found"
        how = "given" if name in given else "refused" if camera.homography is None else how
        error = "" if math.isnan(fit.error_m) else fit.error_m
        rows.append([name, how, fit.matches, round(fit.by_chance), f"{fit.share:.0%}", error])
    header = ("camera", "homography", "matched feet", "by chance", "of the overlap", "error, m")
    print_table("Alignment", header, rows, name_columns=2)
