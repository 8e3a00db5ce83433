"""Choose the calibration for an instrument: the user's file, or the best shipped one."""

from collections.abc import Sequence
from pathlib import Path

from ..resources import RESOURCES
from .calibration_file import read_calibration
from .contents import Calibration
from .match import CalibrationMatch, compare_instruments
from .scope import Instrument

#: The arrays for which the package ships a calibration of each model. If several calibrations
#: match equally well, the first one is chosen.
SHIPPED_CALIBRATIONS = ("hess1", "hess2")
#: The shipped calibration for any other telescopes. Only the refined model has one.
GENERAL_CALIBRATION = "general"


def shipped_calibration(model: str, array: str = SHIPPED_CALIBRATIONS[0]) -> Path:
    """Return the path of a calibration that comes with the package.

    Parameters
    ----------
    model
        ``"paper"`` or ``"refined"``.
    array
        One of `SHIPPED_CALIBRATIONS`, or `GENERAL_CALIBRATION`.
    """
    return RESOURCES / f"{array}_{model}.json"


def _shipped_candidates(model: str) -> list[Path]:
    arrays = list(SHIPPED_CALIBRATIONS)
    if model == "refined":
        arrays.append(GENERAL_CALIBRATION)
    return [shipped_calibration(model, array) for array in arrays]


def choose_calibration(
    instrument: Instrument, path: Path | None, efficiency_is_set: Sequence[bool]
) -> tuple[Calibration, CalibrationMatch]:
    """Read the user's calibration, or else the shipped one that matches the instrument best.

    Parameters
    ----------
    instrument
        The array and the fit settings of the events that will be reconstructed.
    path
        The user's calibration file, or None.
    efficiency_is_set
        For each telescope, whether the user has set its ``optical_efficiency``.

    Returns
    -------
    calibration : Calibration
        The chosen calibration. It is returned even if it is not valid for the instrument.
    match : CalibrationMatch
        How far it is valid.
    """
    paths = [path] if path else _shipped_candidates(instrument.model)
    candidates = []
    for candidate_path in paths:
        calibration = read_calibration(candidate_path, instrument.model)
        match = compare_instruments(
            instrument,
            calibration.instrument,
            transfers=calibration.transfers,
            efficiency_is_set=efficiency_is_set,
            general=calibration.general,
        )
        if not any(match.shortcomings):
            # No other file can match better, so the remaining ones need not be read.
            return calibration, match
        candidates.append((calibration, match))
    return min(candidates, key=_shortcomings)


def _shortcomings(candidate: tuple[Calibration, CalibrationMatch]) -> tuple[bool, ...]:
    _, match = candidate
    return match.shortcomings
