import pytest

import edgetrack


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """On a busy machine, a server that must first compile would outlast the tests' patience."""
    for _ in edgetrack.track(detector="motion", max_frames=15):
        pass
