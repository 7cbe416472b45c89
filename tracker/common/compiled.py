"""How the trackers' kernels are compiled and cached."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])
Record: TypeAlias = Any  # One element of a structured array, as numba presents it.

# Wrap a literal in this: numba otherwise compiles a callee once more for that very value.
any_int = cast(Callable[[int], int], np.int64)

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def record(floats: str = "", integers: str = "", **nested: np.dtype) -> np.dtype:
    """The type of a Record, from the names of its fields with spaces between."""
    columns: list[tuple[str, Any]] = [(name, np.float64) for name in floats.split()]
    columns += [(name, np.int64) for name in integers.split()]
    return np.dtype(columns + list(nested.items()), align=True)


def kernel(function: F) -> F:
    """Compile a function that Python calls: cached on disk, and releasing the GIL."""
    dispatcher = njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # With nowhere to write a cache, every process compiles.
        dispatcher.enable_caching()
        if all(hasattr(dispatcher._cache, name) for name in _Cache.RELIES_ON):
            dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


def helper(function: F) -> F:
    """Compile a function that only kernels call. Having no Python entry, it compiles faster."""
    return cast(F, njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


class _Cache(FunctionCache):
    """numba's disk cache, quicker to load, never stale, and never the end of a run.

    numba's own first loads its whole compiler and scipy.linalg, which cached code does not need,
    and it overlooks a change to a callee or a constant in another file.
    """

    RELIES_ON = ("_load_overload", "_index_key", "_py_func")

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # Whatever goes wrong, numba's own way is the one to trust.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged file, as after a power cut: compile, and write it anew.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # A full disk costs the next run its quick start, and no more.
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        digest = hashlib.sha256("".join(_ingredients(self._py_func, set())).encode()).hexdigest()
        return super()._index_key(signature, codegen), digest


def _ingredients(function: Any, visited: set) -> Iterator[str]:
    """The code of a function and of those it calls, and the constants that they read."""
    visited.add(function)
    code = function.__code__
    constants = [value for value in code.co_consts if isinstance(value, int | float | tuple)]
    yield repr((code.co_code, code.co_names, constants))
    values = [function.__globals__.get(name) for name in code.co_names]
    for module in [value for value in values if isinstance(value, ModuleType)]:
        values += [vars(module).get(name) for name in code.co_names]
    for value in values:
        if isinstance(value, int | float | tuple):
            yield repr(value)
        elif callable(value) and hasattr(value, "py_func") and value.py_func not in visited:
            yield from _ingredients(value.py_func, visited)
