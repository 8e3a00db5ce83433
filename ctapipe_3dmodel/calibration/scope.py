"""The instrument, the fit settings and the range of events that a calibration is valid for."""

import json
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.numerics.neural_network import Features

# A calibration is valid a little beyond its simulations, so that reconstruction errors do not
# push events at the edge of the simulated range out of it. The margins are chosen values.

#: Minimum margin on the zenith angle of the pointing, in degrees.
_MIN_ZENITH_MARGIN_DEG = 3.0
#: Margin as a fraction of the simulated zenith span. A wide span teaches the neural networks
#: how the results change with the zenith angle, so they extrapolate further.
_ZENITH_MARGIN_FRACTION = 0.07
#: Margin on the angle between the shower direction and the pointing, in degrees.
_OFFSET_MARGIN_DEG = 1.0
#: Factor on the largest simulated impact distance.
_IMPACT_MARGIN_FACTOR = 1.5
#: Factor below the lowest and above the highest simulated energy.
_ENERGY_MARGIN_FACTOR = 2.0
#: Impact distance that is assumed for an event without a true core position, in metres.
_UNKNOWN_IMPACT_M = 1e3

#: Version of the settings record that is stored in DL2 files.
_SETTINGS_VERSION = 1


class Telescope(NamedTuple):
    """A telescope as a calibration records it.

    Its id and name are left out, because they do not change the image of a shower. The field
    names are the keys in the calibration file.
    """

    #: Position in ctapipe's ground frame: x, y and z.
    position_m: list[float]
    mirror_area_m2: float
    n_pixels: int
    pixel_solid_angle_sr: float
    #: The per-telescope traits for which another value needs a new calibration, such as the
    #: cleaning thresholds. ``optical_efficiency`` is not among them. Angles are in radians.
    settings: dict[str, float]
    #: The trained properties of its telescope type, with keys from ``DEFAULT_RESPONSE`` in
    #: `core.camera.inputs`. A missing key has the default value. It is empty without a training.
    response: dict[str, float]


@dataclass(frozen=True)
class Instrument:
    """A telescope array, and the settings with which its events are fitted.

    Attributes
    ----------
    name
        Name of the array. It is ignored when two instruments are compared.
    model
        ``"paper"`` or ``"refined"``.
    altitude_m
        Height of the site above sea level.
    telescopes
        The telescopes, in the order of the subarray description.
    settings
        The array-wide traits for which another value needs a new calibration.
    """

    name: str
    model: str
    altitude_m: float
    telescopes: list[Telescope]
    settings: dict[str, Any]

    @cached_property
    def settings_json(self) -> str:
        """The settings as they are stored in a DL2 file.

        Settings that several telescopes share are listed once, under ``kinds``.
        """
        distinct_settings: list[dict[str, float]] = []
        for telescope in self.telescopes:
            if telescope.settings not in distinct_settings:
                distinct_settings.append(telescope.settings)

        kind_of_telescope = None
        if len(distinct_settings) > 1:
            kind_of_telescope = [
                distinct_settings.index(telescope.settings) for telescope in self.telescopes
            ]
        return json.dumps(
            {
                "version": _SETTINGS_VERSION,
                "model": self.model,
                "shared": self.settings,
                "kinds": distinct_settings,
                "kind_of_telescope": kind_of_telescope,
            }
        )

    @cached_property
    def settings_id(self) -> np.uint32:
        """The checksum of `settings_json`. As a DL2 column, it survives a merge of files."""
        return np.uint32(zlib.crc32(self.settings_json.encode()))

    @cached_property
    def positions(self) -> np.ndarray:
        """The telescope positions in metres, shape (n_telescopes, 3)."""
        return np.array([telescope.position_m for telescope in self.telescopes])

    @cached_property
    def centre(self) -> np.ndarray:
        """The array's centre: the mean telescope position in metres, shape (3,)."""
        return self.positions.mean(axis=0)


class ValidityRange(NamedTuple):
    """The range of events that a calibration is valid for. Each field is [minimum, maximum].

    The zenith range limits the energy and the refined model's gammaness. The other three ranges
    limit only the energy.
    """

    #: Zenith angle of the pointing.
    zenith_deg: list[float]
    #: Angle between the shower direction and the pointing.
    offset_deg: list[float]
    #: Distance of the shower axis from the array's centre. A calibration that transfers to other
    #: layouts applies this range to the distance from the nearest telescope with an image.
    impact_m: list[float]
    #: Energy. The range comes from the true energies, and is applied to the reconstructed ones.
    energy_tev: list[float]

    def extended_to(self, other: "ValidityRange") -> "ValidityRange":
        """Return this range, extended to the offsets, impacts and energies of another.

        The zenith range is not extended.

        Parameters
        ----------
        other
            The range of the calibration from which this one was fine-tuned.
        """
        return self._replace(
            offset_deg=_enclosing_interval(self.offset_deg, other.offset_deg),
            impact_m=_enclosing_interval(self.impact_m, other.impact_m),
            energy_tev=_enclosing_interval(self.energy_tev, other.energy_tev),
        )


def _enclosing_interval(first: list[float], second: list[float]) -> list[float]:
    return [min(first[0], second[0]), max(first[1], second[1])]


def _angle_interval(angles: np.ndarray, margin: float) -> list[float]:
    """Return the span of some angles with a margin on both sides, but not below zero."""
    lowest = max(float(angles.min()) - margin, 0.0)
    highest = float(angles.max()) + margin
    return [lowest, highest]


def validity_range(gammas: Features) -> ValidityRange:
    """Find the range of simulated gamma rays, with a margin for reconstruction errors.

    Parameters
    ----------
    gammas
        Training events, with the columns ``pointing_zenith`` and ``true_offset`` in radians,
        ``true_impact`` in metres, and ``true_log_energy``, which is ln(E / TeV).
    """
    zenith_deg = np.degrees(gammas["pointing_zenith"])
    zenith_span_deg = float(np.ptp(zenith_deg))
    zenith_margin_deg = max(_MIN_ZENITH_MARGIN_DEG, _ZENITH_MARGIN_FRACTION * zenith_span_deg)
    offset_deg = np.degrees(gammas["true_offset"])
    impact_m = np.nan_to_num(gammas["true_impact"], nan=_UNKNOWN_IMPACT_M)
    energy_tev = np.exp(gammas["true_log_energy"])
    return ValidityRange(
        zenith_deg=_angle_interval(zenith_deg, zenith_margin_deg),
        offset_deg=_angle_interval(offset_deg, _OFFSET_MARGIN_DEG),
        impact_m=[0.0, _IMPACT_MARGIN_FACTOR * float(impact_m.max())],
        energy_tev=[
            float(energy_tev.min()) / _ENERGY_MARGIN_FACTOR,
            float(energy_tev.max()) * _ENERGY_MARGIN_FACTOR,
        ],
    )
