"""How the core's functions are marked for the compiler, and when they are compiled."""

import gc
import os
import sys
import threading
import warnings
from collections.abc import Callable, Container
from functools import wraps
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from .cache import cache_folder, exclusive, is_done, one_at_first
from .linking import OPTIONS, KernelCompiler, register

Function = TypeVar("Function", bound=Callable[..., Any])
#: One element of a structured array. In compiled code its fields read as attributes.
Record = Any

_BUILDING = threading.RLock()
#: Said on stderr before the first compilation of a process. A quiet tool empties it.
NOTICE = ["Compiling the fit for this machine. That takes under a minute, and is done only once."]
#: The calls of a thread's dry run, in which kernels are noted and not run.
_dry_runs: dict[int, list[tuple[Any, tuple[Any, ...]]]] = {}


def inlined(function: Function) -> Function:
    """Mark a small formula that is merged into the compiled loop that calls it."""
    register(function, lambda *_: function, inline=True)
    return function


@inlined
def places(array: np.ndarray) -> range:
    """Return an array's indices as unsigned numbers, which spares each use a test of its sign."""
    return range(np.uint64(len(array)))


def subroutine(function: Function) -> Function:
    """Mark a function that compiled code calls. From Python it runs as Python."""
    register(function, lambda *_: function, inline=False)
    return function


def in_single_precision(function: Function) -> Function:
    """Return a function whose decimal literals do not widen float32 values to float64."""

    def narrowed(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(narrowed, value))
        return np.float32(value) if isinstance(value, float) else value

    code = function.__code__
    literals = narrowed(code.co_consts)
    return cast(Function, FunctionType(code.replace(co_consts=literals), function.__globals__))


def formula(function: Function) -> Function:
    """Mark an `inlined` formula for one pixel, which keeps the precision of its arguments.

    Write every number in it with a decimal point: an integer would widen the result.
    """
    single = in_single_precision(function)
    register(function, lambda *_: single, inline=True)
    return function


def pixelwise(function: Function) -> Function:
    """Mark a `subroutine` that loops over pixels, with the literals of a `formula`.

    No two of its arguments may share memory.
    """
    single = in_single_precision(function)
    register(function, lambda *_: single, inline=False, disjoint=True)
    return function


def kernel(function: Function) -> Function:
    """Mark an entrance from Python into compiled code. It releases the GIL."""
    built: list[Callable[..., Any]] = []

    @wraps(function)
    def call(*args: Any) -> Any:
        if not built:
            with _BUILDING:
                if not built:
                    built.append(_build(function))
        if _dry_runs and (calls := _dry_runs.get(threading.get_ident())) is not None:
            return calls.append((built[0], tuple(map(numba.typeof, args))))
        return built[0](*args)

    return cast(Function, call)


def _announce() -> None:
    while NOTICE:
        print(NOTICE.pop(), file=sys.stderr, flush=True)


class _Announcing(KernelCompiler):
    def compile_extra(self, func: Any) -> Any:
        _announce()
        return super().compile_extra(func)


def _build(function: Callable[..., Any]) -> Callable[..., Any]:
    config: Any = numba.config
    folder, options = cache_folder(), OPTIONS | {"nogil": True, "pipeline_class": _Announcing}
    if folder is None:
        return numba.njit(**options)(function)

    previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    finally:
        config.CACHE_DIR = previous
    compile_or_load = dispatcher.compile

    def alone(signature: Any) -> Any:
        with global_compiler_lock, exclusive(folder):
            return compile_or_load(signature)

    dispatcher.compile = alone
    return dispatcher


def _compile_beside(calls: list[tuple[Any, tuple[Any, ...]]]) -> int:
    """Compile kernels into the cache in another process, and return its id."""
    with warnings.catch_warnings(action="ignore"):  # of threads, none of which the child needs
        child = os.fork()
    if child == 0:
        try:
            gc.disable()
            for dispatcher, signature in calls:
                dispatcher.compile(signature)
        finally:
            os._exit(0)  # whatever is missing, the parent compiles
    return child


def compile_ahead(task: str, dry_run: Callable[[], object], apart: Container[str]) -> None:
    """Compile every kernel that a function calls, unless the cache has them under ``task``.

    The function is run with its kernels doing nothing. Where there is a second core,
    the kernels whose names are ``apart`` are compiled on that.
    """
    if is_done(task):
        return
    calls = _dry_runs[threading.get_ident()] = []
    try:
        dry_run()
    finally:
        del _dry_runs[threading.get_ident()]
    if cache_folder() is not None and not is_done(task):
        _announce()  # also if it is another job that compiles, and this one that waits
    with global_compiler_lock, one_at_first(task):
        others = [call for call in calls if call[0].__name__ not in apart]
        two_cores = sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1
        if two_cores and cache_folder() is not None and not is_done(task):
            children = map(_compile_beside, (others, [c for c in calls if c not in others]))
            for child in list(children):
                os.waitpid(child, 0)
        for dispatcher, signature in calls:
            dispatcher.compile(signature)
