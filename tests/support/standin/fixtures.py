"""The stand-in inside the test's own process."""

import sys
from contextlib import contextmanager

import pytest

from support.standin.gpu import Gpu
from support.standin.install import JETPACK_6, LIBRARIES, environment, modules


@contextmanager
def standin(version=JETPACK_6, library=LIBRARIES[0], fail=(), judged=True):
    """On leaving, fails on any fault or leak. The builder's process gets a stand-in too."""
    gpu = Gpu(fail)
    with pytest.MonkeyPatch.context() as patch:
        for name, module in modules(gpu, version, library).items():
            patch.setitem(sys.modules, name, module)
        for name, value in environment(version, library, fail).items():
            patch.setenv(name, value)
        yield gpu
    if judged:
        assert not gpu.verdict(), gpu.verdict()
