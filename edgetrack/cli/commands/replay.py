"""The `replay` command."""

import logging
from pathlib import Path
from typing import Annotated, Any

from edgetrack.cli import options
from edgetrack.cli.options import option, settings_from, with_flags
from edgetrack.errors import InputError
from edgetrack.evaluation.benchmark import holds_inputs, is_kitti, select
from edgetrack.flags import TRACKER
from edgetrack.formats.writing import write_atomically
from edgetrack.settings import Settings

log = logging.getLogger(__name__)


@with_flags("tracker", *TRACKER, "reid", "identities", "refine")
def command(
    flags: dict[str, Any],
    dataset: options.Dataset,
    out: Annotated[Path, option("DIR", "Where to write SEQUENCE.txt.")],
    sequences: options.Sequences = None,
    video: Annotated[
        Path | None,
        option("FILE.mp4", "KITTI: draw the view from above; FILE-SEQUENCE.mp4 for several."),
    ] = None,
) -> None:
    """Track the recorded detections of a data set, and write results in its format.

    Uses camera motion and poses where the folder has them, and never ground truth. With
    --identities, the sequences are cameras of one site, which start together. Results with
    --refine use later frames too, so do not compare them with an online tracker's.
    """
    settings = settings_from(flags)
    if holds_inputs(dataset, out):
        raise InputError(f"--out {out} holds the data set's own files. Choose another folder.")
    if settings.refine and is_kitti(dataset):
        raise InputError(f"--refine is for MOTChallenge folders, and {dataset} is a KITTI folder.")
    if settings.identities:
        if video:
            raise InputError("--video is for KITTI. To see a site, track its videos with --output.")
        _replay_site(dataset, sequences, settings, out)
        return
    benchmark = options.open_benchmark(dataset)
    names = select(dataset, benchmark.sequences, sequences)
    benchmark.check(names, settings, video=video is not None)
    videos = _videos(video, names) if video else {}
    for path in [*(out / f"{name}.txt" for name in names), *videos.values()]:
        options.prepare_output(path)

    for name in names:
        replayed = benchmark.replay(name, settings, videos.get(name))
        write_atomically(out / f"{name}.txt", replayed.text)
        us = 1e6 * replayed.tracking_s / max(replayed.frames, 1)
        log.info("%s: %d frames, %.0f us a frame", name, replayed.frames, us)


def _replay_site(dataset: Path, wanted: list[str] | None, settings: Settings, out: Path) -> None:
    from edgetrack.evaluation.mot.site import read_site, replay_site

    cameras = read_site(dataset, wanted)
    for camera in cameras:
        options.prepare_output(out / f"{camera.name}.txt")
    for name, text in replay_site(cameras, settings).items():
        write_atomically(out / f"{name}.txt", text)


def _videos(path: Path, names: list[str]) -> dict[str, Path]:
    if path.suffix.lower() != ".mp4":
        raise InputError(f"--video {path}: the video is H.264, so end the name in .mp4.")
    return {name: path.with_stem(f"{path.stem}-{name}") if names[1:] else path for name in names}
