"""Run the Snakemake workflow on a simulated run, and fit the run's source with gammapy.

In the first table, the IRFs are made from the same gamma-ray showers as the run, so that only the
analysis chain can bias the result. For H.E.S.S. those showers are recorded again with other noise.
For VERITAS there is only one recording. In the second table, the IRFs are made from other showers:
the diffuse gamma rays of the training.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from common import MANUAL, ManualTable, copy_file, publish, run  # isort: skip

import numpy as np
import tables
import yaml
from astropy.coordinates import SkyCoord
from gammapy.modeling.models import SkyModel
from gammapy_fits import fit_map, fit_spectrum
from misalign import misalign
from simulations import Simulations
from spectrum_errors import PowerLaw, bootstrap_spectrum, fit_thrown_spectrum

from ctapipe_3dmodel.io.html_page import format_with_error
from ctapipe_3dmodel.mock_run import mock_run
from ctapipe_3dmodel.tools.quickstart import QuickstartTool

HEADER = [
    "Run",
    "Spectrum: fitted flux / true flux",
    "Spectrum: index bias",
    "Map: fitted flux / true flux",
    "Map: index bias",
    "Position error / deg",
]
INDEPENDENT_HEADER = [
    "Array",
    "Fitted flux / flux of the simulated power law",
    "gammapy's error",
    "Fitted minus simulated index",
    "gammapy's error",
]
#: The seed of the second recording of the H.E.S.S. gamma rays, from which the IRFs are made.
IRF_RECORDING_SEED = 5
#: The faults of misalign.py that the corrected run has.
FAULTS = ["delays", "pointing", "efficiency", "blur"]
#: This run of the VERITAS training file points 0.5° away from the others, so IRFs refuse it.
MISPOINTED_VERITAS_RUN = 3001


class Analysis(NamedTuple):
    """A finished workflow with one mock run."""

    #: The workflow's folder ``results``.
    results: Path
    #: The DL1 file of the run's gamma rays.
    gammas: Path
    position: SkyCoord
    #: The power law from which those gamma rays were drawn.
    nominal: PowerLaw

    @property
    def store(self) -> Path:
        """The data store with all events."""
        return self.results / "dl3"


class Rows(NamedTuple):
    """One array's part of the two tables."""

    same_showers: list[list[str]]
    independent_showers: list[str]
    #: How the thrown showers differ from their power law, as part of a sentence.
    note: str


def run_workflow(folder: Path, simulations: list[Path], **settings: object) -> Analysis:
    """Mix simulated files into one run, and analyse it. The first file is the source.

    ``settings`` replace entries of the workflow's config.yaml.
    """
    folder.mkdir(parents=True, exist_ok=True)
    run(QuickstartTool(), folder, "-d", folder)
    copy_file(simulations[0], folder / "source.dl1.h5")
    truth = mock_run([folder / "source.dl1.h5", *simulations[1:]], folder / "run.dl1.h5")

    workflow = folder / "workflow"
    config_path = workflow / "config.yaml"
    config = yaml.safe_load(config_path.read_text()) | settings
    config["observations"] = ["../run.dl1.h5"]
    config["source"] = [float(truth["ra_deg"]), float(truth["dec_deg"])]
    config_path.write_text(yaml.safe_dump(config))

    subprocess.run([sys.executable, "-m", "snakemake", "-q"], cwd=workflow, check=True)
    position = SkyCoord(truth["ra_deg"], truth["dec_deg"], unit="deg")
    nominal = PowerLaw(truth["flux_at_1_tev_per_cm2_s_tev"], truth["index"])
    return Analysis(workflow / "results", simulations[0], position, nominal)


def spectral_cells(source: SkyModel, truth: PowerLaw) -> list[str]:
    """Return the fitted flux relative to the true one, and the index bias."""
    flux = source.spectral_model.amplitude
    index = source.spectral_model.index
    return [
        format_with_error(flux.value / truth.flux, flux.error / truth.flux),
        format_with_error(index.value - truth.index, index.error),
    ]


def fit_row(label: str, analysis: Analysis, stores: list[Path]) -> list[str]:
    """Fit the source in some data stores as a spectrum and as a map. Return a table row."""
    truth = fit_thrown_spectrum(analysis.gammas, stores, analysis.position)
    from_map = fit_map(stores, analysis.position)
    from_spectrum = fit_spectrum(stores, analysis.position)
    position_error = from_map.position.separation(analysis.position)
    row = [
        label,
        *spectral_cells(from_spectrum, truth),
        *spectral_cells(from_map, truth),
        f"{position_error.deg:.4f}",
    ]
    print(row, flush=True)
    return row


def describe_thrown_spectrum(label: str, analysis: Analysis) -> str:
    """Say how the thrown showers of a run differ from the power law that they were drawn from."""
    thrown = fit_thrown_spectrum(analysis.gammas, [analysis.store], analysis.position)
    return (
        f"{thrown.flux / analysis.nominal.flux:.2f} times the flux of their power law and an "
        f"index that differs by {thrown.index - analysis.nominal.index:+.2f} for {label}"
    )


def independent_row(label: str, analysis: Analysis, run_gammas: Path) -> list[str]:
    """Fit a run whose IRFs come from other showers. ``run_gammas`` is a DL2 file of its source."""
    spectrum = fit_spectrum([analysis.store], analysis.position).spectral_model
    irf_file = analysis.results / "irf.fits.gz"
    irf_gammas = analysis.results / "gammas.dl2.h5"
    errors = bootstrap_spectrum(analysis.store, analysis.position, irf_file, irf_gammas, run_gammas)
    nominal = analysis.nominal
    row = [
        label,
        format_with_error(spectrum.amplitude.value / nominal.flux, errors.flux / nominal.flux),
        f"{spectrum.amplitude.error / nominal.flux:.3f}",
        format_with_error(spectrum.index.value - nominal.index, errors.index),
        f"{spectrum.index.error:.3f}",
    ]
    print(row, flush=True)
    return row


def list_hess_run_files(data: Simulations) -> list[Path]:
    """Return the files that are mixed into the H.E.S.S. run, beginning with the source."""
    particles = ("gamma", "proton", "helium", "electron")
    return [data.test_file(particle, "hess1") for particle in particles]


def list_hess_irf_inputs(data: Simulations) -> dict[str, str]:
    """Return the workflow's entries for IRFs from the same showers as the H.E.S.S. run."""
    return {
        "gammas": str(data.recorded_file("test_gamma_z20", seed=IRF_RECORDING_SEED)),
        "protons": str(data.test_file("proton", "hess1")),
    }


def faults_row(data: Simulations, folder: Path) -> list[str]:
    """Analyse H.E.S.S. I with instrument faults, which the workflow measures and corrects."""
    folder.mkdir(parents=True, exist_ok=True)
    faulty_files = []
    for path in list_hess_run_files(data):
        copy_file(path, folder / "uncompressed.dl1.h5")
        misalign(folder / "uncompressed.dl1.h5", folder / path.name, FAULTS, seed=0)
        faulty_files.append(folder / path.name)
    faulty = run_workflow(
        folder, faulty_files, apply_corrections=True, **list_hess_irf_inputs(data)
    )
    return fit_row("… with four faults, corrected", faulty, [faulty.store])


def hess_rows(data: Simulations, folder: Path) -> Rows:
    """Analyse H.E.S.S. I: as one event class, as three, with faults, and with other showers."""
    files = list_hess_run_files(data)
    clean = run_workflow(folder / "clean", files, event_classes=3, **list_hess_irf_inputs(data))
    rows = [
        fit_row("H.E.S.S. I", clean, [clean.store]),
        fit_row("… three classes, jointly", clean, sorted(clean.store.glob("class_*"))),
        faults_row(data, folder / "faulty"),
    ]
    diffuse_gammas = data.recorded_file("train_gamma_z20")
    independent = run_workflow(folder / "independent", files, gammas=str(diffuse_gammas))
    return Rows(
        same_showers=rows,
        independent_showers=independent_row(
            "H.E.S.S. I", independent, clean.results / "gammas.dl2.h5"
        ),
        note=describe_thrown_spectrum("H.E.S.S. I", clean),
    )


def copy_without_run(source: Path, target: Path, obs_id: int) -> Path:
    """Copy a simulation, but leave out one run with its header and its histogram."""
    copy_file(source, target)
    with tables.open_file(target, "a") as h5file:
        for table in h5file.walk_nodes("/", "Table"):
            if "obs_id" in table.colnames:
                rows = table.read()
                table.truncate(0)
                table.append(rows[np.not_equal(rows["obs_id"], obs_id)])
    return target


def veritas_rows(data: Simulations, folder: Path) -> Rows:
    """Analyse VERITAS, with a calibration of its own."""
    folder.mkdir(parents=True, exist_ok=True)
    traits = {"model": "refined", "calibration_file": str(data.veritas_calibration())}
    config = folder / "veritas.yaml"
    config.write_text(yaml.safe_dump({"ShowerModel3DReconstructor": traits}))
    files = [data.test_file(particle, "veritas") for particle in ("gamma", "proton")]
    same = run_workflow(
        folder / "same",
        files,
        gammas=str(files[0]),
        protons=str(files[1]),
        reconstruction=str(config),
    )
    diffuse_gammas = copy_without_run(
        data.stored_file("veritas/train_gamma_z20"), folder / "diffuse.h5", MISPOINTED_VERITAS_RUN
    )
    independent = run_workflow(
        folder / "independent", files, gammas=str(diffuse_gammas), reconstruction=str(config)
    )
    return Rows(
        same_showers=[fit_row("VERITAS", same, [same.store])],
        independent_showers=independent_row("VERITAS", independent, same.results / "gammas.dl2.h5"),
        note=describe_thrown_spectrum("VERITAS", same),
    )


def main() -> None:
    """Write the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument(
        "--output", type=Path, default=MANUAL, help="folder of the pages to change; default docs/"
    )
    parser.add_argument("--keep", type=Path, help="a folder in which the workflows' files stay")
    parser.add_argument(
        "--only-faults", action="store_true", help="write only the row of the corrected run"
    )
    args = parser.parse_args()
    data = Simulations.from_arguments(args)
    with tempfile.TemporaryDirectory() as temporary_folder:
        folder = (args.keep or Path(temporary_folder)).resolve()
        if args.only_faults:
            publish(args.output, "spectrum", ManualTable(HEADER, [faults_row(data, folder)]))
            return
        hess = hess_rows(data, folder / "hess")
        veritas = veritas_rows(data, folder / "veritas")
    note = f"By chance, the thrown showers have {hess.note}, and {veritas.note}."
    same_showers = ManualTable(HEADER, hess.same_showers + veritas.same_showers, note)
    publish(args.output, "spectrum", same_showers)
    independent_rows = [hess.independent_showers, veritas.independent_showers]
    publish(args.output, "independent", ManualTable(INDEPENDENT_HEADER, independent_rows))


if __name__ == "__main__":
    main()
