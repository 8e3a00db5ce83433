"""How far a calibration that was made for one instrument holds for another."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .scope import Instrument, Telescope

#: How far two descriptions of one instrument may differ: relative, and in metres.
_SAME_OPTICS, _POSITION_TOLERANCE, ALTITUDE_TOLERANCE = 0.03, 3.0, 100.0
#: Telescopes that differ by no more than this are alike enough for a first look.
_ALIKE = 0.1
#: Settings that describe a telescope, which a general calibration leaves to an unknown one.
_OPTICS = "optical_blur", "optical_blur_growth", "single_pe_width_pe"


class CalibrationMatch(NamedTuple):
    """How an instrument compares with a calibration's."""

    obstacle: str | None  # why the calibration does not hold, if it does not
    first_look: str | None  # why it holds only roughly, if that is so
    is_part: bool  # whether telescopes are missing
    centre: np.ndarray  # from which d_T is measured
    twins: list[Telescope | None]  # for each telescope, one of the calibration's that is alike
    lacks_efficiency: bool = False  # without it there is no energy
    general: bool = False  # whether the calibration is for telescopes of any kind

    @property
    def classifies(self) -> bool:
        """Whether the gammaness holds. Unless it is general, it rests on a camera's details."""
        return self.obstacle is None and (self.general or all(self.twins))

    @property
    def rank(self) -> tuple[bool, ...]:
        """A key by which the better match sorts first."""
        return (
            self.obstacle is not None,
            not (self.general or all(self.twins)),
            self.first_look is not None,
        )


def same_optics(one: Telescope, other: Telescope, tolerance: float = _SAME_OPTICS) -> bool:
    """Tell whether two telescopes are of one type."""
    ratios = (
        one.mirror_area_m2 / other.mirror_area_m2,
        one.pixel_solid_angle_sr / other.pixel_solid_angle_sr,
        one.n_pixels / other.n_pixels,
    )
    return all(abs(ratio - 1) <= tolerance + 1e-6 for ratio in ratios)


def telescope_type_indices(instrument: Instrument) -> np.ndarray:
    """Return the type of each telescope, counted in the order of their first appearance."""
    telescopes = instrument.telescopes
    first = [[same_optics(one, other) for other in telescopes].index(True) for one in telescopes]
    return np.unique(first, return_inverse=True)[1]


def _same_place(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Tell for each pair of telescopes whether they take the same place in their arrays.

    Arrays of equal size are compared by their distances, so one may be turned or shifted.
    """
    if len(ours) == len(theirs):
        ours, theirs = (np.sort(np.linalg.norm(p[:, None] - p, axis=2)) for p in (ours, theirs))
    return np.abs(ours[:, None] - theirs).max(axis=2) < _POSITION_TOLERANCE


def _first_difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    for name, value in ours.items():
        if theirs.get(name) != value:
            return f"it was made with {name} = {theirs.get(name)}, not {value}"
    return None


def compare_instruments(
    ours: Instrument,
    theirs: Instrument,
    transfers: bool = False,
    stated: Sequence[bool] = (),
    general: bool = False,
) -> CalibrationMatch:
    """Compare an instrument with the one that a calibration was made for.

    One that ``transfers`` counts photons in the air, and gives a first look on any layout
    and site. ``stated`` tells for which telescopes the user gave the efficiency. A
    ``general`` one gives directions and a gammaness without that.
    """
    twins: list[Telescope | None] = []
    in_place = exact = known = True
    settings = _first_difference(ours.settings, theirs.settings)
    for index, places in enumerate(_same_place(ours.positions, theirs.positions)):
        telescope = ours.telescopes[index]
        order = np.argsort(~places, kind="stable")
        alike = [k for k in order if same_optics(telescope, theirs.telescopes[k], _ALIKE)]
        alike.sort(key=lambda k: not same_optics(telescope, theirs.telescopes[k]))
        twins.append(twin := theirs.telescopes[alike[0]] if alike else None)
        in_place &= bool(alike and places[alike[0]])
        exact &= twin is not None and same_optics(telescope, twin)
        known &= twin is not None or (index < len(stated) and stated[index])
        peers = [k for k in alike if places[k]] or alike or range(len(theirs.telescopes))
        free = _OPTICS if general and twin is None else ()
        own = {k: v for k, v in telescope.settings.items() if k not in free}
        differences = [_first_difference(own, theirs.telescopes[k].settings) for k in peers]
        settings = settings or (differences[0] if all(differences) else None)

    is_part = in_place and len(ours.telescopes) < len(theirs.telescopes)
    other, unlike = f"it was made for {theirs.name}", None
    if general or not all(twins):
        unlike = (
            "it was learned from other telescopes"
            if general
            else f"{other}, which has other telescopes"
        )
    elif abs(ours.altitude_m - theirs.altitude_m) > ALTITUDE_TOLERANCE:
        unlike = f"{other} at {theirs.altitude_m:.0f} m, not {ours.altitude_m:.0f} m"
    elif not in_place:
        unlike = f"{other}, which has another layout"
    obstacle = (None if transfers and (known or general) else unlike) or settings
    rough = unlike or (None if exact else f"{other}, whose telescopes differ by up to 10 %")
    centre = (theirs if is_part else ours).centre
    return CalibrationMatch(
        obstacle,
        None if obstacle else rough,
        is_part,
        centre,
        twins,
        transfers and not known,
        general,
    )
