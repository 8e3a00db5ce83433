"""Make a calibration for the 3D model from your own Monte Carlo simulations.

The setting ShowerModel3DReconstructor.model says for which of the two models it is made.

The paper's model is the method of Lemoine-Goumard, Degrange and Tluczykont (2006,
astro-ph/0601373). Its calibration holds the energy estimator. Give gamma-ray DL2 files, or DL1
files with images.

The refined model is this package's extension of that method. Its calibration also holds the light
model (the shape of a shower's Cherenkov emission), the optical efficiency, PSF, noise and timing of
each telescope type, and the estimators of the uncertainties. The gamma/hadron separation is trained
only if you give protons. Without them, a fine-tuning keeps the existing separation, if that holds
for your telescopes. All files need images.
"""

import pathlib
import sys
from collections.abc import Iterable
from typing import Any

from ctapipe.core import Provenance
from ctapipe.core.traits import Bool, Int, List, Path, Unicode, flag
from ctapipe.io import EventSource
from tqdm.auto import tqdm

from ..calibration.calibration_file import dump_calibration
from ..io.atomic import write_text
from ..reconstructor import ShowerModel3DReconstructor, get_reader_context
from ..training.event_columns import MIN_TRAINING_EVENTS
from ..training.recipe import (
    DEFAULT_LIGHT_EVENTS,
    DEFAULT_LIGHT_ROUNDS,
    DEFAULT_MAX_EVENTS,
    Recipe,
)
from ..training.report_text import format_report
from ..training.training_events import TrainingFile
from .base import Model3DTool


class CalibrateTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-calibrate``."""

    name = "ctapipe-3dmodel-calibrate"
    examples = (
        "ctapipe-3dmodel-calibrate --gamma gamma_*.dl2.h5 -c 3dmodel.yaml -o paper.json\n"
        "ctapipe-3dmodel-calibrate --gamma gamma_*.dl1.h5 --proton proton_*.dl1.h5 \\\n"
        "    -c 3dmodel_refined.yaml -o refined.json"
    )

    gamma_files = List(
        Path(exists=True, directory_ok=False),
        help="Files of simulated gamma rays.",
    ).tag(config=True)
    proton_files = List(
        Path(exists=True, directory_ok=False),
        help="Refined model: files of simulated hadrons, for the gamma/hadron separation.",
    ).tag(config=True)
    output_path = Path(
        directory_ok=False,
        help="The calibration file to write, in JSON.",
    ).tag(config=True)
    note = Unicode(
        "",
        help="Text to store as the calibration's description.",
    ).tag(config=True)
    fit_light = Bool(
        True,
        help="Refined model: fit the light model. If false, keep that of calibration_file, or of "
        "the shipped calibration that applies to the array.",
    ).tag(config=True)
    from_scratch = Bool(
        False,
        help="Refined model: train from scratch. If false, fine-tune calibration_file, or the "
        "shipped calibration that applies to the array. With fit_light false, the light model "
        "comes from that calibration in either case.",
    ).tag(config=True)
    max_events = Int(
        DEFAULT_MAX_EVENTS,
        min=MIN_TRAINING_EVENTS,
        help="Use at most about this many events of each particle type. This bounds the memory.",
    ).tag(config=True)
    light_events = Int(
        DEFAULT_LIGHT_EVENTS,
        min=MIN_TRAINING_EVENTS,
        help="Refined model: fit the light model to at most about this many gamma rays.",
    ).tag(config=True)
    light_rounds = Int(
        DEFAULT_LIGHT_ROUNDS,
        min=1,
        help="Refined model: number of Gauss-Newton steps in the fit of the light model.",
    ).tag(config=True)

    aliases = {
        ("g", "gamma"): "CalibrateTool.gamma_files",
        ("p", "proton"): "CalibrateTool.proton_files",
        ("o", "output"): "CalibrateTool.output_path",
        ("t", "allowed-tels"): "EventSource.allowed_tels",
        "note": "CalibrateTool.note",
        "n-jobs": "ShowerModel3DReconstructor.n_jobs",
    }
    flags = {
        **flag(
            "fit-light",
            "CalibrateTool.fit_light",
            "Fit the light model.",
            "Keep the light model of calibration_file, or of the shipped calibration that applies "
            "to the array.",
        ),
        **flag(
            "from-scratch",
            "CalibrateTool.from_scratch",
            "Train from scratch. With --no-fit-light, the light model is still kept.",
            "Fine-tune calibration_file, or the shipped calibration that applies to the array.",
        ),
    }
    multi_value_options = ("-g", "--gamma", "-p", "--proton", "-t", "--allowed-tels")
    classes = [ShowerModel3DReconstructor, EventSource]

    def setup(self) -> None:
        """Open the files, and check that they are simulations of one instrument."""
        self.require_options(gamma=self.gamma_files, output=self.output_path)
        self.check_output_path(self.output_path, [*self.gamma_files, *self.proton_files])
        gammas = [self._open_simulation(path, gammas=True) for path in self.gamma_files]
        if self.proton_files and gammas[0].context.engine.settings.model == "paper":
            self.log.warning("The paper's model is calibrated without protons; they are not read.")
            self.proton_files = []
        protons = [self._open_simulation(path, gammas=False) for path in self.proton_files]
        self.recipe = Recipe(
            gammas,
            protons,
            fit_light=self.fit_light,
            light_events=self.light_events,
            light_rounds=self.light_rounds,
            progress=self._show_progress,
            from_scratch=self.from_scratch,
            max_events=self.max_events,
        )

    def start(self) -> None:
        """Make the calibration."""
        self.calibration = self.recipe.make_calibration(description=self.note)

    def finish(self) -> None:
        """Write the file, and print its report."""
        write_text(self.output_path, dump_calibration(self.calibration))
        Provenance().add_output_file(self.output_path, role="3D model calibration", add_meta=False)
        report = format_report(self.calibration)
        self.log.info(report)
        if not self.quiet:
            print(report, file=sys.stderr)
        for warning in self.calibration.report["warnings"]:
            self.log.warning(warning)

    def _open_simulation(self, path: pathlib.Path, gammas: bool) -> TrainingFile:
        reconstructor = self.build_reconstructor(path)
        # Corrections describe the faults of an observed run, which a simulation does not have.
        reconstructor.corrections_file = None
        reconstructor.simulated_faults_file = None
        Provenance().add_input_file(path, role="simulation")
        return TrainingFile(path, get_reader_context(reconstructor), gammas, reconstructor.n_jobs)

    def _show_progress(self, steps: Iterable[Any], description: str) -> Iterable[Any]:
        return tqdm(steps, desc=description, disable=self.quiet)
