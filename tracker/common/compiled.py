"""How the trackers' kernels are compiled and cached."""

import gc
import hashlib
import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np

_GC_THRESHOLD = 200_000

F = TypeVar("F", bound=Callable[..., Any])

# Wrap a literal in this: numba otherwise compiles a callee once more for that very value.
non_literal = cast(Callable[[int], int], np.int64)

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

# A kernel calls this Python function of numba's to return an array. A Ctrl-C that came while it ran
# would be raised in there, and become a SystemError. `cache` answers without running any Python.
with suppress(Exception):
    _serialize: Any = numba.core.serialize
    _serialize._numba_unpickle = cache(_serialize._numba_unpickle)


@cache
def _compiler_options(*, entry: bool) -> dict[str, Any]:
    """Options for `numba.njit` that shorten compilation. `entry`: Python calls the function.

    numba optimises every function and generates its machine code, and then does both again for the
    copy in each caller. For a function that only kernels call, only the copies ever run, so the
    first pass is skipped.

    This uses numba's private API. Each shortcut replaces one method of one code library, so if
    numba drops the method or stops calling it, compiling merely takes longer.
    """
    try:
        from numba.core.compiler import Compiler
    except Exception:
        return {}

    class QuickCompiler(Compiler):
        def compile_extra(self, *arguments: Any, **options: Any) -> Any:
            if not entry:
                with suppress(Exception):
                    library = self.state.targetctx.codegen().create_library("callee")
                    _skip_code_generation(library)
                    self.state.library = library
            with _infrequent_gc():
                return super().compile_extra(*arguments, **options)

    return {"pipeline_class": QuickCompiler}


def _skip_code_generation(library: Any) -> None:
    """Skip a library's optimisation and code generation. Its callers do both for their copies."""
    finalize = library._finalize_final_module

    def finalize_variables(*arguments: Any, **options: Any) -> Any:
        try:
            code = library._final_module
            library._final_module = _exported_variables(code)
        except Exception:
            return finalize(*arguments, **options)
        try:
            return finalize(*arguments, **options)
        finally:
            library._final_module = code

    library._optimize_functions = library._optimize_final_module = lambda *_, **__: None
    library._finalize_final_module = finalize_variables


def _exported_variables(code: Any) -> Any:
    """A module of only the variables that `code` exports, because numba writes to those."""
    from llvmlite.binding import Linkage, parse_assembly

    hidden = Linkage.internal, Linkage.private
    exported = [str(value) for value in code.global_variables if value.linkage not in hidden]
    module = parse_assembly("\n".join(exported))
    module.triple, module.data_layout = code.triple, code.data_layout
    return module


@contextmanager
def _infrequent_gc() -> Iterator[None]:
    """Run the garbage collector less often while the compiler creates its millions of objects."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and max(thresholds[0], _GC_THRESHOLD))
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


_CALLEE = {"no_cpython_wrapper": True, **_compiler_options(entry=False), **_OPTIONS}


def kernel(function: F) -> F:
    """Compile a function that Python calls."""
    return cached(function, **_OPTIONS)


def cached(function: F, **options: Any) -> F:
    """Compile a function with numba's `options`. It is cached on disk and releases the GIL."""
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_compiler_options(entry=True), **options)(
            function
        )
        dispatcher._cache = _Cache(dispatcher._cache, function)
        return cast(F, dispatcher)
    except RuntimeError:  # With nowhere to write a cache, every process compiles.
        pass
    except Exception:  # Without our wrapper, numba's cache could run an outdated callee.
        _warn_uncached()
    return cast(F, numba.njit(nogil=True, **_compiler_options(entry=True), **options)(function))


def helper(function: F) -> F:
    """Compile a function that only kernels call. Having no Python entry, it compiles faster."""
    return cast(F, numba.njit(forceinline=True, **_CALLEE)(function))


def part(function: F) -> F:
    """Compile a large function that only kernels call, and that is not worth inlining."""
    return cast(F, numba.njit(**_CALLEE)(function))


def unchecked(compiled: F) -> F:
    """A compiled kernel without numba's type dispatch. Pass exactly the first call's types."""
    with suppress(Exception):
        dispatcher: Any = compiled
        (signature,) = dispatcher.signatures
        return cast(F, dispatcher.get_overload(signature))
    return compiled


def needs_compiling(compiled: Callable[..., Any]) -> bool:
    """Whether a kernel's first call will compile it, unless another process fills its cache."""
    with suppress(Exception):
        dispatcher: Any = compiled
        return not dispatcher.signatures and dispatcher._cache.is_empty()
    return False


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Handle Ctrl-C and SIGTERM after the block.

    LLVM fetches cached code through a Python callback. An exception in it is dropped along with the
    code, and numba then writes to a null pointer.
    """
    on_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if on_main else ()
    handlers = {n: handler for n in numbers if callable(handler := signal.getsignal(n))}
    received: list[int] = []
    for number in handlers:
        signal.signal(number, lambda number, _: received.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for late in received:
            signal.raise_signal(late)


class _Cache:
    """Wraps numba's disk cache so that it loads faster, is never stale and never raises.

    numba's own cache first imports the whole compiler and scipy.linalg, which cached code does not
    need, and it misses changes to a callee or a constant in another file.

    This uses numba's private API. So arguments are passed through unread, and any failure costs
    only time: the kernel is then loaded in numba's own way, or compiled.
    """

    def __init__(self, inner: Any, function: Callable[..., Any]) -> None:
        self._inner, self._function = inner, function
        self._inner_key, inner._index_key = inner._index_key, self._key
        self._keyed = False  # whether numba has asked for the key that covers the callees

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        try:
            compiled = self._load(*arguments, **options)
        except Exception:  # A damaged file, as after a power cut: compile, and write it anew.
            with suppress(Exception):
                self._inner.flush()
            return None
        if compiled is not None and not self._keyed:
            _warn_uncached()
            return None
        return compiled

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        with suppress(Exception):  # If the disk is full, the next run simply compiles again.
            self._inner.save_overload(*arguments, **options)

    def is_empty(self) -> bool:
        digest = self._digest()
        return all(key[1] != digest for key in self._inner._cache_file._load_index())

    @_signals_deferred()
    def _load(self, *arguments: Any, **options: Any) -> Any:
        with suppress(Exception):
            from numba.core.runtime import rtsys

            signature, context = arguments
            rtsys.initialize(context)
            return self._inner._load_overload(signature, context, **options)
        return self._inner.load_overload(*arguments, **options)

    def _key(self, *arguments: Any, **options: Any) -> Any:
        self._keyed = True
        return self._inner_key(*arguments, **options), self._digest()

    def _digest(self) -> str:
        return hashlib.sha256("".join(_dependencies(self._function, set())).encode()).hexdigest()


@cache
def _warn_uncached() -> None:
    logging.getLogger(__name__).warning(
        "The trackers cannot use the cache of numba %s, so every run compiles them. For a quick "
        "start, update edgetrack or install an earlier numba.",
        numba.__version__,
    )


def _dependencies(function: Any, visited: set) -> Iterator[str]:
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
            yield from _dependencies(value.py_func, visited)
