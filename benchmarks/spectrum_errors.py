"""The chance fluctuations of a spectrum that is fitted to a simulated run with simulated IRFs.

A run of a few hundred showers does not follow the power law that it was drawn from. And each shower
is thrown many times, so the events are not independent, as gammapy's errors assume.
"""

from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.datasets import Datasets
from gammapy.modeling.models import SkyModel, TemplateSpectralModel
from gammapy_fits import ENERGY_AXIS, ON_REGION_RADIUS, fit_power_law, make_spectrum_datasets

from ctapipe_3dmodel.io.simulated_events import read_simulated_sample
from ctapipe_3dmodel.irf.binning import log_centres, make_energy_edges
from ctapipe_3dmodel.irf.effective_area import EffectiveAreaFit
from ctapipe_3dmodel.irf.irf_file import read_irfs
from ctapipe_3dmodel.irf.simulated_sample import read_irf_sample
from ctapipe_3dmodel.irf.thrown_showers import read_thrown_showers

#: The length of a mock run.
RUN_DURATION = 60 * u.s
#: The number of bootstrap draws. They give an error to a tenth of itself.
N_DRAWS = 50


class PowerLaw(NamedTuple):
    """A spectrum, or the errors of one."""

    #: At 1 TeV, in cm⁻² s⁻¹ TeV⁻¹.
    flux: float
    index: float

    @classmethod
    def of(cls, source: SkyModel) -> "PowerLaw":
        """Return the fitted values of a source."""
        return cls(source.spectral_model.amplitude.value, source.spectral_model.index.value)


def fit_thrown_spectrum(gammas: Path, stores: list[Path], position: SkyCoord) -> PowerLaw:
    """Return the power law that a perfect analysis finds for the showers that were really thrown.

    The histogram of the thrown showers is folded with the IRFs, and the expected counts are fitted.
    """
    thrown = read_thrown_showers(read_simulated_sample(gammas))
    edges = make_energy_edges(thrown.info.energy_min, thrown.info.energy_max)
    flux = thrown.count_throws(edges) / np.diff(edges) / thrown.disc_area / RUN_DURATION
    # Two points at the edges of each bin make the template a step function.
    energies = np.column_stack([1.0001 * edges[:-1], 0.9999 * edges[1:]]).ravel()
    template = TemplateSpectralModel(
        energies, np.repeat(flux, 2).to("cm-2 s-1 TeV-1"), interp_kwargs={"values_scale": "lin"}
    )
    datasets = make_spectrum_datasets(stores, position, true_bins_per_decade=100)
    datasets.models = SkyModel(template)
    for dataset in datasets:
        dataset.counts = dataset.npred_signal()
        dataset.counts_off.data[:] = 0
    return PowerLaw.of(fit_power_law(datasets))


def bootstrap_spectrum(
    store: Path, position: SkyCoord, irf_file: Path, irf_gammas: Path, run_gammas: Path
) -> PowerLaw:
    """Return the errors of a fitted spectrum, from a bootstrap over the showers of both samples.

    Parameters
    ----------
    store
        The data store with the one run.
    position
        Its source.
    irf_file, irf_gammas
        The IRFs, and the DL2 file that they were made from.
    run_gammas
        A DL2 file of the gamma rays that were mixed into the run.
    """
    selection = read_irfs(irf_file).selection
    irf_sample = read_irf_sample(irf_gammas, selection, "gamma")
    area_fit = EffectiveAreaFit(irf_sample, irf_sample.events[irf_sample.events["selected"]])
    run_events = read_irf_sample(run_gammas, selection, "gamma").events
    on_events = run_events[run_events["selected"] & (run_events["theta"] < ON_REGION_RADIUS)]
    ring = np.searchsorted(area_fit.offset_edges[1:], on_events["true_source_fov_offset"][0])

    (nominal,) = make_spectrum_datasets([store], position)
    true_energies = np.log(nominal.exposure.geom.axes["energy_true"].center.to_value(u.TeV))
    rng = np.random.default_rng(0)
    draws = []
    for _ in range(N_DRAWS):
        dataset = nominal.copy()
        area_ratio = (area_fit.resample(rng) / area_fit.area)[:, ring].value
        exposure_ratio = np.interp(true_energies, log_centres(area_fit.energy_edges), area_ratio)
        dataset.exposure.data *= exposure_ratio[:, np.newaxis, np.newaxis]

        extra_weights = rng.poisson(1, on_events["shower"].max() + 1)[on_events["shower"]] - 1
        extra_counts, _ = np.histogram(
            on_events["reco_energy"], ENERGY_AXIS.edges, weights=extra_weights
        )
        counts = dataset.counts.data + np.asarray(extra_counts)[:, np.newaxis, np.newaxis]
        dataset.counts.data = counts.clip(min=0)
        draws.append(PowerLaw.of(fit_power_law(Datasets([dataset]))))
    return PowerLaw(*np.std(draws, axis=0))
