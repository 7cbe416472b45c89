"""The `eval` command."""

import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from edgetrack.cli import options
from edgetrack.cli.messages import print_table

log = logging.getLogger(__name__)

_COLUMNS = ("HOTA", "DetA", "AssA", "MOTA", "IDF1", "IDSW", "FP", "FN")


def command(
    dataset: options.Dataset,
    results: Annotated[
        Path, typer.Argument(metavar="RESULTS", help="A folder of SEQUENCE.txt files.")
    ],
    sequences: options.Sequences = None,
    rules: options.Rules = None,
    switches: Annotated[
        bool, typer.Option("--switches", help="List every ID switch with its frame and IDs.")
    ] = False,
    identities: Annotated[
        bool | None,
        typer.Option(
            help="Combine the sequences as cameras of one site, where an object has one ID. "
            "Default: if one has a homography.txt.",
            show_default=False,
        ),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Score results against ground truth with TrackEval: HOTA, MOTA, IDF1 and the rest."""
    from edgetrack.evaluation.scoring.scorer import Scorer

    scorer = Scorer(dataset, sequences, rules)
    scored = scorer.score_folder(results, switches)
    each = {name: scorer.figures([result]) for name, result in scored.items()}
    report: dict[str, Any] = {}
    if identities is None:
        identities = len(scored) > 1 and any(dataset.glob("*/homography.txt"))
    if identities:
        log.info("Combining the sequences as one site. --no-identities scores each by itself.")
    to_combine = [scorer.score_site(results)] if identities else scored.values()
    for category, combined in scorer.figures(to_combine).items():
        by_sequence = {name: figures[category] for name, figures in each.items()}
        if scorer.has_own_classes:  # a sequence without the class would seem to score zero
            present = (n for n in each if scored[n].has_truth(category) or by_sequence[n]["FP"])
            by_sequence = {name: by_sequence[name] for name in present}
        report[category] = {**combined, "sequences": by_sequence}
        if switches:
            found = (switch for result in scored.values() for switch in result.switches)
            report[category]["switches"] = [asdict(s) for s in found if s.category == category]
    if as_json:
        print(json.dumps(report), flush=True)
    else:
        for category, figures in report.items():
            _print_class(category, figures)


def _print_class(category: str, figures: dict[str, Any]) -> None:
    if (switches := figures.get("switches")) is not None:
        header = ("sequence", "frame", "class", "true ID", "old ID", "new ID")
        print_table(f"{len(switches)} ID switches", header, (list(s.values()) for s in switches))
    rows = [*figures["sequences"].items(), ("combined", figures)]
    cells = ([name, *(row[column] for column in _COLUMNS)] for name, row in rows)
    print_table(category, ("sequence", *_COLUMNS), cells)
