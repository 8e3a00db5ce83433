"""How the core's functions are marked for numba, and how their machine code is cached."""

import logging
import pickle
import sys
import threading
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from .cache import cache_folder, first_job_alone, is_done

Function = TypeVar("Function", bound=Callable[..., Any])
#: One element of a structured array. In compiled code its fields read as attributes.
Record = Any
#: Pixel loops run in single precision, where a bare literal would widen the result.
f32: Any = np.float32
#: Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
JIT_OPTIONS: Any = {"fastmath": {"contract", "reassoc", "arcp", "nsz"}, "error_model": "numpy"}
#: Said on stderr before the first compilation of a process. A quiet tool empties it.
COMPILE_NOTICE = [
    "Compiling the fit for this machine. That takes about a minute, and is done only once."
]

_CONFIG: Any = numba.config
_BUILDING = threading.RLock()
#: What numba raises for a cache file that is cut short, or that it cannot write.
_CACHE_ERRORS = OSError, EOFError, pickle.UnpicklingError


def subroutine(function: Function) -> Function:
    """Mark a function that compiled code calls. From Python it runs as Python."""
    return cast(Function, register_jitable(**JIT_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Mark a formula that must be merged into the loop that calls it, so that this vectorises."""
    return cast(Function, register_jitable(forceinline=True, **JIT_OPTIONS)(function))


@subroutine
def unsigned_indices(array: np.ndarray) -> range:
    """Return an array's indices as unsigned numbers, which spares each use a test of its sign."""
    return range(np.uint64(len(array)))


def _jit(function: Callable[..., Any], folder: Path | None) -> Any:
    previous, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, str(folder or _CONFIG.CACHE_DIR)
    try:
        return numba.njit(cache=folder is not None, nogil=True, **JIT_OPTIONS)(function)
    finally:
        _CONFIG.CACHE_DIR = previous


def _recover(function: Callable[..., Any], dispatcher: Any, args: Any, error: Exception) -> Any:
    """Return a dispatcher that can run these arguments, after its cache has failed."""
    signature, folder = tuple(map(numba.typeof, args)), cache_folder()
    if signature in dispatcher.signatures or folder is None:
        logging.getLogger(__name__).info("Compiled code was not stored in %s: %s", folder, error)
        return dispatcher
    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}-*.nb[ic]"
    try:
        for path in folder.rglob(name):
            path.unlink(missing_ok=True)
        dispatcher.compile(signature)
    except _CACHE_ERRORS:
        pass
    return dispatcher if signature in dispatcher.signatures else _jit(function, None)


class _Fields(np.void):  # type: ignore[misc]  # numpy.record subclasses it too
    """A record whose fields are attributes, as they are in compiled code."""

    def __getattribute__(self, name: str) -> Any:
        fields = super().__getattribute__("dtype").names
        return self[name] if name in fields else super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def _interpreted(value: Any) -> Any:
    """Return a kernel's argument as it must be for ``NUMBA_DISABLE_JIT=1``."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_interpreted, value))
    is_table = isinstance(value, np.ndarray) and value.dtype.names
    return value.view((_Fields, value.dtype)) if is_table else value


def kernel(function: Function) -> Function:
    """Mark a function through which Python enters compiled code. It releases the GIL."""
    dispatcher: Any = None

    @wraps(function)
    def call(*args: Any) -> Any:
        nonlocal dispatcher
        if _CONFIG.DISABLE_JIT:
            return function(*_interpreted(args))
        if dispatcher is None:
            with _BUILDING:
                dispatcher = dispatcher or _jit(function, cache_folder())
        try:
            return dispatcher(*args)
        except _CACHE_ERRORS as error:
            with _BUILDING:
                dispatcher = _recover(function, dispatcher, args, error)
            return dispatcher(*args)

    return cast(Function, call)


def compile_once(task: str, first_run: Callable[[], object]) -> None:
    """Make a first call of some kernels. Jobs that start together wait for one of them."""
    if _CONFIG.DISABLE_JIT or is_done(task):
        return
    while COMPILE_NOTICE:
        print(COMPILE_NOTICE.pop(), file=sys.stderr, flush=True)
    with first_job_alone(task):
        first_run()
