import errno
import os
import subprocess
import sys
from pathlib import Path

from tracker.common.compiled import kernel

CALLER = """
import sys
from tracker.common.compiled import kernel
import callee

@kernel
def twice(x):
    return 2 * callee.shifted(x)

print(twice(1), sum(twice.stats.cache_hits.values()), "numba.np.linalg" in sys.modules)
"""
CALLEE = """
from tracker.common.compiled import helper

SHIFT = {}

@helper
def shifted(x):
    return x + SHIFT
"""


def test_the_cache_loads_without_the_compiler_and_notices_a_changed_callee(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}

    def run(shift):
        (tmp_path / "callee.py").write_text(CALLEE.format(shift))
        command = [sys.executable, "-B", "caller.py"]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert run(1)[:2] == ["4", "0"]
    assert run(1) == ["4", "1", "False"]
    assert run(20)[:2] == ["42", "0"]

    for path in tmp_path.rglob("*.nb[ic]"):  # as a power cut leaves them
        path.write_bytes(b"")
    assert run(20)[:2] == ["42", "0"]
    assert run(20)[:2] == ["42", "1"]


def test_a_cache_that_cannot_be_written_is_done_without(monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full_disk)
    assert kernel(lambda x: 2 * x)(4) == 8
