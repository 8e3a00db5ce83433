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
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
#: One element of a structured array. In compiled code its fields read as attributes.
Record = Any

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
OPTIONS: Any = {
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    # Compiled code allocates nothing, so it need not count references to arrays.
    "_nrt": False,
}
_CORE = Path(__file__).parents[1]
_BUILDING = threading.Lock()


def inlined(function: Function) -> Function:
    """Mark a small formula that is merged into the compiled loop that calls it."""
    return cast(Function, register_jitable(forceinline=True, **OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Mark a function that compiled code calls. From Python it runs as Python."""
    return cast(Function, register_jitable(**OPTIONS)(function))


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
    folder = cache_folder()
    if folder is None or numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return numba.njit(nogil=True, **OPTIONS)(function)

    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(nogil=True, cache=True, **OPTIONS)(function)
    finally:
        config.CACHE_DIR = previous
    dispatcher.compile = _exclusive(folder)(dispatcher.compile)
    return dispatcher


@contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. Without locks, numba's atomic renames keep it whole."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(stack.enter_context(open(folder / "lock", "w")), fcntl.LOCK_EX)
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
