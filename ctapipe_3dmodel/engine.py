"""A reconstructor's traits, resolved once into what both entrances run."""

import logging
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from ctapipe.core.traits import TraitError
from ctapipe.instrument import SubarrayDescription

from .calibration.estimator import ESTIMATORS, Estimator
from .calibration.file import read_calibration, shipped_calibration
from .calibration.scope import Instrument, describe_instrument
from .core import scoring
from .core.camera_light import expected_images
from .core.fit import Limits, Minimiser
from .core.images import Array, Batch
from .core.paper.model import PaperModel
from .core.paper.selection import Cuts
from .core.pipeline import Setup, fit_batch
from .instrument.array import build_array
from .instrument.atmosphere import build_air
from .results import Results, assemble


def _array(traits: Any) -> Array:
    def each(name: str) -> list[Any]:
        return traits.traits()[name].values(traits)

    constants = {
        "picture_threshold": each("picture_threshold_pe"),
        "boundary_threshold": each("boundary_threshold_pe"),
        "stray_distance": [angle.to_value(u.rad) for angle in each("stray_pair_distance")],
        "saturation_level": each("saturation_level_pe"),
        "charge_width": each("charge_width_pe"),
        "pedestal_width": each("pedestal_width_pe"),
        "single_pe_width": each("single_pe_width_pe"),
        "blur": [blur.to_value(u.rad) for blur in each("optical_blur")],
        "blur_growth": each("optical_blur_growth"),
    }
    array = build_array(
        traits.subarray, constants, each("optical_efficiency"), each("broken_pixels")
    )
    for tel_id, row in zip(traits.subarray.tel_ids, array.telescopes, strict=True):
        if not row["boundary_threshold"] <= row["picture_threshold"] < row["saturation_level"]:
            raise TraitError(
                f"Telescope {tel_id} needs boundary_threshold_pe ({row['boundary_threshold']:g}) "
                f"<= picture_threshold_pe ({row['picture_threshold']:g}) "
                f"< saturation_level_pe ({row['saturation_level']:g}). Correct one of them."
            )
    return array


def _cuts(traits: Any) -> Cuts:
    if traits.omega_min >= traits.omega_max:
        raise TraitError(
            f"omega_min ({traits.omega_min:g}) must be less than omega_max ({traits.omega_max:g})."
        )
    return Cuts(
        depth_slope=traits.depth_slope.to_value(u.g / u.cm**2),
        shallow_log_photons=traits.depth_shallow_log_photons,
        deep_log_photons=traits.depth_deep_log_photons,
        deep_margin=traits.depth_deep_margin.to_value(u.g / u.cm**2),
        zenith_shift=traits.depth_zenith_shift,
        omega_min=traits.omega_min,
        omega_max=traits.omega_max,
    )


def _minimiser(name: str) -> Minimiser:
    if name == "migrad":
        from .core import migrad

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
    def from_traits(cls, traits: Any) -> "Engine":
        """Resolve a reconstructor's traits, and refuse those that cannot work."""
        array, cuts = _array(traits), _cuts(traits)
        air = build_air(
            traits.subarray, traits.atmosphere_profile, traits.atmosphere_file, traits.log
        )
        path = traits.calibration_file or shipped_calibration(traits.model)
        calibration = read_calibration(path, traits.model)
        setup = Setup(
            array=array,
            air=air,
            paper=PaperModel(float(traits.cherenkov_angle.to_value(u.rad))),
            refined=calibration.light.model(air) if calibration.light else None,
            minimise=_minimiser(traits.minimizer),
            limits=Limits(traits.max_iterations),
            max_pixels=traits.max_pixels,
            use_mask=traits.use_event_mask,
        )
        instrument, warn = describe_instrument(traits, setup), Notices(traits.log)
        estimator = ESTIMATORS[traits.model](calibration, instrument, warn)
        return cls(traits.subarray, setup, cuts, instrument, estimator, traits.start_from, warn)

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
