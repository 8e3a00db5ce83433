"""The script of a worker process of `parallel_compilation`.

Its two arguments are the package's name and the path of its ``__init__.py``. It reads pickled
kernel calls from stdin. It compiles each into the cache, and then prints the kernel's name.
"""

import importlib.util
import pickle
import signal
import sys


def register_package(name: str, path: str) -> None:
    """Make the package's modules importable, without running its ``__init__.py``.

    That file imports ctapipe, which takes seconds, and which the kernels do not need.
    """
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    sys.modules[name] = importlib.util.module_from_spec(spec)


def main() -> None:
    """Compile the kernels that the job sends, until it closes the pipe."""
    # Ctrl-C reaches all processes of a terminal. The job handles it, and stops its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    package_name, package_path = sys.argv[1:]
    register_package(package_name, package_path)
    while True:
        try:
            call, folder = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            call.compile_into(folder)
        except OSError as error:
            sys.exit(f"The compiled code could not be stored in {folder}: {error}")
        print(call.name, flush=True)


if __name__ == "__main__":
    main()
