"""Run the Snakemake workflow on a simulated run, and fit the run's source with gammapy.

The IRFs are made from the same gamma-ray showers as the run, so that only the analysis chain can
bias the result. For H.E.S.S. those showers are recorded again with other noise. For VERITAS
there is only one recording.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from common import MANUAL, ManualTable, publish, run  # isort: skip

import yaml
from astropy.coordinates import SkyCoord
from gammapy.modeling.models import SkyModel
from gammapy_fits import fit_map, fit_spectrum
from misalign import misalign
from simulations import Simulations

from ctapipe_3dmodel.io.html_page import format_with_error
from ctapipe_3dmodel.mock_run import mock_run
from ctapipe_3dmodel.tools.quickstart import QuickstartTool

#: The source's position, flux and spectral index, as `mock_run` returns them.
Truth = dict[str, float]

HEADER = [
    "Run",
    "Spectrum: fitted flux / true flux",
    "Spectrum: index bias",
    "Map: fitted flux / true flux",
    "Map: index bias",
    "Position error / deg",
]
#: The seed of the second recording of the H.E.S.S. gamma rays, from which the IRFs are made.
IRF_RECORDING_SEED = 5


def run_workflow(folder: Path, simulations: list[Path], **settings: object) -> tuple[Path, Truth]:
    """Mix simulated files into one run, and analyse it. Return the data store and the truth.

    ``settings`` replace entries of the workflow's config.yaml.
    """
    run(QuickstartTool(), folder, "-d", folder)
    truth = mock_run(simulations, folder / "run.dl1.h5")

    workflow = folder / "workflow"
    config_path = workflow / "config.yaml"
    config = yaml.safe_load(config_path.read_text()) | settings
    config["observations"] = ["../run.dl1.h5"]
    config["source"] = [float(truth["ra_deg"]), float(truth["dec_deg"])]
    config_path.write_text(yaml.safe_dump(config))

    subprocess.run([sys.executable, "-m", "snakemake", "-q"], cwd=workflow, check=True)
    return workflow / "results" / "dl3", truth


def spectral_cells(source: SkyModel, truth: Truth) -> list[str]:
    """Return the fitted flux relative to the true one, and the index bias."""
    flux = source.spectral_model.amplitude
    index = source.spectral_model.index
    true_flux = truth["flux_at_1_tev_per_cm2_s_tev"]
    return [
        format_with_error(flux.value / true_flux, flux.error / true_flux),
        format_with_error(index.value - truth["index"], index.error),
    ]


def fit_row(label: str, stores: list[Path], truth: Truth) -> list[str]:
    """Fit the source in some data stores as a spectrum and as a map. Return a table row."""
    true_position = SkyCoord(truth["ra_deg"], truth["dec_deg"], unit="deg")
    from_map = fit_map(stores, true_position)
    from_spectrum = fit_spectrum(stores, true_position)
    position_error = from_map.position.separation(true_position)
    row = [
        label,
        *spectral_cells(from_spectrum, truth),
        *spectral_cells(from_map, truth),
        f"{position_error.deg:.4f}",
    ]
    print(row, flush=True)
    return row


def hess_rows(data: Simulations, folder: Path) -> list[list[str]]:
    """Analyse H.E.S.S. I: as one event class, as three, and with instrument faults."""
    folder.mkdir(parents=True, exist_ok=True)
    particles = ("gamma", "proton", "helium", "electron")
    files = [data.test_file(particle, "hess1") for particle in particles]
    irf_inputs = {
        "gammas": str(data.recorded_file("test_gamma_z20", seed=IRF_RECORDING_SEED)),
        "protons": str(data.test_file("proton", "hess1")),
    }
    store, truth = run_workflow(folder, files, event_classes=3, **irf_inputs)
    rows = [
        fit_row("H.E.S.S. I", [store], truth),
        fit_row("… three classes, jointly", sorted(store.glob("class_*")), truth),
    ]

    faulty_files = [folder / path.name for path in files]
    for source, target in zip(files, faulty_files, strict=True):
        misalign(source, target, ["delays", "pointing", "efficiency", "blur"], seed=0)
    store, truth = run_workflow(folder, faulty_files, apply_corrections=True, **irf_inputs)
    rows.append(fit_row("… with four faults, corrected", [store], truth))
    return rows


def veritas_row(data: Simulations, folder: Path) -> list[str]:
    """Analyse VERITAS, with a calibration of its own."""
    folder.mkdir(parents=True, exist_ok=True)
    traits = {"model": "refined", "calibration_file": str(data.veritas_calibration())}
    (folder / "veritas.yaml").write_text(yaml.safe_dump({"ShowerModel3DReconstructor": traits}))
    gammas = data.test_file("gamma", "veritas")
    protons = data.test_file("proton", "veritas")
    store, truth = run_workflow(
        folder,
        [gammas, protons],
        gammas=str(gammas),
        protons=str(protons),
        reconstruction="../veritas.yaml",
    )
    return fit_row("VERITAS", [store], truth)


def main() -> None:
    """Write the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument(
        "--output", type=Path, default=MANUAL, help="folder of the pages to change; default docs/"
    )
    parser.add_argument("--keep", type=Path, help="a folder in which the workflows' files stay")
    args = parser.parse_args()
    data = Simulations.from_arguments(args)
    with tempfile.TemporaryDirectory() as temporary_folder:
        folder = args.keep or Path(temporary_folder)
        rows = hess_rows(data, folder / "hess")
        rows.append(veritas_row(data, folder / "veritas"))
    publish(args.output, "spectrum", ManualTable(HEADER, rows))


if __name__ == "__main__":
    main()
