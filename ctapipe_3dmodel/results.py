"""The DL2 columns of a batch, in the units of their containers."""

import zlib
from typing import NamedTuple

import astropy.units as u
import numpy as np
from ctapipe.containers import ReconstructedGeometryContainer

from .calibration.estimator import Estimator
from .calibration.file import Calibration
from .calibration.match import Match
from .calibration.scope import Instrument
from .containers import TEXT_LENGTH, ShowerModel3DContainer
from .core.geometry.air import Air
from .core.outcome.shower import SHOWER
from .core.paper.selection import Cuts, depth_limits, is_narrow
from .core.pipeline import Fitted, Setup
from .core.status import Status
from .settings import Settings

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
_OK = Status.OK.value


class Origin(NamedTuple):
    """The geometry's columns that say what made a row. As columns they survive a merge."""

    model: str
    settings_id: np.uint32
    calibration: str
    atmosphere: str
    optical_efficiency: str
    first_look: bool


def _stamped(name: str, checksum: int) -> str:
    """Return a name that fits its column, with the checksum of what it names."""
    return f"{name.encode('ascii', 'replace').decode()[: TEXT_LENGTH - 9]}#{checksum:08x}"


def trace(
    settings: Settings,
    instrument: Instrument,
    calibration: Calibration,
    match: Match,
    atmosphere: str,
    air: Air,
) -> Origin:
    """Return the origin of all rows that these make."""
    values = {tel_id: f"{own.efficiency:g}" for tel_id, own in settings.telescopes.items()}
    listed = " ".join(f"{tel_id}:{value}" for tel_id, value in values.items())
    if len(set(values.values())) == 1:
        listed = next(iter(values.values()))
    elif len(listed) > TEXT_LENGTH:
        listed = _stamped(listed, zlib.crc32(listed.encode()))
    profile = np.rint(1e4 * air.log_depth[::20]).astype("<i4").tobytes()
    return Origin(
        model=settings.model,
        settings_id=instrument.settings_id,
        calibration=_stamped(calibration.name, calibration.checksum),
        atmosphere=_stamped(atmosphere, zlib.crc32(profile)),
        optical_efficiency=listed,
        first_look=match.first_look is not None,
    )


class Results(NamedTuple):
    """Columns by the names of their containers' fields, without ``telescopes`` and the Origin."""

    geometry: Columns
    energy: Columns
    particle: Columns
    telescope: Columns  # one row for each of the batch's images
    used: np.ndarray  # whether each image entered a valid fit
    skies: np.ndarray  # each image's SKY
    goodness: np.ndarray  # the final stage's

    def tables(self) -> tuple[Columns, Columns, Columns]:
        """Return the three that have one row for each event."""
        return self.geometry, self.energy, self.particle


def _reported(showers: np.ndarray) -> np.ndarray:
    return showers.view(float).reshape(len(showers), len(_ALL))[:, _PLACES]


def select(cuts: Cuts, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Tell which events pass the paper's depth condition, and which both conditions."""
    fits, showers = fitted.paper.fits, fitted.paper.showers.events
    low, high = depth_limits(cuts, np.log(showers["n_cherenkov"]), np.sin(showers["alt"]))
    flawed = fits["status"] | fits["on_bound"] | fitted.final.fits["on_bound"]
    physical = (flawed == 0) & (low <= showers["slant_depth"]) & (showers["slant_depth"] <= high)
    return physical, physical & is_narrow(cuts, showers["omega"])


def assemble(setup: Setup, fitted: Fitted, cuts: Cuts, estimator: Estimator) -> Results:
    """Return the columns.

    An invalid row is NaN. A valid one is finite throughout, except that a single image
    has none of the paper's quantities.
    """
    physical, gamma_like = select(cuts, fitted)
    stage, estimates = estimator(setup, fitted, gamma_like)
    seen, scenes = stage.seen, stage.seen.scenes.events
    final, paper = _reported(stage.showers.events), _reported(fitted.paper.showers.events)
    values = np.where(_STANDARD, final, paper) * _FACTORS
    values *= np.where(_OF_AXIS, estimates.widening[:, None], 1.0)

    converged, excused = stage.fits["status"] == _OK, ~_STANDARD & (scenes["n_views"] == 1)[:, None]
    valid = (
        converged & (np.isfinite(values) | excused).all(axis=1) & np.isfinite(estimates.goodness)
    )
    status = stage.fits["status"].astype(np.int8)
    status[converged != valid] = Status.NOT_CONVERGED.value
    paper_status = fitted.paper.fits["status"].astype(np.int8)
    keep = np.where(valid, 1.0, np.nan)
    values *= keep[:, None]

    goodness = estimates.goodness * keep
    geometry = dict(zip(_NAMES, values.T, strict=True))
    geometry["az_uncert"] = np.minimum(geometry["az_uncert"], 180.0)
    geometry.update(
        is_valid=valid,
        average_intensity=scenes["intensity"] / scenes["n_views"] * keep,
        goodness_of_fit=goodness,
        is_physical=valid & physical,
        is_gamma_like=valid & gamma_like,
        status=status,
        paper_status=paper_status,
        head_probability=estimates.head * keep,
    )

    uncertainty, prediction = estimates.energy * estimates.energy_spread, estimates.gammaness * keep
    has_energy, has_type = np.isfinite(uncertainty) & valid, np.isfinite(prediction)
    with_energy = np.where(has_energy, 1.0, np.nan)
    n_images, impacts, skies = (
        seen.batch.events["n_images"],
        stage.showers.impacts,
        seen.night.images,
    )
    of_image = keep.repeat(n_images)
    return Results(
        geometry=geometry,
        energy={
            "energy": estimates.energy * with_energy,
            "energy_uncert": uncertainty * with_energy,
            "is_valid": has_energy,
            "goodness_of_fit": goodness * with_energy,
        },
        particle={
            "prediction": prediction,
            "is_valid": has_type,
            "goodness_of_fit": np.where(has_type, goodness, np.nan),
        },
        telescope={
            "distance": impacts["distance"] * of_image,
            "distance_uncert": impacts["distance_uncert"]
            * (keep * estimates.widening).repeat(n_images),
            "pedestal_level": skies["level"],
            "pedestal_width": skies["width"],
            "picture_threshold": seen.cleaned.thresholds[:, 0],
            "boundary_threshold": seen.cleaned.thresholds[:, 1],
            "peak_finding": skies["windowed"] + 0 * skies["level"],
        },
        used=seen.scenes.used & (of_image == 1),
        skies=skies,
        goodness=stage.goodness,
    )
