"""A reconstructor's traits, resolved once into what both entrances run."""

import logging
from dataclasses import dataclass, field

import numpy as np
from ctapipe.atmosphere import AtmosphereDensityProfile
from ctapipe.instrument import SubarrayDescription

from .calibration.estimator import ESTIMATORS, Estimator
from .calibration.file import read_calibration, shipped_calibration
from .calibration.scope import Instrument, describe_instrument
from .core.camera.images import Batch
from .core.fitting import scoring
from .core.fitting.fit import Limits, Minimiser
from .core.outcome.camera_light import expected_images
from .core.paper.model import PaperModel
from .core.paper.selection import Cuts
from .core.pipeline import Setup, fit_batch
from .instrument.array import build_array
from .instrument.atmosphere import build_air
from .results import Results, assemble
from .settings import Settings


def _minimiser(name: str) -> Minimiser:
    if name == "migrad":
        from .core.fitting import migrad

        return migrad.minimise
    return scoring.minimise


@dataclass
class Notices:
    """Warnings that are given once, however many events have cause for them."""

    log: logging.Logger
    given: dict[str, object] = field(default_factory=dict)

    def __call__(self, topic: str, message: str) -> None:
        """Warn, unless the topic has come up before."""
        token = object()
        if self.given.setdefault(topic, token) is token:
            self.log.warning(message)


@dataclass
class Engine:
    """Turns batches of images into DL2 columns. Threads may share one."""

    subarray: SubarrayDescription
    setup: Setup
    cuts: Cuts
    instrument: Instrument
    estimator: Estimator
    start_from: str | None
    warn: Notices

    @classmethod
    def build(
        cls,
        subarray: SubarrayDescription,
        atmosphere: AtmosphereDensityProfile | None,
        settings: Settings,
        log: logging.Logger,
    ) -> "Engine":
        """Resolve the settings for an array, and refuse those that cannot work."""
        array = build_array(subarray, settings.telescopes)
        air = build_air(subarray, atmosphere, settings.atmosphere_file, log)
        path = settings.calibration_file or shipped_calibration(settings.model)
        calibration = read_calibration(path, settings.model)
        setup = Setup(
            array=array,
            air=air,
            paper=PaperModel(settings.cherenkov_angle),
            refined=calibration.light.model(air) if calibration.light else None,
            minimise=_minimiser(settings.minimizer),
            limits=Limits(settings.max_iterations),
            max_pixels=settings.max_pixels,
            use_mask=settings.use_event_mask,
        )
        instrument, warn = describe_instrument(subarray, settings, setup), Notices(log)
        estimator = ESTIMATORS[settings.model](calibration, instrument, warn)
        return cls(subarray, setup, settings.cuts, instrument, estimator, settings.start_from, warn)

    def reconstruct(self, batch: Batch) -> Results:
        """Return the DL2 columns of a batch."""
        # Events without a fit are carried along as NaN.
        with np.errstate(all="ignore"):
            return assemble(batch, fit_batch(self.setup, batch), self.cuts, self.estimator)

    def expected_images(self, batch: Batch) -> dict[int, np.ndarray]:
        """Return the fitted model's charges by telescope id, for a batch of one event."""
        with np.errstate(all="ignore"):
            fitted = fit_batch(self.setup, batch)
        if not fitted.valid()[0]:
            return {}
        model, parameters = (
            self.setup.refined or self.setup.paper,
            fitted.final.fits["parameters"][0],
        )
        images = expected_images(self.setup.array, batch, fitted.scenes.events, model, parameters)
        return {int(self.subarray.tel_ids[index]): image for index, image in images.items()}
