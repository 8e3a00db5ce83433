"""Which calibration an instrument gets, and what that says of its telescopes."""

from collections.abc import Sequence
from pathlib import Path

from ..core.camera.images import RESPONSE, Array
from ..core.camera.scene import STEREO
from ..core.fitting import scoring
from ..core.fitting.fit import Limits, Minimiser
from ..core.geometry.air import Air
from ..core.paper.model import PaperModel
from ..core.pipeline import Setup
from ..resources import RESOURCES
from ..settings import Settings
from . import format1
from .file import Calibration, read_calibration
from .match import Match, compare
from .scope import Instrument

#: The arrays for which calibrations come with the package. Of equal matches the first wins.
SHIPPED = ("hess1", "hess2")
#: The refined one for any other telescopes.
GENERAL = "general"
#: What only a telescope's own type can tell.
_OWN = ("light_yield", "extra_blur2", "extra_growth2", "trigger_level")


def shipped_calibration(model: str, array: str = SHIPPED[0]) -> Path:
    """Return a file that comes with the package."""
    return RESOURCES / f"{array}_{model}.json"


def choose_calibration(
    instrument: Instrument, path: Path | None, stated: Sequence[bool]
) -> tuple[Calibration, Match]:
    """Return the calibration at ``path`` or else the shipped one that fits best."""
    names = *SHIPPED, *[GENERAL] * (instrument.model == "refined")
    paths = [path] if path else [shipped_calibration(instrument.model, name) for name in names]
    found = []
    for candidate in paths:
        calibration = read_calibration(candidate, instrument.model)
        match = compare(
            instrument, calibration.instrument, calibration.transfers, stated, calibration.general
        )
        found.append((calibration, match))
        if not any(match.rank):
            break
    return min(found, key=lambda pair: pair[1].rank)


def _adapt_array(array: Array, calibration: Calibration, match: Match) -> None:
    """Give each telescope what the calibration has learned of its type."""
    usual = calibration.instrument.telescopes[0].response
    for row, twin in zip(array.telescopes, match.twins, strict=True):
        response = twin.response if twin else usual | {name: RESPONSE[name] for name in _OWN}
        for name, value in response.items():
            row[name] = value
        if match.first_look or match.obstacle:
            row["trigger_level"] = 0.0  # another array has another trigger


def _minimiser(name: str) -> Minimiser:
    if name == "migrad":
        from ..core.fitting import migrad  # iminuit is slow to import

        return migrad.minimise
    return scoring.minimise


def setup_for(
    array: Array, air: Air, settings: Settings, calibration: Calibration, match: Match
) -> Setup:
    """Return the fit that goes with a calibration. It changes the array's telescopes."""
    _adapt_array(array, calibration, match)
    limits = Limits(settings.max_iterations)
    setup = Setup(
        array=array,
        air=air,
        paper=PaperModel(settings.cherenkov_angle, float(array.telescopes["charge_width"].max())),
        refined=calibration.light.model(air) if calibration.light else None,
        minimise=_minimiser(settings.minimizer),
        limits=limits,
        search_limits=limits._replace(tolerance=2.0, calm=1, arrived=8.0),
        final_limits=limits._replace(calm=1, final=True),
        max_pixels=settings.max_pixels,
        use_mask=settings.use_event_mask,
        min_images=max(settings.min_images, 1 if calibration.single_networks else STEREO),
    )
    return format1.its_fit(setup) if calibration.version == 1 else setup
