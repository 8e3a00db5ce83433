"""Decide how far a calibration that was made for one instrument is valid for another.

Each of the user's telescopes is paired with a telescope of the calibration that has similar
*optics* (mirror area, pixel solid angle and number of pixels), if there is one. That is its
*counterpart*. The pairs, the layout, the site's altitude above sea level and the fit settings then
give one of three outcomes:

- The calibration is valid: the instrument is the calibrated one, or a part of it.
- It gives a first look: the results are approximate, and are marked in the DL2 rows.
- It does not apply: the results that need a calibration are invalid.

The manual's page on calibration lists the cases.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .scope import Instrument, Telescope

# The tolerances are chosen values. The first three allow for two slightly different descriptions
# of one instrument, such as those of its simulations and of its observed data.

#: Relative difference in mirror area, pixel solid angle and number of pixels.
_SAME_OPTICS_TOLERANCE = 0.03
#: Difference in each coordinate of a telescope's position, in metres. For two arrays with equally
#: many telescopes, it applies to the distances between telescopes instead.
_POSITION_TOLERANCE = 3.0
#: Difference in the site's altitude, in metres.
ALTITUDE_TOLERANCE = 100.0
#: Relative difference in the optics up to which telescopes are similar enough for a first look.
_SIMILAR_OPTICS_TOLERANCE = 0.1
#: Lets a ratio that is exactly at a tolerance pass in spite of rounding.
_ROUNDING_MARGIN = 1e-6

#: Settings that describe a telescope rather than the fit. The general calibration accepts any
#: value of these for a telescope that it was not trained on.
_HARDWARE_SETTINGS = ("optical_blur", "optical_blur_growth", "single_pe_width_pe")


class CalibrationMatch(NamedTuple):
    """How far a calibration is valid for an instrument."""

    #: Why the calibration does not apply, as a clause for a message. None if it applies.
    obstacle: str | None
    #: Why it gives only a first look. None if it is fully valid, or if it does not apply.
    first_look: str | None
    #: Whether the instrument is the calibrated array with some telescopes left out.
    is_part: bool
    #: The centre from which the paper's model measures the distance of the shower axis, in metres,
    #: shape (3,). A part of the calibrated array keeps the centre of the whole.
    centre: np.ndarray
    #: For each telescope, its counterpart. None if no telescope of the calibration is similar.
    counterparts: list[Telescope | None]
    #: Whether the energy is invalid until the user sets ``optical_efficiency``.
    lacks_efficiency: bool = False
    #: Whether the calibration was trained for telescopes of any type.
    general: bool = False

    @property
    def _covers_telescope_types(self) -> bool:
        return self.general or all(self.counterparts)

    @property
    def classifies(self) -> bool:
        """Whether the refined model's gammaness can be valid for this instrument.

        The gammaness depends on details of the camera. So the calibration must apply, and must be
        either for similar telescopes or a general one.
        """
        return self.obstacle is None and self._covers_telescope_types

    @property
    def shortcomings(self) -> tuple[bool, ...]:
        """Which shortcomings the match has, the worst first. A better match sorts earlier."""
        return (
            self.obstacle is not None,
            not self._covers_telescope_types,
            self.first_look is not None,
        )


class _TelescopePair(NamedTuple):
    """How one of the user's telescopes compares with the telescopes of a calibration."""

    counterpart: Telescope | None
    has_same_optics: bool
    has_same_position: bool
    #: The first setting that differs, as a clause for a message.
    settings_difference: str | None


def _same_optics(
    first: Telescope, second: Telescope, tolerance: float = _SAME_OPTICS_TOLERANCE
) -> bool:
    """Tell whether the mirror areas, pixel sizes and pixel counts agree within a tolerance."""
    ratios = (
        first.mirror_area_m2 / second.mirror_area_m2,
        first.pixel_solid_angle_sr / second.pixel_solid_angle_sr,
        first.n_pixels / second.n_pixels,
    )
    return all(abs(ratio - 1) <= tolerance + _ROUNDING_MARGIN for ratio in ratios)


def telescope_type_indices(instrument: Instrument) -> np.ndarray:
    """Group the telescopes into types by their optics.

    Parameters
    ----------
    instrument
        The array.

    Returns
    -------
    np.ndarray
        The index of each telescope's type, shape (n_telescopes,). The types are numbered from 0
        in the order of their first appearance.
    """
    first_of_same_type = []
    for telescope in instrument.telescopes:
        is_same_type = [_same_optics(telescope, other) for other in instrument.telescopes]
        first_of_same_type.append(is_same_type.index(True))
    _, type_indices = np.unique(first_of_same_type, return_inverse=True)
    return type_indices


def _sorted_baselines(positions: np.ndarray) -> np.ndarray:
    """Return one row for each telescope: its distances to all telescopes, in ascending order."""
    distances = np.linalg.norm(positions[:, np.newaxis] - positions, axis=2)
    return np.sort(distances)


def _same_position(instrument: Instrument, calibrated: Instrument) -> np.ndarray:
    """Tell which telescopes take the same place in the two arrays, shape (n, n_calibrated)."""
    places = instrument.positions
    calibrated_places = calibrated.positions
    if len(places) == len(calibrated_places):
        # Baselines do not change if the whole array is rotated or shifted. They can only be
        # compared between arrays of equal size.
        places = _sorted_baselines(places)
        calibrated_places = _sorted_baselines(calibrated_places)
    differences = np.abs(places[:, np.newaxis] - calibrated_places)
    return differences.max(axis=2) < _POSITION_TOLERANCE


def _settings_difference(
    settings: dict[str, Any], calibrated_settings: dict[str, Any]
) -> str | None:
    for name, value in settings.items():
        calibrated_value = calibrated_settings.get(name)
        if calibrated_value != value:
            return f"it was made with {name} = {calibrated_value}, not {value}"
    return None


def _pair_telescope(
    telescope: Telescope, candidates: list[Telescope], same_position: np.ndarray, general: bool
) -> _TelescopePair:
    """Find a telescope's counterpart: preferably with the same optics, then the same position."""
    similar = [
        index
        for index, candidate in enumerate(candidates)
        if _same_optics(telescope, candidate, _SIMILAR_OPTICS_TOLERANCE)
    ]
    similar.sort(
        key=lambda index: (not _same_optics(telescope, candidates[index]), not same_position[index])
    )

    settings = telescope.settings
    if general and not similar:
        settings = {name: settings[name] for name in settings if name not in _HARDWARE_SETTINGS}
    # The settings must equal those of one of the most comparable telescopes.
    similar_at_same_position = [index for index in similar if same_position[index]]
    comparable = similar_at_same_position or similar or range(len(candidates))
    differences = [
        _settings_difference(settings, candidates[index].settings) for index in comparable
    ]
    settings_difference = differences[0] if all(differences) else None

    if not similar:
        return _TelescopePair(
            counterpart=None,
            has_same_optics=False,
            has_same_position=False,
            settings_difference=settings_difference,
        )
    best = similar[0]
    return _TelescopePair(
        counterpart=candidates[best],
        has_same_optics=_same_optics(telescope, candidates[best]),
        has_same_position=bool(same_position[best]),
        settings_difference=settings_difference,
    )


def _array_difference(
    instrument: Instrument, calibrated: Instrument, pairs: list[_TelescopePair], general: bool
) -> str | None:
    """Describe the first difference in telescope types, altitude or layout, if there is one.

    A general calibration always counts as made for another array.
    """
    if general:
        return "it was trained on other telescopes"
    made_for = f"it was made for {calibrated.name}"
    if any(pair.counterpart is None for pair in pairs):
        return f"{made_for}, which has other telescopes"
    if abs(instrument.altitude_m - calibrated.altitude_m) > ALTITUDE_TOLERANCE:
        return f"{made_for} at {calibrated.altitude_m:.0f} m, not {instrument.altitude_m:.0f} m"
    if not all(pair.has_same_position for pair in pairs):
        return f"{made_for}, which has another layout"
    return None


def _all_efficiencies_known(pairs: list[_TelescopePair], efficiency_is_set: Sequence[bool]) -> bool:
    """Tell whether each optical efficiency comes from a counterpart or from the user."""
    set_by_user = {index for index, is_set in enumerate(efficiency_is_set) if is_set}
    return all(
        pair.counterpart is not None or index in set_by_user for index, pair in enumerate(pairs)
    )


def compare_instruments(
    instrument: Instrument,
    calibrated: Instrument,
    transfers: bool = False,
    efficiency_is_set: Sequence[bool] = (),
    general: bool = False,
) -> CalibrationMatch:
    """Compare an instrument with the one that a calibration was made for.

    Parameters
    ----------
    instrument
        The array and the fit settings of the events that will be reconstructed.
    calibrated
        The array and the fit settings that the calibration records.
    transfers
        Whether the calibration gives a first look on any layout and site, provided that the
        optical efficiency of each telescope is known.
    efficiency_is_set
        For each telescope, whether the user has set ``optical_efficiency``. Empty means none.
    general
        Whether the calibration was trained for telescopes of any type. It then corrects the
        directions and gives a gammaness even without the optical efficiency. The energy needs it.
    """
    same_position = _same_position(instrument, calibrated)
    pairs = [
        _pair_telescope(telescope, calibrated.telescopes, same_position[index], general)
        for index, telescope in enumerate(instrument.telescopes)
    ]
    array_difference = _array_difference(instrument, calibrated, pairs, general)
    efficiencies_known = _all_efficiencies_known(pairs, efficiency_is_set)
    tolerates_other_array = transfers and (efficiencies_known or general)

    # A difference in the compared settings is always an obstacle: it changes the networks' inputs.
    reasons = [_settings_difference(instrument.settings, calibrated.settings)]
    reasons += [pair.settings_difference for pair in pairs]
    if not tolerates_other_array:
        reasons.insert(0, array_difference)
    obstacle = next((reason for reason in reasons if reason is not None), None)

    first_look = None
    if obstacle is None:
        first_look = array_difference
        if first_look is None and not all(pair.has_same_optics for pair in pairs):
            first_look = (
                f"it was made for {calibrated.name}, whose telescopes differ by up to "
                f"{100 * _SIMILAR_OPTICS_TOLERANCE:.0f} %"
            )

    has_fewer_telescopes = len(instrument.telescopes) < len(calibrated.telescopes)
    is_part = has_fewer_telescopes and all(pair.has_same_position for pair in pairs)
    return CalibrationMatch(
        obstacle=obstacle,
        first_look=first_look,
        is_part=is_part,
        centre=calibrated.centre if is_part else instrument.centre,
        counterparts=[pair.counterpart for pair in pairs],
        lacks_efficiency=transfers and not efficiencies_known,
        general=general,
    )
