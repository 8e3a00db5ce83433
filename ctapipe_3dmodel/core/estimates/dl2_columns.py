"""The rows of the four DL2 tables, from the fitted showers and their estimates.

The tables of geometry, energy and particle type have a row for each event, and the impact table has
one for each triggered telescope. This module converts to the units of ctapipe's containers, in
which angles are in degrees.

It also decides which results are valid. In an invalid row of the first three tables, all floats are
NaN. In a valid one all are finite, except that an event with a single image has none of the
quantities of the paper's model.
"""

import math
from typing import NamedTuple

import numpy as np

from ..camera.fit_frame import PreparedBatch
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import is_finite
from ..paper.gamma_cuts import GammaCuts, select_gamma_rays
from ..pipeline import FitStage
from ..shower.quantities import SHOWER_DTYPE, distance_to_axis
from ..status import Status
from .feature_table import CalibrationScope

_SHOWER_FIELDS = SHOWER_DTYPE.names or ()
#: The leading fields of `SHOWER_DTYPE`, which are copied into the geometry table. Their meanings
#: and units are given there, except that angles become degrees.
_COPIED_FIELDS = _SHOWER_FIELDS[: _SHOWER_FIELDS.index("offset")]
_N_COPIED_FIELDS = len(_COPIED_FIELDS)
#: The copied fields before this index are ctapipe's standard ones, and come from the final fit.
#: The others keep the paper's definition, and always come from the fit of the paper's model.
_FIRST_PAPER_FIELD = _COPIED_FIELDS.index("slant_depth")
_AZ_UNCERT_FIELD = _COPIED_FIELDS.index("az_uncert")
#: The largest meaningful uncertainty of an azimuth, in degrees.
_MAX_AZ_UNCERT = 180.0

_ANGLE_FIELDS = ("alt", "alt_uncert", "az", "az_uncert", "ang_distance_uncert")
#: For each copied field, the factor from its unit in `SHOWER_DTYPE` to that in the container.
_UNIT_FACTORS = np.where(np.isin(_COPIED_FIELDS, _ANGLE_FIELDS), 180 / np.pi, 1)

_AXIS_UNCERTAINTY_FIELDS = (
    "alt_uncert",
    "az_uncert",
    "ang_distance_uncert",
    "core_uncert_x",
    "core_uncert_y",
    "core_tilted_uncert_x",
    "core_tilted_uncert_y",
)
#: For each copied field, whether it is multiplied by the calibration's estimate ``widening``.
_IS_AXIS_UNCERTAINTY = np.isin(_COPIED_FIELDS, _AXIS_UNCERTAINTY_FIELDS)

_OTHER_GEOMETRY_FIELDS = [
    ("average_intensity", "f8"),  # Mean charge of the fitted images after cleaning, in p.e.
    ("goodness_of_fit", "f8"),  # The estimate ``goodness`` of the feature table; larger is worse.
    ("head_probability", "f8"),  # Probability that the source is at the chosen end of the image.
    ("is_valid", "?"),  # The fit converged on a possible shower, and its results are finite.
    # The row is valid, the paper's fit has the status OK and passes the paper's condition on the
    # depth, and no fit lies on a bound of its parameters.
    ("is_physical", "?"),
    ("is_gamma_like", "?"),  # The paper's fit also passes the condition on the reduced width ω.
    ("uncertainty_widened", "?"),  # The event is unlike the calibration's training sample.
    ("status", "i1"),  # The final fit's `Status`; NOT_CONVERGED if its results are not finite.
    ("paper_status", "i1"),  # The `Status` of the fit of the paper's model.
]
#: One event's row of the geometry table.
GEOMETRY_ROW_DTYPE = np.dtype(
    [(name, "f8") for name in _COPIED_FIELDS] + _OTHER_GEOMETRY_FIELDS,
    align=True,
)
#: The same bytes with the copied fields joined in one array, over which compiled code can loop.
_JOINED_GEOMETRY_ROW_DTYPE = np.dtype(
    [("copied", "f8", _N_COPIED_FIELDS), *_OTHER_GEOMETRY_FIELDS],
    align=True,
)

#: One event's row of the energy table.
ENERGY_ROW_DTYPE = np.dtype(
    [
        ("energy", "f8"),  # In TeV.
        ("energy_uncert", "f8"),  # The energy times its relative 68 % uncertainty, in TeV.
        ("goodness_of_fit", "f8"),  # As in the geometry table.
        # The geometry is valid, the calibration applies, the optical efficiency is known, and the
        # offset, the impact distance and the energy lie within the calibration's ranges.
        ("is_valid", "?"),
    ],
    align=True,
)

#: One event's row of the table of particle types.
PARTICLE_ROW_DTYPE = np.dtype(
    [
        ("prediction", "f8"),  # The gammaness, from 0 for a hadron to 1 for a gamma ray.
        ("goodness_of_fit", "f8"),  # As in the geometry table.
        ("is_valid", "?"),  # The geometry is valid, and there is a gammaness.
    ],
    align=True,
)

#: One image's row of a telescope's impact table. Only the distances need a valid fit.
TELESCOPE_ROW_DTYPE = np.dtype(
    [
        ("distance", "f8"),  # Impact distance, in m.
        ("distance_uncert", "f8"),  # Its uncertainty, in m.
        ("pedestal_level", "f8"),  # Mean charge of the pixels outside the shower, in p.e.
        ("pedestal_width", "f8"),  # The standard deviation of those charges, in p.e.
        ("picture_threshold", "f8"),  # Upper threshold of the cleaning, in p.e.
        ("boundary_threshold", "f8"),  # Lower threshold of the cleaning, in p.e.
        # 1 if the charges seem to be integrated around a peak, 0 if not, and between if uncertain.
        ("peak_finding", "f8"),
    ]
)

#: Reasons for a warning to the user. Each flag is true if it is true for any event of a batch.
_ALERTS_DTYPE = np.dtype(
    [
        ("converged", "?"),  # A fit converged, so that it matters whether the calibration applies.
        ("out_of_range", "?"),  # A fit converged, but its flag ``calibration_applies`` is 0.
        ("no_gammaness", "?"),  # An event has a valid geometry, but no gammaness.
        ("odd_times", "?"),  # An image has peak times that cannot be in nanoseconds.
    ]
)


class DL2Rows(NamedTuple):
    """The DL2 rows of a batch, without the column ``telescopes`` and the provenance columns."""

    #: One `GEOMETRY_ROW_DTYPE` record for each event.
    geometry: np.ndarray
    #: One `ENERGY_ROW_DTYPE` record for each event.
    energy: np.ndarray
    #: One `PARTICLE_ROW_DTYPE` record for each event.
    particle: np.ndarray
    #: One `TELESCOPE_ROW_DTYPE` record for each row of ``Batch.images``.
    telescope: np.ndarray
    #: For each row of ``Batch.images``, whether the image entered a valid fit.
    used: np.ndarray
    #: A single `_ALERTS_DTYPE` record for the whole batch, shape (1,).
    alerts: np.ndarray

    def array_level_tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the three tables with one row for each event: geometry, energy and particle."""
        return self.geometry, self.energy, self.particle


class _StageResults(NamedTuple):
    """What the rows need of one `FitStage`."""

    #: One `FIT_DTYPE` record for each event.
    fits: np.ndarray
    #: One `SHOWER_DTYPE` record for each event.
    showers: np.ndarray
    #: The same memory as plain numbers, shape (n_events, n_fields).
    shower_values: np.ndarray
    #: One `IMPACT_DTYPE` record for each image.
    impacts: np.ndarray

    @classmethod
    def from_stage(cls, stage: FitStage) -> "_StageResults":
        showers = stage.showers.events
        shower_values = showers.view(float).reshape(len(showers), len(_SHOWER_FIELDS))
        return cls(stage.fits, showers, shower_values, stage.showers.impacts)


def make_dl2_rows(
    paper: FitStage,
    final: FitStage,
    rows: np.ndarray,
    cuts: GammaCuts,
    scope: CalibrationScope,
    gammaness_from_cuts: bool,
) -> DL2Rows:
    """Assemble the DL2 rows of a batch.

    Parameters
    ----------
    paper
        The fit of the paper's model.
    final
        The refined fit after the neural networks' corrections, or again the paper's fit.
    rows
        The ``records`` of the batch's feature table, with the estimates filled in.
    cuts
        The paper's selection of gamma rays.
    scope
        Where the calibration's energy is valid.
    gammaness_from_cuts
        If true, the gammaness is 1 or 0 according to the paper's selection. Otherwise it is the
        neural network's.

    Returns
    -------
    DL2Rows
        The rows of all events and images, valid or not, in the order of the batch.
    """
    n_events = len(rows)
    n_images = len(final.showers.impacts)
    out = DL2Rows(
        geometry=np.zeros(n_events, _JOINED_GEOMETRY_ROW_DTYPE),
        energy=np.zeros(n_events, ENERGY_ROW_DTYPE),
        particle=np.zeros(n_events, PARTICLE_ROW_DTYPE),
        telescope=np.empty(n_images, TELESCOPE_ROW_DTYPE),
        used=np.empty(n_images, bool),
        alerts=np.zeros(1, _ALERTS_DTYPE),
    )
    paper_results = _StageResults.from_stage(paper)
    final_results = _StageResults.from_stage(final)
    _fill_rows(
        final.prepared, paper_results, final_results, rows, cuts, scope, gammaness_from_cuts, out
    )
    geometry = np.frombuffer(out.geometry.view(np.uint8), GEOMETRY_ROW_DTYPE)
    return out._replace(geometry=geometry)


@kernel
def _fill_rows(
    prepared: PreparedBatch,
    paper: _StageResults,
    final: _StageResults,
    rows: np.ndarray,
    cuts: GammaCuts,
    scope: CalibrationScope,
    gammaness_from_cuts: bool,
    out: DL2Rows,
) -> None:
    alerts = out.alerts[0]
    for event in range(len(rows)):
        estimates = rows[event]
        geometry = out.geometry[event]
        particle = out.particle[event]
        _fill_geometry(prepared.fit_frames.events[event], paper, final, event, estimates, geometry)

        is_physical, is_gamma_like = select_gamma_rays(
            cuts, paper.fits[event], paper.showers[event], final.fits[event]
        )
        geometry.is_physical = geometry.is_valid and is_physical
        geometry.is_gamma_like = geometry.is_valid and is_gamma_like

        gammaness = estimates.gammaness
        if gammaness_from_cuts:
            gammaness = 1.0 if is_gamma_like else 0.0
        _fill_particle(gammaness, geometry, particle)
        _fill_energy(scope, final.showers[event], estimates, geometry, out.energy[event])
        _fill_telescopes(prepared, event, final.impacts, estimates, geometry.is_valid, out)

        if estimates.converged:
            alerts.converged = True
            if not estimates.calibration_applies:
                alerts.out_of_range = True
        if geometry.is_valid and not particle.is_valid:
            alerts.no_gammaness = True


@subroutine
def _value_if(is_valid: bool, value: float) -> float:
    """Return a value for a valid row, and NaN for an invalid one."""
    return value if is_valid else math.nan


@subroutine
def _fill_geometry(
    fit_frame: Record,
    paper: _StageResults,
    final: _StageResults,
    event: int,
    estimates: Record,
    out: Record,
) -> None:
    """Fill in an event's geometry row, apart from the paper's selection."""
    all_finite = _copy_shower(
        paper.shower_values[event],
        final.shower_values[event],
        estimates.widening,
        fit_frame.n_used_images == 1,
        out.copied,
    )
    # The networks' corrections can move a converged fit to where no shower can be. The final
    # status is therefore tested as well as the flag from before those corrections.
    status = final.fits[event].status
    has_fit = estimates.converged > 0 and status == Status.OK.value
    is_valid = has_fit and all_finite and is_finite(estimates.goodness)
    if not is_valid:
        for k in range(_N_COPIED_FIELDS):
            out.copied[k] = math.nan
        if status == Status.OK.value:
            status = Status.NOT_CONVERGED.value

    out.is_valid = is_valid
    out.status = status
    out.paper_status = paper.fits[event].status
    out.head_probability = _value_if(is_valid, estimates.head)
    out.average_intensity = _value_if(is_valid, fit_frame.intensity / fit_frame.n_used_images)
    out.goodness_of_fit = _value_if(is_valid, estimates.goodness)
    out.uncertainty_widened = is_valid and estimates.widened > 0


@subroutine
def _copy_shower(
    paper_values: np.ndarray,
    final_values: np.ndarray,
    widening: float,
    is_single_image: bool,
    out: np.ndarray,
) -> bool:
    """Fill in the `_COPIED_FIELDS`, and tell whether all that the event must have are finite."""
    all_finite = True
    for k in range(_N_COPIED_FIELDS):
        is_paper_field = k >= _FIRST_PAPER_FIELD
        value = paper_values[k] if is_paper_field else final_values[k]
        value *= _UNIT_FACTORS[k]
        if _IS_AXIS_UNCERTAINTY[k]:
            value *= widening
        out[k] = value
        may_be_missing = is_single_image and is_paper_field
        if not (is_finite(value) or may_be_missing):
            all_finite = False
    out[_AZ_UNCERT_FIELD] = min(out[_AZ_UNCERT_FIELD], _MAX_AZ_UNCERT)
    return all_finite


@subroutine
def _fill_particle(gammaness: float, geometry: Record, out: Record) -> None:
    out.prediction = _value_if(geometry.is_valid, gammaness)
    out.is_valid = is_finite(out.prediction)
    out.goodness_of_fit = _value_if(out.is_valid, geometry.goodness_of_fit)


@subroutine
def _is_within(value: float | np.ndarray, limits: tuple[float, ...]) -> bool:
    minimum, maximum = limits
    return bool(minimum <= value <= maximum)


@subroutine
def _fill_energy(
    scope: CalibrationScope,
    shower: Record,
    estimates: Record,
    geometry: Record,
    out: Record,
) -> None:
    """Fill in an event's energy row, which is valid only within the calibration's ranges."""
    energy = math.exp(estimates.log_energy)
    impact = shower.nearest_impact if scope.transfers else distance_to_axis(shower, scope.centre)
    is_valid = (
        geometry.is_valid
        and estimates.calibration_applies > 0
        and scope.has_optical_efficiency
        and _is_within(math.degrees(shower.offset), scope.offset_deg)
        and _is_within(impact, scope.impact_m)
        and _is_within(energy, scope.energy_tev)
        and is_finite(estimates.energy_spread)
    )
    out.is_valid = is_valid
    out.energy = _value_if(is_valid, energy)
    out.energy_uncert = _value_if(is_valid, energy * estimates.energy_spread)
    out.goodness_of_fit = _value_if(is_valid, geometry.goodness_of_fit)


@subroutine
def _fill_telescopes(
    prepared: PreparedBatch,
    event: int,
    impacts: np.ndarray,
    estimates: Record,
    is_valid: bool,
    out: DL2Rows,
) -> None:
    """Fill in the rows of an event's images, and the alert about their times."""
    first_image = prepared.batch.events[event].first_image
    for image in range(first_image, first_image + prepared.batch.events[event].n_images):
        row = out.telescope[image]
        impact = impacts[image]
        row.distance = _value_if(is_valid, impact.distance)
        row.distance_uncert = _value_if(is_valid, impact.distance_uncert * estimates.widening)

        conditions = prepared.pedestals.images[image]
        row.pedestal_level = conditions.level
        row.pedestal_width = conditions.width
        row.picture_threshold, row.boundary_threshold = prepared.cleaned.thresholds[image]
        # The level is NaN if it was not measured, as for a telescope without an image.
        row.peak_finding = _value_if(is_finite(conditions.level), conditions.windowed)

        out.used[image] = prepared.fit_frames.used[image] and is_valid
        if conditions.odd_times:
            out.alerts[0].odd_times = True
