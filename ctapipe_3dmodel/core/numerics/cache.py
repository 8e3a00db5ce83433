"""Where machine code is kept, and how jobs share that place.

numba's own disk cache notices a change only in the file of the outermost function, and
gives up where no folder is writable. Our code is filed under a hash of the whole core,
the compiler and the processor instead, in the first folder that can be written.
"""

import getpass
import hashlib
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import numba
from llvmlite import binding

_CORE = Path(__file__).parents[1]
#: How many of this process's callers hold the lock; a second flock would wait for the first.
_holders = [0]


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


def _version() -> str:
    """Return a name for all that the machine code depends on."""
    digest = hashlib.sha256()
    for source in sorted(_CORE.rglob("*.py")):
        # numba itself discards code whose source has another place or date.
        digest.update(source.read_bytes() + f"{source} {source.stat().st_mtime}".encode())
    processor = [os.environ.get(f"NUMBA_CPU_{name}") for name in ("NAME", "FEATURES")]
    if processor[0] is None:
        with suppress(RuntimeError):
            processor = [binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()]
    digest.update(f"{processor} {numba.__version__} {sys.version_info[:2]}".encode())
    return f"kernels-{digest.hexdigest()[:16]}"


@contextmanager
def exclusive(folder: Path | None) -> Iterator[None]:
    """Hold a folder's lock. Without locks, numba's atomic renames keep each file whole."""
    with ExitStack() as stack:
        if folder is not None and not _holders[0]:
            with suppress(ImportError, OSError):
                import fcntl

                fcntl.flock(stack.enter_context(open(folder / "lock", "w")), fcntl.LOCK_EX)
        _holders[0] += 1
        try:
            yield
        finally:
            _holders[0] -= 1


def _adopt(sealed: list[Path], folder: Path) -> None:
    """Copy what was compiled ahead into a read-only place: numba reads only where it can write."""
    for source in sealed:
        stamps = [stamp.name for stamp in source.glob("*.done")]
        if not all((folder / name).exists() for name in stamps):
            with exclusive(folder), suppress(OSError):
                for path in sorted(source.rglob("*.*"), key=lambda path: path.suffix == ".done"):
                    if path.is_file():
                        (target := folder / path.relative_to(source)).parent.mkdir(exist_ok=True)
                        shutil.copyfile(path, target)


@cache
def cache_folder() -> Path | None:
    """Return the folder of this version's machine code, if any can be written."""
    name, sealed = _version(), []
    for base in _candidate_folders():
        try:
            (folder := base / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            sealed.append(base / name)
        else:
            _adopt([path for path in sealed if os.path.isdir(path)], folder)
            return folder
    logging.getLogger(__name__).warning(
        "No folder for compiled code is writable, so every job compiles anew. "
        "Set NUMBA_CACHE_DIR to a writable folder."
    )
    return None


def is_done(task: str) -> bool:
    """Tell whether some job has completed a task with this cache."""
    folder = cache_folder()
    return folder is not None and (folder / f"{task}.done").exists()


@contextmanager
def one_at_first(task: str) -> Iterator[None]:
    """Let one job at a time into the block until one has come through; then all at once."""
    folder = cache_folder()
    with ExitStack() as stack:
        if not is_done(task):
            stack.enter_context(exclusive(folder))
        if is_done(task):
            stack.close()
        yield
        if folder is not None and not is_done(task):
            with suppress(OSError):
                (folder / f"{task}.done").touch()
