"""`doctor`: what this machine can run, what is missing, and the fix for each."""

import json
from dataclasses import asdict
from typing import Annotated

import typer

from edgetrack.cli.messages import runnable

_COLOURS = {"ok": "green", "note": "yellow", "problem": "red"}


def command(
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with status 1 if there is a problem.")
    ] = False,
) -> int:
    """Say what this machine can run, what is missing, and how to mend it."""
    from edgetrack.cli.checks import run_checks

    checks = run_checks()
    problems = sum(check.state == "problem" for check in checks)
    if as_json:
        print(json.dumps({"version": 1, "checks": list(map(asdict, checks))}, indent=2))
    else:
        # Plain lines, never wrapped, so that a fix can be copied whole.
        for check in checks:
            state = typer.style(f"{check.state:8}", fg=_COLOURS[check.state])
            typer.echo(f"{state} {check.name:15} {check.found}")
            if check.fix:
                typer.echo(f"{'':24} fix: {runnable(check.fix)}")
        typer.echo(f"\n{problems or 'No'} problem{'s' * (problems != 1)}.")
    return int(strict and problems > 0)
