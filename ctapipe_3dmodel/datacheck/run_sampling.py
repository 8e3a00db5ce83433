"""Fit an evenly spaced subset of the events of some DL1 files (systematic sampling).

The full check fits the same events several times, each time with other corrections.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..calibration.corrections import TelescopeCorrection, apply_corrections
from ..core.camera.inputs import Batch
from ..core.pipeline import FitSetup, fit_batch
from ..engine.engine import Engine
from ..io.rules.context import ReaderContext
from ..io.tables.chunks import map_chunks
from ..io.tables.dl1_file import open_dl1
from .image_sample import ImageSample, concatenate_samples, extract_image_sample
from .relative_efficiency import compute_log_light_ratios

#: DL1 files of one array, each with the `ReaderContext` of a reconstructor that was built for it.
#: The context holds the engine that fits the file.
RunFiles = Sequence[tuple[Path, ReaderContext]]


class RunSampler:
    """Fits the same subset of the events of some runs, as often as it is asked to.

    Parameters
    ----------
    files
        At least one file.
    max_images
        If the files have more triggered images, they are thinned to about this number.
    n_jobs
        The number of threads; None for all available CPU cores.
    """

    def __init__(self, files: RunFiles, max_images: int, n_jobs: int | None = None) -> None:
        self._files = files
        self._n_jobs = n_jobs
        n_images = 0
        for path, context in files:
            with open_dl1(path, context) as dl1:
                images_per_event = dl1.index.triggered.sum(axis=1)
                n_images += int(images_per_event[dl1.event_rows].sum())
        self._event_fraction = min(max_images / max(n_images, 1), 1.0)

    @property
    def engine(self) -> Engine:
        """The engine of the first file, which describes the array of all files."""
        _, context = self._files[0]
        return context.engine

    @property
    def paths(self) -> list[Path]:
        """The files."""
        return [path for path, _ in self._files]

    @property
    def file_names(self) -> list[str]:
        """The names of the files, without their folders."""
        return [path.name for path in self.paths]

    def fit_sample(self, corrections: Sequence[TelescopeCorrection] | None = None) -> ImageSample:
        """Fit the events, and return their images.

        Parameters
        ----------
        corrections
            The corrections to fit with, one for each telescope; None for no corrections.

        Returns
        -------
        ImageSample
            With the pixels of all images, and with ``log_light_ratio`` filled in.
        """
        parts = []
        n_earlier_events = 0
        for path, context in self._files:
            context.engine.prepare()
            setup = context.engine.setup
            if corrections:
                setup = apply_corrections(setup, corrections)
            with open_dl1(path, context) as dl1:
                dl1.event_rows = _thin_evenly(dl1.event_rows, self._event_fraction)
                for part in map_chunks(partial(_fit_chunk, setup), dl1.chunks(), self._n_jobs):
                    part.images["event"] += n_earlier_events
                    parts.append(part)
                n_earlier_events += len(dl1.index)
        return concatenate_samples(parts)


def _thin_evenly(rows: np.ndarray, fraction: float) -> np.ndarray:
    """Keep a fraction of the rows: those at which ``fraction × count`` passes a whole number."""
    n_kept_so_far = np.floor(np.arange(len(rows) + 1) * fraction)
    return rows[np.diff(n_kept_so_far) > 0]


def _fit_chunk(setup: FitSetup, batch: Batch, trigger_rows: np.ndarray) -> ImageSample:
    """Fit a batch. The events of the result are numbered by their rows in the trigger table."""
    # Events without a valid fit are carried along as NaN.
    with np.errstate(all="ignore"):
        fitted = fit_batch(setup, batch)
        all_events = np.ones(len(trigger_rows), bool)
        sample = extract_image_sample(fitted.final.prepared, fitted.paper, setup.air, all_events)
        log_light_ratios = compute_log_light_ratios(fitted)
    sample.images["log_light_ratio"] = log_light_ratios[sample.images["index_in_batch"]]
    sample.images["event"] = trigger_rows[sample.images["event"]]
    return sample
