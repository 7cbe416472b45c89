"""Spares numba's compiler the work whose result no kernel uses.

numba optimises every function and turns it into machine code, and then does both again in each
caller, into which it copies the function. For a function that only kernels call, only the copy
ever runs.

All that this touches is private to numba. Each shortcut replaces one method of one library of code,
so if numba drops the method or stops calling it, compiling merely takes longer.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

_OBJECTS_A_COLLECTION = 200_000


@cache
def quick(*, entry: bool) -> dict[str, Any]:
    """Options for `numba.njit`. `entry` says whether Python calls the function."""
    try:
        from numba.core.compiler import Compiler
    except Exception:
        return {}

    class QuickCompiler(Compiler):
        def compile_extra(self, *arguments: Any, **options: Any) -> Any:
            if not entry:
                with suppress(Exception):
                    library = self.state.targetctx.codegen().create_library("callee")
                    _leave_to_callers(library)
                    self.state.library = library
            with _rare_collections():
                return super().compile_extra(*arguments, **options)

    return {"pipeline_class": QuickCompiler}


def _leave_to_callers(library: Any) -> None:
    """Keep a library's code as it is, for its callers to optimise and turn into machine code."""
    finalize = library._finalize_final_module

    def finalize_variables(*arguments: Any, **options: Any) -> Any:
        try:
            code = library._final_module
            library._final_module = _variables_of(code)
        except Exception:
            return finalize(*arguments, **options)
        try:
            return finalize(*arguments, **options)
        finally:
            library._final_module = code

    library._optimize_functions = library._optimize_final_module = lambda *_, **__: None
    library._finalize_final_module = finalize_variables


def _variables_of(code: Any) -> Any:
    """A module of only the variables that `code` exports, because numba writes to those."""
    from llvmlite.binding import Linkage, parse_assembly

    hidden = Linkage.internal, Linkage.private
    exported = [str(value) for value in code.global_variables if value.linkage not in hidden]
    module = parse_assembly("\n".join(exported))
    module.triple, module.data_layout = code.triple, code.data_layout
    return module


@contextmanager
def _rare_collections() -> Iterator[None]:
    """The compiler makes millions of objects, and the collector would go through them often."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and max(thresholds[0], _OBJECTS_A_COLLECTION))
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
