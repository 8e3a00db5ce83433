"""Make a calibration for the 3D model from your own simulations.

For the paper's model it holds the energy; give gamma-ray DL2 files, or DL1 files with
images. For the refined model it also holds the light model, the uncertainties and,
if you give protons, the gammaness; these need files with images.
"""

import dataclasses
import pathlib

import numpy as np
from ctapipe.core import Provenance, ToolConfigurationError
from ctapipe.core.traits import Bool, Int, List, Path, Unicode, flag
from tqdm.auto import tqdm

from ..calibration.file import Calibration, Light, dump_calibration
from ..calibration.scope import compare, range_of
from ..core.numerics.network import Features
from ..io.atomic import write_text
from ..reconstructor import ShowerModel3DReconstructor, engine_of
from ..training.estimates import train_paper, train_refined
from ..training.first_shape import first_shape
from ..training.light import train_light
from ..training.light_sample import Sample, join
from ..training.simulations import (
    concatenate,
    fit_file,
    has_images,
    light_samples,
    read_results,
    read_truth,
)
from .base import Model3DTool

#: With fewer reconstructed events of a kind, a calibration would be mostly noise.
MIN_EVENTS = 100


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
        True, help="Refined model: learn the light model anew, or keep that of calibration_file."
    ).tag(config=True)
    light_events = Int(
        15_000, min=MIN_EVENTS, help="Most gamma rays to learn the light model from."
    ).tag(config=True)
    light_rounds = Int(20, min=1, help="Gauss-Newton steps for the light model.").tag(config=True)

    aliases = {
        ("g", "gamma"): "CalibrateTool.gamma_files",
        ("p", "proton"): "CalibrateTool.proton_files",
        ("o", "output"): "CalibrateTool.output_path",
        "note": "CalibrateTool.note",
        "n-jobs": "ShowerModel3DReconstructor.n_jobs",
    }
    flags = flag(
        "fit-light",
        "CalibrateTool.fit_light",
        "Learn the light model anew.",
        "Keep the light model.",
    )
    listing_options = ("-g", "--gamma", "-p", "--proton")
    classes = [ShowerModel3DReconstructor]

    def setup(self) -> None:
        """Check that all files are simulations of one instrument."""
        self.require(gamma=self.gamma_files, output=self.output_path)
        files = [*self.gamma_files, *self.proton_files]
        self.check_target(self.output_path, files)
        self.reconstructors = {path: self.reconstructor_for(path) for path in files}
        self.reconstructor = self.reconstructors[files[0]]
        self.instrument = engine_of(self.reconstructor).instrument
        refined = self.instrument.model == "refined"
        if self.proton_files and not refined:
            self.log.warning("The paper's model learns nothing from protons; they are not read.")
            self.proton_files = []

        self.sizes = {}
        for path in [*self.gamma_files, *self.proton_files]:
            self.sizes[path] = len(read_truth(path, gammas=path not in self.proton_files)["energy"])
            match = compare(engine_of(self.reconstructors[path]).instrument, self.instrument)
            if match.obstacle is not None or match.is_part:
                raise ToolConfigurationError(
                    f"{path} describes another instrument than {files[0]}. Calibrate each by "
                    "itself."
                )
            if refined and not has_images(path):
                raise ToolConfigurationError(
                    f"{path} holds no images, from which the refined model is calibrated. Give "
                    "the DL1 file, or make the DL2 file with --write-images."
                )
            Provenance().add_input_file(path, role="simulation")

    def _enough(self, n_events: int, what: str) -> None:
        if n_events < MIN_EVENTS:
            raise ToolConfigurationError(
                f"Only {n_events} {what} are usable, and a calibration needs {MIN_EVENTS} at the "
                "very least. Give more simulations."
            )

    def _learn_light(self) -> Light:
        share = self.light_events / max(sum(self.sizes[path] for path in self.gamma_files), 1)
        rng = np.random.default_rng(0)
        samples: list[Sample] = []
        for path in self.gamma_files:
            setup = engine_of(self.reconstructors[path]).setup
            wanted = rng.random(self.sizes[path]) < share
            samples += light_samples(path, self.reconstructors[path], setup, wanted)
        self._enough(sum(len(sample.scenes) for sample in samples), "gamma rays with a true X_max")
        with tqdm(total=self.light_rounds, desc="Light model", disable=self.quiet) as bar:
            air = engine_of(self.reconstructor).setup.air
            return train_light(
                join(samples), air, first_shape(), self.light_rounds, report=lambda _: bar.update()
            )

    def _events(self, paths: list[pathlib.Path], light: Light | None, gammas: bool) -> Features:
        parts = []
        for path in tqdm(paths, desc="Gamma rays" if gammas else "Protons", disable=self.quiet):
            engine = engine_of(self.reconstructors[path])
            if light is not None:
                engine = dataclasses.replace(
                    engine, setup=engine.setup._replace(refined=light.model(engine.setup.air))
                )
            if has_images(path):
                parts.append(fit_file(path, self.reconstructors[path], engine, gammas))
            else:
                parts.append(read_results(path, engine))
        events = concatenate(parts)
        self._enough(len(events["row"]), "gamma rays" if gammas else "protons")
        return events

    def start(self) -> None:
        """Learn the calibration."""
        light = engine_of(self.reconstructor).estimator.calibration.light
        if light is not None and self.fit_light:
            light = self._learn_light()
        gammas = self._events(self.gamma_files, light, gammas=True)
        if light is None:
            self._enough(int(gammas["gamma_like"].sum()), "gamma rays that pass the paper's cuts")
            networks = train_paper(gammas)
        else:
            protons = (
                self._events(self.proton_files, light, gammas=False) if self.proton_files else None
            )
            networks = train_refined(gammas, protons)
        inputs = [{"file": path.name, "events": size} for path, size in self.sizes.items()]
        self.calibration = Calibration(
            self.note, inputs, self.instrument, range_of(gammas), networks, light
        )

    def finish(self) -> None:
        """Write the file."""
        write_text(self.output_path, dump_calibration(self.calibration))
        Provenance().add_output_file(self.output_path, role="3D model calibration", add_meta=False)
