"""Which calibration an instrument gets, and what that says of its telescopes."""

import math
from collections.abc import Sequence
from pathlib import Path

from ..core.camera.images import RESPONSE, Array
from ..resources import RESOURCES
from .file import Calibration, read_calibration
from .match import Match, compare
from .scope import Instrument

#: The arrays for which calibrations come with the package. Of equal matches the first wins.
SHIPPED = ("hess1", "hess2")
#: What only a telescope's own type can tell.
_OWN = ("light_yield", "extra_blur2", "extra_growth2", "trigger_level")
#: The pedestal that calibrations of format 1 took for granted.
_FIRST_PEDESTAL = {"pedestal_level": 0.0, "pedestal_width": 1.15}


def shipped_calibration(model: str, array: str = SHIPPED[0]) -> Path:
    """Return a file that comes with the package."""
    return RESOURCES / f"{array}_{model}.json"


def choose_calibration(
    instrument: Instrument, path: Path | None, stated: Sequence[bool]
) -> tuple[Calibration, Match]:
    """Return the calibration at ``path`` or else the shipped one that fits best."""
    paths = [path] if path else [shipped_calibration(instrument.model, name) for name in SHIPPED]
    found = []
    for candidate in paths:
        calibration = read_calibration(candidate, instrument.model)
        match = compare(instrument, calibration.instrument, calibration.travels, stated)
        found.append((calibration, match))
        if not any(match.rank):
            break
    return min(found, key=lambda pair: pair[1].rank)


def adapt_array(array: Array, calibration: Calibration, match: Match) -> None:
    """Give each telescope what the calibration has learned of its type."""
    usual = calibration.instrument.telescopes[0].response
    for row, twin in zip(array.telescopes, match.twins, strict=True):
        response = twin.response if twin else usual | {name: RESPONSE[name] for name in _OWN}
        for name, value in response.items():
            row[name] = value
        if match.first_look or match.obstacle:
            row["trigger_level"] = 0.0  # another array has another trigger
        if calibration.version == 1:
            row["fixed_thresholds"] = True
            for name, value in _FIRST_PEDESTAL.items():
                row[name] = value if math.isnan(row[name]) else row[name]
