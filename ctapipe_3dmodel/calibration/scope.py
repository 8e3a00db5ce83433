"""The instrument, the fit settings and the range of events that a calibration holds for."""

import json
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.numerics.neural_network import Features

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


class ValidityRange(NamedTuple):
    """The least and the greatest values that a calibration holds for."""

    zenith_deg: list[float]  # of the pointing
    offset_deg: list[float]
    impact_m: list[float]  # of the axis from the array's centre
    energy_tev: list[float]

    def reaching(self, other: "ValidityRange") -> "ValidityRange":
        """Return a range that holds another's offsets, distances and energies too."""
        both = [[min(a[0], b[0]), max(a[1], b[1])] for a, b in zip(self, other, strict=True)]
        return ValidityRange(self.zenith_deg, *both[1:])


def validity_range(gammas: Features) -> ValidityRange:
    """Return the range of simulated gamma rays, with a margin for reconstruction errors."""

    def span(values: np.ndarray, margin: float) -> list[float]:
        return [max(float(values.min()) - margin, 0.0), float(values.max()) + margin]

    energy, zenith = np.exp(gammas["true_log_energy"]), np.degrees(gammas["pointing_zenith"])
    return ValidityRange(
        zenith_deg=span(zenith, max(_ZENITH_MARGIN, _ZENITH_SHARE * float(np.ptp(zenith)))),
        offset_deg=span(np.degrees(gammas["true_offset"]), _OFFSET_MARGIN),
        impact_m=[0.0, _IMPACT_FACTOR * float(np.nan_to_num(gammas["true_impact"], nan=1e3).max())],
        energy_tev=[float(energy.min()) / _ENERGY_FACTOR, float(energy.max()) * _ENERGY_FACTOR],
    )
