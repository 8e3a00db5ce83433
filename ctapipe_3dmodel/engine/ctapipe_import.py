"""Running without the compiler, under ``NUMBA_DISABLE_JIT=1``."""

from importlib import import_module
from typing import Any

import numba


def import_ctapipe() -> None:
    """Import ctapipe with the compiler on, since its ufuncs cannot be built without."""
    config: Any = numba.config
    disabled, config.DISABLE_JIT = config.DISABLE_JIT, False
    try:
        import_module("ctapipe.reco")
    finally:
        config.DISABLE_JIT = disabled
