"""The DL2 columns of a batch, in the units of their containers.

An invalid row is NaN. A valid one is finite throughout, except that a single image has
none of the paper's quantities.
"""

import math
from typing import NamedTuple

import numpy as np

from ..camera.fit_frame import PreparedBatch
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import is_finite
from ..paper.gamma_cuts import GammaCuts, select_gamma_rays
from ..pipeline import FitStage
from ..shower.quantities import SHOWER_DTYPE, Showers, distance_to_axis
from ..status import Status
from .feature_table import CalibrationScope

_ALL = tuple(SHOWER_DTYPE.names or ())
#: ctapipe's own quantities are the final fit's. Those after them keep the paper's definition.
_N_STANDARD, _N_REPORTED = _ALL.index("slant_depth"), _ALL.index("offset")
_REPORTED, _AZ_UNCERT = _ALL[:_N_REPORTED], _ALL.index("az_uncert")
_FACTORS = np.where([name.startswith(("alt", "az", "ang")) for name in _REPORTED], 180 / np.pi, 1)
#: The uncertainties that a calibration widens or narrows together.
_OF_AXIS = np.array([k < _ALL.index("h_max") and "uncert" in n for k, n in enumerate(_REPORTED)])

_REST = [
    *((name, "f8") for name in ("average_intensity", "goodness_of_fit", "head_probability")),
    *((name, "?") for name in ("is_valid", "is_physical", "is_gamma_like", "uncertainty_widened")),
    *((name, "i1") for name in ("status", "paper_status")),
]
GEOMETRY = np.dtype([(name, "f8") for name in _REPORTED] + _REST, align=True)
_JOINED = np.dtype([("reported", "f8", _N_REPORTED), *_REST], align=True)
_VERDICT = [("goodness_of_fit", "f8"), ("is_valid", "?")]
ENERGY = np.dtype([("energy", "f8"), ("energy_uncert", "f8"), *_VERDICT], align=True)
PARTICLE = np.dtype([("prediction", "f8"), *_VERDICT], align=True)
_OF_IMAGE = ("pedestal_level", "pedestal_width", "picture_threshold", "boundary_threshold")
TELESCOPE = np.dtype(
    [(name, "f8") for name in ("distance", "distance_uncert", *_OF_IMAGE, "peak_finding")]
)
#: What some event of a batch gives cause to say.
ALERTS = np.dtype([(name, "?") for name in ("converged", "out_of_range", "no_type", "odd_times")])


class DL2Rows(NamedTuple):
    """The rows of a batch, without ``telescopes`` and the columns that say what made them."""

    geometry: np.ndarray
    energy: np.ndarray
    particle: np.ndarray
    telescope: np.ndarray  # one row for each of the batch's images
    used: np.ndarray  # whether each image entered a valid fit
    alerts: np.ndarray

    def of_events(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the three that have one row for each event."""
        return self.geometry, self.energy, self.particle


@subroutine
def _within(value: float | np.ndarray, limits: tuple[float, ...]) -> bool:
    return bool(limits[0] <= value <= limits[1])


@subroutine
def _report(final: np.ndarray, paper: np.ndarray, single: bool, row: Record, out: Record) -> float:
    """Fill in the quantities of two showers; return 1 if they make a valid row, else NaN."""
    valid = row.converged > 0 and is_finite(row.goodness)
    for k in range(_N_REPORTED):
        value = (final[k] if k < _N_STANDARD else paper[k]) * _FACTORS[k]
        out.reported[k] = value * row.widening if _OF_AXIS[k] else value
        valid &= is_finite(out.reported[k]) or (single and k >= _N_STANDARD)
    out.reported[_AZ_UNCERT] = min(out.reported[_AZ_UNCERT], 180.0)
    for k in range(0 if valid else _N_REPORTED):
        out.reported[k] = math.nan
    out.is_valid = valid
    return 1.0 if valid else math.nan


@subroutine
def _energy(
    scope: CalibrationScope, shower: Record, row: Record, goodness: float, out: Record
) -> None:
    """Fill in the energy where the calibration holds."""
    energy = math.exp(row.log_energy)
    impact = shower.nearest_impact if scope.transfers else distance_to_axis(shower, scope.centre)
    out.is_valid = (
        row.holds > 0
        and scope.has_yield
        and _within(math.degrees(shower.offset), scope.offset_deg)
        and _within(impact, scope.impact_m)
        and _within(energy, scope.energy_tev)
        and is_finite(goodness + row.energy_spread)
    )
    keep = 1.0 if out.is_valid else math.nan
    out.energy, out.energy_uncert = energy * keep, energy * row.energy_spread * keep
    out.goodness_of_fit = goodness * keep


@kernel
def _fill(
    prepared: PreparedBatch,
    fits: tuple[np.ndarray, np.ndarray],
    showers: tuple[Showers, Showers],
    numbers: tuple[np.ndarray, ...],
    rows: np.ndarray,
    cuts: GammaCuts,
    scope: CalibrationScope,
    by_cuts: bool,
    out: DL2Rows,
) -> None:
    alerts = out.alerts[0]
    for index in range(len(rows)):
        fit_frame, row, geometry = (
            prepared.fit_frames.events[index],
            rows[index],
            out.geometry[index],
        )
        paper, final = fits[0][index], fits[1][index]
        alerts.converged |= row.converged > 0
        alerts.out_of_range |= row.converged > row.holds
        row.converged *= final.status == Status.OK.value
        keep = _report(
            numbers[1][index], numbers[0][index], fit_frame.n_used_images == 1, row, geometry
        )
        lost = final.status == Status.OK.value and not geometry.is_valid
        geometry.status = Status.NOT_CONVERGED.value if lost else final.status
        geometry.paper_status, geometry.head_probability = paper.status, row.head * keep
        geometry.average_intensity = fit_frame.intensity / fit_frame.n_used_images * keep
        goodness = geometry.goodness_of_fit = row.goodness * keep
        physical, gamma_like = select_gamma_rays(cuts, paper, showers[0].events[index], final)
        geometry.uncertainty_widened = geometry.is_valid and row.widened > 0
        geometry.is_physical = geometry.is_valid and physical
        geometry.is_gamma_like = geometry.is_valid and gamma_like

        _energy(scope, showers[1].events[index], row, goodness, out.energy[index])
        particle = out.particle[index]
        particle.prediction = keep * (1.0 * gamma_like if by_cuts else row.gammaness)
        particle.is_valid = is_finite(particle.prediction)
        particle.goodness_of_fit = goodness if particle.is_valid else math.nan
        alerts.no_type |= geometry.is_valid > particle.is_valid

        event = prepared.batch.events[index]
        for image in range(event.first_image, event.first_image + event.n_images):
            own, impact = out.telescope[image], showers[1].impacts[image]
            own.distance = impact.distance * keep
            own.distance_uncert = impact.distance_uncert * keep * row.widening
            condition, thresholds = (
                prepared.pedestals.images[image],
                prepared.cleaned.thresholds[image],
            )
            own.pedestal_level, own.pedestal_width = condition.level, condition.width
            own.picture_threshold, own.boundary_threshold = thresholds[0], thresholds[1]
            own.peak_finding = condition.windowed if is_finite(condition.level) else math.nan
            out.used[image] = prepared.fit_frames.used[image] and geometry.is_valid
            alerts.odd_times |= condition.odd_times > 0


def make_dl2_rows(
    paper: FitStage,
    final: FitStage,
    rows: np.ndarray,
    cuts: GammaCuts,
    scope: CalibrationScope,
    by_cuts: bool,
) -> DL2Rows:
    """Return the columns. With ``by_cuts`` the gammaness is the paper's selection, as 0 or 1."""
    n, n_images, showers = len(rows), len(final.showers.impacts), (paper.showers, final.showers)
    geometry = np.zeros(n, _JOINED)
    rest = (
        *(np.zeros(n, ENERGY), np.zeros(n, PARTICLE), np.empty(n_images, TELESCOPE)),
        *(np.empty(n_images, bool), np.zeros(1, ALERTS)),
    )
    numbers = tuple(own.events.view(float).reshape(n, len(_ALL)) for own in showers)
    out = DL2Rows(geometry, *rest)
    _fill(
        final.prepared, (paper.fits, final.fits), showers, numbers, rows, cuts, scope, by_cuts, out
    )
    return DL2Rows(np.frombuffer(geometry.view(np.uint8), GEOMETRY), *rest)
