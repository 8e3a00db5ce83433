"""Measure an instrument's faults from the cosmic rays of ordinary runs.

This is the Python interface of ``ctapipe-3dmodel-check``. The methods are in the subpackage
``datacheck``.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ctapipe.core import ToolConfigurationError

from .calibration.corrections import describe_array_mismatch
from .calibration.scope import Telescope
from .datacheck.instrument_check import DEFAULT_MAX_IMAGES, InstrumentCheck, check_runs
from .datacheck.run_sampling import RunSampler
from .engine.engine import Engine
from .engine.threads import single_threaded_libraries
from .reconstructor import ShowerModel3DReconstructor, get_reader_context

__all__ = ["InstrumentCheck", "check_instrument"]


@single_threaded_libraries()
def check_instrument(
    paths: str | Path | Sequence[str | Path], max_images: int = DEFAULT_MAX_IMAGES, **kwargs: Any
) -> InstrumentCheck:
    """Measure mispointing, optical efficiency, optical PSF, timing and pixel gains.

    The check uses the cosmic rays of ordinary runs. It needs no source and no Monte Carlo truth.

    Parameters
    ----------
    paths
        One DL1 file with images, or several files of one array. The instrument must have been in
        the same state in all of them.
    max_images
        If all files together hold more images, their events are thinned evenly to about this
        number of images. That limits the time and the memory.
    **kwargs
        Traits of `~ctapipe_3dmodel.ShowerModel3DReconstructor`, or ``config``. The check always
        uses the refined model, and starts without corrections. A ``calibration_file`` is used
        only if ``model`` is set to ``"refined"``.

    Returns
    -------
    InstrumentCheck
        The findings and the verdict. Its method ``write`` saves them with the corrections.

    Raises
    ------
    ValueError
        If there is no file, or if ``max_images`` is not positive.
    ctapipe.core.ToolConfigurationError
        If a file cannot be used, or if the files do not all have the same telescopes.
    """
    if isinstance(paths, str | Path):
        paths = [paths]
    if not paths or max_images < 1:
        raise ValueError("check_instrument needs at least one file, and a positive max_images.")
    runs = open_runs([Path(path) for path in paths], max_images, **kwargs)
    return check_runs(runs)


def open_runs(paths: Sequence[Path], max_images: int, **kwargs: Any) -> RunSampler:
    """Prepare DL1 files for the check, with the refined model and without corrections.

    Parameters
    ----------
    paths
        At least one DL1 file with images.
    max_images
        If all files together hold more images, their events are thinned evenly to about this many.
    **kwargs
        Traits of the reconstructor, or ``config`` or ``parent``.

    Returns
    -------
    RunSampler

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the files do not all have the same telescopes.
    """
    files = []
    first_telescopes = None
    for path in paths:
        reconstructor = _build_refined_reconstructor(path, kwargs)
        context = get_reader_context(reconstructor)
        files.append((path, context))

        telescopes = _telescopes_by_id(context.engine)
        if first_telescopes is None:
            first_telescopes = telescopes
        mismatch = describe_array_mismatch(telescopes, first_telescopes)
        if mismatch is None and list(telescopes) != list(first_telescopes):
            mismatch = f"its tel_ids are {list(telescopes)}, not {list(first_telescopes)}"
        if mismatch is not None:
            raise ToolConfigurationError(
                f"{path} has other telescopes than {paths[0]}: {mismatch}. Check the two files "
                "separately."
            )
    return RunSampler(files, max_images, reconstructor.n_jobs)


def _build_refined_reconstructor(path: Path, traits: dict[str, Any]) -> ShowerModel3DReconstructor:
    traits = traits | {"corrections_file": None}
    reconstructor = ShowerModel3DReconstructor.from_file(path, **traits)
    if reconstructor.model != "refined":
        # A calibration for the paper's model cannot be used with the refined model.
        reconstructor.calibration_file = None
        reconstructor.model = "refined"
    return reconstructor


def _telescopes_by_id(engine: Engine) -> dict[int, Telescope]:
    return dict(zip(engine.tel_ids.tolist(), engine.instrument.telescopes, strict=True))
