"""Fit the spectrum and the position of a point source to DL3 data stores, with gammapy."""

from pathlib import Path

import astropy.units as u
from astropy.coordinates import SkyCoord
from gammapy import makers
from gammapy.data import DataStore, Observation
from gammapy.datasets import Datasets, MapDataset, SpectrumDataset
from gammapy.maps import MapAxis, RegionGeom, WcsGeom
from gammapy.modeling import Fit, models
from regions import CircleSkyRegion

#: The fitted range of reconstructed energy.
ENERGY_AXIS = MapAxis.from_energy_bounds("0.3 TeV", "10 TeV", nbin=6)
#: The usual number of bins of true energy in a decade.
TRUE_BINS_PER_DECADE = 15
#: Start value of the flux at 1 TeV. The simulated runs hold a very bright source.
START_AMPLITUDE = 1e-9 * u.Unit("cm-2 s-1 TeV-1")
#: Radius of the on region of the spectral fit.
ON_REGION_RADIUS = 0.15 * u.deg
#: Width and pixel size of the map.
MAP_WIDTH = 1.6 * u.deg
MAP_PIXEL_SIZE = 0.02 * u.deg
#: The map fit starts this far from the true position, so that it has to find the source.
START_OFFSET = 0.03 * u.deg
#: The fitted position stays within this many degrees of its start. Otherwise it can leave the map.
MAX_POSITION_CHANGE_DEG = 0.2
#: The first step of the fitted position, in degrees.
POSITION_STEP_DEG = 0.01
#: Lower limit of the background's normalisation. An event class may hold no cosmic ray at all.
MIN_BACKGROUND_NORM = 1e-3


def make_true_energy_axis(bins_per_decade: int = TRUE_BINS_PER_DECADE) -> MapAxis:
    """Return an axis that encloses the fitted range widely."""
    return MapAxis.from_energy_bounds(
        "0.03 TeV", "60 TeV", nbin=bins_per_decade, per_decade=True, name="energy_true"
    )


def read_observations(stores: list[Path]) -> list[Observation]:
    """Return the runs of some data stores."""
    observations = []
    for path in stores:
        store = DataStore.from_dir(path)
        observations.extend(store.get_observations(None, required_irf=["aeff", "edisp", "psf"]))
    return observations


def make_spectrum_datasets(
    stores: list[Path], position: SkyCoord, true_bins_per_decade: int = TRUE_BINS_PER_DECADE
) -> Datasets:
    """Count the events of each run in an on region, with a reflected-regions background."""
    on_region = RegionGeom.create(CircleSkyRegion(position, ON_REGION_RADIUS), axes=[ENERGY_AXIS])
    true_energy_axis = make_true_energy_axis(true_bins_per_decade)
    dataset_maker = makers.SpectrumDatasetMaker(
        ["counts", "exposure", "edisp"], containment_correction=True
    )
    background_maker = makers.ReflectedRegionsBackgroundMaker()
    datasets = Datasets()
    for index, observation in enumerate(read_observations(stores)):
        empty = SpectrumDataset.create(on_region, true_energy_axis, name=str(index))
        dataset = dataset_maker.run(empty, observation)
        datasets.append(background_maker.run(dataset, observation))
    return datasets


def fit_power_law(datasets: Datasets) -> models.SkyModel:
    """Fit a power law to some spectrum datasets."""
    source = models.SkyModel(models.PowerLawSpectralModel(amplitude=START_AMPLITUDE))
    datasets.models = source
    Fit().run(datasets)
    return source


def fit_spectrum(stores: list[Path], position: SkyCoord) -> models.SkyModel:
    """Fit a power law to the events in an on region."""
    return fit_power_law(make_spectrum_datasets(stores, position))


def _point_source_near(position: SkyCoord) -> models.SkyModel:
    start = position.directional_offset_by(position_angle=1 * u.rad, separation=START_OFFSET)
    spatial_model = models.PointSpatialModel.from_position(start)
    for coordinate in (spatial_model.lon_0, spatial_model.lat_0):
        coordinate.min = coordinate.value - MAX_POSITION_CHANGE_DEG
        coordinate.max = coordinate.value + MAX_POSITION_CHANGE_DEG
        coordinate.error = POSITION_STEP_DEG
    return models.SkyModel(models.PowerLawSpectralModel(amplitude=START_AMPLITUDE), spatial_model)


def fit_map(stores: list[Path], position: SkyCoord) -> models.SkyModel:
    """Fit a point source and the normalisation of the background to a map of the events."""
    geometry = WcsGeom.create(
        skydir=position, width=MAP_WIDTH, binsz=MAP_PIXEL_SIZE, axes=[ENERGY_AXIS]
    )
    datasets = Datasets()
    for index, observation in enumerate(read_observations(stores)):
        empty = MapDataset.create(
            geometry, make_true_energy_axis(), rad_axis=observation.psf.axes["rad"], name=str(index)
        )
        datasets.append(makers.MapDatasetMaker().run(empty, observation))

    source = _point_source_near(position)
    backgrounds = [models.FoVBackgroundModel(dataset_name=name) for name in datasets.names]
    for background in backgrounds:
        background.spectral_model.norm.min = MIN_BACKGROUND_NORM
    datasets.models = [source, *backgrounds]
    Fit().run(datasets)
    return source
