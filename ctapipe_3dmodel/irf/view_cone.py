"""The directions in which a simulation has thrown its showers. All angles are in degrees."""

from dataclasses import dataclass
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import angular_separation
from astropy.table import QTable, Table
from ctapipe.core import ToolConfigurationError

#: Showers count as one point source if their offsets lie within a range of this width. That
#: includes the thin ring with which some productions simulate wobble observations. Chosen: the
#: response hardly changes over such a range.
_POINT_SOURCE_WIDTH = 0.1
#: A shower may lie this far outside its view cone. The value allows for rounding.
_EDGE_TOLERANCE = 0.02
#: Each ring of offset is divided into this many to compute its overlap with the view cone.
_N_SUBDIVISIONS = 200
#: Stands in for an offset of 0, which would make the overlap 0 / 0.
_TINY_OFFSET = 1e-4


@dataclass(frozen=True)
class PointSource:
    """All showers have about the same offset."""

    offset: float


@dataclass(frozen=True)
class ViewCone:
    """The showers are spread evenly between two angles from a centre."""

    inner_radius: float
    outer_radius: float
    #: The angle between the centre and the pointing.
    centre_offset: float

    @property
    def offset_range(self) -> tuple[float, float]:
        """The smallest and the largest offset at which showers were thrown."""
        smallest = max(
            self.inner_radius - self.centre_offset, self.centre_offset - self.outer_radius, 0
        )
        return smallest, self.outer_radius + self.centre_offset

    def solid_angles(self, offset_edges: np.ndarray) -> u.Quantity:
        """Return the part of the view cone that lies within each ring around the pointing."""
        fine_edges = np.radians(
            np.linspace(offset_edges[:-1], offset_edges[1:], _N_SUBDIVISIONS + 1)
        )
        fine_solid_angles = -2 * np.pi * np.diff(np.cos(fine_edges), axis=0)
        offsets = (fine_edges[1:] + fine_edges[:-1]) / 2
        covered_fraction = self._fraction_within(self.outer_radius, offsets)
        covered_fraction -= self._fraction_within(self.inner_radius, offsets)
        return np.sum(covered_fraction * fine_solid_angles, axis=0) * u.sr

    def fractions_of_showers(self, offset_edges: np.ndarray) -> np.ndarray:
        """Return the fraction of the showers that were thrown into each ring."""
        inner_radius, outer_radius = np.radians([self.inner_radius, self.outer_radius])
        total = 2 * np.pi * (np.cos(inner_radius) - np.cos(outer_radius))
        return self.solid_angles(offset_edges).to_value(u.sr) / total

    def _fraction_within(self, radius: float, offsets_rad: np.ndarray) -> np.ndarray:
        """Return which fraction of each circle around the pointing lies near the cone's centre."""
        centre = np.radians(max(self.centre_offset, _TINY_OFFSET))
        # The spherical law of cosines gives the position angle at which the two circles cross.
        cos_crossing = np.cos(np.radians(radius)) - np.cos(offsets_rad) * np.cos(centre)
        cos_crossing /= np.sin(offsets_rad) * np.sin(centre)
        return np.arccos(cos_crossing.clip(-1, 1)) / np.pi


def find_thrown_directions(events: QTable, runs: Table, path: Path) -> PointSource | ViewCone:
    """Find out where the showers of a sample were thrown.

    Parameters
    ----------
    events
        The events, with ``true_alt``, ``true_az``, ``true_source_fov_offset``, and the pointing.
    runs
        ctapipe's simulation headers. All have the same radii of the view cone.
    path
        The file, for error messages.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the true directions are neither one point source, nor within the stated view cone.
    """
    inner_radius = float(runs["min_viewcone_radius"].quantity[0].to_value(u.deg))
    outer_radius = float(runs["max_viewcone_radius"].quantity[0].to_value(u.deg))
    offsets = events["true_source_fov_offset"].to_value(u.deg)
    if outer_radius - inner_radius <= _POINT_SOURCE_WIDTH:
        if np.ptp(offsets) > _POINT_SOURCE_WIDTH + _EDGE_TOLERANCE + 2 * _disc_radius(runs):
            raise ToolConfigurationError(
                f"The showers of {path} come from point sources at several offsets, between "
                f"{offsets.min():.2f}° and {offsets.max():.2f}°. Make IRFs for each offset by "
                "itself, or give diffuse showers."
            )
        return PointSource(float(np.median(offsets)))

    pointing = (events["pointing_az"][0], events["pointing_alt"][0])
    stated_centre = (runs["min_az"].quantity[0], runs["min_alt"].quantity[0])
    # Some programs leave the centre in the header unset, or give the range of all directions.
    for centre in (stated_centre, pointing):
        radii = angular_separation(events["true_az"], events["true_alt"], *centre).to_value(u.deg)
        is_inside = (inner_radius - _EDGE_TOLERANCE < radii) & (
            radii < outer_radius + _EDGE_TOLERANCE
        )
        if is_inside.all() and (centre is pointing or _has_one_centre(runs)):
            centre_offset = angular_separation(*centre, *pointing).to_value(u.deg)
            return ViewCone(inner_radius, outer_radius, float(centre_offset))
    raise ToolConfigurationError(
        f"The showers of {path} do not lie in one view cone of {inner_radius:.3g}° to "
        f"{outer_radius:.3g}°, neither around the direction in its run headers nor around the "
        f"pointing: their offsets reach from {offsets.min():.2f}° to {offsets.max():.2f}°. Correct "
        "min_alt, max_alt, min_az and max_az in the headers, or give runs that share one cone."
    )


def _disc_radius(runs: Table) -> float:
    """Return the radius of a view cone that is a small full disc, and 0 for a ring."""
    if runs["min_viewcone_radius"][0] > 0:
        return 0.0
    return float(runs["max_viewcone_radius"].quantity[0].to_value(u.deg))


def _has_one_centre(runs: Table) -> bool:
    """Tell whether all headers give one and the same direction as the centre of the view cone."""
    azimuths = np.concatenate([runs["min_az"].quantity, runs["max_az"].quantity])
    altitudes = np.concatenate([runs["min_alt"].quantity, runs["max_alt"].quantity])
    distances = angular_separation(azimuths, altitudes, azimuths[0], altitudes[0])
    return bool(np.all(distances.to_value(u.deg) < _EDGE_TOLERANCE))
