"""The DL2 columns of a batch, in the units of their containers."""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from ctapipe.containers import ReconstructedGeometryContainer

from .calibration.estimator import Estimator
from .containers import ShowerModel3DContainer
from .core.camera.images import Batch
from .core.outcome.shower import SHOWER
from .core.paper.selection import Cuts, depth_limits, is_narrow
from .core.pipeline import Fitted
from .core.status import Status

Columns = dict[str, np.ndarray]

_FIELDS = ShowerModel3DContainer.fields
_ALL = tuple(SHOWER.names or ())
_NAMES = [name for name in _ALL if name in _FIELDS]
_PLACES = np.array([_ALL.index(name) for name in _NAMES])
_STANDARD = np.array([name in ReconstructedGeometryContainer.fields for name in _NAMES])
_FACTORS = np.array([u.rad.to(u.deg) if _FIELDS[name].unit == u.deg else 1.0 for name in _NAMES])
#: The uncertainties that a calibration widens or narrows together.
_OF_AXIS = (
    np.array(["uncert" in name and not name.startswith("h_max") for name in _NAMES]) & _STANDARD
)


class Results(NamedTuple):
    """Columns by the names of their containers' fields, without ``telescopes``."""

    geometry: Columns
    energy: Columns
    particle: Columns
    impact: Columns  # one row for each of the batch's images
    used: np.ndarray  # whether each image entered a valid fit

    def tables(self) -> tuple[Columns, Columns, Columns]:
        """Return the three that have one row for each event."""
        return self.geometry, self.energy, self.particle


def _reported(showers: np.ndarray) -> np.ndarray:
    return showers.view(float).reshape(len(showers), len(_ALL))[:, _PLACES]


def select(cuts: Cuts, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Tell which events pass the paper's depth condition, and which both conditions."""
    showers = fitted.paper.showers.events
    low, high = depth_limits(cuts, np.log(showers["n_cherenkov"]), np.sin(showers["alt"]))
    converged = fitted.paper.fits["status"] == Status.OK.value
    physical = converged & (low <= showers["slant_depth"]) & (showers["slant_depth"] <= high)
    return physical, physical & is_narrow(cuts, showers["omega"])


def assemble(batch: Batch, fitted: Fitted, cuts: Cuts, estimator: Estimator) -> Results:
    """Return the columns. A valid row is finite throughout, and an invalid one is NaN."""
    physical, gamma_like = select(cuts, fitted)
    estimates = estimator(batch, fitted, gamma_like)
    final, paper = _reported(fitted.final.showers.events), _reported(fitted.paper.showers.events)
    values = np.where(_STANDARD, final, paper) * _FACTORS
    values *= np.where(_OF_AXIS, estimates.widening[:, None], 1.0)

    converged = fitted.valid()
    valid = converged & np.isfinite(values).all(axis=1) & np.isfinite(estimates.goodness)
    status = fitted.final.fits["status"].astype(np.int8)
    status[converged != valid] = Status.NOT_CONVERGED.value
    keep = np.where(valid, 1.0, np.nan)
    values *= keep[:, None]

    scenes, goodness = fitted.scenes.events, estimates.goodness * keep
    geometry = dict(zip(_NAMES, values.T, strict=True))
    geometry["az_uncert"] = np.minimum(geometry["az_uncert"], 180.0)
    geometry.update(
        is_valid=valid,
        average_intensity=scenes["intensity"] / scenes["n_views"] * keep,
        goodness_of_fit=goodness,
        is_physical=valid & physical,
        is_gamma_like=valid & gamma_like,
        status=status,
    )

    energy, prediction = estimates.energy * keep, estimates.gammaness * keep
    has_energy, has_type = np.isfinite(energy), np.isfinite(prediction)
    n_images, impacts = batch.events["n_images"], fitted.final.showers.impacts
    of_image = keep.repeat(n_images)
    return Results(
        geometry=geometry,
        energy={
            "energy": energy,
            "energy_uncert": energy * estimates.energy_spread,
            "is_valid": has_energy,
            "goodness_of_fit": np.where(has_energy, goodness, np.nan),
        },
        particle={
            "prediction": prediction,
            "is_valid": has_type,
            "goodness_of_fit": np.where(has_type, goodness, np.nan),
        },
        impact={
            "distance": impacts["distance"] * of_image,
            "distance_uncert": impacts["distance_uncert"]
            * (keep * estimates.widening).repeat(n_images),
        },
        used=fitted.scenes.used & (of_image == 1),
    )
