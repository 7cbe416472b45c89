"""The numba decorators for detection. They share the trackers' fast, small kernel cache."""

from collections.abc import Callable
from typing import Any

from tracker.common.compiled import cached


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return cached(function)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose sums may be taken in any order, so that they vectorise."""
    return cached(function, fastmath={"reassoc", "contract"})
