"""An even sample of the events of some runs, fitted as often as a check needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..calibration.corrections import TelescopeCorrection, apply_corrections
from ..core.camera.inputs import Batch
from ..core.pipeline import FitSetup, fit_batch
from ..io.rules.context import ReaderContext
from ..io.tables.chunks import map_chunks
from ..io.tables.dl1_file import open_dl1
from .image_sample import Images, images_of, joined
from .light_yield import surplus_of

Files = Sequence[tuple[Path, ReaderContext]]


@dataclass
class Runs:
    """DL1 files of one array, each with the context of a reconstructor for it."""

    files: Files
    most_images: int
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        self.n_events = n_images = 0
        for path, context in self.files:
            with open_dl1(path, context) as dl1:
                self.n_events += len(dl1.rows)
                n_images += int(dl1.index.triggered.sum(axis=1)[dl1.rows].sum())
        #: Of the events, so many are fitted.
        self.share = min(self.most_images / max(n_images, 1), 1.0)

    def sample(self, corrections: Sequence[TelescopeCorrection] | None = None) -> Images:
        """Fit the events, and return their images."""
        parts, n_before = [], 0
        for path, context in self.files:
            context.engine.prepare()
            setup = context.engine.setup
            setup = apply_corrections(setup, corrections) if corrections else setup

            def work(batch: Batch, rows: np.ndarray, setup: FitSetup = setup) -> Images:
                with np.errstate(all="ignore"):
                    fitted = fit_batch(setup, batch)
                    part = images_of(
                        fitted.final.prepared, fitted.paper, setup.air, np.ones(len(rows), bool)
                    )
                    part.images["surplus"] = surplus_of(fitted)[part.images["index"]]
                part.images["event"] = rows[part.images["event"]]
                return part

            with open_dl1(path, context) as dl1:
                dl1.rows = dl1.rows[np.diff(np.arange(len(dl1.rows) + 1) * self.share // 1) > 0]
                for part in map_chunks(work, dl1.chunks(), self.n_jobs):
                    part.images["event"] += n_before
                    parts.append(part)
                n_before += len(dl1.index)
        return joined(parts)
