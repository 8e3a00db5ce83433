"""The decorators that mark the core's functions for just-in-time compilation with numba.

There are three kinds of compiled function:

- A `kernel` is called from Python. Its compiled code is stored in the folder that `cache`
  chooses. Usually a Python function beside it allocates the arrays that it fills.
- A `subroutine` is called from a kernel or from another subroutine.
- An `inlined` function is a subroutine that the compiler must merge into its caller, usually so
  that a loop over pixels can *vectorise*: process several pixels with each instruction.

`parallel_compilation` compiles the kernels of a fit ahead of their first call.
With ``NUMBA_DISABLE_JIT=1`` all three run as plain Python, which helps with debugging.
"""

import inspect
import logging
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from .cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])
#: One element of a structured array. Compiled code reads and writes its fields as attributes.
Record = Any

#: The options of all compiled code. The fast-math flags let the compiler fuse a multiplication
#: with an addition, reorder sums and products, multiply by reciprocals, and ignore the sign of
#: zero. Sums cannot vectorise without reordering. NaN and infinity keep their meaning, and a
#: division by zero gives one of them, as in NumPy.
JIT_OPTIONS: Any = {
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
}

_LOG = logging.getLogger(__name__)
_NUMBA_CONFIG: Any = numba.config
#: Held while a dispatcher is created, since that changes numba's global configuration.
_DISPATCHER_LOCK = threading.RLock()
#: What numba raises for a cache file that is truncated, or that it cannot write.
_CACHE_ERRORS = (OSError, EOFError, pickle.UnpicklingError)


class KernelCall(NamedTuple):
    """A kernel and the types of its arguments. numba compiles each such pair separately."""

    module: str
    name: str
    #: The numba type of each argument.
    signature: tuple[Any, ...]

    def compile_into(self, folder: Path) -> None:
        """Compile the kernel for these types, and store the machine code in a cache folder."""
        function = inspect.unwrap(getattr(import_module(self.module), self.name))
        _create_dispatcher(function, folder).compile(self.signature)


#: While `record_kernel_calls` runs, the list of the calls that its thread has made.
_RECORDED_CALLS: ContextVar[list[KernelCall] | None] = ContextVar("recorded_calls", default=None)


def kernel(function: Function) -> Function:
    """Mark a function through which Python enters compiled code.

    Parameters
    ----------
    function
        A function that numba can compile without Python objects.

    Returns
    -------
    callable
        A function that takes the same arguments, by position only. Its first call compiles the
        code, or loads it from the cache. It releases the GIL, so threads can run it in parallel.
    """
    # numba's dispatcher holds the compiled code. It is created on the first call, not on import.
    dispatcher: Any = None

    @wraps(function)
    def call(*args: Any) -> Any:
        nonlocal dispatcher
        recorded_calls = _RECORDED_CALLS.get()
        if recorded_calls is not None:
            signature = _get_signature(args)
            recorded_calls.append(KernelCall(function.__module__, function.__name__, signature))
            return None
        if not is_compiler_enabled():
            return function(*_add_attribute_access(args))
        if dispatcher is None:
            with _DISPATCHER_LOCK:
                if dispatcher is None:  # Another thread may have been faster.
                    dispatcher = _create_dispatcher(function, cache_folder())
        try:
            return dispatcher(*args)
        except _CACHE_ERRORS as error:
            with _DISPATCHER_LOCK:
                dispatcher = _recover_from_cache_error(function, dispatcher, args, error)
            return dispatcher(*args)

    return cast(Function, call)


def subroutine(function: Function) -> Function:
    """Mark a function that compiled code calls.

    Parameters
    ----------
    function
        A function that numba can compile without Python objects.

    Returns
    -------
    callable
        The same function. When Python calls it, it runs as plain Python.
    """
    return cast(Function, register_jitable(**JIT_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Mark a subroutine that the compiler must merge into the calling loop.

    Parameters
    ----------
    function
        Usually a short formula for one pixel. A loop that contains a call cannot vectorise.

    Returns
    -------
    callable
        The same function. When Python calls it, it runs as plain Python.
    """
    return cast(Function, register_jitable(forceinline=True, **JIT_OPTIONS)(function))


@subroutine
def unsigned_indices(array: np.ndarray) -> range:
    """Return ``range(len(array))`` with unsigned integers.

    numba tests each signed index for being negative, which slows a loop down.

    Parameters
    ----------
    array
        The array whose first axis the loop runs over.
    """
    return range(np.uint64(len(array)))


def is_compiler_enabled() -> bool:
    """Tell whether kernels are compiled, which they are not with ``NUMBA_DISABLE_JIT=1``."""
    return not _NUMBA_CONFIG.DISABLE_JIT


def record_kernel_calls(dry_run: Callable[[], object]) -> list[KernelCall]:
    """Find out which kernels a function calls, without compiling or executing any of them.

    Parameters
    ----------
    dry_run
        The function. It must not rely on what the kernels return or write into their arguments.

    Returns
    -------
    list of KernelCall
        The different calls, in the order in which they were first made.
    """
    calls: list[KernelCall] = []
    token = _RECORDED_CALLS.set(calls)
    try:
        dry_run()
    finally:
        _RECORDED_CALLS.reset(token)
    return list(dict.fromkeys(calls))


def _get_signature(args: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(numba.typeof(argument) for argument in args)


def _create_dispatcher(function: Callable[..., Any], folder: Path | None) -> Any:
    """Return a numba dispatcher that caches its code in a folder, or nowhere for None."""
    # numba takes the folder only from its global configuration, which other packages use too.
    previous_folder = _NUMBA_CONFIG.CACHE_DIR
    if folder is not None:
        _NUMBA_CONFIG.CACHE_DIR = str(folder)
    try:
        return numba.njit(cache=folder is not None, nogil=True, **JIT_OPTIONS)(function)
    finally:
        _NUMBA_CONFIG.CACHE_DIR = previous_folder


def _recover_from_cache_error(
    function: Callable[..., Any],
    dispatcher: Any,
    args: tuple[Any, ...],
    error: Exception,
) -> Any:
    """Return a dispatcher that can run with these arguments, although the cache has failed."""
    signature = _get_signature(args)
    folder = cache_folder()
    if signature in dispatcher.signatures or folder is None:
        # The code was compiled, and only writing it failed, as on a full disk.
        _LOG.info("Compiled code was not stored in %s: %s", folder, error)
        return dispatcher

    # Reading failed, so the function's index (.nbi) and code (.nbc) files are made again.
    _LOG.warning(
        "The compiled code of %s in %s is damaged, and is compiled again. The last digits of this "
        "job's results may differ from those of later jobs.",
        function.__name__,
        folder,
    )
    module_name = function.__module__.split(".")[-1]
    with suppress(*_CACHE_ERRORS):
        for path in folder.rglob(f"{module_name}.{function.__name__}-*.nb[ic]"):
            path.unlink(missing_ok=True)
        dispatcher.compile(signature)
    if signature in dispatcher.signatures:
        return dispatcher
    return _create_dispatcher(function, None)


class _AttributeRecord(np.void):  # type: ignore[misc]  # numpy.record subclasses np.void too.
    """A record whose fields are attributes, as they are in compiled code.

    Unlike in ``numpy.record``, a field such as ``size`` hides NumPy's attribute of that name.
    """

    def __getattribute__(self, name: str) -> Any:
        field_names = super().__getattribute__("dtype").names
        if name in field_names:
            return self[name]
        return super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def _add_attribute_access(argument: Any) -> Any:
    """Prepare a kernel's argument for plain Python, by giving its records attribute access."""
    if isinstance(argument, tuple):
        # A named tuple keeps its class.
        make_tuple = getattr(argument, "_make", tuple)
        return make_tuple(_add_attribute_access(item) for item in argument)
    if isinstance(argument, np.ndarray) and argument.dtype.names:
        return argument.view((_AttributeRecord, argument.dtype))
    return argument
