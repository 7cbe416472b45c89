"""The commands that messages advise, spelt so that they work in the user's shell.

`make run` and the Jetson's set-up activate no venv. There, `pip` is the system's, and `edgetrack`
may not be found at all.
"""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path

_ADVISED = re.compile(r"(?:^|(?<=[:;&] ))(edgetrack(?= [a-z-])|pip(?= (?:un)?install ))")


def runnable(message: str) -> str:
    return _ADVISED.sub(lambda found: _spelling(found[1]), message)


def _spelling(program: str) -> str:
    own, found = Path(sys.executable).with_name(program), shutil.which(program)
    if not own.exists():
        return program
    spelt = program if found and own.samefile(found) else shlex.quote(str(own))
    in_roots_venv = sys.prefix != sys.base_prefix and not os.access(sys.prefix, os.W_OK)
    return f"sudo {shlex.quote(str(own))}" if program == "pip" and in_roots_venv else spelt
