"""Calibrations of format 1, which are used with the fit that their networks have learned from."""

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

#: The pedestal that they took for granted.
FORMAT1_PEDESTAL = {"pedestal_level": 0.0, "pedestal_width": 1.15}
_CLEANING = PAPER_CLEANING._replace(stray_size=2)


def upgrade(content: dict[str, Any]) -> None:
    """Give a file's content the entries of format 2."""
    content["transfers"] = False  # its impact distances count from the array's centre
    if content["model"] == "refined":
        light, features = content["light"], content["networks"]["gamma_marks"]
        light |= {
            "delay": TimingParameters()._asdict(),
            "geomagnetism": dict.fromkeys(GEOMAGNETIC_TERMS, 0.0),
        }
        for telescope in content["instrument"]["telescopes"]:
            telescope["response"] = light["noise"]
        # It knows the means and the scales of the first features only, and reads no others.
        halves = np.split(np.array(features["output"], float), 2)
        missing = ((0, len(SEPARATION_FEATURES) - len(halves[0])), (0, 0))
        features["output"] = np.vstack([np.pad(half, missing) for half in halves])


def format1_fit_setup(setup: FitSetup) -> FitSetup:
    """Return the fit with a fixed pedestal and cleaning, no times, and no search for faults."""
    telescopes = setup.array.telescopes
    telescopes["fixed_thresholds"] = True
    for name, value in FORMAT1_PEDESTAL.items():
        telescopes[name][np.isnan(telescopes[name])] = value
    limits = setup.limits._replace(tolerance=0.004, arrived=0.2)
    return setup._replace(
        paper=setup.paper._replace(cleaning=_CLEANING, retries=0),
        refined=setup.refined
        and setup.refined._replace(
            air=setup.air,
            bounded_field=False,
            region=FitRegion(N_RINGS, cleared=False),
            cleaning=_CLEANING._replace(rings=N_RINGS),
        ),
        limits=limits,
        search_limits=limits._replace(tolerance=1.0, calm=1, arrived=2.0),
        final_limits=limits._replace(final=True),
        measure=partial(measure_image_conditions, inspect=False),
    )
