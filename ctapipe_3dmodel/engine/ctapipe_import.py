"""Support for running without numba's compiler, as a debugger needs (``NUMBA_DISABLE_JIT=1``)."""

from importlib import import_module
from typing import Any

import numba


def import_ctapipe() -> None:
    """If the compiler is switched off, switch it on just long enough to import ctapipe.

    ctapipe builds ufuncs while it is imported, which fails without the compiler. If the compiler
    is on, an ordinary import works, and this function does nothing.
    """
    numba_config: Any = numba.config  # numba creates its options at run time, unknown to mypy.
    disable_jit = numba_config.DISABLE_JIT
    if not disable_jit:
        return
    numba_config.DISABLE_JIT = False
    try:
        import_module("ctapipe.reco")
    finally:
        numba_config.DISABLE_JIT = disable_jit
