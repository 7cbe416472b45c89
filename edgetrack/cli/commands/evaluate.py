"""The `eval` command."""

import json
from dataclasses import asdict, astuple
from pathlib import Path
from typing import Annotated, Any

import typer

from edgetrack.cli import datasets

_COLUMNS = ("HOTA", "DetA", "AssA", "MOTA", "IDF1", "IDSW", "FP", "FN")


def command(
    dataset: datasets.Dataset,
    results: Annotated[
        Path, typer.Argument(metavar="RESULTS", help="A folder of SEQUENCE.txt files.")
    ],
    sequences: datasets.Sequences = None,
    switches: Annotated[
        bool, typer.Option("--switches", help="List every ID switch with its frame and IDs.")
    ] = False,
    as_json: datasets.AsJson = False,
) -> None:
    """Score results against ground truth with TrackEval: HOTA, MOTA, IDF1 and the rest."""
    from edgetrack.evaluation.scoring import Scorer
    from edgetrack.evaluation.terminal import print_table

    scorer = Scorer(dataset, sequences)
    scored = scorer.score_folder(results, switches)
    each = {name: scorer.figures([result]) for name, result in scored.items()}
    report: dict[str, Any] = {}
    for category, combined in scorer.figures(scored.values()).items():
        by_sequence = {name: figures[category] for name, figures in each.items()}
        found = [s for result in scored.values() for s in result.switches if s.category == category]
        report[category] = {**combined, "sequences": by_sequence}
        if switches:
            report[category]["switches"] = [asdict(switch) for switch in found]
        if as_json:
            continue
        if switches:
            header = ("sequence", "frame", "class", "true ID", "old ID", "new ID")
            print_table(f"{len(found)} ID switches", header, map(astuple, found))
        rows = [*by_sequence.items(), ("combined", combined)]
        print_table(
            category,
            ("sequence", *_COLUMNS),
            ([name, *(figures[column] for column in _COLUMNS)] for name, figures in rows),
        )
    if as_json:
        print(json.dumps(report))
