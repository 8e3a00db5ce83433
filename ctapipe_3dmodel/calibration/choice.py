"""Which calibration an instrument gets, and what that says of its telescopes."""

from collections.abc import Sequence
from pathlib import Path

from ..resources import RESOURCES
from .calibration_file import Calibration, read_calibration
from .match import CalibrationMatch, compare_instruments
from .scope import Instrument

#: The arrays for which calibrations come with the package. Of equal matches the first wins.
SHIPPED_CALIBRATIONS = ("hess1", "hess2")
#: The refined one for any other telescopes.
GENERAL_CALIBRATION = "general"


def shipped_calibration(model: str, array: str = SHIPPED_CALIBRATIONS[0]) -> Path:
    """Return a file that comes with the package."""
    return RESOURCES / f"{array}_{model}.json"


def choose_calibration(
    instrument: Instrument, path: Path | None, stated: Sequence[bool]
) -> tuple[Calibration, CalibrationMatch]:
    """Return the calibration at ``path`` or else the shipped one that fits best."""
    names = *SHIPPED_CALIBRATIONS, *[GENERAL_CALIBRATION] * (instrument.model == "refined")
    paths = [path] if path else [shipped_calibration(instrument.model, name) for name in names]
    found = []
    for candidate in paths:
        calibration = read_calibration(candidate, instrument.model)
        match = compare_instruments(
            instrument, calibration.instrument, calibration.transfers, stated, calibration.general
        )
        found.append((calibration, match))
        if not any(match.rank):
            break
    return min(found, key=lambda pair: pair[1].rank)
