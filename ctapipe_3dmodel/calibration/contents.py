"""What a calibration holds."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..core.estimates.pixel_network import PixelNetwork
from ..core.geometry.atmosphere_table import AtmosphereTable
from ..core.numerics.neural_network import NeuralNetwork
from .light_model_parameters import LightModelParameters
from .scope import Instrument, ValidityRange

#: The format version that this release writes. It reads all earlier ones too.
VERSION = 4
#: The names of the two pixel networks: for events with several images, and with one.
PIXEL_NETWORKS = ("stereo", "single")


@dataclass(frozen=True)
class Calibration:
    """Everything that was trained on Monte Carlo simulations, for one model and instrument.

    Attributes
    ----------
    description
        The note of the user who made it.
    inputs
        The name and the number of events of each file that it was trained on.
    instrument
        The simulated array, and the settings with which its events were fitted.
    range
        The range of events that it is valid for; see `ValidityRange`.
    networks
        The neural networks for events with several images, by name.
    light
        The parameters of the refined light model. None for the paper's model.
    single_networks
        The neural networks for events with one image, by name.
    pixel_networks
        The neural networks that read single pixels, by their names in `PIXEL_NETWORKS`.
    transfers
        Whether its energy is approximately valid for other layouts, sites and telescopes. That is
        true for the refined model from format 2 on.
    general
        Whether its neural networks were trained for telescopes of any type.
    scaled_thresholds
        Whether it was trained with the default thresholds of the paper's cleaning converted to the
        scale of the charge extractor. It is applied with the same cleaning. False for formats 1
        to 3, and if the user had set a threshold. It also selects the starts of the paper's fit.
    air
        The atmosphere of its simulations. None for formats 1 and 2, and for the shipped general
        calibration.
    report
        The performance that was measured during the training.
    cosmic_rays
        Reference values of cosmic-ray images in the fault-free instrument, for the tool
        ``ctapipe-3dmodel-check``. Each list has one value for each telescope, or 0 if unknown.
    version
        The format version of the file that it was read from.
    path
        That file.
    checksum
        CRC-32 of the file's content. It does not depend on encoding, spacing or key order.
    """

    description: str
    inputs: list[dict[str, Any]]
    instrument: Instrument
    range: ValidityRange
    networks: dict[str, NeuralNetwork]
    light: LightModelParameters | None
    single_networks: dict[str, NeuralNetwork] = field(default_factory=dict)
    pixel_networks: dict[str, PixelNetwork] = field(default_factory=dict)
    transfers: bool = False
    general: bool = False
    scaled_thresholds: bool = True
    air: AtmosphereTable | None = None
    report: dict[str, Any] = field(default_factory=dict)
    cosmic_rays: dict[str, list[float]] = field(default_factory=dict)
    version: int = VERSION
    path: Path = Path()
    checksum: int = 0

    @property
    def name(self) -> str:
        """The name of its file."""
        return self.path.name
