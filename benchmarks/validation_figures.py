"""The figures of merit in the validation tables, for the samples of `validation_samples`.

In a resolution, an invalid event counts as infinitely wrong. In a coverage or an efficiency, it
counts as not covered or not selected. So losing hard events does not improve these figures. The
energy bias is that of the valid events. An invalid event has no intensity, so a cut on the
intensity, such as `is_bright`, removes it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import score
from validation_samples import GAMMANESS

from ctapipe_3dmodel.io.html_page import format_with_error
from ctapipe_3dmodel.performance import statistics
from ctapipe_3dmodel.performance.event_sample import EventSample
from ctapipe_3dmodel.performance.file_columns import THETA

#: Number of bootstrap samples for an error.
N_BOOTSTRAP_DRAWS = 100
#: An event is bright above this mean image intensity, in photoelectrons.
BRIGHT_INTENSITY_PE = score.MIN_COMPARED_INTENSITY_PE
#: Stands in for the error of an invalid event.
_INFINITELY_WRONG = 1e9


def bootstrap(statistic: Callable[..., Any], *samples: EventSample) -> tuple[Any, Any]:
    """Return the value of a statistic, and its error from a bootstrap over showers."""
    return statistics.bootstrap(statistic, list(samples), N_BOOTSTRAP_DRAWS)


def cell(statistic: Callable[..., float], *samples: EventSample) -> str:
    """Return the value of a statistic and its bootstrap error, as text."""
    value, error = bootstrap(statistic, *samples)
    return format_with_error(float(value), float(error))


def cells(statistic: Callable[..., Sequence[float]], *samples: EventSample) -> list[str]:
    """Return one text like that of `cell` for each value of a statistic."""
    values, errors = bootstrap(statistic, *samples)
    return [format_with_error(value, error) for value, error in zip(values, errors, strict=True)]


def containment_68(errors: np.ndarray) -> float:
    """Return the 68 % quantile. NaN counts as infinitely wrong."""
    return score.containment_68(np.nan_to_num(errors, nan=_INFINITELY_WRONG))


def half_width_68(values: np.ndarray) -> float:
    """Return half the width of the central 68 % interval. NaN counts as infinitely large."""
    return score.half_width_68(np.nan_to_num(values, nan=_INFINITELY_WRONG))


def is_bright(sample: EventSample) -> np.ndarray:
    """Tell which events lie above `BRIGHT_INTENSITY_PE`."""
    return sample["intensity"] > BRIGHT_INTENSITY_PE


def is_above_threshold(sample: EventSample) -> np.ndarray:
    """Tell which events have at least 0.3 TeV. Below that, the trigger biases the energy."""
    return sample["true_energy"] >= score.MIN_ENERGY_TEV


def with_multiplicity(sample: EventSample, minimum: int) -> EventSample:
    """Return the events with a minimum number of triggered telescopes."""
    return sample.where(sample["multiplicity"] >= minimum)


def valid_fraction(sample: EventSample) -> float:
    """Return the share of events that have a valid direction."""
    return np.isfinite(sample[THETA]).mean()


def omega_median(gammas: EventSample) -> float:
    """Return the median of the reduced width ω × 10³, for events that pass the depth condition."""
    return 1e3 * np.median(gammas["omega"][gammas["is_physical"]])


def angular_resolution(gammas: EventSample) -> float:
    """Return the 68 % containment radius, in degrees."""
    return containment_68(gammas[THETA])


def direction_coverage(gammas: EventSample) -> float:
    """Return the share of events whose true direction lies within the stated 68 % radius."""
    return np.mean(gammas[THETA] < gammas["radius"])


def energy_resolution(gammas: EventSample) -> float:
    """Return the resolution in ln E, above 0.3 TeV."""
    return half_width_68(gammas["energy_error"][is_above_threshold(gammas)])


def energy_bias(gammas: EventSample) -> float:
    """Return the median of ln(E / E_true) of the valid events, above 0.3 TeV."""
    return np.nanmedian(gammas["energy_error"][is_above_threshold(gammas)])


def gammaness(sample: EventSample) -> np.ndarray:
    """Return the gammaness, which is lowest for invalid events."""
    return np.nan_to_num(sample[GAMMANESS], nan=score.INVALID_GAMMANESS)


def gammaness_cut(gammaness_of_gammas: np.ndarray) -> float:
    """Return the cut with a gamma efficiency of 80 %. NaN values are left out."""
    return np.nanquantile(gammaness_of_gammas, 0.2)


def efficiency(sample: EventSample, cut: float) -> float:
    """Return the share of events that pass a cut on the gammaness."""
    return np.mean(sample[GAMMANESS] >= cut)


def proton_efficiency(gammas: EventSample, protons: EventSample) -> float:
    """Return the proton efficiency at a gamma efficiency of 80 %."""
    return np.mean(gammaness(protons) >= gammaness_cut(gammaness(gammas)))


def one_minus_auc(gammas: EventSample, protons: EventSample) -> float:
    """Return the share of pairs in which the proton has a higher gammaness than the gamma ray."""
    return statistics.one_minus_auc(gammaness(gammas), gammaness(protons))
