"""The section on event classes: angular resolution, coverage and energy resolution of each.

The classes are those of `class_limits`, found from the gamma rays of the report itself.
The coverage is the fraction of events whose true direction lies within ``ang_distance_uncert``
of the reconstructed one. It is 0.68 if that uncertainty is right.
"""

import numpy as np

from .angular_resolution import CONTAINMENT_RADIUS, containment_radius_68
from .class_limits import MIN_EVENTS_PER_CLASS, find_class_limits
from .curves import Curve, PlottedQuantity, make_curve_section
from .energy_resolution import energy_bias_and_resolution
from .event_sample import EventSample
from .file_columns import RECO_ENERGY, THETA
from .section import InsufficientDataError, ReportInputs, Section


def make_event_class_section(inputs: ReportInputs) -> Section:
    """Show the resolutions and the coverage of each event class against the true energy."""
    reconstructed = inputs.gammas.where_finite([THETA, RECO_ENERGY])
    sample = reconstructed.only("true_energy", "radius", THETA, RECO_ENERGY)
    min_events = MIN_EVENTS_PER_CLASS * inputs.n_classes
    if len(sample) < min_events:
        raise InsufficientDataError(
            f"this plot needs {min_events} gamma rays with an energy, and the input has "
            f"{len(sample)}"
        )

    limits = find_class_limits(sample[RECO_ENERGY], sample["radius"], inputs.n_classes)
    class_of_event = limits.classify(sample[RECO_ENERGY], sample["radius"])
    curves = [
        Curve(f"class {class_number}", sample.where(class_of_event == class_number))
        for class_number in range(1, inputs.n_classes + 1)
    ]
    return make_curve_section(
        table_prefix="classes",
        caption=(
            f"All {len(sample)} gamma rays with an energy, with no cut. At each reconstructed "
            "energy they are split into classes of equal size by ang_distance_uncert, which is "
            "smallest in class 1. The coverage is the fraction of true directions that lie within "
            "ang_distance_uncert, and should be 0.68."
        ),
        curves_by_axis={"true_energy": curves},
        statistic=_resolutions_and_coverage,
        quantities=[
            CONTAINMENT_RADIUS,
            PlottedQuantity("covered", "coverage of the 68 % uncertainty"),
            PlottedQuantity("energy_resolution", "energy resolution"),
        ],
        n_draws=inputs.n_draws,
    )


def _resolutions_and_coverage(events: EventSample) -> list[float]:
    angular_resolution = containment_radius_68(events, THETA)
    coverage = float(np.mean(events[THETA] < events["radius"]))
    _bias, energy_resolution = energy_bias_and_resolution(events, RECO_ENERGY)
    return [angular_resolution, coverage, energy_resolution]
