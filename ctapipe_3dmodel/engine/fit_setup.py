"""The setup of the fit, from the settings and a calibration."""

from ..calibration import format1
from ..calibration.calibration_file import Calibration
from ..calibration.match import Match
from ..core.camera.fit_frame import STEREO
from ..core.camera.inputs import RESPONSE, Array
from ..core.fitting import fisher_scoring
from ..core.fitting.minimiser import Limits, Minimiser
from ..core.geometry.atmosphere_table import Air
from ..core.paper.model import PaperModel
from ..core.pipeline import Setup
from .settings import Settings

#: What only a telescope's own type can tell.
_OWN = ("light_yield", "extra_blur2", "extra_growth2", "trigger_level")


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
    return fisher_scoring.minimise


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
