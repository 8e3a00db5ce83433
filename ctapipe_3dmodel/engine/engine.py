"""A reconstructor's settings, resolved once for the event loop and the table-wise tool."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from ctapipe.atmosphere import AtmosphereDensityProfile
from ctapipe.core import Provenance
from ctapipe.instrument import SubarrayDescription

from ..calibration.choice import choose_calibration
from ..calibration.corrections import apply_corrections, read_corrections, select_corrections
from ..calibration.estimator import ESTIMATORS, Estimator
from ..calibration.match import ALTITUDE_TOLERANCE
from ..calibration.scope import Instrument
from ..core.camera.inputs import EVENT_DTYPE, IMAGE_DTYPE, Batch
from ..core.fitting import fisher_scoring
from ..core.numerics.compiled import compile_once
from ..core.pipeline import FitSetup, fit_batch
from ..core.shower.expected_images import ExpectedCamera, expected_cameras
from ..instrument.array import build_telescope_array
from ..instrument.atmosphere import build_atmosphere_table
from ..instrument.site import GeomagneticField, field_at, ground_altitude
from .fit_setup import build_fit_setup
from .instrument_description import describe_instrument
from .results import ReconstructionProvenance, Results, describe_provenance
from .settings import Settings


@dataclass
class OnceOnlyWarnings:
    """Warnings that are given once, however many events have cause for them."""

    log: logging.Logger
    given: dict[str, object] = field(default_factory=dict)

    def __call__(self, topic: str, message: str) -> None:
        """Warn, unless the topic has come up before."""
        token = object()
        if self.given.setdefault(topic, token) is token:
            self.log.warning(message)


@dataclass(frozen=True)
class InputMetadata:
    """What an input says besides its subarray."""

    atmosphere: AtmosphereDensityProfile | None
    simulated_altitude: float | None = None
    is_simulation: bool = False


def _record(path: Path, role: str) -> None:
    if Provenance().current_activity is not None:
        Provenance().add_input_file(path, role, add_meta=False)


@dataclass
class Engine:
    """Turns batches of images into DL2 columns. Threads may share one."""

    subarray: SubarrayDescription
    #: The ids of the core's telescopes. They rise, so that a subarray's order changes no bit.
    tel_ids: np.ndarray
    settings: Settings
    setup: FitSetup
    instrument: Instrument
    estimator: Estimator
    provenance: ReconstructionProvenance
    site_field: GeomagneticField
    warn: OnceOnlyWarnings
    _is_prepared: bool = False

    @classmethod
    def build(
        cls,
        subarray: SubarrayDescription,
        input_metadata: InputMetadata,
        settings: Settings,
        log: logging.Logger,
    ) -> "Engine":
        """Resolve the settings for an array, and refuse those that cannot work."""
        array, warn = (
            build_telescope_array(subarray, settings.telescopes, log),
            OnceOnlyWarnings(log),
        )
        ground = ground_altitude(
            subarray, settings.ground_altitude, input_metadata.simulated_altitude
        )
        instrument = describe_instrument(subarray, settings, array, ground)
        stated = [own.stated_efficiency for own in settings.telescopes.values()]
        calibration, match = choose_calibration(instrument, settings.calibration_file, stated)
        # The shipped ones were made in the built-in air.
        apart = abs(calibration.instrument.altitude_m - ground)
        own_site = settings.calibration_file and apart < ALTITUDE_TOLERANCE
        air, atmosphere = build_atmosphere_table(
            subarray.reference_location,
            ground,
            input_metadata.atmosphere,
            settings.atmosphere_file,
            calibration.air if own_site else None,
            input_metadata.is_simulation,
            log,
        )
        log.info("Using the calibration %s and the atmosphere %s", calibration.name, atmosphere)
        _record(calibration.path, "3D model calibration")
        setup, corrections = build_fit_setup(array, air, settings, calibration, match), None
        if settings.corrections_file is not None:
            corrections = read_corrections(settings.corrections_file)
            corrections = select_corrections(
                corrections, instrument, list(settings.telescopes), warn
            )
            setup = apply_corrections(setup, corrections.telescopes)
            _record(settings.corrections_file, "3D model corrections")
        if setup.min_images > settings.min_images:
            warn(
                "single",
                f"Events of one image stay invalid: the calibration {calibration.name} holds "
                "nothing for them. Make it again with ctapipe-3dmodel-calibrate."
                if calibration.light
                else "The paper's model needs two images. Set model to refined to fit one alone.",
            )
        return cls(
            subarray=subarray,
            tel_ids=np.array(list(settings.telescopes)),
            settings=settings,
            setup=setup,
            instrument=instrument,
            estimator=ESTIMATORS[settings.model](calibration, match, warn),
            provenance=describe_provenance(
                settings, instrument, calibration, match, (atmosphere, air), corrections
            ),
            site_field=field_at(subarray.reference_location),
            warn=warn,
        )

    def field_for(self, simulated: GeomagneticField) -> Sequence[float]:
        """Return the geomagnetic field: the user's, else the simulation's, else the site's."""
        known = simulated[0] == simulated[0] and simulated[2] == simulated[2]
        return self.settings.geomagnetic_field or (simulated if known else self.site_field)

    def prepare(self) -> None:
        """Compile the fit, unless some job has. The first batch would, behind a progress bar."""

        def first_run() -> None:
            with np.errstate(all="ignore"):
                setup = self.setup._replace(minimise=fisher_scoring.minimise)
                self.estimator(setup, fit_batch(setup, self.blank_batch()), self.settings.cuts)

        compile_once(self.settings.model, first_run)
        self._is_prepared = True

    def reconstruct(self, batch: Batch) -> Results:
        """Return the DL2 columns of a batch."""
        if not self._is_prepared:
            self.prepare()
        # Events without a fit are carried along as NaN.
        with np.errstate(all="ignore"):
            fitted = fit_batch(self.setup, batch)
            rows = self.estimator(self.setup, fitted, self.settings.cuts)
        self.estimator.explain(alerts := rows.alerts[0])
        if alerts["odd_times"]:
            self.warn(
                "times",
                "The peak times of some images cannot be nanoseconds: those of their empty pixels "
                "scatter far too little or too much. They are fitted without times. Store "
                "peak_time in ns, or set use_times to false.",
            )
        return Results(rows, fitted.final.prepared, fitted.paper)

    def blank_batch(self) -> Batch:
        """Return an event that has one telescope and no image."""
        events, images = (
            np.zeros(1, EVENT_DTYPE),
            np.array([(0, -1, -1, np.nan, np.nan)], IMAGE_DTYPE),
        )
        events["n_images"], nothing = 1, np.empty(0, np.float32)
        non_triggered = np.zeros((1, len(self.tel_ids)), bool)
        return Batch(
            events, images, nothing, nothing, np.empty(0, np.uint8), nothing, non_triggered
        )

    def expected_cameras(self, batch: Batch) -> dict[int, ExpectedCamera]:
        """Return the fitted model's cameras by telescope id, for a batch of one event."""
        with np.errstate(all="ignore"):
            fitted = fit_batch(self.setup, batch)
            if not fitted.valid()[0]:
                return {}
            model, final = self.setup.refined or self.setup.paper, fitted.final
            cameras = expected_cameras(final.prepared, model, final.fits["parameters"][0])
        return {int(self.tel_ids[index]): camera for index, camera in cameras.items()}
