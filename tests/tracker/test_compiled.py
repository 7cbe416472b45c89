import builtins
import errno
import gc
import importlib
import logging
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import caching, codegen, dispatcher

from tracker.common.compiled import helper, kernel

CALLER = """
import sys
from tracker.common.compiled import needs_compiling, kernel
import callee

@kernel
def twice(x):
    return 2 * callee.shifted(x)

awaits = needs_compiling(twice)
print(twice(1), sum(twice.stats.cache_hits.values()), "numba.np.linalg" in sys.modules, awaits)
"""
CALLEE = """
from tracker.common.compiled import helper

SHIFT = {}

@helper
def shifted(x):
    return x + SHIFT
"""


def test_the_cache_loads_without_the_compiler_and_notices_a_changed_callee(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}

    def run(shift):
        (tmp_path / "callee.py").write_text(CALLEE.format(shift))
        command = [sys.executable, "-B", "caller.py"]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert run(1) == ["4", "0", "True", "True"]
    assert run(1) == ["4", "1", "False", "False"]
    assert run(20) == ["42", "0", "True", "True"]

    for path in tmp_path.rglob("*.nb[ic]"):  # as a power cut leaves them
        path.write_bytes(b"")
    assert run(20)[:2] == ["42", "0"]
    assert run(20)[:2] == ["42", "1"]


def test_an_unwritable_cache_is_skipped(monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full_disk)
    assert kernel(lambda x: 2 * x)(4) == 8


def no_private_modules(patch):
    real = builtins.__import__

    def guarded(name, scope=None, *rest, **options):
        if name.startswith("numba.") and (scope or {}).get("__name__") == "tracker.common.compiled":
            raise ModuleNotFoundError(name)
        return real(name, scope, *rest, **options)

    patch.setattr(builtins, "__import__", guarded)


def no_cache_class(patch):
    patch.delattr(caching, "FunctionCache")


def no_runtime_object(patch):
    patch.delattr("numba.core.runtime.rtsys")


def renamed(name):
    """As if numba had renamed a method of its cache, in its definition and in its callers."""

    def change(patch):
        for key, method in list(vars(caching.Cache).items()):
            if hasattr(method, "__code__"):
                names = tuple(n + "_2" if n == name else n for n in method.__code__.co_names)
                patch.setattr(method, "__code__", method.__code__.replace(co_names=names))
            if key == name:
                patch.setattr(caching.Cache, name + "_2", method, raising=False)
                patch.delattr(caching.Cache, name)

    return change


def key_is_no_longer_asked_for(patch):
    renamed("_index_key")(patch)
    patch.setattr(caching.Cache, "_index_key", lambda *_: None, raising=False)


def other_signatures(patch):
    key, load = caching.Cache._index_key, caching.Cache._load_overload

    def load_overload(self, signature, context):
        context.refresh()
        return self._load_overload(signature, context, "strictly")

    patch.setattr(caching.Cache, "_index_key", lambda self, *given: ("v2", key(self, *given)))
    patch.setattr(caching.Cache, "_load_overload", lambda self, a, b, how: load(self, a, b))
    patch.setattr(caching.Cache, "load_overload", load_overload)


def cache_is_kept_elsewhere(patch):
    for method in vars(dispatcher.Dispatcher).values():
        method = getattr(method, "fget", method)
        if hasattr(method, "__code__"):
            names = tuple("_store" if n == "_cache" else n for n in method.__code__.co_names)
            patch.setattr(method, "__code__", method.__code__.replace(co_names=names))


@pytest.mark.parametrize(
    ("change", "still_cached"),
    [
        (no_private_modules, True),
        (no_cache_class, True),
        (no_runtime_object, True),
        (other_signatures, True),
        (renamed("_load_overload"), True),
        (renamed("_py_func"), True),
        (renamed("_index_key"), False),
        (key_is_no_longer_asked_for, False),
        (cache_is_kept_elsewhere, False),
    ],
)
def test_a_change_in_numbas_private_cache_costs_only_time(
    change, still_cached, tmp_path, monkeypatch, caplog
):
    assert numba.njit(lambda: 1)() == 1  # numba loads the rest of itself on first use
    (tmp_path / "caller.py").write_text(CALLER.partition("print")[0])
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("tracker.common.compiled", sys.modules["tracker.common.compiled"])
    monkeypatch.delitem(sys.modules, "tracker.common.compiled")
    monkeypatch.setattr(logging.getLogger("tracker"), "propagate", True)
    change(monkeypatch)

    def run(shift):
        (tmp_path / "callee.py").write_text(CALLEE.format(shift))
        importlib.invalidate_caches()
        twice = importlib.import_module("caller").twice
        result = twice(1), sum(twice.stats.cache_hits.values())
        del sys.modules["caller"], sys.modules["callee"]
        return result

    assert [run(1), run(1), run(20)] == [(4, 0), (4, still_cached), (42, 0)]
    assert caplog.text.count("every run compiles") == (not still_cached)


@pytest.mark.parametrize(
    "name", ["", "_finalize_final_module", "_optimize_final_module", "_final_module"]
)
def test_a_helper_gets_no_machine_code_of_its_own_unless_numba_has_changed(name, monkeypatch):
    for owner in (codegen.CPUCodeLibrary, codegen.JITCodeLibrary):
        for key, method in list(vars(owner).items()):
            if hasattr(method, "__code__"):
                names = tuple(n + "_2" if n == name else n for n in method.__code__.co_names)
                monkeypatch.setattr(method, "__code__", method.__code__.replace(co_names=names))
            if key == name:
                monkeypatch.setattr(owner, name + "_2", method, raising=False)
                monkeypatch.delattr(owner, name)

    @helper
    def filled(size):
        if size < 0:
            raise ValueError("negative")
        return np.zeros(size)

    thresholds, caller = gc.get_threshold(), numba.njit(lambda size: len(filled(size)))
    assert caller(3) == 3 and gc.get_threshold() == thresholds
    with pytest.raises(ValueError, match="negative"):
        caller(-1)
    (own,) = filled.overloads.values()
    has_code = bool(own.library.get_pointer_to_function(own.fndesc.llvm_func_name))
    assert has_code == (name in ("_finalize_final_module", "_final_module"))
