"""Reconstruct the test simulations for the validation tables, each of them only once.

Every sample is an `EventSample` of the performance report, with these further columns:

- ``status``, ``goodness`` (of fit), ``event_id`` and ``energy_uncert``, as in the DL2 file;
- ``core_error``: the distance between the reconstructed and the true core, in metres;
- ``energy_error``: ln(E / E_true).

The "peers" are ctapipe's own reconstructors: HillasReconstructor and the random forests. Their
results are stored with the simulations, and are added as the columns ``peer NAME``. The "ideal
camera" is that of the files in data/hess: a Gaussian pedestal, no stars and no peak times.
"""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tables
import yaml
from astropy.table import Table
from common import CONFIGS, copy_file, run
from simulations import VERITAS_OPTICAL_EFFICIENCY, Simulations

from ctapipe_3dmodel.engine.containers import ENERGY_PREFIX, GAMMANESS_PREFIX, GEOMETRY_PREFIX
from ctapipe_3dmodel.performance.event_sample import EventSample, read_weighted_samples
from ctapipe_3dmodel.performance.file_columns import THETA
from ctapipe_3dmodel.tools.apply import ApplyTool
from ctapipe_3dmodel.tools.calibrate import CalibrateTool

#: The columns of the 3D model's energy and gammaness in an `EventSample`.
ENERGY = f"energy:{ENERGY_PREFIX}"
GAMMANESS = f"score:{GAMMANESS_PREFIX}"
#: The main test samples.
GAMMAS = "test_gamma_z20"
PROTONS = "test_proton_z20"
HELIUM = "test_helium_z20"
#: The training protons of the same zenith angle. They can test what has no trained parameters.
TRAINING_PROTONS = "train_proton_z20"
#: The arrays that are made from the stored light, with their names in the manual.
ARRAY_LABELS = {
    "hess1": "H.E.S.S. I",
    "hess2": "H.E.S.S. II",
    "ct5": "Its large telescope alone",
    "wide": "13 telescopes of two types",
}
#: The gamma rays are weighted to this spectral index, which is the paper's.
GAMMA_INDEX = 2.4
#: The hadrons are weighted to the index of cosmic rays, because the paper used observed ones.
PROTON_INDEX = 2.7

# The ideal camera, with which the files in data/hess were made.
_PEDESTAL_WIDTH_PE = 1.15
_SINGLE_PE_WIDTH = 0.4
_SATURATION_PE = 2000
_STORED_UNITS_PER_PE = 10


class GammasAndProtons(NamedTuple):
    """The two samples that a figure of gamma/hadron separation needs."""

    gammas: EventSample
    protons: EventSample


def peer_results(sample: EventSample) -> EventSample:
    """Return a sample with the results of ctapipe's reconstructors in place of the 3D model's."""
    replaced = {
        name.removeprefix("peer "): values
        for name, values in sample.columns.items()
        if name.startswith("peer ")
    }
    return EventSample(sample.columns | replaced)


def concatenate_samples(*samples: EventSample) -> EventSample:
    """Return the events of samples that share no showers. Their weights, and so fluxes, add up."""
    columns = {
        name: np.concatenate([sample[name] for sample in samples]) for name in samples[0].columns
    }
    # Each sample numbers its showers from 0, so the numbers are interleaved to keep them apart.
    columns["shower"] = np.concatenate(
        [len(samples) * sample["shower"] + position for position, sample in enumerate(samples)]
    )
    return EventSample(columns)


def pool_samples(*samples: EventSample) -> EventSample:
    """Return the events of independent samples of one particle, weighted to the flux of one."""
    events = concatenate_samples(*samples)
    return EventSample(events.columns | {"weight": events["weight"] / len(samples)})


def _read_sample(path: Path, is_gamma: bool) -> EventSample:
    if is_gamma:
        sample, _ = read_weighted_samples([path], [], GAMMA_INDEX, PROTON_INDEX)
    else:
        _, sample = read_weighted_samples([], [path], GAMMA_INDEX, PROTON_INDEX)
    with tables.open_file(path) as h5file:
        geometry = h5file.root.dl2.event.subarray.geometry[GEOMETRY_PREFIX].read()
        energy = h5file.root.dl2.event.subarray.energy[ENERGY_PREFIX].read()

    core_error_x = geometry[f"{GEOMETRY_PREFIX}_core_x"] - sample["core_x"]
    core_error_y = geometry[f"{GEOMETRY_PREFIX}_core_y"] - sample["core_y"]
    further_columns = {
        "event_id": geometry["event_id"],
        "status": geometry[f"{GEOMETRY_PREFIX}_status"],
        "goodness": geometry[f"{GEOMETRY_PREFIX}_goodness_of_fit"],
        "energy_uncert": energy[f"{ENERGY_PREFIX}_energy_uncert"],
        "core_error": np.hypot(core_error_x, core_error_y),
        "energy_error": np.log(sample[ENERGY] / sample["true_energy"]),
    }
    return EventSample(sample.columns | further_columns)


def _join_peers(sample: EventSample, peers_path: Path) -> EventSample:
    """Add the peers' results, and keep only the events that the peers reconstruct."""
    peers = Table.read(peers_path, mask_invalid=False)
    peer_ids = zip(peers["obs_id"], peers["event_id"], strict=True)
    row_of_event = {event: row for row, event in enumerate(peer_ids)}
    sample_ids = zip(sample["obs_id"], sample["event_id"], strict=True)
    peers = peers[[row_of_event[event] for event in sample_ids]]

    if peers["hillas_valid"].any():
        theta = peers["hillas_theta"]
        is_reconstructed = peers["hillas_valid"]
    else:
        # A single telescope has no Hillas reconstruction, but a disp random forest.
        theta = peers["disp_theta"]
        is_reconstructed = np.isfinite(theta)
    energy = np.asarray(peers["forest_energy"], float)
    peer_columns = {
        f"peer {THETA}": np.asarray(theta, float),
        f"peer {GAMMANESS}": np.asarray(peers["forest_gammaness"], float),
        "peer core_error": np.asarray(peers["hillas_core_error"], float),
        "peer energy_error": np.log(energy / sample["true_energy"]),
    }
    return EventSample(sample.columns | peer_columns).where(np.asarray(is_reconstructed))


def _redraw_images(source: Path, target: Path, optical_efficiency: float, noise: bool) -> None:
    """Copy a file of the ideal camera, and draw its images anew from the true ones.

    The new images lack the scatter of the pixels' gains that the original ones have.
    """
    copy_file(source, target)
    rng = np.random.default_rng(0)
    with tables.open_file(target, "a") as h5file:
        for table in h5file.root.dl1.event.telescope.images:
            true_table = h5file.get_node("/simulation/event/telescope/images", table.name)
            charge = rng.binomial(true_table.col("true_image"), optical_efficiency)
            if noise:
                variance = _PEDESTAL_WIDTH_PE**2 + _SINGLE_PE_WIDTH**2 * charge
                charge = rng.normal(charge, np.sqrt(variance))
            rows = table.read()
            rows["image"] = np.round(_STORED_UNITS_PER_PE * np.minimum(charge, _SATURATION_PE))
            table[:] = rows


class Reconstructions:
    """Reconstructs test samples on demand, and remembers the results.

    Parameters
    ----------
    data
        The simulations.
    folder
        A folder for temporary files.
    """

    def __init__(self, data: Simulations, folder: Path) -> None:
        self.data = data
        self._folder = folder
        self._samples: dict[tuple[Path, str], EventSample] = {}

    def of_file(self, source: Path, model: str, **traits: object) -> EventSample:
        """Return the results for a DL1 file. Its name tells whether it holds gamma rays."""
        config_text = yaml.safe_dump({GEOMETRY_PREFIX: {"model": model, **traits}})
        key = (source, config_text)
        if key not in self._samples:
            config = self._folder / "config.yaml"
            config.write_text(config_text)
            output = self._folder / "dl2.h5"
            run(ApplyTool(), self._folder, "-i", source, "-o", output, "-c", config)
            self._samples[key] = _read_sample(output, is_gamma="gamma" in source.name)
        return self._samples[key]

    def ideal(self, sample: str, model: str, **traits: object) -> EventSample:
        """Return the results for a sample in the ideal H.E.S.S. I camera."""
        return self.of_file(self.data.stored_file(f"hess/{sample}"), model, **traits)

    def redrawn_ideal_file(self, sample: str, optical_efficiency: float, noise: bool) -> Path:
        """Return a file of the ideal camera with another optical efficiency, or without noise."""
        path = self._folder / f"{sample}_{optical_efficiency}_{noise}.h5"
        if not path.exists():
            _redraw_images(self.data.stored_file(f"hess/{sample}"), path, optical_efficiency, noise)
        return path

    @cached_property
    def _wide_calibration(self) -> Path:
        path = self._folder / "wide.json"
        run(
            CalibrateTool(),
            self._folder,
            f"--config={CONFIGS['refined']}",
            f"--gamma={self.data.recorded_file('train_gamma_z20', 'dark', 'wide')}",
            f"--proton={self.data.recorded_file('train_proton_z20', 'dark', 'wide')}",
            f"--output={path}",
        )
        return path

    def recorded(
        self, sample: str, conditions: str = "dark", array: str = "hess1", model: str = "refined"
    ) -> EventSample:
        """Return the results for a sample in a realistic camera."""
        traits = {}
        if model == "refined" and array == "hess2":
            traits["min_images"] = 1
        if model == "refined" and array == "wide":
            traits["calibration_file"] = str(self._wide_calibration)
        return self.of_file(self.data.recorded_file(sample, conditions, array), model, **traits)

    def veritas(self, sample: str, first_look: bool = False) -> EventSample:
        """Return the results for a VERITAS sample.

        A first look uses the shipped general calibration, in place of one trained on VERITAS.
        """
        source = self.data.stored_file(f"veritas/{sample}")
        if first_look:
            return self.of_file(source, "refined", optical_efficiency=VERITAS_OPTICAL_EFFICIENCY)
        calibration = str(self.data.veritas_calibration())
        return self.of_file(source, "refined", calibration_file=calibration)

    def veritas_paper_model(self, sample: str) -> EventSample:
        """Return the results of the paper's model for a VERITAS sample.

        The depth condition cuts on the number of photons, so it needs the optical efficiency.
        """
        source = self.data.stored_file(f"veritas/{sample}")
        return self.of_file(source, "paper", optical_efficiency=VERITAS_OPTICAL_EFFICIENCY)

    def _with_peers(self, samples: list[EventSample], peers_file: str) -> GammasAndProtons:
        peers_path = self.data.shared / "data" / peers_file
        gammas, protons = samples
        return GammasAndProtons(_join_peers(gammas, peers_path), _join_peers(protons, peers_path))

    def ideal_with_peers(self, model: str) -> GammasAndProtons:
        """Return the ideal camera's main samples, beside the results of the peers."""
        samples = [self.ideal(sample, model) for sample in (GAMMAS, PROTONS)]
        return self._with_peers(samples, "peers.fits.gz")

    def recorded_with_peers(self, array: str, model: str = "refined") -> GammasAndProtons:
        """Return an array's main samples on the dark night, beside the results of the peers."""
        samples = [self.recorded(sample, "dark", array, model) for sample in (GAMMAS, PROTONS)]
        return self._with_peers(samples, f"light/peers_{array}.fits.gz")

    def veritas_with_peers(self, first_look: bool = False) -> GammasAndProtons:
        """Return the main samples of VERITAS, beside the results of the peers."""
        samples = [self.veritas(sample, first_look) for sample in (GAMMAS, PROTONS)]
        return self._with_peers(samples, "veritas/peers.fits.gz")

    def veritas_paper_model_with_peers(self) -> GammasAndProtons:
        """Return the same for the paper's model."""
        samples = [self.veritas_paper_model(sample) for sample in (GAMMAS, PROTONS)]
        return self._with_peers(samples, "veritas/peers.fits.gz")
