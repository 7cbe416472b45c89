"""The `report` command."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from edgetrack.cli.messages import print_table
from edgetrack.cli.options import option, prepare_output
from edgetrack.errors import InputError
from edgetrack.formats.writing import write_atomically
from edgetrack.outputs.latency.recorder import read_profiles
from edgetrack.outputs.latency.report import comparison_page, comparison_rows

log = logging.getLogger(__name__)


def command(
    profiles: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="Folders that --profile wrote.")
    ],
    out: Annotated[Path | None, option("FILE.html", "Also write the comparison as a page.")] = None,
) -> None:
    """Set latency profiles side by side. Speed is relative to the first."""
    summaries = read_profiles(profiles)
    if out:
        if out.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--out {out}: the report is a page, so end the name in .html.")
        if out.name == "latency.html" and out.with_suffix(".json").exists():
            raise InputError(f"--out {out} is a profile's own page. Choose another name.")
        prepare_output(out)
        write_atomically(out, comparison_page(summaries))
        log.info("Wrote %s", out)
    title = "Stages are median / 95th percentile, in milliseconds"
    print_table(title, ["", *summaries], comparison_rows(summaries))
