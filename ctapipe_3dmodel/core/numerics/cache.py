"""The folder that holds the compiled code, and the lock with which parallel jobs share it.

numba's disk cache notices a change only in the file of the outermost function, and it gives up
where its folder is not writable. This module therefore chooses the folder itself. The folder's
name is a hash of the path and source files of the subpackage ``core``, the versions of numba and
Python, and the processor. The folder lies in the first of several places that is writable and
*safe*, which means that no untrusted user can put code there.

A task, such as compiling one kernel, leaves an empty file ``<task>.done`` in that folder
when it has been completed once.
"""

import getpass
import hashlib
import logging
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import numba
from llvmlite import binding

_LOG = logging.getLogger(__name__)
_CORE_FOLDER = Path(__file__).parents[1]

#: The suffix of the files that mark a task as completed.
_DONE_SUFFIX = ".done"
#: The permission bits that let users other than the owner write to a file or folder.
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH
#: The permission bits that let users other than the owner enter a folder.
_ENTERABLE_BY_OTHERS = stat.S_IXGRP | stat.S_IXOTH
#: Permissions of a new folder that all users may read, and only its owner may change.
_READABLE_FOLDER_MODE = 0o755
#: Permissions of a new folder that only its owner may enter.
_PRIVATE_FOLDER_MODE = 0o700
_ROOT_USER_ID = 0

#: How many callers in this process hold the lock. Only the first of them may call ``flock``,
#: because a second call would wait for the first forever.
_n_lock_holders = 0


@cache
def cache_folder() -> Path | None:
    """Return the folder for the compiled code of this version of the core, and create it.

    Returns
    -------
    Path or None
        The first candidate that is safe and writable, or None, with a warning, if there is none.
    """
    name = _make_folder_name()
    read_only_folders: list[Path] = []
    for parent in _candidate_parent_folders():
        folder = parent / name
        _try_to_create(folder)
        unsafe_path = _find_unsafe_path(folder)
        if unsafe_path is not None:
            _LOG.warning(
                "Other users can write to %s, so no compiled code is loaded from there, and a "
                "private folder is used. Run chmod -R go-w on it, or set NUMBA_CACHE_DIR to a "
                "folder of your own.",
                unsafe_path,
            )
        elif not _is_writable(folder):
            read_only_folders.append(folder)
        else:
            for source in filter(os.path.isdir, read_only_folders):
                _copy_compiled_code(source, folder)
            return folder

    _LOG.warning(
        "No folder for compiled code is writable, so every job compiles anew. "
        "Set NUMBA_CACHE_DIR to a writable folder."
    )
    return None


def is_task_done(task: str) -> bool:
    """Tell whether any job has completed the named task with the present cache folder."""
    folder = cache_folder()
    return folder is not None and (folder / f"{task}{_DONE_SUFFIX}").exists()


def mark_task_done(task: str) -> None:
    """Record that the named task is completed, if the cache folder can be written."""
    folder = cache_folder()
    if folder is not None:
        with suppress(OSError):
            (folder / f"{task}{_DONE_SUFFIX}").touch()


def lock_cache_folder(before_waiting: Callable[[], None]) -> AbstractContextManager[None]:
    """Let only one job at a time run a ``with`` block.

    Parameters
    ----------
    before_waiting
        Is called if another job holds the lock.
    """
    return _lock_folder(cache_folder(), before_waiting)


@contextmanager
def lock_until_done(task: str) -> Iterator[None]:
    """Let only one job at a time run a ``with`` block, until one job has completed it.

    After that, all jobs run the block in parallel. Use this around code that fills a cache.

    Parameters
    ----------
    task
        The name of what the block does. It becomes part of a file name.
    """
    with ExitStack() as lock:
        if not is_task_done(task):
            lock.enter_context(_lock_folder(cache_folder()))
        # Another job may have completed the task while this job waited for the lock.
        if is_task_done(task):
            lock.close()
        yield
        if not is_task_done(task):
            mark_task_done(task)


def _candidate_parent_folders() -> Iterator[Path]:
    """Yield the places for the cache folder, in order of preference."""
    if configured_folder := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(configured_folder) / "ctapipe_3dmodel"
    yield _CORE_FOLDER / "__pycache__"
    with suppress(RuntimeError):  # The user may have no home folder.
        user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        yield Path(user_cache) / "ctapipe_3dmodel"
    with suppress(OSError, KeyError):  # The user may have no name.
        yield Path(tempfile.gettempdir()) / f"ctapipe_3dmodel-{getpass.getuser()}"


def _make_folder_name() -> str:
    """Return a name that changes whenever the compiled code would change."""
    # The path is part of the hash, because numba files compiled code under its source's folder.
    digest = hashlib.sha256(str(_CORE_FOLDER).encode())
    for source in sorted(_CORE_FOLDER.rglob("*.py")):
        digest.update(source.read_bytes())
    python_version = sys.version_info[:2]
    digest.update(f"{_describe_processor()} {numba.__version__} {python_version}".encode())
    return f"kernels-{digest.hexdigest()[:16]}"


def _describe_processor() -> list[str | None]:
    """Return the name and the features of the processor that numba compiles for."""
    name = os.environ.get("NUMBA_CPU_NAME", binding.get_host_cpu_name())
    features = os.environ.get("NUMBA_CPU_FEATURES")
    # numba uses the features of this processor with any name but "generic".
    if features is None and name.lower() != "generic":
        with suppress(RuntimeError):
            features = binding.get_host_cpu_features().flatten()
    return [name, features]


def _with_two_parents(folder: Path) -> tuple[Path, Path, Path]:
    """Return the three levels of a cache folder's path that this module creates and checks."""
    return folder.parent.parent, folder.parent, folder


def _try_to_create(folder: Path) -> None:
    # The only way to read the umask is to set it.
    umask = os.umask(_WRITABLE_BY_OTHERS)
    os.umask(umask)
    # If the umask lets others write to the files that numba creates, the folder must keep them out.
    new_files_are_protected = (umask & _WRITABLE_BY_OTHERS) == _WRITABLE_BY_OTHERS
    mode = _READABLE_FOLDER_MODE if new_files_are_protected else _PRIVATE_FOLDER_MODE
    with suppress(OSError):
        for path in _with_two_parents(folder):
            path.mkdir(mode, parents=True, exist_ok=True)


def _is_writable(folder: Path) -> bool:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _find_unsafe_path(folder: Path) -> Path | None:
    """Return a part of a cache into which another user could put code that we would then run."""
    if os.name != "posix":
        return None

    # Whoever can change the package's source gains nothing from changing its cache.
    package_status = _CORE_FOLDER.stat()
    trusted_users = (_ROOT_USER_ID, os.getuid(), package_status.st_uid)
    trusted_groups = [_find_private_group()]
    if package_status.st_mode & stat.S_IWGRP:
        trusted_groups.append(package_status.st_gid)

    paths = list(_with_two_parents(folder))
    if os.path.isdir(folder) and folder.stat().st_mode & _ENTERABLE_BY_OTHERS:
        paths.extend(folder.rglob("*"))

    for path in paths:
        try:
            status = path.stat()
        except OSError:
            continue
        if status.st_uid not in trusted_users:
            return path
        unsafe_bits = stat.S_IWOTH if status.st_gid in trusted_groups else _WRITABLE_BY_OTHERS
        # In a folder with the sticky bit, such as /tmp, nobody can replace another user's entries.
        is_sticky_parent = status.st_mode & stat.S_ISVTX and path in folder.parents
        if status.st_mode & unsafe_bits and not is_sticky_parent:
            return path
    return None


def _find_private_group() -> int | None:
    """Return the id of the group that holds only this user. Many systems have such groups."""
    import grp  # This module exists only on POSIX systems.

    try:
        group = grp.getgrnam(getpass.getuser())
    except (KeyError, OSError):
        return None
    return None if group.gr_mem else group.gr_gid


@contextmanager
def _lock_folder(
    folder: Path | None, before_waiting: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """Hold a folder's lock, where the system has locks.

    Without locks, jobs may repeat each other's work, but numba's atomic renames keep files whole.
    """
    global _n_lock_holders
    with ExitStack() as open_files:
        if folder is not None and _n_lock_holders == 0:
            with suppress(ImportError, OSError):
                import fcntl

                lock_file = open_files.enter_context(open(folder / "lock", "w"))
                try:
                    fcntl.flock(lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    before_waiting()
                    fcntl.flock(lock_file, fcntl.LOCK_EX)
        _n_lock_holders += 1
        try:
            yield
        finally:
            _n_lock_holders -= 1


def _copy_compiled_code(source: Path, target: Path) -> None:
    """Copy a read-only cache to a writable folder, because numba reads only where it can write."""
    markers = source.glob(f"*{_DONE_SUFFIX}")
    if all((target / marker.name).exists() for marker in markers):
        return
    with _lock_folder(target), suppress(OSError):
        # The markers are copied last, so that no task counts as done before its code is there.
        paths = sorted(source.rglob("*.*"), key=lambda path: path.suffix == _DONE_SUFFIX)
        for path in paths:
            if path.is_file():
                copy = target / path.relative_to(source)
                copy.parent.mkdir(exist_ok=True)
                shutil.copyfile(path, copy)
