"""The instrument, the fit settings and the range of events that a calibration holds for."""

import json
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from ctapipe.instrument import SubarrayDescription

from ..core.camera.images import Array
from ..core.numerics.network import Features
from ..settings import Settings

#: Per-telescope settings that change what a fit returns, by model, and their traits.
#: Efficiency, pedestals, saturation and broken pixels describe the observation, not the fit.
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
#: How far a calibration reaches beyond its simulations: in degrees, and as factors.
_ZENITH_MARGIN, _OFFSET_MARGIN, _IMPACT_FACTOR, _ENERGY_FACTOR = 3.0, 1.0, 1.5, 2.0
#: One that has learned the zenith's effect over a wide span reaches this share of it further.
_ZENITH_SHARE = 0.07


class Telescope(NamedTuple):
    """A telescope, without its id or name: those do not change a shower's image."""

    position_m: list[float]
    mirror_area_m2: float
    n_pixels: int
    pixel_solid_angle_sr: float
    settings: dict[str, float]  # by trait; angles in radians
    response: dict[str, float]  # what was learned of its type: RESPONSE, or nothing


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

    @cached_property
    def centre(self) -> np.ndarray:
        """The point from which the paper's d_T is measured."""
        return self.positions.mean(axis=0)


class Range(NamedTuple):
    """The least and the greatest values that a calibration holds for."""

    zenith_deg: list[float]  # of the pointing
    offset_deg: list[float]
    impact_m: list[float]  # of the axis from the array's centre
    energy_tev: list[float]

    def reaching(self, other: "Range") -> "Range":
        """Return a range that holds another's offsets, distances and energies too."""
        both = [[min(a[0], b[0]), max(a[1], b[1])] for a, b in zip(self, other, strict=True)]
        return Range(self.zenith_deg, *both[1:])


def range_of(gammas: Features) -> Range:
    """Return the range of simulated gamma rays, with a margin for reconstruction errors."""

    def span(values: np.ndarray, margin: float) -> list[float]:
        return [max(float(values.min()) - margin, 0.0), float(values.max()) + margin]

    energy, zenith = np.exp(gammas["true_log_energy"]), np.degrees(gammas["pointing_zenith"])
    return Range(
        zenith_deg=span(zenith, max(_ZENITH_MARGIN, _ZENITH_SHARE * float(np.ptp(zenith)))),
        offset_deg=span(np.degrees(gammas["true_offset"]), _OFFSET_MARGIN),
        impact_m=[0.0, _IMPACT_FACTOR * float(np.nan_to_num(gammas["true_impact"], nan=1e3).max())],
        energy_tev=[float(energy.min()) / _ENERGY_FACTOR, float(energy.max()) * _ENERGY_FACTOR],
    )


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


def describe_instrument(
    subarray: SubarrayDescription, settings: Settings, array: Array, ground: float
) -> Instrument:
    """Return the instrument of a reconstructor."""
    names = _PER_TELESCOPE[settings.model]
    telescopes = [
        Telescope(
            position_m=[_rounded(x) for x in row["position"]],
            mirror_area_m2=_rounded(subarray.tel[tel_id].optics.mirror_area.to_value(u.m**2)),
            n_pixels=int(row["n_pixels"]),
            pixel_solid_angle_sr=_rounded(row["solid_angle"]),
            settings={trait: _rounded(row[name]) for name, trait in names.items()},
            response={},
        )
        for tel_id, row in zip(settings.telescopes, array.telescopes, strict=True)
    ]
    shared = {
        "use_event_mask": settings.use_event_mask,
        "cherenkov_angle": _rounded(settings.cherenkov_angle),
        "quality_criteria": sorted(settings.quality_criteria),
    }
    return Instrument(subarray.name, settings.model, ground, telescopes, shared)
