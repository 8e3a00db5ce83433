"""The script of a worker process of `parallel_compilation`.

Its two arguments are the package's name and the path of its ``__init__.py``. It reads pickled
kernel calls from stdin. It compiles each into the cache, and then prints the kernel's name.
"""

import importlib.util
import os
import pickle
import signal
import sys
import threading
import traceback
from queue import SimpleQueue
from typing import Any


def register_package(name: str, path: str) -> None:
    """Make the package's modules importable, without running its ``__init__.py``.

    That file imports ctapipe, which takes seconds, and which the kernels do not need.
    """
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    sys.modules[name] = importlib.util.module_from_spec(spec)


def receive_calls(calls: SimpleQueue[Any]) -> None:
    """Queue what the job sends, and end this process as soon as the job has gone.

    A job that is killed loses its lock on the cache, so its workers must not write there any more.
    """
    try:
        while True:
            calls.put(pickle.load(sys.stdin.buffer))
    except EOFError:
        os._exit(0)
    except Exception:
        traceback.print_exc()
        os._exit(1)


def main() -> None:
    """Compile the kernels that the job sends."""
    # Ctrl-C reaches all processes of a terminal. The job handles it, and stops its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    package_name, package_path = sys.argv[1:]
    register_package(package_name, package_path)
    calls: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=receive_calls, args=[calls]).start()
    try:
        while True:
            call, folder = calls.get()
            call.compile_into(folder)
            print(call.name, flush=True)
    except Exception:
        traceback.print_exc()
        # An ordinary exit would wait for the other thread.
        os._exit(1)


if __name__ == "__main__":
    main()
