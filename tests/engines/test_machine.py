import os
import platform
import subprocess
import sys

import pytest

from engines.machine import cores

THREADS = """
import ctypes, threading
from engines.machine import share_heaps
share_heaps()
barrier = threading.Barrier(9)
for _ in range(8):
    threading.Thread(target=lambda: (bytearray(10_000), barrier.wait())).start()
barrier.wait()
ctypes.CDLL(None).malloc_stats()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
@pytest.mark.parametrize("chosen", [None, 3])
def test_threads_share_arenas_unless_the_user_has_chosen_how_many(chosen):
    env = {name: value for name, value in os.environ.items() if name != "MALLOC_ARENA_MAX"}
    env |= {"MALLOC_ARENA_MAX": str(chosen)} if chosen else {}
    ran = subprocess.run([sys.executable, "-c", THREADS], env=env, capture_output=True, check=True)
    assert ran.stderr.count(b"Arena") == (chosen or min(9, max(1, cores() // 2)))
