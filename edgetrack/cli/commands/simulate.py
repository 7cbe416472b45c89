"""The `simulate` command."""

import json
import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from edgetrack.cli.messages import print_table
from edgetrack.cli.options import AsJson, option, prepare_output
from edgetrack.errors import InputError, suggestion
from edgetrack.formats.writing import write_atomically

log = logging.getLogger(__name__)

_VERSION = 1
_STUDIES = ("jpda", "ctrv")


def command(
    study: Annotated[
        str | None, typer.Argument(metavar="[STUDY]", help="jpda or ctrv. Default: both.")
    ] = None,
    out: Annotated[Path | None, option("DIR", "Write the plots and results.json here.")] = None,
    seed: Annotated[
        int, typer.Option(metavar="N", min=0, max=2**32, help="Draws the scenes and the noise.")
    ] = 123,
    seeds: Annotated[
        int, typer.Option(metavar="N", min=0, max=1000, help="Further seeds for the JPDA study.")
    ] = 20,
    as_json: AsJson = False,
) -> None:
    """Run the simulated fusion studies: JPDA in clutter, and CTRV round a turning vehicle."""
    if study is not None and study.lower() not in _STUDIES:
        raise InputError(f"Unknown study '{study}'. {suggestion(study, _STUDIES)}")
    if out:
        prepare_output(out / "results.json")

    from edgetrack.evaluation.simulation import ctrv_study, jpda_study, reports
    from edgetrack.outputs.latency.recorder import strict_json

    results: dict[str, Any] = {"version": _VERSION}
    for name in [study.lower()] if study else _STUDIES:
        log.info("Running the %s study", name.upper())
        results[name] = jpda_study.run(seed, seeds) if name == "jpda" else ctrv_study.run(seed)
        if not as_json:
            for table in getattr(reports, name)(results[name]):
                print_table(*table)
    text = json.dumps(strict_json(results), indent=2)  # a method with no matches has a NaN RMSE
    if as_json:
        print(text)
    if out:
        write_atomically(out / "results.json", text + "\n")
        log.info("Wrote results.json and %d plots to %s", reports.save_all(results, out), out)
    else:
        log.info("For the plots, add --out DIR.")
