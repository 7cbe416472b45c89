"""The `tune` command."""

import logging
import signal
from pathlib import Path
from typing import Annotated, Any

from edgetrack.cli import options
from edgetrack.cli.messages import print_table
from edgetrack.cli.options import option, settings_from, with_flags
from edgetrack.errors import InputError
from edgetrack.flags import TRACKER
from edgetrack.formats.writing import write_atomically

log = logging.getLogger(__name__)


@with_flags("tracker", *TRACKER, "reid")
def command(
    flags: dict[str, Any],
    dataset: options.Dataset,
    out: Annotated[Path, option("FILE", "The settings to write. Default: tuned.yaml.")] = Path(
        "tuned.yaml"
    ),
    trials: Annotated[int, option("N", "How many settings to try. Default: 50.")] = 50,
    timeout: Annotated[float | None, option("SECONDS", "Start no trial after this long.")] = None,
    hold_out: Annotated[
        list[str] | None,
        option("NAME", "A sequence to report on, not tune on. May repeat. Default: every third."),
    ] = None,
    seed: Annotated[int, option("N", "The same seed gives the same search. Default: 0.")] = 0,
    sequences: options.Sequences = None,
    rules: options.Rules = None,
) -> None:
    """Search a preset's settings for the best HOTA on your data, and write them for --config.

    Settings given here stay fixed. Ctrl-C ends the search and keeps the best so far.
    """
    settings = settings_from(flags)
    if trials < 1 or not 0 <= seed < 2**32 or (timeout is not None and not timeout > 0):
        raise InputError("--trials and --timeout must be above 0, and --seed from 0 to 2^32 - 1.")
    if settings.refine:
        raise InputError(
            "tune is for online trackers, but `refine` uses later frames. Tune without it, and "
            "add --refine when you use the tuned settings."
        )
    if out.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"--out {out}: the settings are YAML, so end the name in .yaml.")

    from edgetrack.evaluation import tuning
    from edgetrack.evaluation.benchmark import select
    from edgetrack.evaluation.scoring.scorer import Scorer
    from edgetrack.sources.base import same_file

    if flags["config"] and same_file(flags["config"], out):
        raise InputError(f"--out {out} is the --config file. Choose another name.")
    benchmark = options.open_benchmark(dataset)
    scorer = Scorer(dataset, sequences and [*sequences, *(hold_out or ())], rules)
    held_out = select(dataset, scorer.sequences, hold_out) if hold_out else []
    samples = tuning.split(scorer.sequences, held_out)
    benchmark.check(scorer.sequences, settings)
    options.prepare_output(out)

    log.info("Tuning on %s; holding out %s.", *samples)
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        outcome = tuning.tune(
            benchmark, scorer, settings, samples, trials=trials, timeout_s=timeout, seed=seed
        )
    finally:
        signal.signal(signal.SIGTERM, handler)
    text = tuning.config_text(outcome)
    try:
        write_atomically(out, text)
    except OSError:
        log.warning("The settings cannot be saved, so here they are:\n%s", text)
        raise
    log.info("Wrote %s. Use it with --config.", out)

    rows = [["tuned on", *outcome.tuning_hota], ["held out", *outcome.held_out_hota]]
    print_table(f"HOTA after {outcome.trials} trials", ("data", "before", "after"), rows)
    if outcome.settings is settings:
        log.info("No trial beat the settings that you began with, so those are kept.")
    elif outcome.held_out_hota[1] < outcome.held_out_hota[0]:
        log.warning("The tuned settings are worse on held-out data. Prefer the preset.")
