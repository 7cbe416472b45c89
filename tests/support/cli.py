import json
import os
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

ROOT = Path(__file__).parents[2]
MAIN = [sys.executable, str(ROOT / "main.py")]
PATIENCE_S = 240  # only ends a test that would hang, so it allows for a starved machine


def environment(changes=None):
    """Without a display, so that no test opens a window by accident."""
    return {key: value for key, value in os.environ.items() if key != "DISPLAY"} | (changes or {})


def run_cli(*arguments, cwd=None, env=None, timeout=600, **options):
    return subprocess.run(
        [*MAIN, *map(str, arguments)],
        cwd=cwd,
        env=environment(env),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )


def run_here(*arguments):
    """The command line in this process, which spares the imports."""
    from edgetrack.cli import main

    with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
        try:
            main(list(map(str, arguments)))
        except SystemExit as exit:
            return subprocess.CompletedProcess(arguments, exit.code, out.getvalue(), err.getvalue())


def refused(done, *words):
    assert done.returncode == 2, done.stderr
    assert "Traceback" not in done.stderr
    for word in words:
        assert word in done.stderr


def read_jsonl(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
