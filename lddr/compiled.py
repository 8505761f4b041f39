"""Compile inner loops with numba, behind a cache that never goes stale."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from numba import njit, typeof
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher

Function = TypeVar("Function", bound=Callable[..., Any])

_INNER: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """Compile a function that neither allocates nor returns arrays.

    It runs without reference counting, which otherwise costs more than the arithmetic of a small row.
    """
    return _compile(function, _nrt=False, forceinline=True)


def inner_kernel(function: Function) -> Function:
    """A lean kernel that only other kernels may call, never Python. With no way in to build, it compiles faster."""
    return njit(**_INNER)(function)


def inlined_kernel(function: Function) -> Function:
    """An inner kernel that is compiled into each caller, which spares a small row the copying of its arguments."""
    return njit(forceinline=True, **_INNER)(function)


def entry_point(compiled: Any, *arguments: Any) -> Callable[..., Any]:
    """A kernel as compiled for these arguments, which skips the look at their types. Later ones must match exactly."""
    return compiled.compile(tuple(map(typeof, arguments)))


def _compile(function: Any, **options: Any) -> Any:
    compiled: Any = njit(error_model="numpy", nogil=True, **options)(function)
    # With nowhere to write, not even the user's cache folder, every process compiles for itself.
    with suppress(RuntimeError):
        compiled._cache = _CalleeAwareCache(function)
    return compiled


class _CalleeAwareCache(FunctionCache):
    """Numba watches only the caller's own file, so an edit to a callee elsewhere would go unnoticed."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        files = sorted({function.__code__.co_filename for function in _reachable(self._py_func)})
        return (*super()._index_key(sig, codegen), tuple(map(_digest, files)))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            loaded = super().load_overload(sig, target_context)
        except Exception:  # a damaged cache, or one that names types of an older lddr
            self.flush()
            loaded = None
        if loaded is None:
            _announce_compiling()
        return loaded


def _reachable(function: Any) -> set[Any]:
    found, waiting = set(), [function]
    while waiting:
        caller = waiting.pop()
        if caller not in found:
            found.add(caller)
            named = (caller.__globals__.get(name) for name in caller.__code__.co_names)
            waiting.extend(callee.py_func for callee in named if isinstance(callee, Dispatcher))
    return found


@cache
def _digest(filename: str) -> str:
    return hashlib.sha256(Path(filename).read_bytes()).hexdigest()


@cache
def _announce_compiling() -> None:
    logging.getLogger("lddr").warning("Compiling lddr's inner loops. This happens once, and takes under a minute.")
