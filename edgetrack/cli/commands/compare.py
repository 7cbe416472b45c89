"""The `compare` command."""

import json
import logging
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from edgetrack.cli import datasets
from edgetrack.cli.options import TRACKER, option, settings_from, with_flags
from edgetrack.errors import InputError

if TYPE_CHECKING:
    from edgetrack.evaluation.benchmark import Benchmark
    from edgetrack.evaluation.pareto import Point
    from edgetrack.evaluation.scoring import Scorer
    from edgetrack.settings import Settings

log = logging.getLogger(__name__)
_COLUMNS = ("HOTA", "DetA", "AssA", "MOTA", "IDF1", "IDSW")


@with_flags(*TRACKER, "reid")
def command(
    flags: dict[str, Any],
    dataset: datasets.Dataset,
    trackers: Annotated[
        list[str] | None,
        option("NAME", "A preset or a settings file. May repeat. Default: all.", "--tracker"),
    ] = None,
    plot: Annotated[
        Path, option("FILE", "The Pareto plot: .png, .svg or .pdf. Default: pareto.png.")
    ] = Path("pareto.png"),
    sequences: datasets.Sequences = None,
    rules: datasets.Rules = None,
    as_json: datasets.AsJson = False,
) -> None:
    """Replay and score several trackers, and plot their accuracy against their speed."""
    from edgetrack.evaluation import pareto
    from edgetrack.evaluation.benchmark import open_benchmark
    from edgetrack.evaluation.scoring import Scorer

    if plot.suffix.lower() not in pareto.SUFFIXES:
        raise InputError(f"--plot {plot}: end the name in {' or '.join(pareto.SUFFIXES)}.")
    if find_spec("matplotlib") is None:
        raise InputError("The plot needs Matplotlib: pip install matplotlib")
    benchmark, scorer = open_benchmark(dataset), Scorer(dataset, sequences, rules)
    candidates = {
        name: settings_from(flags | {"config" if _is_file(name) else "tracker": name})
        for name in _names(trackers) or benchmark.presets
    }
    for settings in candidates.values():
        benchmark.check(scorer.sequences, settings)
    datasets.prepare_output(plot)

    points, results = [], {}
    for name, settings in candidates.items():
        point, results[name] = _measure(name, settings, benchmark, scorer)
        points.append(point)
        log.info("%s: HOTA %.2f", name, point.hota)

    best = pareto.front(points)
    report = {
        point.name: results[point.name]
        | {"us_per_frame": round(point.us_per_frame, 1), "pareto": point in best}
        for point in sorted(points, key=lambda point: -point.hota)
    }
    if as_json:
        print(json.dumps(report), flush=True)
    else:
        _print(report, scorer.classes)
    pareto.plot(points, dataset.resolve().name, plot)
    log.info("Wrote %s", plot)


def _measure(
    name: str, settings: "Settings", benchmark: "Benchmark", scorer: "Scorer"
) -> tuple["Point", dict[str, Any]]:
    """One tracker's place in the plot, and its figures by class."""
    from edgetrack.evaluation.pareto import Point

    runs = {sequence: benchmark.replay(sequence, settings) for sequence in scorer.sequences}
    scored = [scorer.score_text(sequence, run.text) for sequence, run in runs.items()]
    frames = max(sum(run.frames for run in runs.values()), 1)
    us = 1e6 * sum(run.tracking_s for run in runs.values()) / frames
    return Point(name, scorer.hota(scored), max(us, 0.1)), scorer.figures(scored)


def _names(trackers: list[str] | None) -> list[str]:
    return [
        name.strip()
        for text in trackers or ()
        for name in ([text] if Path(text).is_file() else text.split(","))
    ]


def _is_file(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def _print(report: dict[str, Any], classes: tuple[str, ...]) -> None:
    from edgetrack.evaluation.terminal import print_table

    for category in classes:
        rows = (
            [
                name,
                *(result[category][column] for column in _COLUMNS),
                round(result["us_per_frame"]),
                "yes" if result["pareto"] else "",
            ]
            for name, result in report.items()
        )
        print_table(category, ("tracker", *_COLUMNS, "us/frame", "Pareto"), rows)
