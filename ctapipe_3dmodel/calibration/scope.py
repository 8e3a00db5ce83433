"""The instrument, the fit settings and the range of events that a calibration holds for."""

import json
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from ctapipe.instrument import SubarrayDescription

from ..core.numerics.network import Features
from ..core.pipeline import Setup
from ..settings import Settings

#: Per-telescope settings that change what a fit returns, by model, and their traits.
#: Efficiency, pedestals, saturation and broken pixels describe the night, not the fit.
_SHARED = {
    "picture_threshold": "picture_threshold_pe",
    "boundary_threshold": "boundary_threshold_pe",
    "stray_distance": "stray_pair_distance",
    "charge_width": "charge_width_pe",
}
_PER_TELESCOPE = {
    "paper": _SHARED,
    "refined": _SHARED
    | {
        "single_pe_width": "single_pe_width_pe",
        "blur": "optical_blur",
        "blur_growth": "optical_blur_growth",
    },
}
#: How far two descriptions of one instrument may differ: relative, and in metres.
_OPTICS_TOLERANCE, _POSITION_TOLERANCE, _ALTITUDE_TOLERANCE = 0.03, 3.0, 100.0
#: How far a calibration reaches beyond its simulations: in degrees, and as factors.
_ZENITH_MARGIN, _OFFSET_MARGIN, _IMPACT_FACTOR, _ENERGY_FACTOR = 3.0, 1.0, 1.5, 2.0


class Telescope(NamedTuple):
    """A telescope, without its id or name: those do not change a shower's image."""

    position_m: list[float]
    mirror_area_m2: float
    n_pixels: int
    pixel_solid_angle_sr: float
    settings: dict[str, float]  # by trait; angles in radians


@dataclass(frozen=True)
class Instrument:
    """An array, and the settings with which its events are fitted."""

    name: str
    model: str
    altitude_m: float
    telescopes: list[Telescope]
    settings: dict[str, Any]  # by trait, those that all telescopes share

    @cached_property
    def settings_json(self) -> str:
        """The settings as stored in a DL2 file. Telescopes that agree are listed once."""
        kinds: list[dict[str, float]] = []
        for telescope in self.telescopes:
            if telescope.settings not in kinds:
                kinds.append(telescope.settings)
        choice = [kinds.index(telescope.settings) for telescope in self.telescopes]
        record = {"version": 1, "model": self.model, "shared": self.settings, "kinds": kinds}
        return json.dumps(record | {"kind_of_telescope": choice if len(kinds) > 1 else None})

    @cached_property
    def settings_id(self) -> np.uint32:
        """The checksum of `settings_json`, which survives a merge of DL2 files."""
        return np.uint32(zlib.crc32(self.settings_json.encode()))

    @cached_property
    def positions(self) -> np.ndarray:
        """The telescopes' places on the ground."""
        return np.array([telescope.position_m for telescope in self.telescopes])

    @property
    def centre(self) -> np.ndarray:
        """The point from which the paper's d_T is measured."""
        return self.positions.mean(axis=0)


class Range(NamedTuple):
    """The least and the greatest values that a calibration holds for."""

    zenith_deg: list[float]  # of the pointing
    offset_deg: list[float]
    impact_m: list[float]  # of the axis from the array's centre
    energy_tev: list[float]


def range_of(gammas: Features) -> Range:
    """Return the range of simulated gamma rays, with a margin for reconstruction errors."""

    def span(values: np.ndarray, margin: float) -> list[float]:
        return [max(float(values.min()) - margin, 0.0), float(values.max()) + margin]

    energy = np.exp(gammas["true_log_energy"])
    return Range(
        zenith_deg=span(np.degrees(gammas["pointing_zenith"]), _ZENITH_MARGIN),
        offset_deg=span(np.degrees(gammas["true_offset"]), _OFFSET_MARGIN),
        impact_m=[0.0, _IMPACT_FACTOR * float(gammas["true_impact"].max())],
        energy_tev=[float(energy.min()) / _ENERGY_FACTOR, float(energy.max()) * _ENERGY_FACTOR],
    )


class Match(NamedTuple):
    """How an instrument compares with a calibration's."""

    obstacle: str | None  # why the calibration does not hold, if it does not
    is_part: bool  # whether telescopes are missing
    centre: np.ndarray  # from which d_T is measured


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


def describe_optics(
    subarray: SubarrayDescription, pixels: list[np.ndarray], settings: list[dict[str, float]]
) -> list[Telescope]:
    """Return a subarray's telescopes, given each one's CAMERA_PIXELs and settings."""
    return [
        Telescope(
            position_m=[_rounded(x) for x in subarray.positions[tel_id].to_value(u.m)],
            mirror_area_m2=_rounded(subarray.tel[tel_id].optics.mirror_area.to_value(u.m**2)),
            n_pixels=len(camera),
            pixel_solid_angle_sr=_rounded(camera["solid_angle"].mean()),
            settings=own,
        )
        for tel_id, camera, own in zip(subarray.tel_ids, pixels, settings, strict=True)
    ]


def describe_instrument(
    subarray: SubarrayDescription, settings: Settings, setup: Setup
) -> Instrument:
    """Return the instrument of a reconstructor."""
    rows, names = setup.array.telescopes, _PER_TELESCOPE[settings.model]
    cameras = np.split(setup.array.pixels, rows["first_pixel"][1:])
    own = [{trait: _rounded(row[name]) for name, trait in names.items()} for row in rows]
    shared = {
        "use_event_mask": setup.use_mask,
        "cherenkov_angle": _rounded(setup.paper.eta_at_zenith),
        "quality_criteria": sorted(settings.quality_criteria),
    }
    telescopes = describe_optics(subarray, cameras, own)
    return Instrument(subarray.name, settings.model, setup.air.ground, telescopes, shared)


def _same_optics(one: Telescope, other: Telescope) -> bool:
    ratios = (
        one.mirror_area_m2 / other.mirror_area_m2,
        one.pixel_solid_angle_sr / other.pixel_solid_angle_sr,
    )
    return one.n_pixels == other.n_pixels and all(abs(r - 1) < _OPTICS_TOLERANCE for r in ratios)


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


def compare(ours: Instrument, theirs: Instrument) -> Match:
    """Compare an instrument with the one that a calibration was made for."""
    is_part = len(ours.telescopes) < len(theirs.telescopes)
    centre = (theirs if is_part else ours).centre
    other = f"it was made for {theirs.name}"
    if abs(ours.altitude_m - theirs.altitude_m) > _ALTITUDE_TOLERANCE:
        return Match(
            f"{other} at {theirs.altitude_m:.0f} m, not {ours.altitude_m:.0f} m", is_part, centre
        )

    obstacle = _first_difference(ours.settings, theirs.settings)
    places = _same_place(ours.positions, theirs.positions)
    for telescope, in_place in zip(ours.telescopes, places, strict=True):
        twins = [
            twin
            for twin, there in zip(theirs.telescopes, in_place, strict=True)
            if there and _same_optics(telescope, twin)
        ]
        if not twins:
            return Match(f"{other}, which has other telescopes or another layout", is_part, centre)
        differences = [_first_difference(telescope.settings, twin.settings) for twin in twins]
        if all(differences):
            obstacle = obstacle or differences[0]
    return Match(obstacle, is_part, centre)
