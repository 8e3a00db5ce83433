"""How the core is compiled, and where the machine code is kept.

numba's own disk cache notices a change only in the file of the outermost function,
and gives up where no folder is writable. Kernels here are filed under a hash of
the whole core instead, in the first folder that can be written, and behind a lock,
so that jobs which start together wait for one compilation.
"""

import getpass
import hashlib
import logging
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .linking import OPTIONS, KernelCompiler, register

Function = TypeVar("Function", bound=Callable[..., Any])
#: One element of a structured array. In compiled code its fields read as attributes.
Record = Any

_CORE = Path(__file__).parents[1]
_BUILDING = threading.Lock()


#: Called before the first kernel of a process is compiled, as opposed to loaded.
announcers: list[Callable[[], None]] = []


def inlined(function: Function) -> Function:
    """Mark a small formula that is merged into the compiled loop that calls it."""
    register(function, lambda *_: function, inline=True)
    return function


def subroutine(function: Function) -> Function:
    """Mark a function that compiled code calls. From Python it runs as Python."""
    register(function, lambda *_: function, inline=False)
    return function


def in_single_precision(function: Function) -> Function:
    """Return a function whose decimal literals do not widen float32 values to float64."""
    code = function.__code__
    literals = tuple(np.float32(c) if isinstance(c, float) else c for c in code.co_consts)
    return cast(Function, FunctionType(code.replace(co_consts=literals), function.__globals__))


def formula(function: Function) -> Function:
    """Mark an `inlined` formula for one pixel, which keeps the precision of its arguments.

    Write every number in it with a decimal point: an integer would widen the result.
    """
    single = in_single_precision(function)
    register(function, lambda *_: single, inline=True)
    return function


def pixelwise(function: Function) -> Function:
    """Mark a `subroutine` that loops over pixels, with the literals of a `formula`."""
    single = in_single_precision(function)
    register(function, lambda *_: single, inline=False)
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
        return built[0](*args)

    return cast(Function, call)


def _build(function: Callable[..., Any]) -> Callable[..., Any]:
    config: Any = numba.config
    if config.DISABLE_JIT:
        return function
    folder, options = cache_folder(), OPTIONS | {"nogil": True, "pipeline_class": _Announcing}
    if folder is None:
        return numba.njit(**options)(function)

    previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    finally:
        config.CACHE_DIR = previous
    dispatcher.compile = _exclusive(folder)(dispatcher.compile)
    return dispatcher


class _Announcing(KernelCompiler):
    def compile_extra(self, func: Any) -> Any:
        announce()
        return super().compile_extra(func)


def announce() -> None:
    """Tell those who asked, once, that there will be a wait."""
    while announcers:
        announcers.pop()()


@contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. Without locks, numba's atomic renames keep it whole."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            lock = stack.enter_context(open(folder / "lock", "w"))
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "ctapipe_3dmodel"
    yield _CORE / "__pycache__"
    with suppress(RuntimeError):
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        yield Path(home) / "ctapipe_3dmodel"
    with suppress(OSError, KeyError, AttributeError):
        private = Path(tempfile.gettempdir()) / f"ctapipe_3dmodel-{getpass.getuser()}"
        private.mkdir(mode=0o700, exist_ok=True)
        # Machine code is never loaded from a folder that someone else could fill.
        if private.lstat().st_uid == os.getuid() and not private.lstat().st_mode & 0o022:
            yield private


@cache
def cache_folder() -> Path | None:
    """Return the folder of this version's machine code, if any can be written."""
    digest = hashlib.sha256()
    for source in sorted(_CORE.rglob("*.py")):
        digest.update(source.read_bytes())
    for base in _candidate_folders():
        folder = base / f"kernels-{digest.hexdigest()[:16]}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    logging.getLogger(__name__).warning(
        "No folder for compiled code is writable, so every job compiles anew. "
        "Set NUMBA_CACHE_DIR to a writable folder."
    )
    return None
