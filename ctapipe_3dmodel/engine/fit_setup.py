"""The setup of the fit, from the settings and a calibration."""

from ..calibration import format1
from ..calibration.calibration_file import Calibration
from ..calibration.match import CalibrationMatch
from ..core.camera.fit_frame import MIN_STEREO_IMAGES
from ..core.camera.inputs import DEFAULT_RESPONSE, TelescopeArray
from ..core.fitting import fisher_scoring
from ..core.fitting.minimiser import Minimiser, StoppingCriteria
from ..core.geometry.atmosphere_table import AtmosphereTable
from ..core.paper.model import PaperModel
from ..core.pipeline import FitSetup
from .settings import Settings

#: What only a telescope's own type can tell.
_OWN = ("light_yield", "extra_blur2", "extra_growth2", "trigger_level")


def _adapt_array(array: TelescopeArray, calibration: Calibration, match: CalibrationMatch) -> None:
    """Give each telescope what the calibration has learned of its type."""
    usual = calibration.instrument.telescopes[0].response
    for row, twin in zip(array.telescopes, match.twins, strict=True):
        response = (
            twin.response if twin else usual | {name: DEFAULT_RESPONSE[name] for name in _OWN}
        )
        for name, value in response.items():
            row[name] = value
        if match.first_look or match.obstacle:
            row["trigger_level"] = 0.0  # another array has another trigger


def _minimiser(name: str) -> Minimiser:
    if name == "migrad":
        from ..core.fitting import migrad  # iminuit is slow to import

        return migrad.minimise
    return fisher_scoring.minimise


def build_fit_setup(
    array: TelescopeArray,
    air: AtmosphereTable,
    settings: Settings,
    calibration: Calibration,
    match: CalibrationMatch,
) -> FitSetup:
    """Return the fit that goes with a calibration. It changes the array's telescopes."""
    _adapt_array(array, calibration, match)
    limits = StoppingCriteria(settings.max_iterations)
    setup = FitSetup(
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
        min_images=max(
            settings.min_images, 1 if calibration.single_networks else MIN_STEREO_IMAGES
        ),
    )
    return format1.format1_fit_setup(setup) if calibration.version == 1 else setup
