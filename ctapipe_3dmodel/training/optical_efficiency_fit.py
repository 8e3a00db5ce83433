"""The optical efficiency of a type of telescope, from a few simulated gamma rays.

The wanted efficiency is the one at which the refined model reconstructs the energy without bias.
It is found by fixed-point iteration. If the assumed efficiency is too low by some factor, the
energies come out too high by about that factor. So each iteration multiplies the efficiency by
the median ratio of the reconstructed to the true energy, in the more energetic half of the events.
"""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from ctapipe.core import ToolConfigurationError

from ..performance.event_sample import EventSample
from ..performance.statistics import bootstrap
from ..reconstructor import ShowerModel3DReconstructor, get_reader_context
from .augmentation import no_augmentation
from .event_columns import EventColumns, concatenate_events
from .trained_networks import TrainedNetworks
from .training_events import TrainingFile

#: The number of iterations. A chosen value: each one fits all events again.
_N_ITERATIONS = 4
#: The lowest efficiency that an iteration may reach. A chosen value, far below that of any
#: working telescope.
_MIN_EFFICIENCY = 0.01
#: The highest efficiency that an iteration may reach, which is the highest that the trait accepts.
_MAX_EFFICIENCY = 100
#: The reconstructed gamma rays are enough if they come from at least this many showers. This and
#: the next are chosen values, which refuse only samples that are far too small.
_SUFFICIENT_SHOWERS = 5
#: The number of reconstructed gamma rays that is enough, however few their showers are.
_SUFFICIENT_EVENTS = 10
#: A typical scatter of ln(E_reco / E_true) from shower to shower, a chosen value. It gives the
#: error if the showers are too few for a bootstrap.
_TYPICAL_SHOWER_SCATTER = 0.15
#: The number of bootstrap draws for the error. A chosen value.
_N_BOOTSTRAP_DRAWS = 100


def fit_optical_efficiency(
    gamma_paths: Sequence[Path], build_reconstructor: Callable[..., ShowerModel3DReconstructor]
) -> tuple[float, float]:
    """Find the ``optical_efficiency`` at which the reconstructed energy has no bias.

    Parameters
    ----------
    gamma_paths
        DL1 files of simulated gamma rays, with images.
    build_reconstructor
        Takes a path and traits as keywords, and returns a new reconstructor for that file.
        All telescopes of that reconstructor are given the same efficiency.

    Returns
    -------
    efficiency : float
        The value for the trait ``optical_efficiency``.
    error : float
        Its statistical error, from a bootstrap over showers.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If too few gamma rays are reconstructed.
    """
    efficiency = 1.0
    for _ in range(_N_ITERATIONS):
        events_of_files = []
        for path in gamma_paths:
            reconstructor = build_reconstructor(path, model="refined")
            # An option on the tool's command line takes precedence over the keyword.
            reconstructor.model = "refined"
            reconstructor.optical_efficiency = efficiency
            # The array may have only one telescope of this type.
            reconstructor.min_images = 1
            events_of_files.append(_reconstruct_energies(path, reconstructor))
        bias, bias_error = _measure_energy_bias(EventSample(concatenate_events(events_of_files)))
        efficiency = float(np.clip(efficiency * np.exp(bias), _MIN_EFFICIENCY, _MAX_EFFICIENCY))
    # The bias is a logarithm, so its error is the relative error of the efficiency.
    return efficiency, efficiency * bias_error


def _reconstruct_energies(path: Path, reconstructor: ShowerModel3DReconstructor) -> EventColumns:
    """Fit a file's events, and return ln E_true and ln(E_reco / E_true) of the valid ones."""
    context = get_reader_context(reconstructor)
    events = TrainingFile(path, context, gammas=True).fit(context.engine, no_augmentation)

    # A calibration has separate neural networks for events with one image and with several.
    calibration = context.engine.estimator.calibration
    stereo_estimates = TrainedNetworks(calibration.networks).predict(events)
    single_estimates = TrainedNetworks(calibration.single_networks).predict(events)
    has_one_image = events["inverse_images"] == 1
    log_true_over_reco = np.where(
        has_one_image, single_estimates["energy_residual"], stereo_estimates["energy_residual"]
    )
    return {
        "shower": events["shower"],
        "true_log_energy": events["true_log_energy"],
        "log_energy_ratio": -log_true_over_reco,
    }


def _measure_energy_bias(gammas: EventSample) -> tuple[float, float]:
    """Return the median of ln(E_reco / E_true), and its error."""
    if gammas.n_showers < _SUFFICIENT_SHOWERS and len(gammas) < _SUFFICIENT_EVENTS:
        raise ToolConfigurationError(
            f"Only {len(gammas)} gamma rays were reconstructed. Give a few dozen."
        )
    # Near its threshold, the trigger selects showers that are brighter than most at their
    # energy. So only the half of the events with the higher true energies is used.
    true_log_energy = gammas["true_log_energy"]
    upper_half = gammas.where(true_log_energy >= np.median(true_log_energy))
    bias = bootstrap(
        lambda events: np.median(events["log_energy_ratio"]), [upper_half], _N_BOOTSTRAP_DRAWS
    )
    error = float(bias.error)
    if upper_half.n_showers < _SUFFICIENT_SHOWERS:
        error = max(error, _TYPICAL_SHOWER_SCATTER / np.sqrt(upper_half.n_showers))
    return float(bias.value), error
