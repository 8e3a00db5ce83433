"""Where machine code is kept, and how jobs share that place.

numba's own disk cache notices a change only in the file of the outermost function, and
gives up where no folder is writable. Our code is filed under a hash of the whole core,
the compiler and the processor instead, in the first folder that is safe and writable.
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
from stat import S_ISVTX

import numba
from llvmlite import binding

_CORE, _LOG = Path(__file__).parents[1], logging.getLogger(__name__)
#: How many of this process's callers hold the lock; a second flock would wait for the first.
_holders = [0]


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "ctapipe_3dmodel"
    yield _CORE / "__pycache__"
    with suppress(RuntimeError):
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        yield Path(home) / "ctapipe_3dmodel"
    with suppress(OSError, KeyError):
        yield Path(tempfile.gettempdir()) / f"ctapipe_3dmodel-{getpass.getuser()}"


def _version() -> str:
    """Return a name for all that the machine code depends on."""
    digest = hashlib.sha256(str(_CORE).encode())  # numba files code under its source's folder
    for source in sorted(_CORE.rglob("*.py")):
        digest.update(source.read_bytes())
    processor = [os.environ.get(f"NUMBA_CPU_{name}") for name in ("NAME", "FEATURES")]
    if processor[0] is None:
        with suppress(RuntimeError):
            processor = [binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()]
    digest.update(f"{processor} {numba.__version__} {sys.version_info[:2]}".encode())
    return f"kernels-{digest.hexdigest()[:16]}"


def _exposed(folder: Path) -> Path | None:
    """Return a part of a cache that another user could fill with code of their own."""
    if os.name != "posix":
        return None
    import grp

    # Whoever can change the package's source gains nothing from its cache.
    package, own_group = _CORE.stat(), None
    with suppress(KeyError, OSError):  # many systems give each user a group of their own
        own_group = group.gr_gid if not (group := grp.getgrnam(getpass.getuser())).gr_mem else None
    groups = own_group, package.st_gid if package.st_mode & 0o020 else None
    is_open = os.path.isdir(folder) and folder.stat().st_mode & 0o011
    for path in (folder.parents[1], folder.parent, folder, *(folder.rglob("*") if is_open else ())):
        with suppress(OSError):
            status = path.stat()
            others = status.st_mode & (0o002 if status.st_gid in groups else 0o022)
            like_tmp = status.st_mode & S_ISVTX and path in folder.parents
            if status.st_uid not in (0, os.getuid(), package.st_uid) or (others and not like_tmp):
                return path
    return None


@contextmanager
def _exclusive(folder: Path | None) -> Iterator[None]:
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


def _adopt(source: Path, folder: Path) -> None:
    """Copy what was compiled ahead into a read-only place: numba reads only where it can write."""
    if not all((folder / stamp.name).exists() for stamp in source.glob("*.done")):
        with _exclusive(folder), suppress(OSError):
            for path in sorted(source.rglob("*.*"), key=lambda path: path.suffix == ".done"):
                if path.is_file():
                    (target := folder / path.relative_to(source)).parent.mkdir(exist_ok=True)
                    shutil.copyfile(path, target)


@cache
def cache_folder() -> Path | None:
    """Return the folder of this version's machine code, if any can be written."""
    os.umask(umask := os.umask(0o022))
    name, read_only, mode = _version(), [], 0o755 if umask & 0o022 == 0o022 else 0o700
    for folder in (base / name for base in _candidate_folders()):
        with suppress(OSError):
            for path in (folder.parents[1], folder.parent, folder):
                path.mkdir(mode, parents=True, exist_ok=True)
        if (exposed := _exposed(folder)) is not None:
            _LOG.warning(
                "Other users can write to %s, so no compiled code is loaded from there, and a "
                "private folder is used. Run chmod -R go-w on it, or set NUMBA_CACHE_DIR to a "
                "folder of your own.",
                exposed,
            )
            continue
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            read_only.append(folder)
        else:
            for source in filter(os.path.isdir, read_only):
                _adopt(source, folder)
            return folder
    _LOG.warning(
        "No folder for compiled code is writable, so every job compiles anew. "
        "Set NUMBA_CACHE_DIR to a writable folder."
    )
    return None


def is_done(task: str) -> bool:
    """Tell whether some job has completed a task with this cache."""
    folder = cache_folder()
    return folder is not None and (folder / f"{task}.done").exists()


@contextmanager
def first_job_alone(task: str) -> Iterator[None]:
    """Let one job at a time into the block until one has come through; then all at once."""
    folder = cache_folder()
    with ExitStack() as stack:
        if not is_done(task):
            stack.enter_context(_exclusive(folder))
        if is_done(task):
            stack.close()
        yield
        if folder is not None and not is_done(task):
            with suppress(OSError):
                (folder / f"{task}.done").touch()
