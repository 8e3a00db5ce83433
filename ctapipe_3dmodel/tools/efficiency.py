"""Find the optical_efficiency of your telescopes, for a first look at the energy.

Give a few dozen simulated gamma rays with images, or what is known of the telescope's parts.
It prints the line for the configuration.
"""

import numpy as np
from ctapipe.core import ToolConfigurationError
from ctapipe.core.traits import List, Path

from ..engine.traits import Number, Unset
from ..instrument.efficiency import optical_efficiency
from ..performance.event_sample import EventSample
from ..performance.statistics import bootstrap
from ..reconstructor import ShowerModel3DReconstructor, get_reader_context
from ..training.augmentation import no_augmentation
from ..training.estimator_training import TrainedNetworks
from ..training.training_events import TrainingFile, concatenate_events
from .base import Model3DTool

_PARTS = "reflectivity", "quantum_efficiency", "collection_efficiency", "transmission"
_FEWEST, _ROUNDS = 5, 4


class EfficiencyTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-efficiency``."""

    name = "ctapipe-3dmodel-efficiency"
    description = __doc__
    examples = (
        "ctapipe-3dmodel-efficiency --gamma gamma.dl1.h5\n"
        "ctapipe-3dmodel-efficiency --reflectivity 0.85 --quantum-efficiency 0.34 \\\n"
        "    --collection-efficiency 0.9 --transmission 0.75"
    )

    gamma_files = List(Path(exists=True, directory_ok=False), help="Simulated gamma rays.").tag(
        config=True
    )
    reflectivity = Number(1, 0.01, 1, help="Of the mirrors.").tag(config=True)
    quantum_efficiency = Number(1, 0.01, 1, help="At a bialkali cathode's peak.").tag(config=True)
    collection_efficiency = Number(1, 0.01, 1, help="Of the first dynode.").tag(config=True)
    transmission = Number(1, 0.01, 1, help="Past shadows, window and light guides.").tag(
        config=True
    )

    aliases = {
        ("g", "gamma"): "EfficiencyTool.gamma_files",
        "reflectivity": "EfficiencyTool.reflectivity",
        "quantum-efficiency": "EfficiencyTool.quantum_efficiency",
        "collection-efficiency": "EfficiencyTool.collection_efficiency",
        "transmission": "EfficiencyTool.transmission",
    }
    listing_options = ("-g", "--gamma")
    classes = [ShowerModel3DReconstructor]

    def setup(self) -> None:
        """Ask for one of the two ways."""
        stated = [not isinstance(getattr(self, name), Unset) for name in _PARTS]
        if any(stated) if self.gamma_files else not all(stated[:2]):
            raise ToolConfigurationError(
                f"{self.name} needs either --gamma, or --reflectivity and --quantum-efficiency."
            )

    def _log_excess(self, efficiency: float) -> tuple[float, float]:
        """Return ln of the reconstructed over the true energy, and its error."""
        parts = []
        for path in self.gamma_files:
            reconstructor = self.reconstructor_for(path, model="refined")
            reconstructor.optical_efficiency, reconstructor.min_images = efficiency, 1
            engine = (context := get_reader_context(reconstructor)).engine
            events = TrainingFile(path, context, gammas=True).fit(engine, no_augmentation)
            single, own = events["inverse_images"] == 1, engine.estimator.calibration
            misses = [
                TrainedNetworks(n).predicted(events)["energy_miss"]
                for n in (own.networks, own.single_networks)
            ]
            parts.append(events | {"excess": -np.choose(single, misses)})
        sample = EventSample(concatenate_events(parts)).only("true_log_energy", "excess")
        if len(np.unique(sample["shower"])) < _FEWEST and len(sample) < 2 * _FEWEST:
            raise ToolConfigurationError(
                f"Only {len(sample)} gamma rays were reconstructed. Give a few dozen."
            )
        # Near its threshold, the trigger selects showers that are brighter than most.
        sample = sample.where(sample["true_log_energy"] >= np.median(sample["true_log_energy"]))
        value, error = bootstrap(lambda s: np.median(s["excess"]), [sample], 100)
        return float(value), float(error)

    def _measure(self) -> tuple[float, float]:
        efficiency = 1.0
        for _ in range(_ROUNDS):
            excess, error = self._log_excess(efficiency)
            efficiency = float(np.clip(efficiency * np.exp(excess), 0.01, 100))
        return efficiency, efficiency * error

    def start(self) -> None:
        """Print the setting."""
        if not self.gamma_files:
            value = optical_efficiency(*(getattr(self, name) for name in _PARTS))
            print(f"optical_efficiency: {value:.2f}")
            return
        subarray, patterns = self.reconstructor_for(self.gamma_files[0]).subarray, []
        for kind in sorted(subarray.telescope_types, key=str):
            self.config.EventSource.allowed_tels = subarray.get_tel_ids_for_type(kind)
            value, error = self._measure()
            print(f"# {kind}: {value:.2f} ± {error:.2f}")
            patterns.append(f'[type, "{kind}", {value:.2f}]')
        print(f"optical_efficiency: [{', '.join(patterns)}]")

    def finish(self) -> None:
        """Nothing is left to do."""
