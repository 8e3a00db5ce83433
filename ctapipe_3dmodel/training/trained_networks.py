"""A set of trained neural networks, and its residuals on simulated events."""

from typing import NamedTuple

import numpy as np

from ..core.estimates import refined_estimates
from ..core.estimates.feature_table import POOLED_FEATURES
from ..core.estimates.pixel_network import PixelNetwork
from ..core.numerics.neural_network import Features, NeuralNetwork
from .event_columns import EventColumns, count_events
from .pixel_backpropagation import evaluate_pixel_network
from .pixel_sample import Target, select_events_with_pixels, stack_target_stds


class TrainedNetworks(NamedTuple):
    """The refined model's neural networks, either for stereo events or for single images."""

    #: By the names of ``refined_estimates.NETWORK_LAYOUTS``. During the training, some are missing.
    networks: dict[str, NeuralNetwork]
    pixel_network: PixelNetwork | None = None

    def predict(self, events: Features) -> EventColumns:
        """Apply the networks to simulated events, nearly as the reconstruction would.

        All events count as within the calibration's range of validity. For the differences in the
        pixel network, see `evaluate_pixel_network`.

        Parameters
        ----------
        events
            Features and labels, from `TrainingFile.fit`. With a pixel network, only the events
            that have kept their pixels are returned.

        Returns
        -------
        EventColumns
            The given columns, the standardised features and the estimates of
            `core.estimates.feature_table`, and the columns below. A residual is the true minus
            the reconstructed value.

            ``direction_residual``
                In the fit frame, as x + iy in radians.
            ``theta``
                Its length: the angle between the reconstructed and the true direction.
            ``radius``
                The stated 68 % uncertainty of the direction, in radians.
            ``core_residual``
                In the plane z = 0 of the fit frame, as x + iy in metres.
            ``energy_residual``
                The residual of ln E.
        """
        if self.pixel_network is None:
            steps = np.zeros((len(Target), count_events(events)))
        else:
            events, steps = _add_pixel_features(self.pixel_network, events)
        predicted = {**events, **refined_estimates.predict_refined_estimates(self.networks, events)}

        shift = predicted["shift"]
        direction_step = steps[Target.DIRECTION_X] + 1j * steps[Target.DIRECTION_Y]
        direction_shift = shift * events["direction_per_shift"]
        direction_residual = events["fit_direction_residual"] - direction_shift - direction_step
        core_step = steps[Target.CORE_X] + 1j * steps[Target.CORE_Y]
        core_shift = shift * events["core_per_shift"]

        predicted["direction_residual"] = direction_residual
        predicted["theta"] = np.abs(direction_residual)
        predicted["radius"] = np.exp(events["log_radius"]) * predicted["widening"]
        predicted["core_residual"] = events["fit_core_residual"] - core_shift - core_step
        predicted["energy_residual"] = events["true_log_energy"] - predicted["log_energy"]
        return predicted


def _add_pixel_features(network: PixelNetwork, events: Features) -> tuple[EventColumns, np.ndarray]:
    """Return the events that have pixels, with the network's features, and their steps.

    The steps are the corrections to the five targets, in the units of `Target`.
    """
    with_pixels = select_events_with_pixels(events)
    output = evaluate_pixel_network(network, with_pixels)
    stds = stack_target_stds(with_pixels)
    has_steps = output.steps.size > 0  # Protons have none.
    steps = output.steps * stds if has_steps else np.zeros_like(stds)

    with_pixels.update(zip(POOLED_FEATURES, output.pooled, strict=True))
    with_pixels["step_size"] = steps[Target.SIZE]
    return with_pixels, steps
