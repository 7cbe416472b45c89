"""The batch command."""

import logging
import signal
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from edgetrack.cli.options import option, settings_from, with_flags
from edgetrack.errors import InputError
from edgetrack.flags import DETECTOR, TRACKER

log = logging.getLogger(__name__)
_MAX_LISTED_FAILURES = 10


@with_flags(*DETECTOR, "focus", "blur", "tracker", *TRACKER, "max_frames", "rotate")
def command(
    flags: dict[str, Any],
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Videos, at any depth.")],
    out: Annotated[Path, option("DIR", "Gets a folder of results for each video.")],
    formats: Annotated[
        list[str] | None,
        option(
            "A,B", "jsonl (the default), csv, txt, xml, summary, mp4, counts, events.", "--format"
        ),
    ] = None,
    history: Annotated[
        Path | None, option("FILE", "Keep every video's counts and events in this SQLite file.")
    ] = None,
    workers: Annotated[int | None, option("N", "The most videos at once.")] = None,
    ray: Annotated[str | None, option("ADDRESS", "A Ray cluster: HOST:PORT or auto.")] = None,
    cpus: Annotated[float | None, option("X", "With --ray: CPUs a video. Default: 1.")] = None,
    gpus: Annotated[float | None, option("X", "With --ray: GPUs a video. Default: 0.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Redo finished videos too.")] = False,
) -> int:
    """Track every video of a folder. A second run does only what is new or changed."""
    from edgetrack.batch.driver import Batch, LocalPool, Pool, RayPool
    from edgetrack.batch.history import open_history
    from edgetrack.batch.store import Store, find_videos
    from edgetrack.batch.worker import check_named_sources, make_recipe

    _check_resources(workers, ray, cpus, gpus)
    settings = settings_from(flags)
    folder, out = folder.expanduser(), out.expanduser()
    names = find_videos(folder, out)
    check_named_sources(settings.counting, names)
    recipe = make_recipe(settings, ",".join(formats or ["jsonl"]).split(","), bool(history))

    def open_pool() -> Pool:
        if ray is None:
            return LocalPool(workers)
        pool = RayPool(ray, workers, 1 if cpus is None else cpus, gpus or 0)
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # Ray has replaced the handler
        return pool

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    opening = open_history(history.expanduser(), out, names) if history else nullcontext()
    with Store(out, recipe.identity) as store, opening as shared_history:
        batch = Batch(folder, recipe, store, shared_history)
        try:
            batch.run(names, open_pool, force)
        except KeyboardInterrupt:
            log.info("Finished videos are kept; the same command does the rest.")
            raise

    failed = batch.failed
    counts = f"{batch.tracked} tracked, {batch.skipped} already done, {len(failed)} failed"
    log.info("%s. Results are in %s", counts, out)
    if not failed:
        return 0
    listed = ", ".join(map(str, sorted(failed)[:_MAX_LISTED_FAILURES]))
    log.info("Failed: %s%s", listed, ", ..." if len(failed) > _MAX_LISTED_FAILURES else "")
    return 2 if all(outcome.status == "bad video" for outcome in failed.values()) else 1


def _check_resources(
    workers: int | None, ray: str | None, cpus: float | None, gpus: float | None
) -> None:
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be 1 or more, not {workers}.")
    for flag, amount in {"--cpus": cpus, "--gpus": gpus}.items():
        if amount is not None and ray is None:
            raise InputError(f"{flag} needs --ray. On one machine, use --workers and --device.")
        if amount and not (0.001 <= amount < 1 or (amount >= 1 and amount.is_integer())):
            raise InputError(f"{flag} must be a whole number or a share below 1, not {amount:g}.")
