"""Find the optical_efficiency of your telescopes, for a first estimate of the energy.

Give a few dozen simulated gamma rays with images, or the efficiencies of the telescope's parts.
Of the parts, --reflectivity and --quantum-efficiency are required; each value is a fraction, not a
percentage. The tool prints the line to put into the reconstructor's configuration.
"""

from ctapipe.core import ToolConfigurationError
from ctapipe.core.traits import List, Path

from ..engine.traits import BoundedNumber, UnsetDefault
from ..instrument.throughput import optical_efficiency
from ..reconstructor import ShowerModel3DReconstructor
from ..training.optical_efficiency_fit import fit_optical_efficiency
from .base import Model3DTool


def _efficiency_trait(help: str) -> BoundedNumber:
    """Return the trait for the efficiency of one part: a number from 0.01 to 1, by default 1."""
    return BoundedNumber(1, 0.01, 1, help=help).tag(config=True)


class EfficiencyTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-efficiency``."""

    name = "ctapipe-3dmodel-efficiency"
    examples = (
        "ctapipe-3dmodel-efficiency --gamma gamma.dl1.h5\n"
        "ctapipe-3dmodel-efficiency --reflectivity 0.85 --quantum-efficiency 0.34 \\\n"
        "    --collection-efficiency 0.9 --transmission 0.75"
    )

    gamma_files = List(
        Path(exists=True, directory_ok=False),
        help="DL1 files of simulated gamma rays, with images.",
    ).tag(config=True)
    reflectivity = _efficiency_trait("Reflectivity of the mirrors.")
    quantum_efficiency = _efficiency_trait("Peak quantum efficiency of the bialkali photocathode.")
    collection_efficiency = _efficiency_trait("Collection efficiency of the first dynode.")
    transmission = _efficiency_trait(
        "Fraction of the light that passes the shadows, the camera window and the light guides."
    )

    aliases = {
        ("g", "gamma"): "EfficiencyTool.gamma_files",
        "reflectivity": "EfficiencyTool.reflectivity",
        "quantum-efficiency": "EfficiencyTool.quantum_efficiency",
        "collection-efficiency": "EfficiencyTool.collection_efficiency",
        "transmission": "EfficiencyTool.transmission",
    }
    multi_value_options = ("-g", "--gamma")
    classes = [ShowerModel3DReconstructor]

    def setup(self) -> None:
        """Check that either simulations or the telescope's parts are given, and not both."""
        self.part_efficiencies = {
            "reflectivity": self.reflectivity,
            "quantum_efficiency": self.quantum_efficiency,
            "collection_efficiency": self.collection_efficiency,
            "transmission": self.transmission,
        }
        given_parts = {
            name
            for name, value in self.part_efficiencies.items()
            if not isinstance(value, UnsetDefault)
        }
        if self.gamma_files:
            is_valid = not given_parts
        else:
            is_valid = "reflectivity" in given_parts and "quantum_efficiency" in given_parts
        if not is_valid:
            raise ToolConfigurationError(
                f"{self.name} needs either --gamma, or --reflectivity and --quantum-efficiency."
            )

    def start(self) -> None:
        """Print the setting, as YAML."""
        if self.gamma_files:
            self._print_fitted_efficiencies()
        else:
            print(f"optical_efficiency: {optical_efficiency(**self.part_efficiencies):.2f}")

    def finish(self) -> None:
        """Do nothing. ctapipe requires this method."""

    def _print_fitted_efficiencies(self) -> None:
        subarray = self.build_reconstructor(self.gamma_files[0]).subarray
        patterns = []
        for telescope_type in sorted(subarray.telescope_types, key=str):
            # From here on, `build_reconstructor` uses only the telescopes of this type.
            self.config.EventSource.allowed_tels = subarray.get_tel_ids_for_type(telescope_type)
            efficiency, error = fit_optical_efficiency(self.gamma_files, self.build_reconstructor)
            print(f"# {telescope_type}: {efficiency:.2f} ± {error:.2f}")
            patterns.append(f'[type, "{telescope_type}", {efficiency:.2f}]')
        print(f"optical_efficiency: [{', '.join(patterns)}]")
