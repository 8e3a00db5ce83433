"""A file of Monte Carlo simulations, and the fit of its events for the training.

The events are fitted as in a reconstruction, but in every variant that the data augmentation
makes of them. The result is a table of features and labels, which `event_labels` describes.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import astropy.units as u
import numpy as np
from ctapipe.core import ToolConfigurationError

from ..core.camera.inputs import Batch
from ..core.pipeline import fit_batch
from ..engine.engine import Engine
from ..io.rules.context import ReaderContext
from ..io.simulated_events import read_simulated_sample
from ..io.tables.chunks import map_chunks
from ..io.tables.dl1_file import DL1File, open_dl1
from .event_columns import (
    EventColumns,
    concatenate_events,
    count_showers,
    is_in_subsample,
    make_shower_ids,
    select_rows,
)
from .event_labels import label_fitted_events, select_usable_events
from .stored_events import read_stored_events

#: A data augmentation. It takes a batch and a random generator, and returns variants of the
#: batch. Each variant has the same events in the same order.
Augmentation = Callable[[Batch, np.random.Generator], Sequence[Batch]]

#: The true quantities that the training reads, without ctapipe's prefix ``true_``, and their units.
_TRUTH_UNITS = {
    "energy": u.TeV,
    "alt": u.rad,
    "az": u.rad,
    "core_x": u.m,
    "core_y": u.m,
    "x_max": u.g / u.cm**2,
}
#: The random numbers of a batch are seeded with this many of its first charges. Their pedestal
#: noise makes the seeds differ.
_N_SEED_CHARGES = 64


@dataclass
class TrainingFile:
    """A file of simulated events of one particle type. ``len`` counts the events in use.

    Parameters
    ----------
    path
        A DL1 or DL2 file in ctapipe's format.
    context
        The engine and the reading options for this file's array.
    gammas
        True if the file must hold only gamma rays, and false if it must hold none.
    n_jobs
        Number of threads for the fit; by default one for each available processor core.

    Attributes
    ----------
    truth
        The true shower of each row of the trigger table: ``energy`` in TeV, ``alt`` and ``az``
        in radians, ``core_x`` and ``core_y`` in metres, ``x_max`` in g/cm², and the ids
        ``shower`` and ``throw``.
    has_images
        Whether the file holds DL1 images.
    """

    path: Path
    context: ReaderContext
    gammas: bool
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        self.sample = read_simulated_sample(self.path)
        self.sample.require_particle(gamma_rays=self.gammas)
        self.has_images = self.sample.has_images
        self.truth = {
            name: self.sample.showers[f"true_{name}"].quantity.to_value(unit)
            for name, unit in _TRUTH_UNITS.items()
        }
        self.truth["shower"] = make_shower_ids(self.sample.obs_id, self.sample.shower_number)
        self.truth["throw"] = self.sample.throw_number
        self._is_used = np.ones(len(self.sample.showers), bool)

    def __len__(self) -> int:
        return int(self._is_used.sum())

    @property
    def n_showers(self) -> int:
        """The number of different showers among the events in use."""
        return count_showers(select_rows(self.truth, self._is_used))

    def subsample(self, fraction: float) -> None:
        """Use only a part of the file from now on.

        Parameters
        ----------
        fraction
            About this fraction of the file's showers is used, each with all of its events.
        """
        self._is_used = is_in_subsample(self.truth["shower"], fraction)

    def batches(self) -> Iterator[tuple[Batch, EventColumns]]:
        """Yield the images of the events in use, batch by batch, with their true showers."""
        with self._open() as dl1:
            for chunk in dl1.chunks():
                yield chunk.complete(), select_rows(self.truth, chunk.event_rows)

    def fit(
        self, engine: Engine, variants: Augmentation, pixel_fraction: float = 0.0
    ) -> EventColumns:
        """Fit the images, and return the features and labels of the valid events.

        Parameters
        ----------
        engine
            An engine for this file's array.
        variants
            The data augmentation. Each variant with a valid fit becomes a row of the result.
        pixel_fraction
            For the refined model, the fraction of the events that keep their pixels, for the
            training of the pixel network. Events without a true shower core never keep them.

        Returns
        -------
        EventColumns
            The columns that `event_labels` describes.
        """

        def fit_variants(batch: Batch, rows: np.ndarray) -> list[EventColumns]:
            rng = _seed_from_charges(batch)
            truth = select_rows(self.truth, rows)
            has_true_core = np.isfinite(truth["core_x"])
            tables = []
            # The features of failed fits are not finite; those events are dropped.
            with np.errstate(all="ignore"):
                for number, variant in enumerate(variants(batch, rng)):
                    fitted = fit_batch(engine.setup, variant)
                    keep_pixels = (rng.random(len(rows)) < pixel_fraction) & has_true_core
                    events = label_fitted_events(engine, fitted, truth, keep_pixels, self.gammas)
                    events["variant"] = np.full(len(rows), number)
                    tables.append(select_usable_events(events, fitted.valid()))
            return tables

        parts = []
        with self._open() as dl1:
            for tables in map_chunks(fit_variants, dl1.chunks(), self.n_jobs):
                parts.extend(tables)
        if not parts:
            raise ToolConfigurationError(f"{self.path} holds no events. Leave it out.")
        return concatenate_events(parts)

    def read_stored_results(self, engine: Engine) -> EventColumns:
        """Return the valid events from the DL2 tables of the paper's model, without a new fit.

        Parameters
        ----------
        engine
            An engine with the fit settings that the file was reconstructed with.
        """
        return read_stored_events(self.sample, self.truth, self._is_used, engine)

    @contextmanager
    def _open(self) -> Iterator[DL1File]:
        with open_dl1(self.path, self.context) as dl1:
            dl1.event_rows = dl1.event_rows[self._is_used[dl1.event_rows]]
            yield dl1


def _seed_from_charges(batch: Batch) -> np.random.Generator:
    """Return a generator that depends only on the batch, and not on the order of the threads."""
    # The four zero bytes give a seed even to a batch without charges.
    seed_bytes = batch.charge[:_N_SEED_CHARGES].tobytes() + bytes(4)
    return np.random.default_rng(np.frombuffer(seed_bytes, np.uint32))
