"""The `teach` command."""

import logging
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import typer

from edgetrack.cli.messages import print_table
from edgetrack.cli.options import option, prepare_output, settings_from, with_flags
from edgetrack.errors import InputError
from edgetrack.formats.writing import write_atomically
from edgetrack.progress import Progress
from edgetrack.settings.section import comma_separated

log = logging.getLogger(__name__)


@with_flags("model", "rotate", imgsz=(int, "N", "The network's long side. Default: chosen."))
def command(
    flags: dict[str, Any],
    video: Annotated[str, typer.Argument(metavar="VIDEO", help="Or a folder of images.")],
    labels: Annotated[Path, option("FILE", "MOT text, CVAT's XML, or a folder of YOLO labels.")],
    output: Annotated[Path, option("NEW.onnx", "The model to write.")],
    names: Annotated[str, option("A,B", "The classes' names, for labels that have none.")] = "",
    keep: Annotated[str, option("A,B", "Classes of the base model to go on detecting.")] = "",
) -> None:
    """Fit a detector to a few labelled frames. A frame that has a label must be fully labelled."""
    from edgetrack.cli.labels import read_lesson
    from edgetrack.pipeline.teacher import teach
    from edgetrack.sources import open_sources
    from edgetrack.sources.base import same_file
    from engines.cache import find_weights

    settings, output = settings_from(flags | {"source": [video]}), output.expanduser()
    base = find_weights(settings.model)
    if output.suffix.lower() != ".onnx" or same_file(output, base):
        raise InputError(f"--output {output}: give a name that ends in .onnx, and not the base's.")
    source, *others = open_sources(settings)
    with closing(source):
        if others or source.live:
            raise InputError(f"{video} is not one recording. Give a video or a folder of images.")
        lesson = read_lesson(source, labels.expanduser(), comma_separated(names))
    prepare_output(output)
    with Progress() as progress:
        model, before, after, problem = teach(
            *(lesson, base, comma_separated(keep), flags["imgsz"]),
            lambda done: progress.show(done, 1, f"Teaching: {done:.0%}"),
        )
    write_atomically(output, model)
    scores = {"before": before, "after": after}
    rows = [[when, f"{s.precision:.0%}", f"{s.recall:.0%}"] for when, s in scores.items()]
    print_table("On frames left out", ("teaching", "precision", "recall"), rows)
    if problem:
        log.warning("%s Until then, %s is not recommended.", problem, output)
    else:
        log.info("The taught model is better. To use it: edgetrack --model %s --source ...", output)
