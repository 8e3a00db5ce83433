"""The engine, which turns a batch of camera images into DL2 rows.

An engine is built once from the settings. That step chooses the calibration and the atmosphere,
and converts the subarray to the arrays of the subpackage ``core``. The event loop and the
table-wise tool then call the same `Engine.reconstruct`, so their results agree. The event loop
calls it with batches of one event.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from ctapipe.atmosphere import AtmosphereDensityProfile
from ctapipe.core import Provenance, ToolConfigurationError
from ctapipe.instrument import SubarrayDescription

from ..calibration.choice import choose_calibration
from ..calibration.contents import Calibration
from ..calibration.corrections import (
    TelescopeCorrection,
    apply_corrections,
    read_corrections,
    select_corrections,
)
from ..calibration.estimator import ESTIMATORS, Estimator
from ..calibration.match import ALTITUDE_TOLERANCE
from ..calibration.scope import Instrument
from ..calibration.simulated_faults import (
    add_faults,
    describe_missing_trigger,
    drop_reversible_faults,
)
from ..core.camera.inputs import EVENT_DTYPE, IMAGE_DTYPE, Batch
from ..core.geometry.atmosphere_table import AtmosphereTable
from ..core.numerics.parallel_compilation import SideTask, compile_kernels
from ..core.pipeline import FitSetup, fit_batch
from ..core.shower.expected_images import ExpectedCamera, compute_expected_cameras
from ..instrument.array import build_telescope_array
from ..instrument.atmosphere import choose_atmosphere
from ..instrument.site import GeomagneticField, choose_ground_altitude, look_up_site_field
from .fit_setup import build_fit_setup
from .instrument_description import describe_instrument
from .results import BatchResults, ReconstructionProvenance, describe_provenance
from .settings import Settings
from .threads import count_threads


@dataclass(frozen=True)
class InputMetadata:
    """What an input file or an event source says about itself, besides its subarray."""

    #: The density profile of the atmosphere, if the input has one.
    atmosphere: AtmosphereDensityProfile | None
    #: The observation level of its Monte Carlo simulation, in metres above sea level.
    simulated_altitude: float | None = None
    #: None if the reconstructor was built without knowing its input.
    is_simulation: bool | None = None
    #: The event source's ``max_events``, if that is set.
    max_events: int | None = None


@dataclass
class OnceOnlyWarnings:
    """Logs one warning for each topic, however many events give cause for it."""

    log: logging.Logger
    #: Its keys are the topics of the warnings that have been logged.
    given: dict[str, object] = field(default_factory=dict)

    def __call__(self, topic: str, message: str) -> None:
        """Log a warning, unless one with the same topic has been logged before.

        Parameters
        ----------
        topic
            A short key that stands for the cause of the warning. It is not shown.
        message
            The text of the warning.
        """
        # setdefault tests and inserts in one atomic step. Of several threads that arrive together,
        # exactly one gets its own token back.
        token = object()
        if self.given.setdefault(topic, token) is token:
            self.log.warning(message)


@dataclass
class Engine:
    """Reconstructs batches of events. Make it with `Engine.build`; threads may share it."""

    subarray: SubarrayDescription
    #: The telescope id for each telescope index in ``core``. The ids are in ascending order,
    #: so that the results do not depend on the order in which the subarray lists them.
    tel_ids: np.ndarray
    settings: Settings
    #: Everything that the fit needs besides the events.
    setup: FitSetup
    #: The array and the fit settings, in the form that is compared with a calibration's.
    instrument: Instrument
    #: Applies the calibration to the fitted showers, and makes their DL2 rows. That adds the energy
    #: and the gammaness. The refined model also gets a corrected direction and uncertainties.
    estimator: Estimator
    #: The columns that are the same in every row.
    provenance: ReconstructionProvenance
    #: The geomagnetic field of the site: north, west and up, in µT; NaN if the site is unknown.
    site_field: GeomagneticField
    warn: OnceOnlyWarnings
    #: The faults that are added to the images of each telescope; None to add none.
    simulated_faults: Sequence[TelescopeCorrection] | None = None
    #: The limit on the number of events that are read from the input, if one is set.
    max_events: int | None = None
    #: The number of cores on which the fit may be compiled; see `count_threads`.
    n_jobs: int | None = None
    #: Whether to compile without a message and a progress bar.
    is_quiet: bool = False
    _is_compiled: bool = False

    @classmethod
    def build(
        cls,
        subarray: SubarrayDescription,
        input_metadata: InputMetadata,
        settings: Settings,
        log: logging.Logger,
    ) -> "Engine":
        """Build the engine for an array, reading the files that the settings name.

        Parameters
        ----------
        subarray
            The telescopes.
        input_metadata
            The atmosphere and the observation level that the input gives. They are used only
            where the settings, or for the level the subarray's location, give none.
        settings
            The user's settings.
        log
            The logger for all messages of the engine.

        Returns
        -------
        Engine

        Raises
        ------
        ctapipe.core.ToolConfigurationError
            If a file or the atmosphere cannot be used, if the subarray lacks something that the
            fit needs, or if a setting does not suit the subarray.
        """
        warn = OnceOnlyWarnings(log)
        tel_ids = list(settings.telescopes)
        site = subarray.reference_location

        array = build_telescope_array(subarray, settings.telescopes, log)
        ground_altitude = choose_ground_altitude(
            site, settings.ground_altitude, input_metadata.simulated_altitude
        )
        instrument = describe_instrument(subarray, settings, array, ground_altitude)

        efficiency_is_set = [settings.telescopes[tel_id].efficiency_is_set for tel_id in tel_ids]
        calibration, match = choose_calibration(
            instrument, settings.calibration_file, efficiency_is_set
        )
        atmosphere, atmosphere_name = choose_atmosphere(
            atmosphere_file=settings.atmosphere_file,
            input_profile=input_metadata.atmosphere,
            calibration_table=_get_calibration_atmosphere(calibration, settings, ground_altitude),
            site=site,
            ground_altitude=ground_altitude,
            is_simulation=bool(input_metadata.is_simulation),
            log=log,
        )
        log.info(
            "Using the calibration %s and the atmosphere %s", calibration.name, atmosphere_name
        )
        _record_input_file(settings.atmosphere_file, "atmosphere")
        _record_input_file(calibration.path, "3D model calibration")

        setup = build_fit_setup(array, atmosphere, settings, calibration, match)
        corrections = None
        if settings.corrections_file is not None:
            all_corrections = read_corrections(settings.corrections_file)
            corrections = select_corrections(all_corrections, instrument, tel_ids, warn)
            setup = apply_corrections(setup, corrections.telescopes)
            _record_input_file(settings.corrections_file, "3D model corrections")
        simulated_faults = None
        if settings.simulated_faults_file is not None:
            _require_simulation(input_metadata)
            all_corrections = read_corrections(settings.simulated_faults_file)
            corrections = select_corrections(all_corrections, instrument, tel_ids, warn)
            corrections = replace(corrections, name=f"simulated {corrections.name}")
            simulated_faults = [drop_reversible_faults(entry) for entry in corrections.telescopes]
            setup = apply_corrections(setup, simulated_faults)
            for message in describe_missing_trigger(simulated_faults):
                warn("simulated trigger", message)
            _record_input_file(settings.simulated_faults_file, "3D model simulated faults")
        if setup.min_images > settings.min_images:
            warn("single", _explain_unsupported_single_images(calibration))

        if calibration.scaled_thresholds and settings.has_fixed_thresholds and not match.obstacle:
            warn("thresholds", _explain_unscaled_thresholds(calibration))

        estimator = ESTIMATORS[settings.model](calibration, match, warn)
        provenance = describe_provenance(
            settings, instrument, calibration, match, atmosphere_name, atmosphere, corrections
        )
        return cls(
            subarray=subarray,
            tel_ids=np.array(tel_ids),
            settings=settings,
            setup=setup,
            instrument=instrument,
            estimator=estimator,
            provenance=provenance,
            site_field=look_up_site_field(site),
            warn=warn,
            simulated_faults=simulated_faults,
            max_events=input_metadata.max_events,
        )

    def __getstate__(self) -> dict[str, object]:
        """Return the state to pickle. The machine that loads it may have no compiled code yet."""
        return vars(self) | {"_is_compiled": False}

    def reconstruct(self, batch: Batch) -> BatchResults:
        """Fit the events of a batch, and estimate their energy and gammaness.

        Parameters
        ----------
        batch
            The images and pointings of any number of events.

        Returns
        -------
        BatchResults
            One DL2 row for each event, valid or not, and one for each image.
        """
        self.prepare()
        # Events without a fit are carried along as NaN, about which numpy would warn.
        with np.errstate(all="ignore"):
            fitted = fit_batch(self.setup, self._add_simulated_faults(batch))
            rows = self.estimator(self.setup, fitted, self.settings.cuts)

        # One record of flags tells which problems occurred anywhere in the batch.
        alerts = rows.alerts[0]
        self.estimator.explain(alerts)
        if alerts["odd_times"]:
            self.warn(
                "times",
                "The peak times of some images cannot be nanoseconds: the times of the pixels "
                "without signal scatter far too little or too much. These images are fitted "
                "without times. Store peak_time in ns, or set use_times to false.",
            )
        return BatchResults(rows=rows, prepared=fitted.final.prepared, paper=fitted.paper)

    def compute_expected_cameras(self, batch: Batch) -> dict[int, ExpectedCamera]:
        """Fit one event, and compute the charges and times that the fitted model predicts.

        Parameters
        ----------
        batch
            A batch of one event.

        Returns
        -------
        dict
            The prediction for each triggered telescope that has a pointing, by telescope id. It
            is empty if the fit has failed.
        """
        self.prepare()
        final_model = self.setup.refined or self.setup.paper
        with np.errstate(all="ignore"):
            fitted = fit_batch(self.setup, self._add_simulated_faults(batch))
            if not fitted.valid()[0]:
                return {}
            parameters = fitted.final.fits["parameters"][0]
            cameras = compute_expected_cameras(fitted.final.prepared, final_model, parameters)
        return {int(self.tel_ids[index]): camera for index, camera in cameras.items()}

    def choose_geomagnetic_field(self, simulated_field: GeomagneticField) -> GeomagneticField:
        """Choose the geomagnetic field of a run: the user's, the simulation's, or the site's.

        Parameters
        ----------
        simulated_field
            The field in the run's simulation header: north, west and up, in µT. NaN if unknown.

        Returns
        -------
        tuple of float
            The first of the three that is known, in the same form; NaN if none is.
        """
        if self.settings.geomagnetic_field is not None:
            return self.settings.geomagnetic_field
        north, _west, up = simulated_field
        if math.isnan(north) or math.isnan(up):
            return self.site_field
        return simulated_field

    def _add_simulated_faults(self, batch: Batch) -> Batch:
        if self.simulated_faults is None:
            return batch
        return add_faults(self.setup.array, batch, self.simulated_faults)

    def prepare(self, side_task: SideTask | None = None) -> None:
        """Compile the fit with numba, unless the cache holds it already.

        The first batch would do this too. A tool calls it earlier, so that its progress bar does
        not stand still during the compilation.

        Parameters
        ----------
        side_task
            Other work that the job can do during a compilation.
        """
        if not self._is_compiled:
            n_processes = count_threads(self.n_jobs)
            compile_kernels(self.call_each_kernel, n_processes, not self.is_quiet, side_task)
            self._is_compiled = True

    def make_blank_batch(self) -> Batch:
        """Make a batch of one event, which has one telescope but no pixel data.

        Returns
        -------
        Batch
            Its arrays have the types of real data, so it serves to compile the fit and to learn
            the types of the DL2 columns.
        """
        events = np.zeros(1, EVENT_DTYPE)
        events["n_images"] = 1
        images = np.zeros(1, IMAGE_DTYPE)
        # An index of -1 means that the image has no charges, or no pedestals from the monitoring.
        images["first_charge"] = -1
        images["first_pedestal"] = -1
        # The telescope's pointing is unknown.
        images["altitude"] = np.nan
        images["azimuth"] = np.nan
        charges = np.empty(0, np.float32)
        times = np.empty(0, np.float32)
        flags = np.empty(0, np.uint8)
        pedestals = np.empty(0, np.float32)
        non_triggered = np.zeros((1, len(self.tel_ids)), bool)
        return Batch(events, images, charges, times, flags, pedestals, non_triggered)

    def call_each_kernel(self) -> None:
        """Pass a blank event through all steps, as the dry run of ``compile_kernels``."""
        setup = self.setup
        if self.settings.minimizer == "migrad":
            # iminuit is slow to import, so it is imported only when it is needed.
            from ..core.fitting import migrad

            setup = setup._replace(minimise=migrad.call_each_kernel)
        with np.errstate(all="ignore"):
            fitted = fit_batch(setup, self.make_blank_batch())
            self.estimator(setup, fitted, self.settings.cuts)


def _get_calibration_atmosphere(
    calibration: Calibration, settings: Settings, ground_altitude: float
) -> AtmosphereTable | None:
    """Return the atmosphere of the user's calibration, if that is for this ground altitude."""
    if settings.calibration_file is None:
        # The shipped calibrations were made in the built-in atmosphere, which is the last resort.
        return None
    altitude_difference = abs(calibration.instrument.altitude_m - ground_altitude)
    return calibration.air if altitude_difference < ALTITUDE_TOLERANCE else None


def _require_simulation(input_metadata: InputMetadata) -> None:
    if input_metadata.is_simulation is False:
        raise ToolConfigurationError(
            "simulated_faults_file adds faults to Monte Carlo simulations, but the input is an "
            "observed run. To correct that run, set corrections_file instead."
        )


def _record_input_file(path: Path | None, role: str) -> None:
    """Add a file to ctapipe's provenance log, if there is a file and a tool is running."""
    if path is not None and Provenance().current_activity is not None:
        Provenance().add_input_file(path, role, add_meta=False)


def _explain_unscaled_thresholds(calibration: Calibration) -> str:
    return (
        "You have set a cleaning threshold, so the thresholds apply to the extracted charges as "
        f"they are. The calibration {calibration.name} was trained with the default thresholds, "
        "which are converted to the extractor's scale, so the energy may be biased by a few "
        "percent. Remove picture_threshold_pe and boundary_threshold_pe, or make a calibration "
        "with them."
    )


def _explain_unsupported_single_images(calibration: Calibration) -> str:
    if calibration.light:
        return (
            f"Events with a single image stay invalid: the calibration {calibration.name} was not "
            "trained for them. Make it again with ctapipe-3dmodel-calibrate."
        )
    return "The paper's model needs two images. Set model to refined to fit single images."
