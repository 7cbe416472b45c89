import pytest

from support.ros import ros_peer


@pytest.fixture(scope="module")
def ros():
    with ros_peer() as peer:
        yield peer


@pytest.fixture
def log(tmp_path):
    return tmp_path / "node.log"
