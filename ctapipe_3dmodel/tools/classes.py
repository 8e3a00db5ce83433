"""Split events into classes by ang_distance_uncert, for ctapipe's IRF tools.

At each reconstructed energy, each class gets an equal share of the simulated gamma rays.
Writes class_1/irf.yaml and so on: your IRF configuration, with the quality criteria that
select one class added. Class 1 holds the best directions.
"""

from copy import deepcopy
from typing import Any

import yaml
from ctapipe.core import Provenance, ToolConfigurationError
from ctapipe.core.traits import Int, List, Path

from ..engine.containers import ENERGY_PREFIX
from ..io.atomic import write_text
from ..io.config_file import read_config
from ..performance.class_limits import EVENTS_PER_CLASS, find_class_limits
from .base import Model3DTool

_QUERY = "DL2EventQualityQuery"


def _criteria_in(section: Any) -> list[list[Any]]:
    """Return the lists of DL2 quality criteria in a configuration, however they are nested."""
    if not isinstance(section, dict):
        return []
    own = (section.get(_QUERY) or {}).get("quality_criteria")
    inner = [found for value in section.values() for found in _criteria_in(value)]
    return [own, *inner] if isinstance(own, list) else inner


class ClassesTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-classes``."""

    name = "ctapipe-3dmodel-classes"
    description = __doc__
    examples = "ctapipe-3dmodel-classes --gamma gamma.dl2.h5 --irf-config irf.yaml -o classes"

    gamma_files = List(Path(exists=True, directory_ok=False), help="Gamma-ray DL2 files.").tag(
        config=True
    )
    irf_config = Path(
        exists=True, directory_ok=False, help="YAML or JSON configuration of the IRF tools."
    ).tag(config=True)
    output_path = Path(file_ok=False, help="Folder to write to.").tag(config=True)
    n_classes = Int(3, min=2, max=10, help="How many classes to make.").tag(config=True)

    aliases = {
        ("g", "gamma"): "ClassesTool.gamma_files",
        ("o", "output"): "ClassesTool.output_path",
        "irf-config": "ClassesTool.irf_config",
        "n-classes": "ClassesTool.n_classes",
    }
    listing_options = ("-g", "--gamma")

    def setup(self) -> None:
        """Read the configuration."""
        self.require(gamma=self.gamma_files, irf_config=self.irf_config, output=self.output_path)
        self.require_plots()
        self.targets = [
            self.output_path / f"class_{number + 1}" / "irf.yaml"
            for number in range(self.n_classes)
        ]
        for target in self.targets:
            self.check_target(target, [self.irf_config])
        self.settings = read_config(self.irf_config)
        if not _criteria_in(self.settings):
            raise ToolConfigurationError(
                f"{self.irf_config} has no list {_QUERY}.quality_criteria to add to. Start from "
                "the irf.yaml that ctapipe-3dmodel-quickstart writes."
            )

    def start(self) -> None:
        """Find the limits, and write a configuration for each class."""
        from ..performance.event_sample import read_samples

        energy = f"energy:{ENERGY_PREFIX}"
        gammas = read_samples(self.gamma_files, [], 0, 0)[0].common([energy, "radius"])
        if len(gammas) < (least := EVENTS_PER_CLASS * self.n_classes):
            raise ToolConfigurationError(
                f"Only {len(gammas)} gamma rays have an energy, and {self.n_classes} classes need "
                f"{least}. Give more simulations, or ask for fewer classes."
            )
        limits = find_class_limits(gammas[energy], gammas["radius"], self.n_classes)
        for number, target in enumerate(self.targets, start=1):
            settings = deepcopy(self.settings)
            for criteria in _criteria_in(settings):
                criteria += limits.criteria(number)
            write_text(target, yaml.safe_dump(settings, sort_keys=False, width=10_000))

    def finish(self) -> None:
        """Record the files."""
        for path in self.gamma_files:
            Provenance().add_input_file(path, role="DL2/Event")
        for target in self.targets:
            Provenance().add_output_file(target, role="event class", add_meta=False)
