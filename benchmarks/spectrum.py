"""Run the workflow on a simulated run, and fit its source with gammapy.

The IRFs are made of the same gamma-ray showers as the run, so that only the chain can bias the
result. For H.E.S.S. they are recorded with another seed; of VERITAS there is only one recording.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from common import MANUAL, publish, run  # isort: skip

import yaml
from astropy.coordinates import SkyCoord
from gammapy_fits import fit_map, fit_spectrum
from misalign import misalign
from simulations import Simulations

from ctapipe_3dmodel.io.html_page import format_with_error
from ctapipe_3dmodel.mock_run import mock_run
from ctapipe_3dmodel.tools.quickstart import QuickstartTool


def chain(folder: Path, inputs: list[Path], **settings: object) -> dict[str, float]:
    """Run the workflow on a run made of some files, and return the truth."""
    run(QuickstartTool(), folder, "-d", folder)
    truth, config = mock_run(inputs, folder / "run.dl1.h5"), folder / "workflow" / "config.yaml"
    settings |= {
        "observations": ["../run.dl1.h5"],
        "source": [float(truth[k]) for k in ("ra_deg", "dec_deg")],
    }
    config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | settings))
    subprocess.run([sys.executable, "-m", "snakemake", "-q"], cwd=config.parent, check=True)
    return truth


def row(label: str, stores: list[Path], truth: dict[str, float]) -> list[str]:
    """Return the fits' distances from the truth."""
    place = SkyCoord(truth["ra_deg"], truth["dec_deg"], unit="deg")
    out, on_map = [label], fit_map(stores, place)
    for model in (fit_spectrum(stores, place), on_map):
        flux, index = model.spectral_model.amplitude, model.spectral_model.index
        true_flux = truth["flux_at_1_tev_per_cm2_s_tev"]
        out += [
            format_with_error(flux.value / true_flux, flux.error / true_flux),
            format_with_error(index.value - truth["index"], index.error),
        ]
    out.append(f"{on_map.position.separation(place).deg:.4f}")
    print(out, flush=True)
    return out


def main() -> None:
    """Write the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument("--output", type=Path, default=MANUAL)
    parser.add_argument("--keep", type=Path, help="a folder in which the workflows stay")
    data, rows = Simulations.from_arguments(args := parser.parse_args()), []
    with tempfile.TemporaryDirectory() as temporary:
        (hess := (args.keep or Path(temporary)) / "hess").mkdir(parents=True, exist_ok=True)
        files = [data.test(name, "hess1") for name in ("gamma", "proton", "helium", "electron")]
        samples = {"gammas": str(data.recorded("test_gamma_z20", seed=5)), "protons": str(files[1])}
        store = hess / "workflow" / "results" / "dl3"
        truth = chain(hess, files, event_classes=3, **samples)
        rows.append(row("H.E.S.S. I", [store], truth))
        rows.append(row("… three classes, jointly", sorted(store.glob("class_*")), truth))

        faulty = [hess / path.name for path in files]
        for pair in zip(files, faulty, strict=True):
            misalign(*pair, ["delays", "pointing", "efficiency", "blur"], 0)
        truth = chain(hess, faulty, apply_corrections=True, **samples)
        rows.append(row("… with four faults, corrected", [store], truth))

        (veritas := hess.with_name("veritas")).mkdir(exist_ok=True)
        files = [data.test(name, "veritas") for name in ("gamma", "proton")]
        traits = {"model": "refined", "calibration_file": str(data.veritas_calibration())}
        (veritas / "own.yaml").write_text(yaml.safe_dump({"ShowerModel3DReconstructor": traits}))
        truth = chain(
            veritas,
            files,
            gammas=str(files[0]),
            protons=str(files[1]),
            reconstruction="../own.yaml",
        )
        rows.append(row("VERITAS", [veritas / "workflow" / "results" / "dl3"], truth))
    figures = "flux over the true one", "index less the true one"
    header = [
        "Run",
        *(f"{fit}: {name}" for fit in ("Spectrum", "Map") for name in figures),
        "Position error / deg",
    ]
    publish(args.output, "spectrum", header, rows)


if __name__ == "__main__":
    main()
