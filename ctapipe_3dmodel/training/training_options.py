"""The ways to train the refined model's networks: from scratch, by fine-tuning, or for any array.

Fine-tuning leaves a pretrained network as it is, and trains a second one on its residuals. The
calibration stores the sum of the two. Weight decay draws the second network towards zero, so with
few showers the sum stays close to the pretrained network.

A general calibration gives approximate results with telescopes of any kind. Its networks do not
read the features that depend most on the camera, which are listed below.
"""

from typing import NamedTuple

import numpy as np

from ..core.estimates.refined_estimates import NETWORK_LAYOUTS
from ..core.numerics.neural_network import Features, NeuralNetwork
from .event_columns import count_events, count_showers
from .losses import Loss, correction_loss
from .network_training import Hyperparameters, NetworkLayout, add_networks, train_network
from .trained_networks import TrainedNetworks

# The numbers below are chosen values.

#: A sample of fewer showers than this is regularised more strongly in a fine-tuning. Without that,
#: a sample of 50 showers gave a worse gammaness than the calibration that it started from.
_LARGE_SAMPLE_SHOWERS = 500
#: In a fine-tuning, the weight decay is multiplied by this factor ...
_FINE_TUNING_DECAY_FACTOR = 2.0
#: ... and by `small_sample_factor` to this power.
_SMALL_SAMPLE_DECAY_POWER = 1.2
#: The `Hyperparameters.linear_decay_factor` of a fine-tuning.
_FINE_TUNING_LINEAR_DECAY_FACTOR = 0.5

#: Energy estimators are trained with the event weight E to this power, which makes the spectrum
#: harder. On the steep simulated spectrum, uncertain energies would come out too low.
_SPECTRAL_HARDENING = 0.3

#: Below this value of the feature ``log_area``, ln(collection area / 100 m²), a telescope is small.
_SMALL_TELESCOPE_LOG_AREA = -0.5
#: Small telescopes are built for showers of many TeV. So for a general calibration, their single
#: images train the direction with the event weight E to this power ...
_SMALL_TELESCOPE_HARDENING = 0.6
#: ... which stops growing at this ln(E / TeV).
_MAX_HARDENED_LOG_ENERGY = 3.0

#: Features that follow a camera's mirror, pulses, afterpulses or readout more than the shower.
_CAMERA_DEPENDENT_FEATURES = (
    "log_area",
    "time_spread",
    "time_correlation",
    "duration",
    "early",
    "far_light",
    "ring_light",
    "worst",
    "concentration",
)
#: The networks for the direction: its correction, the head-tail decision, and its uncertainty.
_DIRECTION_NETWORKS = ("shift", "head", "direction_spread")
#: Their only inputs for single images in a general calibration. They leave out the features that
#: measure the energy directly, such as the shower's fitted size. So showers far above the
#: simulated energies still resemble some training events.
_GENERAL_SINGLE_IMAGE_INPUTS = (
    "log_light",
    "cleaned",
    "suppressed",
    "timed",
    "time_slope",
    "log_pixel_size",
    "log_radius",
    "roundness",
    "second_minimum",
    "edge_fraction",
)


def small_sample_factor(n_showers: int) -> float:
    """Return by which factor a sample falls short of a large one; 1 if it is large."""
    return max(_LARGE_SAMPLE_SHOWERS / n_showers, 1)


def hard_spectrum_weights(gammas: Features) -> np.ndarray:
    """Return the event weights with which an energy estimator is trained."""
    return np.exp(_SPECTRAL_HARDENING * gammas["true_log_energy"])


class TrainingOptions(NamedTuple):
    """How one set of the refined model's neural networks is trained."""

    #: The networks to fine-tune. A network that is missing here is trained from scratch.
    pretrained: TrainedNetworks = TrainedNetworks({})
    #: Whether the networks are for telescopes of any kind.
    general: bool = False
    #: Whether a pixel network is trained, if there are enough showers and no pretrained one.
    pixels: bool = True
    #: Threads for the training of the pixel network.
    n_threads: int = 1
    #: Whether the networks are for events with a single image, or else for stereo events.
    single_image: bool = False

    def network_layout(self, name: str) -> NetworkLayout:
        """Return the inputs and the number of outputs of the network with this name."""
        inputs, n_outputs = NETWORK_LAYOUTS[name]
        if not self.general:
            return inputs, n_outputs
        if self.single_image and name in _DIRECTION_NETWORKS:
            return _GENERAL_SINGLE_IMAGE_INPUTS, n_outputs
        allowed_inputs = tuple(
            feature
            for feature in inputs
            if feature.removesuffix("_standardised") not in _CAMERA_DEPENDENT_FEATURES
        )
        return allowed_inputs, n_outputs

    def direction_weights(self, gammas: Features) -> np.ndarray:
        """Return the event weights with which the direction and its uncertainty are trained."""
        if not (self.general and self.single_image):
            return np.ones(count_events(gammas))
        log_energy = np.minimum(gammas["true_log_energy"], _MAX_HARDENED_LOG_ENERGY)
        in_small_telescope = gammas["log_area"] < _SMALL_TELESCOPE_LOG_AREA
        return np.where(in_small_telescope, np.exp(_SMALL_TELESCOPE_HARDENING * log_energy), 1.0)

    def train_or_fine_tune(
        self,
        name: str,
        events: Features,
        loss: Loss,
        hyperparameters: Hyperparameters,
        event_weights: np.ndarray | None = None,
    ) -> NeuralNetwork:
        """Fine-tune a network if there is a pretrained one, and else train it from scratch.

        Parameters
        ----------
        name
            The name of the network in ``NETWORK_LAYOUTS``.
        events, loss, hyperparameters, event_weights
            As for `train_network`. The hyperparameters are those of a training from scratch.
        """
        layout = self.network_layout(name)
        pretrained = self.pretrained.networks.get(name)
        if pretrained is None:
            return train_network(layout, events, loss, hyperparameters, event_weights)

        weight_decay = hyperparameters.weight_decay * _FINE_TUNING_DECAY_FACTOR
        weight_decay *= small_sample_factor(count_showers(events)) ** _SMALL_SAMPLE_DECAY_POWER
        regularised = hyperparameters._replace(
            weight_decay=weight_decay, linear_decay_factor=_FINE_TUNING_LINEAR_DECAY_FACTOR
        )
        loss_of_sum = correction_loss(pretrained(events), loss)
        correction = train_network(layout, events, loss_of_sum, regularised, event_weights)
        return add_networks(pretrained, correction)
