"""Compile inner loops with numba, behind a cache that never goes stale.

numba offers no public way to key its cache, so this module uses its private parts. `pyproject.toml` therefore allows
no newer numba than the tests have passed with.
"""

import hashlib
import logging
import re
import secrets
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from enum import EnumMeta
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np
from numba import extending, njit, typeof, types
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.cgutils import unpack_tuple
from numba.core.dispatcher import Dispatcher
from numba.extending import _Intrinsic, intrinsic, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}  # known by name, not by their code
_INNER: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# These tell numba how to compile a function, in code that the function itself does not refer to.
_REGISTRARS = (extending.overload, extending.lower_builtin, extending.type_callable)
_NOT_KEPT = "so every start compiles it again. Set NUMBA_CACHE_DIR to a folder that lddr may write."
_SIGNATURES: dict[Hashable, tuple[Any, ...]] = {}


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


def shared_function(function: Function) -> Function:
    """Leave a formula as plain Python, for numbers or arrays, and let kernels call it too."""
    return register_jitable(error_model="numpy")(function)


def entry_point(compiled: Any, *arguments: Any) -> Callable[..., Any]:
    """A kernel as compiled for these arguments, which skips the look at their types. Later ones must match exactly."""
    return compiled.compile(_signature(arguments))


def address_of(compiled: Any, *arguments: Any) -> int:
    """Where the code of a kernel that returns an int lies, as compiled for these arguments. See `call_at`."""
    entry_point(compiled, *arguments)
    result = compiled.overloads[_signature(arguments)]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _signature(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """numba takes as long to type the stages' records as a small plant takes for 2,000 rows, so remember them."""
    key = _outline(arguments)
    if key not in _SIGNATURES:
        _SIGNATURES[key] = tuple(map(typeof, arguments))
    return _SIGNATURES[key]


def _outline(value: Any) -> Any:
    """All that decides a value's type."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return type(value), value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return (type(value), *map(_outline, value)) if isinstance(value, tuple) else typeof(value)


def _call_at(typing: Any, address: Any, arguments: Any) -> Any:
    """From one kernel, call the one at `address`. A call by name would compile a large callee all over again.

    Nothing is checked: the tuple of `arguments` must have the types that `address_of` was given.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, tuple(arguments)
        callee = builder.inttoptr(values[0], convention.get_function_type(types.int64, kinds).as_pointer())
        return convention.call_function(builder, callee, types.int64, kinds, unpack_tuple(builder, values[1]))[1]

    return types.int64(address, arguments), generate


call_at: Callable[[int, tuple[Any, ...]], int] = intrinsic(_call_at)  # type: ignore[assignment]


def _compile(function: Any, **options: Any) -> Any:
    compiled: Any = njit(error_model="numpy", nogil=True, **options)(function)
    try:
        compiled._cache = _WholeSourceCache(compiled)
    except RuntimeError:  # there is nowhere to write, not even the user's cache folder
        compiled._cache = _NoCache()
    return compiled


class _NoCache(NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _warn_once(f"Compiling lddr's inner loops. There is no folder to keep the code in, {_NOT_KEPT}")


class _CacheFiles(IndexDataCacheFile):
    """Numba writes its index first, and uses the names of older code again. A failed write then brings that back."""

    def save(self, key: Any, data: Any) -> None:
        stem = self._index_name.removesuffix(".nbi")
        name = f"{stem}.{secrets.token_hex(4)}.nbc"
        self._save_data(name, data)
        index = self._load_index() | {key: name}
        self._save_index(index)
        for file in Path(self._cache_path).glob(f"{stem}.*.nbc"):
            if file.name not in index.values():
                with suppress(OSError):
                    file.unlink()


class _WholeSourceCache(FunctionCache):
    """Numba watches only the kernel's own file, so an edit to a callee or a constant elsewhere would go unnoticed."""

    def __init__(self, compiled: Dispatcher) -> None:
        super().__init__(compiled.py_func)
        self._kernel = compiled
        self._cache_file = _CacheFiles(self.cache_path, self._impl.filename_base, self._impl.locator.get_source_stamp())

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        parts = _compiled_parts((self._kernel, sig), (), set())
        return (*super()._index_key(sig, codegen), hashlib.sha256("\n".join(parts).encode()).hexdigest())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            loaded = super().load_overload(sig, target_context)
        except Exception:  # a damaged cache, or one that names types of an older lddr
            with suppress(OSError):
                self.flush()
            loaded = None
        if loaded is None:
            _warn_once("Compiling lddr's inner loops. This happens once, and takes under a minute.")
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            _warn_once(f"The compiled code cannot be saved ({error.strerror}), {_NOT_KEPT}")


def _compiled_parts(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[str]:
    """Text for everything that compiling `value` reads: bytecode, options, constants and the layouts of arguments.

    `names` are those that the referring code uses, which tell what it may take from a module. The text comes from the
    loaded objects and not from files, so an edit to a comment, or to a function that is not called, changes nothing.
    What is registered with numba for a function is reached only if it is in that function's module.
    """
    inner: Iterable[Any] = ()
    match value:
        case Dispatcher():
            inner = value.py_func, value.targetoptions, value.locals
        case _Intrinsic():
            inner = [value._defn]
        case FunctionType() if _is_followed(value.__module__):
            yield value.__qualname__
            if value not in seen:
                seen.add(value)
                yield from _code_parts(value.__code__, value, seen)
                inner = value.__defaults__, [cell.cell_contents for cell in value.__closure__ or ()]
                inner = *inner, *_registered_beside(value)
        case ModuleType() if _is_followed(value.__name__):
            if (value, names) not in seen:
                seen.add((value, names))
                inner = [vars(value)[name] for name in names if name in vars(value)]
        case types.BaseTuple():
            inner = getattr(value, "fields", ()), getattr(value, "types", ())
        case np.ndarray():
            inner = value.dtype, value.shape, value.tobytes()
        case EnumMeta():
            inner = value.__members__.values()
        case type() if issubclass(value, tuple):
            inner = getattr(value, "_fields", ()), getattr(value, "_field_defaults", {})
        case tuple() | list():
            inner = getattr(value, "_fields", None), *value
        case dict():
            inner = value.items()
        case set() | frozenset():
            inner = sorted(value, key=repr)
        case _ if hasattr(value, "__name__"):
            yield f"{getattr(value, '__module__', '')} {value.__name__}"
        case _:
            yield re.sub(r" at 0x\w+", "", repr(value))
    yield "("
    for part in inner:
        yield from _compiled_parts(part, names, seen)
    yield ")"


def _code_parts(code: CodeType, function: FunctionType, seen: set[Any]) -> Iterator[str]:
    yield f"{code.co_code.hex()} {code.co_names} {code.co_varnames} {code.co_argcount}"
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_parts(constant, function, seen)
        elif constant is None or constant is not function.__doc__:
            yield from _compiled_parts(constant, (), seen)
    yield from _compiled_parts([function.__globals__.get(name) for name in code.co_names], code.co_names, seen)


def _registered_beside(function: FunctionType) -> Iterator[FunctionType]:
    """In a module that extends numba, any of its functions and methods may have a part in compiling `function`."""
    members = function.__globals__.values()
    if not any(member is registrar for member in members for registrar in _REGISTRARS):
        return
    for member in members:
        if getattr(member, "__module__", None) == function.__module__:
            for part in vars(member).values() if isinstance(member, type) else [member]:
                if isinstance(code := part.fget if isinstance(part, property) else part, FunctionType):
                    yield code


def _is_followed(module: str) -> bool:
    return module.partition(".")[0] not in _LIBRARIES


@cache
def _warn_once(notice: str) -> None:
    logging.getLogger("lddr").warning(notice)
