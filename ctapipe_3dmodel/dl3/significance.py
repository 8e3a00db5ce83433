"""A quick search for a source in one run, with gammapy: the θ² distribution and a sky map."""

from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.data import Observation
from gammapy.datasets import MapDataset
from gammapy.estimators import ExcessMapEstimator
from gammapy.makers import RingBackgroundMaker
from gammapy.makers.utils import ThetaSquaredTable
from gammapy.maps import Map, MapAxis, WcsGeom
from gammapy.stats import WStatCountsStatistic
from regions import CircleSkyRegion
from scipy.ndimage import gaussian_filter1d

# The sizes in this module are chosen for an instrument like H.E.S.S.

#: The radius of the ON region.
ON_RADIUS = 0.11 * u.deg
#: The map reaches this far from the pointing.
MAP_RADIUS = 2.5 * u.deg
_MAP_PIXEL_SIZE = 0.02 * u.deg
#: The map's background comes from a ring around each pixel, with this inner radius and width.
_RING_RADIUS = 0.4 * u.deg
_RING_WIDTH = 0.3 * u.deg
#: The acceptance is smoothed in offset by a Gaussian of this width.
_ACCEPTANCE_SMOOTHING = 0.2 * u.deg
#: This many events are spread evenly over the acceptance, so that it is nowhere 0.
_N_FLAT_EVENTS = 30
#: Events within this distance of the source do not count as background.
_EXCLUSION_RADIUS = 0.3 * u.deg
#: The θ² distribution has this many bins, and the first few of them make up the ON region.
_N_THETA2_BINS = 18
_N_ON_BINS = 3
_MAX_REFLECTED_REGIONS = 11
#: Reflected regions are spaced as if they were larger by this factor. gammapy tests in pixels
#: whether they overlap.
_REGION_MARGIN = 1.15
#: A source near the pointing has no reflected regions. It gets this many OFF regions around itself,
_N_SURROUNDING_REGIONS = 6
#: at this distance.
_SURROUNDING_DISTANCE = 0.6 * u.deg
#: One bin that holds all events.
_ENERGY_AXIS = MapAxis.from_energy_bounds("1 GeV", "100 PeV", nbin=1)


class ThetaSquared(NamedTuple):
    """The events around a position, and around its OFF positions."""

    #: The edges of the bins, in deg².
    edges: np.ndarray
    on_counts: np.ndarray
    #: Summed over all OFF regions.
    off_counts: np.ndarray
    n_off_regions: int
    #: Such as "5 reflected regions".
    method: str

    def sum_on_region(self) -> WStatCountsStatistic:
        """Return the counts within `ON_RADIUS`. Their ``sqrt_ts`` is Li and Ma's significance."""
        n_on = self.on_counts[:_N_ON_BINS].sum()
        n_off = self.off_counts[:_N_ON_BINS].sum()
        return WStatCountsStatistic(n_on, n_off, alpha=1 / self.n_off_regions)


class SourceSearch(NamedTuple):
    """The result for one run."""

    #: The given source or, without one in the map, the map's most significant pixel.
    position: SkyCoord
    is_given_source: bool
    theta_squared: ThetaSquared
    #: The significance within `ON_RADIUS` of each pixel. It is NaN beyond `MAP_RADIUS`.
    significance_map: Map

    @property
    def significance(self) -> float:
        """The significance of the position against its OFF regions."""
        return float(self.theta_squared.sum_on_region().sqrt_ts)


def search_for_source(path: Path, source: SkyCoord | None) -> SourceSearch:
    """Compute the θ² distribution and the significance map of a run.

    Parameters
    ----------
    path
        The run's file in the data store. It must hold at least one event.
    source
        The position of the source, if it is known.

    Returns
    -------
    SourceSearch
    """
    observation = Observation.read(path, checksum=False)
    pointing = observation.pointing.fixed_icrs
    geometry = WcsGeom.create(
        skydir=pointing,
        width=2 * MAP_RADIUS,
        binsz=_MAP_PIXEL_SIZE,
        proj="TAN",
        axes=[_ENERGY_AXIS],
    )
    counts = Map.from_geom(geometry)
    counts.fill_events(observation.events)

    if source is not None and pointing.separation(source) > MAP_RADIUS:
        source = None
    excluded_position = source
    if excluded_position is None:
        excluded_position = _find_peak(counts.smooth(ON_RADIUS, kernel="disk"))
    significance_map = _compute_significance_map(counts, excluded_position)
    position = _find_peak(significance_map) if source is None else source
    theta_squared = _compute_theta_squared(observation, position)
    return SourceSearch(position, source is not None, theta_squared, significance_map)


def _find_peak(sky_map: Map) -> SkyCoord:
    values = np.nan_to_num(sky_map.data.squeeze(), nan=-np.inf)
    y, x = np.unravel_index(values.argmax(), values.shape)
    return SkyCoord.from_pixel(x, y, sky_map.geom.wcs)


def _estimate_acceptance(counts: Map, is_background: Map) -> Map:
    """Return the run's own counts per pixel against the offset. The IRFs may lack a background."""
    offsets = counts.geom.separation(counts.geom.center_skydir)
    ring = (offsets / _MAP_PIXEL_SIZE).to_value(u.one).astype(int)
    is_counted = is_background.data.squeeze()
    smoothing = (_ACCEPTANCE_SMOOTHING / _MAP_PIXEL_SIZE).to_value(u.one)

    def sum_in_rings(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(ring.ravel(), (values * is_counted).ravel())
        return gaussian_filter1d(sums, smoothing, mode="constant")

    profile = sum_in_rings(counts.data.squeeze()) / sum_in_rings(np.ones(ring.shape))
    profile += _N_FLAT_EVENTS / ring.size
    return Map.from_geom(counts.geom, data=profile[ring][np.newaxis])


def _compute_significance_map(counts: Map, excluded_position: SkyCoord) -> Map:
    geometry = counts.geom
    excluded_region = CircleSkyRegion(excluded_position, _EXCLUSION_RADIUS)
    is_background = geometry.region_mask([excluded_region], inside=False)
    acceptance = _estimate_acceptance(counts, is_background)
    everywhere = Map.from_geom(geometry, data=True, dtype=bool)
    dataset = MapDataset(counts=counts, background=acceptance, mask_safe=everywhere)
    ring_maker = RingBackgroundMaker(_RING_RADIUS, _RING_WIDTH, exclusion_mask=is_background)
    on_off = ring_maker.run(dataset)
    # The convolution leaves rounding errors, also where there are no events.
    on_off.counts_off.data = np.rint(on_off.counts_off.data).clip(min=0)

    estimator = ExcessMapEstimator(ON_RADIUS, selection_optional=[], correlate_off=False)
    with np.errstate(all="ignore"):
        significance = estimator.run(on_off)["sqrt_ts"].sum_over_axes(keepdims=False)
    significance.data[significance.geom.separation(geometry.center_skydir) > MAP_RADIUS] = np.nan
    return significance


def _compute_theta_squared(observation: Observation, position: SkyCoord) -> ThetaSquared:
    edges = np.arange(_N_THETA2_BINS + 1) * ON_RADIUS**2 / _N_ON_BINS
    axis = MapAxis.from_edges(edges, name="theta2")
    region_radius = _REGION_MARGIN * np.sqrt(edges[-1])
    offset = observation.pointing.fixed_icrs.separation(position)

    if offset > region_radius:
        n_fitting_regions = int(np.pi / np.arcsin((region_radius / offset).to_value(u.one)))
        n_regions = min(n_fitting_regions - 1, _MAX_REFLECTED_REGIONS)
        table = ThetaSquaredTable([observation], axis, position, off_regions_number=n_regions).run()
        on_counts = np.asarray(table["counts"])
        off_counts = np.asarray(table["counts_off"])
        method = f"{n_regions} reflected region" + ("s" if n_regions > 1 else "")
        return ThetaSquared(edges.value, on_counts, off_counts, n_regions, method)

    # gammapy's θ² table refuses a source so near the pointing.
    def count_around(centre: SkyCoord) -> np.ndarray:
        return np.histogram(centre.separation(observation.events.radec) ** 2, edges)[0]

    angles = np.linspace(0, 360, _N_SURROUNDING_REGIONS, endpoint=False) * u.deg
    off_positions = position.directional_offset_by(angles, _SURROUNDING_DISTANCE)
    off_counts = np.sum([count_around(centre) for centre in off_positions], axis=0)
    method = f"{_N_SURROUNDING_REGIONS} regions around it"
    return ThetaSquared(
        edges.value, count_around(position), off_counts, _N_SURROUNDING_REGIONS, method
    )
