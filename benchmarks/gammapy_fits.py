"""A point source's spectrum and position, fitted by gammapy to data stores."""

from pathlib import Path

import astropy.units as u
from astropy.coordinates import SkyCoord
from gammapy import makers
from gammapy.data import DataStore
from gammapy.datasets import Datasets, MapDataset, SpectrumDataset
from gammapy.maps import MapAxis, RegionGeom, WcsGeom
from gammapy.modeling import Fit, models
from regions import CircleSkyRegion

TRUE_ENERGY = MapAxis.from_energy_bounds(
    "0.03 TeV", "60 TeV", 15, per_decade=True, name="energy_true"
)
ENERGY = MapAxis.from_energy_bounds("0.3 TeV", "10 TeV", 6)
UNIT = u.Unit("cm-2 s-1 TeV-1")


def observations(stores: list[Path]) -> list:
    """Return the runs of some stores."""
    required = ["aeff", "edisp", "psf"]
    return [
        run
        for path in stores
        for run in DataStore.from_dir(path).get_observations(None, required_irf=required)
    ]


def fit_spectrum(stores: list[Path], place: SkyCoord) -> models.SkyModel:
    """Fit a power law to the events within 0.15°, against reflected regions."""
    geom = RegionGeom.create(CircleSkyRegion(place, 0.15 * u.deg), axes=[ENERGY])
    maker = makers.SpectrumDatasetMaker(
        ["counts", "exposure", "edisp"], containment_correction=True
    )
    datasets = Datasets()
    for number, own in enumerate(observations(stores)):
        dataset = maker.run(SpectrumDataset.create(geom, TRUE_ENERGY, name=str(number)), own)
        datasets.append(makers.ReflectedRegionsBackgroundMaker().run(dataset, own))
    datasets.models = model = models.SkyModel(models.PowerLawSpectralModel(amplitude=1e-9 * UNIT))
    Fit().run(datasets)
    return model


def fit_map(stores: list[Path], place: SkyCoord) -> models.SkyModel:
    """Fit a point source and the background's norm to a map, starting beside the source."""
    geom = WcsGeom.create(skydir=place, width=1.6, binsz=0.02, axes=[ENERGY])
    start = place.directional_offset_by(1 * u.rad, 0.03 * u.deg)
    spectrum = models.PowerLawSpectralModel(amplitude=1e-9 * UNIT)
    model = models.SkyModel(spectrum, models.PointSpatialModel.from_position(start))
    for angle in (model.spatial_model.lon_0, model.spatial_model.lat_0):  # or it leaves the map
        angle.min, angle.max, angle.error = angle.value - 0.2, angle.value + 0.2, 0.01
    datasets = Datasets()
    for number, own in enumerate(observations(stores)):
        empty = MapDataset.create(geom, TRUE_ENERGY, rad_axis=own.psf.axes["rad"], name=str(number))
        datasets.append(makers.MapDatasetMaker().run(empty, own))
    backgrounds = [models.FoVBackgroundModel(dataset_name=name) for name in datasets.names]
    for background in backgrounds:
        background.spectral_model.norm.min = 1e-3  # a class may hold no cosmic ray at all
    datasets.models = [model, *backgrounds]
    Fit().run(datasets)
    return model
