import os

import pytest


def need(condition, reason):
    """Skip where a tool is missing, except in CI, which installs every tool."""
    if condition:
        return
    if os.environ.get("CI") == "true":
        pytest.fail(f"CI must not skip this test: {reason}")
    pytest.skip(reason)
