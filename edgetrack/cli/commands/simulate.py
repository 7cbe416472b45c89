"""The `simulate` command."""

import json
import logging
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from edgetrack.cli.datasets import AsJson, prepare_output
from edgetrack.cli.options import option
from edgetrack.errors import InputError, suggestion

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
    from edgetrack.formats.writing import write_atomically

    results: dict[str, Any] = {"version": _VERSION}
    for name in [study.lower()] if study else _STUDIES:
        log.info("Running the %s study", name.upper())
        results[name] = jpda_study.run(seed, seeds) if name == "jpda" else ctrv_study.run(seed)
        if not as_json:
            from edgetrack.evaluation.terminal import print_table

            for table in getattr(reports, name)(results[name]):
                print_table(*table)
    text = json.dumps(_without_nan(results), indent=2)
    if as_json:
        print(text)
    if out:
        write_atomically(out / "results.json", text + "\n")
        log.info("Wrote results.json and %d plots to %s", reports.save_all(results, out), out)
    else:
        log.info("For the plots, add --out DIR.")


def _without_nan(value: Any) -> Any:
    """JSON has no NaN, which is the RMSE of a method that matched nothing."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    return None if isinstance(value, float) and math.isnan(value) else value
