"""The `compare` command."""

import json
import logging
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

from edgetrack.cli import options
from edgetrack.cli.messages import print_table
from edgetrack.cli.options import option, settings_from, with_flags
from edgetrack.errors import InputError
from edgetrack.evaluation import pareto
from edgetrack.flags import TRACKER

log = logging.getLogger(__name__)
_COLUMNS = ("HOTA", "DetA", "AssA", "MOTA", "IDF1", "IDSW")


@with_flags(*TRACKER, "reid")
def command(
    flags: dict[str, Any],
    dataset: options.Dataset,
    trackers: Annotated[
        list[str] | None,
        option("NAME", "A preset or a settings file. May repeat. Default: all.", "--tracker"),
    ] = None,
    plot: Annotated[
        Path, option("FILE", "The Pareto plot: .png, .svg or .pdf. Default: pareto.png.")
    ] = Path("pareto.png"),
    sequences: options.Sequences = None,
    rules: options.Rules = None,
    as_json: options.AsJson = False,
) -> None:
    """Replay and score several trackers, and plot their accuracy against their speed."""
    from edgetrack.evaluation.scoring.scorer import Scorer

    if plot.suffix.lower() not in pareto.SUFFIXES:
        raise InputError(f"--plot {plot}: end the name in {' or '.join(pareto.SUFFIXES)}.")
    if find_spec("matplotlib") is None:
        raise InputError("The plot needs Matplotlib: pip install matplotlib")
    benchmark, scorer = options.open_benchmark(dataset), Scorer(dataset, sequences, rules)
    candidates = {}
    for text in trackers or benchmark.presets:
        for name in map(str.strip, [text] if Path(text).is_file() else text.split(",")):
            flag = "config" if name.lower().endswith((".yaml", ".yml")) else "tracker"
            candidates[name] = settings_from(flags | {flag: name})
    for name, settings in candidates.items():
        if settings.refine:
            raise InputError(
                f"compare is for online trackers, but the settings of {name} have `refine`, which "
                "uses later frames. Score those with edgetrack replay --refine and edgetrack eval."
            )
        benchmark.check(scorer.sequences, settings)
    options.prepare_output(plot)

    points, results = [], {}
    for name, settings in candidates.items():
        runs = {sequence: benchmark.replay(sequence, settings) for sequence in scorer.sequences}
        scored = [scorer.score_text(sequence, run.text) for sequence, run in runs.items()]
        frames = max(sum(run.frames for run in runs.values()), 1)
        us_per_frame = 1e6 * sum(run.tracking_s for run in runs.values()) / frames
        points.append(pareto.Point(name, scorer.hota(scored), max(us_per_frame, 0.1)))
        results[name] = scorer.figures(scored)
        log.info("%s: HOTA %.2f", name, points[-1].hota)

    best = pareto.front(points)
    report = {
        point.name: results[point.name]
        | {"us_per_frame": round(point.us_per_frame, 1), "pareto": point in best}
        for point in sorted(points, key=lambda point: -point.hota)
    }
    if as_json:
        print(json.dumps(report), flush=True)
    else:
        _print_report(report, scorer.classes)
    pareto.plot(points, dataset.resolve().name, plot)
    log.info("Wrote %s", plot)


def _print_report(report: dict[str, Any], classes: tuple[str, ...]) -> None:
    for category in classes:
        rows = []
        for name, result in report.items():
            scores = (result[category][column] for column in _COLUMNS)
            on_front = "yes" if result["pareto"] else ""
            rows.append([name, *scores, round(result["us_per_frame"]), on_front])
        print_table(category, ("tracker", *_COLUMNS, "us/frame", "Pareto"), rows)
