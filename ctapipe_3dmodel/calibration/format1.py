"""Support for calibration files of format version 1.

The neural networks of such a file were trained on a simpler fit: it had fixed cleaning
thresholds and a fixed pedestal, and used no arrival times. They are valid only for that fit.
So this module adds the entries that the reader needs, and also restores the fit.

The current format is `contents.VERSION`. Formats 2 and 3 need no such module: the reader translates
their names, and has defaults for the entries that they lack.
"""

from functools import partial
from typing import Any

import numpy as np

from ..core.camera.cleaning import N_RINGS, PAPER_CLEANING
from ..core.camera.fit_pixels import FitRegion
from ..core.camera.image_conditions import measure_image_conditions
from ..core.estimates.feature_table import SEPARATION_FEATURES
from ..core.pipeline import FitSetup
from ..core.refined.arrival_times import TimingParameters
from ..core.refined.geomagnetism import GEOMAGNETIC_TERMS

# All constants here are the values of the release that wrote format 1. They must not change.

#: Mean and standard deviation of the pedestal, in photoelectrons, unless the user sets them.
FORMAT1_PEDESTAL = {"pedestal_level": 0.0, "pedestal_width": 1.15}
#: The image cleaning. Only islands of one or two pixels may be dropped as stars or noise.
_CLEANING = PAPER_CLEANING._replace(max_small_island_size=2, scales_thresholds=False)
#: A descent, which is the minimisation from one start, has converged when its steps lower -ln L by
#: less than this.
_TOLERANCE = 0.004
#: A descent is abandoned when it comes this close to the best minimum of the earlier descents.
#: The distance is a χ²: the squared difference of the parameters in their standard deviations.
_KNOWN_MINIMUM_DISTANCE = 0.2
#: The same two limits for the coarse search in which the refined fit compares its start values.
_SEARCH_TOLERANCE = 1.0
_SEARCH_KNOWN_MINIMUM_DISTANCE = 2.0


def upgrade(content: dict[str, Any]) -> None:
    """Add what the current reader needs to the JSON content of a format 1 file, in place.

    The entry ``version`` stays 1. It later selects the fit of `format1_fit_setup`.
    """
    # Format 1 measures impact distances from the array's centre, which ties it to one layout.
    content["transfers"] = False
    if content["model"] != "refined":
        return

    light = content["light"]
    # The default timing parameters only satisfy the reader, since this fit uses no times.
    light["delay"] = TimingParameters()._asdict()
    # Coefficients of 0 switch off the stretch of the shower by the geomagnetic field.
    light["geomagnetism"] = dict.fromkeys(GEOMAGNETIC_TERMS, 0.0)
    # Format 1 stores ``clumping`` and ``relative_variance`` once, for all telescopes. Later formats
    # have them in each telescope's response.
    for telescope in content["instrument"]["telescopes"]:
        telescope["response"] = light["noise"]

    # This is the former name of the network ``gamma_features``. `file_entries` translates it.
    network = content["networks"]["gamma_marks"]
    network["output"] = _pad_to_all_separation_features(np.array(network["output"], float))


def _pad_to_all_separation_features(output_weights: np.ndarray) -> np.ndarray:
    """Add rows of zeros for the gamma/hadron separation features that format 1 does not have.

    The first half of the network's outputs are the means of the features for gamma rays, and the
    second half are the logarithms of their scales.
    Format 1 has only the first features of today's list, and its networks read no standardised
    value of the others.
    """
    mean_weights, scale_weights = np.split(output_weights, 2)
    n_missing = len(SEPARATION_FEATURES) - len(mean_weights)
    padding = ((0, n_missing), (0, 0))
    return np.vstack([np.pad(mean_weights, padding), np.pad(scale_weights, padding)])


def format1_fit_setup(setup: FitSetup) -> FitSetup:
    """Return the fit that a format 1 calibration was trained on.

    That fit has fixed cleaning thresholds and a fixed pedestal. It uses no arrival times and no
    non-triggered telescopes, and does not search for stars or faulty pixels.

    Parameters
    ----------
    setup
        The fit that a calibration of a later format would use. Its telescope table is changed in
        place.
    """
    telescopes = setup.array.telescopes
    telescopes["fixed_thresholds"] = True
    for name, value in FORMAT1_PEDESTAL.items():
        not_set_by_user = np.isnan(telescopes[name])
        telescopes[name][not_set_by_user] = value

    refined_model = setup.refined
    if refined_model is not None:
        refined_model = refined_model._replace(
            air=setup.air,  # flat, and without refraction
            bounded_field=False,  # no prior against directions beyond the cameras' edge
            # The defaults of `FitRegion` switch off the peak times, the non-triggered telescopes,
            # and the upper limits for zero-suppressed pixels.
            region=FitRegion(N_RINGS, clears_rings=False),
            cleaning=_CLEANING._replace(rings=N_RINGS),
        )

    criteria = setup.paper_criteria._replace(
        tolerance=_TOLERANCE, abandon_within_chi2=_KNOWN_MINIMUM_DISTANCE
    )
    search_criteria = criteria._replace(
        tolerance=_SEARCH_TOLERANCE,
        n_small_steps=1,
        abandon_within_chi2=_SEARCH_KNOWN_MINIMUM_DISTANCE,
    )
    return setup._replace(
        paper=setup.paper._replace(cleaning=_CLEANING, n_retry_rounds=0),
        refined=refined_model,
        paper_criteria=criteria,
        search_criteria=search_criteria,
        final_criteria=criteria._replace(final=True),
        # This replaces the step that also restores altered images and masks stars. With
        # inspect=False there is no search for hot or dead pixels or for the kind of extractor, and
        # all images count as having no peak times.
        measure=partial(measure_image_conditions, inspect=False),
    )
