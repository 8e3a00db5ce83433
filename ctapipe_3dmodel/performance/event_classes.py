"""Direction and energy in each event class."""

import astropy.units as u
import numpy as np

from ..engine.containers import ENERGY_PREFIX
from .angular_resolution import THETA, r68
from .class_limits import EVENTS_PER_CLASS, find_class_limits
from .energy_resolution import bias_and_resolution
from .event_sample import EventSample
from .section import ReportInputs, Section, Series, UnsupportedError, curves

_ENERGY = f"energy:{ENERGY_PREFIX}"


def _statistic(part: EventSample) -> list[float]:
    covered = float(np.mean(part[THETA] < part["radius"]))
    return [r68(part, THETA), covered, bias_and_resolution(part, _ENERGY)[1]]


def performance(inputs: ReportInputs) -> Section:
    """68 % radius, coverage and energy resolution by class."""
    sample, least = inputs.gammas.common([THETA, _ENERGY]), EVENTS_PER_CLASS * inputs.n_classes
    if len(sample) < least:
        raise UnsupportedError(
            f"it needs {least} gamma rays with an energy, and the input has {len(sample)}"
        )
    limits = find_class_limits(sample[_ENERGY], sample["radius"], inputs.n_classes)
    number = limits.classify(sample[_ENERGY], sample["radius"])
    sample = sample.only("true_energy", "radius", THETA, _ENERGY)
    series = [
        Series(f"class {own}", sample.where(number == own), _statistic, {})
        for own in range(1, inputs.n_classes + 1)
    ]
    shown = {
        "r68": ("R68 / deg", u.deg),
        "covered": ("share within ang_distance_uncert", None),
        "energy_resolution": ("energy resolution", None),
    }
    section = curves("classes", {"true_energy": series}, shown, inputs.n_draws)
    section.caption = (
        f"All {len(sample)} gamma rays with an energy, with no cut. At each reconstructed energy "
        "they are split into equal shares by ang_distance_uncert; class 1 has the smallest."
    )
    return section
