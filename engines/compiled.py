"""How detection's kernels are compiled: as the trackers' are, whose cache is quick and small."""

from collections.abc import Callable
from typing import Any

from tracker.common.compiled import cached


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return cached(function)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose sums may be taken in any order, so that they vectorise."""
    return cached(function, fastmath={"reassoc", "contract"})
