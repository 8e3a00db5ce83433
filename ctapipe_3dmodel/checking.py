"""Measure an instrument's faults from the cosmic rays of ordinary runs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ctapipe.core import ToolConfigurationError

from .calibration.corrections import Corrections, select_corrections
from .datacheck.instrument_check import MAX_IMAGES, InstrumentCheck, check_runs
from .datacheck.run_sampling import Runs
from .reconstructor import ShowerModel3DReconstructor, get_reader_context

__all__ = ["InstrumentCheck", "check_instrument"]


def open_runs(paths: Sequence[Path], most_images: int, **kwargs: Any) -> Runs:
    """Return files of one array with the refined model, whichever the traits name."""
    files = []
    for path in paths:
        own = ShowerModel3DReconstructor.from_file(path, **kwargs | {"corrections_file": None})
        if own.model != "refined":
            own.calibration_file, own.model = None, "refined"
        files.append((path, get_reader_context(own)))
        first, this = files[0][1].engine, files[-1][1].engine
        try:
            none = Corrections.none_for(first.instrument, first.tel_ids.tolist())
            select_corrections(none, this.instrument, this.tel_ids.tolist(), this.warn)
            same = np.array_equal(first.tel_ids, this.tel_ids)
        except ToolConfigurationError:
            same = False
        if not same:
            raise ToolConfigurationError(
                f"{path} has other telescopes than {paths[0]}. Check each by itself."
            )
    return Runs(files, most_images, own.n_jobs)


def check_instrument(
    paths: str | Path | Sequence[str | Path], max_images: int = MAX_IMAGES, **kwargs: Any
) -> InstrumentCheck:
    """Measure pointing, light yield, times and pixels from ordinary events.

    Parameters
    ----------
    paths
        One DL1 file with images, or several of one array in one state.
    max_images
        Longer runs are thinned evenly to about so many images, which bounds time and memory.
    **kwargs
        Traits of `~ctapipe_3dmodel.ShowerModel3DReconstructor`, or ``config``. The check always
        uses the refined model, and starts without corrections.

    Returns
    -------
    InstrumentCheck
    """
    listed = [paths] if isinstance(paths, str | Path) else paths
    if not listed or max_images < 1:
        raise ValueError("check_instrument needs at least one file, and a positive max_images.")
    return check_runs(open_runs([Path(path) for path in listed], max_images, **kwargs), iter)
