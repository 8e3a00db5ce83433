"""Make a calibration for the 3D model from your own simulations.

For the paper's model it holds the energy; give gamma-ray DL2 files, or DL1 files with
images. For the refined model it also holds the light model, each type of telescope,
the uncertainties and, if you give protons, the gammaness; these need files with images.
"""

import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ctapipe.core import Provenance
from ctapipe.core.traits import Bool, Int, List, Path, Unicode, flag
from ctapipe.io import EventSource
from tqdm.auto import tqdm

from ..calibration.calibration_file import dump_calibration
from ..io.atomic import write_text
from ..reconstructor import ShowerModel3DReconstructor, get_reader_context
from ..training.calibration_report import report_text
from ..training.recipe import MIN_EVENTS, RECIPES, Recipe
from ..training.training_events import TrainingFile
from .base import Model3DTool


class CalibrateTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-calibrate``."""

    name = "ctapipe-3dmodel-calibrate"
    description = __doc__
    examples = (
        "ctapipe-3dmodel-calibrate --gamma gamma_*.dl2.h5 -c 3dmodel.yaml -o paper.json\n"
        "ctapipe-3dmodel-calibrate --gamma gamma_*.dl1.h5 --proton proton_*.dl1.h5 \\\n"
        "    -c 3dmodel_refined.yaml -o refined.json"
    )

    gamma_files = List(Path(exists=True, directory_ok=False), help="Simulated gamma rays.").tag(
        config=True
    )
    proton_files = List(
        Path(exists=True, directory_ok=False), help="Simulated hadrons, for the refined gammaness."
    ).tag(config=True)
    output_path = Path(directory_ok=False, help="JSON file to write.").tag(config=True)
    note = Unicode("", help="Text to store as the calibration's description.").tag(config=True)
    fit_light = Bool(
        True, help="Refined model: adjust the light model, or keep that of calibration_file."
    ).tag(config=True)
    from_scratch = Bool(
        False, help="Refined model: take nothing over from the calibration that applies so far."
    ).tag(config=True)
    max_events = Int(100_000, min=MIN_EVENTS, help="Most events of each particle.").tag(config=True)
    light_events = Int(
        15_000, min=MIN_EVENTS, help="Most gamma rays to learn the light model from."
    ).tag(config=True)
    light_rounds = Int(20, min=1, help="Gauss-Newton steps for the light model.").tag(config=True)

    aliases = {
        ("g", "gamma"): "CalibrateTool.gamma_files",
        ("p", "proton"): "CalibrateTool.proton_files",
        ("o", "output"): "CalibrateTool.output_path",
        ("t", "allowed-tels"): "EventSource.allowed_tels",
        "note": "CalibrateTool.note",
        "n-jobs": "ShowerModel3DReconstructor.n_jobs",
    }
    flags = {
        **flag("fit-light", "CalibrateTool.fit_light", "Fit the light model.", "Keep it."),
        **flag("from-scratch", "CalibrateTool.from_scratch", "Learn all anew.", "Start from ours."),
    }
    listing_options = ("-g", "--gamma", "-p", "--proton", "-t", "--allowed-tels")
    classes = [ShowerModel3DReconstructor, EventSource]

    def setup(self) -> None:
        """Check that all files are simulations of one instrument."""
        self.require(gamma=self.gamma_files, output=self.output_path)
        self.check_target(self.output_path, [*self.gamma_files, *self.proton_files])
        gammas = [self._simulation(path, gammas=True) for path in self.gamma_files]
        self.model = gammas[0].context.engine.settings.model
        if self.proton_files and self.model == "paper":
            self.log.warning("The paper's model learns nothing from protons; they are not read.")
            self.proton_files = []
        protons = [self._simulation(path, gammas=False) for path in self.proton_files]
        self.recipe = Recipe(
            gammas,
            protons,
            self.fit_light,
            self.light_events,
            self.light_rounds,
            self._progress,
            from_scratch=self.from_scratch,
            max_events=self.max_events,
        )

    def _simulation(self, path: Any, gammas: bool) -> TrainingFile:
        reconstructor = self.reconstructor_for(path)
        reconstructor.corrections_file = None  # they are an observed run's, not the simulation's
        Provenance().add_input_file(path, role="simulation")
        return TrainingFile(path, get_reader_context(reconstructor), gammas, reconstructor.n_jobs)

    def _progress(self, steps: Iterable[Any], what: str) -> Iterable[Any]:
        return tqdm(steps, desc=what, disable=self.quiet)

    def start(self) -> None:
        """Learn the calibration."""
        files = *self.recipe.gammas, *self.recipe.protons
        inputs = [{"file": file.path.name, "events": len(file)} for file in files]
        learned = RECIPES[self.model](self.recipe)
        self.calibration = replace(learned, description=self.note, inputs=inputs)

    def finish(self) -> None:
        """Write the file, and say how good it is."""
        write_text(self.output_path, dump_calibration(self.calibration))
        Provenance().add_output_file(self.output_path, role="3D model calibration", add_meta=False)
        self.log.info(text := report_text(self.calibration))
        if not self.quiet:
            print(text, file=sys.stderr)
        for warning in self.calibration.report["warnings"]:
            self.log.warning(warning)
