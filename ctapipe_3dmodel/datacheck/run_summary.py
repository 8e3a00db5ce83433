"""The summary and the warnings at the end of every reconstruction run.

The summary counts the events by status, and gives each telescope's mean pedestal and cleaning
thresholds. The warnings concern the run as a whole:

- the input is empty, most fits failed, or most showers have no energy;
- the fit used a pedestal that does not match the images;
- the charge extractor cannot be recognised, because the peak times are missing;
- `quick_checks` finds an instrument fault.
"""

import sys
from contextlib import ExitStack
from typing import Any, NamedTuple, TextIO

import numpy as np

from ..core.camera.inputs import Batch
from ..core.status import Status
from ..engine.engine import Engine
from ..engine.results import BatchResults
from .fault_messages import describe_faults
from .findings import UNCORRECTABLE_FAULTS
from .image_sample import ThinningSampler
from .quick_checks import run_quick_checks

# The limits below are chosen values. Tighter limits would warn of smaller problems, and give more
# false alarms.
#: Two pedestal levels differ if they are at least this many pedestal widths apart. A level that is
#: this far above zero is called raised.
_PEDESTAL_LEVEL_TOLERANCE = 0.4
#: Two pedestal widths differ if their ratio reaches this factor.
_PEDESTAL_WIDTH_FACTOR = 1.3
#: A pedestal is noisy if it is at least this many times as wide as at the lowest NSB.
_NOISY_PEDESTAL_FACTOR = 1.5
#: The warnings about failed fits need this many failures, unless all events fail. Those about
#: missing energies need this many valid fits. In a smaller sample, a majority may be chance.
_MIN_SHOWERS = 5
#: A telescope has a property, such as peak times, if more than this fraction of its images do.
_MAJORITY = 0.5

#: The quick checks use at most this many images times the number of telescopes. Chosen, to limit
#: time and memory.
_MAX_IMAGES_PER_TELESCOPE = 1500
#: A smaller array gets as large a sample as an array of this many telescopes.
_MIN_TELESCOPES_FOR_SAMPLE_SIZE = 4

#: What to do if most fits failed, by the most frequent status.
_FAILURE_REMEDIES = {
    Status.TOO_FEW_IMAGES: (
        "Check that the images are in photoelectrons and that no threshold is set too high. For "
        "single-telescope events, use the refined model with min_images: 1."
    ),
    Status.NO_POINTING: (
        "Check that the drive log covers the events. If it is in another file, give that file "
        "with --monitoring."
    ),
    Status.CAMERA_LIT: "Check the images: light or saturation fills the cameras.",
    Status.NO_IMAGES: "Make the DL1 file with --write-images.",
}
_DEFAULT_FAILURE_REMEDY = (
    "Check the calibration of the images and the camera geometry with ctapipe-3dmodel-display."
)
_CORRECTABLE_FAULT_REMEDY = (
    "The results are degraded. Measure the fault with ctapipe-3dmodel-check, and set "
    "corrections_file."
)
_UNCORRECTABLE_FAULT_REMEDY = (
    "Events that include such a telescope are reconstructed wrongly. Repair the file, or exclude "
    "the telescope with --allowed-tels. ctapipe-3dmodel-check gives more details."
)


class _TelescopeMeans(NamedTuple):
    """Means over the images of one telescope. Charges are in p.e."""

    #: The pedestal that the images show.
    measured_level: float
    measured_width: float
    #: The pedestal that the fit used. Traits, monitoring data or an old calibration may replace
    #: the measured one.
    used_level: float
    used_width: float
    #: The fractions of the images with peak times, with zero suppression, and with a pedestal
    #: from monitoring data.
    timed_fraction: float
    suppressed_fraction: float
    monitored_fraction: float
    #: The cleaning thresholds.
    picture_threshold: float
    boundary_threshold: float


def _tabulate_images(results: BatchResults) -> np.ndarray:
    """Return a row for each image, with the columns in the order of `_TelescopeMeans`."""
    conditions = results.prepared.pedestals.images
    columns = {
        "measured_level": conditions["level"],
        "measured_width": conditions["width"],
        "used_level": conditions["used_level"],
        "used_width": conditions["used_width"],
        "timed_fraction": conditions["timed"],
        "suppressed_fraction": conditions["suppressed"],
        "monitored_fraction": conditions["monitored"],
        "picture_threshold": results.rows.telescope["picture_threshold"],
        "boundary_threshold": results.rows.telescope["boundary_threshold"],
    }
    return np.array([columns[name] for name in _TelescopeMeans._fields]).T


class RunSummary:
    """Accumulates the batches of one run, and reports on the run at its end.

    Parameters
    ----------
    engine
        The engine that reconstructs the run. The warnings and the summary go to its log.
    """

    def __init__(self, engine: Engine) -> None:
        n_telescopes = len(engine.tel_ids)
        self._engine = engine
        self._status_counts = np.zeros(len(Status), int)
        self._n_with_energy = 0
        self._image_counts = np.zeros(n_telescopes, int)
        self._image_sums = np.zeros((n_telescopes, len(_TelescopeMeans._fields)))
        max_images = _MAX_IMAGES_PER_TELESCOPE * max(n_telescopes, _MIN_TELESCOPES_FOR_SAMPLE_SIZE)
        self._sampler = ThinningSampler(engine.setup.air, max_images)

    @property
    def n_events(self) -> int:
        """The number of events so far, of any status."""
        return int(self._status_counts.sum())

    def add(self, batch: Batch, results: BatchResults | None) -> None:
        """Count a batch of events.

        Parameters
        ----------
        batch
            The events, as they were given to the engine.
        results
            The engine's results. If the batch was not fitted, give None; its events are then
            counted by the status that the reader gave them.
        """
        if results is None:
            self._status_counts += np.bincount(batch.events["status"], minlength=len(Status))
            return
        self._status_counts += np.bincount(results.rows.geometry["status"], minlength=len(Status))
        self._n_with_energy += int(results.rows.energy["is_valid"].sum())
        self._sampler.add(results.prepared, results.paper)

        image_rows = _tabulate_images(results)
        is_measured = np.isfinite(image_rows).all(axis=1)
        telescope = batch.images["telescope"][is_measured]
        np.add.at(self._image_sums, telescope, image_rows[is_measured])
        np.add.at(self._image_counts, telescope, 1)

    def report(self, stream: TextIO | None) -> None:
        """Give the warnings, and log the summary.

        Parameters
        ----------
        stream
            If given, the summary is also printed to this stream.
        """
        self.warn()
        summary = self._format_summary()
        self._engine.warn.log.info(summary)
        if stream is not None:
            print(summary, file=stream)

    def warn(self) -> None:
        """Warn of everything that makes the run as a whole doubtful."""
        self._warn_of_missing_results()
        self._warn_of_pedestal_mismatch()
        self._warn_of_unknown_extractor()
        self._warn_of_instrument_faults()

    def _means_by_tel_id(self) -> dict[int, _TelescopeMeans]:
        """Return the means of the telescopes that have images."""
        means = {}
        for telescope in np.flatnonzero(self._image_counts):
            tel_id = int(self._engine.tel_ids[telescope])
            row = self._image_sums[telescope] / self._image_counts[telescope]
            means[tel_id] = _TelescopeMeans(*row)
        return means

    def _format_summary(self) -> str:
        counts = self._status_counts
        listed = ", ".join(f"{status.name} {counts[status]}" for status in Status if counts[status])
        status_line = f"{self.n_events} events by status: {listed or 'none'}"

        estimator = self._engine.estimator
        energy_line = f"{self._n_with_energy} with an energy, from {estimator.calibration.name}"
        if self._n_with_energy == 0:
            reason = estimator.why_no_energy() if counts[Status.OK] else "no fit is valid"
            energy_line += f": {reason}"

        telescope_lines = [
            _format_telescope(tel_id, means) for tel_id, means in self._means_by_tel_id().items()
        ]
        return "\n".join([status_line, energy_line, *telescope_lines])

    def _warn_of_missing_results(self) -> None:
        """Warn if there are no events, if most fits failed, or if most showers have no energy."""
        warn = self._engine.warn
        if self.n_events == 0:
            warn("empty", "The input holds no events, so the output holds none.")
            return

        failure_counts = self._status_counts.copy()
        failure_counts[[Status.OK, Status.NOT_A_SHOWER]] = 0
        n_failed = failure_counts.sum()
        n_valid = self._status_counts[Status.OK]
        if n_failed > n_valid and n_failed >= min(_MIN_SHOWERS, self.n_events):
            main_status = Status(int(failure_counts.argmax()))
            remedy = _FAILURE_REMEDIES.get(main_status, _DEFAULT_FAILURE_REMEDY)
            warn(
                "failures",
                f"Most fits failed: {n_failed} of {n_failed + n_valid} events, "
                f"{failure_counts[main_status]} of them with {main_status.name}. {remedy}",
            )
            return

        most_lack_energy = n_valid >= _MIN_SHOWERS and 2 * self._n_with_energy < n_valid
        # An earlier warning about the calibration already explains the missing energies.
        if most_lack_energy and "calibration" not in warn.given:
            warn(
                "range",
                "Most showers lie outside the calibration's range of offset, impact distance or "
                "energy. Check the charge scale of the images, or make a calibration with "
                "ctapipe-3dmodel-calibrate.",
            )

    def _warn_of_pedestal_mismatch(self) -> None:
        """Warn if the fit was given a pedestal that differs from the one in the images."""
        for tel_id, means in self._means_by_tel_id().items():
            # Zero-suppressed images do not show their pedestal well enough for a comparison.
            if means.suppressed_fraction > _MAJORITY or _pedestals_agree(means):
                continue
            if means.monitored_fraction > _MAJORITY:
                source = "the monitoring data"
                remedy = "Check that the monitoring data belong to this run, or leave them out."
            else:
                source = "the traits or an old calibration"
                remedy = (
                    "Unset pedestal_level_pe and pedestal_width_pe, or make the calibration again."
                )
            self._engine.warn(
                "pedestal",
                f"Telescope {tel_id} was fitted with the pedestal of {source}, "
                f"{means.used_level:.2f} ± {means.used_width:.2f} p.e., but its images show "
                f"{means.measured_level:.2f} ± {means.measured_width:.2f} p.e. "
                f"The results may be biased. {remedy}",
            )

    def _warn_of_unknown_extractor(self) -> None:
        """Warn if the refined model lacks the peak times that would identify the extractor."""
        setup = self._engine.setup
        if setup.refined is None:
            return
        lowest_nsb_widths = setup.array.telescopes["typical_width"]
        lowest_nsb_width = dict(zip(self._engine.tel_ids, lowest_nsb_widths, strict=True))
        for tel_id, means in self._means_by_tel_id().items():
            is_raised = means.measured_level >= _PEDESTAL_LEVEL_TOLERANCE * means.measured_width
            is_noisy = means.measured_width >= _NOISY_PEDESTAL_FACTOR * lowest_nsb_width[tel_id]
            lacks_times = means.timed_fraction < _MAJORITY
            has_all_pixels = means.suppressed_fraction < _MAJORITY
            if (is_raised or is_noisy) and lacks_times and has_all_pixels:
                self._engine.warn(
                    "extractor",
                    f"Telescope {tel_id} has a raised or noisy pedestal, and no peak times that "
                    "would tell how its charges were extracted. The energies may be biased by "
                    "10 %. Store peak_time in ns, and leave use_times on.",
                )

    def _warn_of_instrument_faults(self) -> None:
        # Quantities that cannot be measured are carried along as NaN.
        with np.errstate(all="ignore"):
            findings = run_quick_checks(self._sampler.sample(), self._engine.setup.array)
        for kind, description in describe_faults(findings, self._engine.tel_ids.tolist()).items():
            if kind in UNCORRECTABLE_FAULTS:
                remedy = _UNCORRECTABLE_FAULT_REMEDY
            else:
                remedy = _CORRECTABLE_FAULT_REMEDY
            self._engine.warn(kind, f"{description} {remedy}")


def _pedestals_agree(means: _TelescopeMeans) -> bool:
    """Tell whether the pedestal of the fit is close to the one that the images show."""
    level_difference = abs(means.used_level - means.measured_level)
    width_ratio = means.used_width / means.measured_width
    levels_agree = level_difference < _PEDESTAL_LEVEL_TOLERANCE * means.measured_width
    widths_agree = 1 / _PEDESTAL_WIDTH_FACTOR < width_ratio < _PEDESTAL_WIDTH_FACTOR
    return levels_agree and widths_agree


def _format_telescope(tel_id: int, means: _TelescopeMeans) -> str:
    # Adding zero turns -0.00 into 0.00.
    level = round(means.measured_level, 2) + 0
    line = (
        f"Telescope {tel_id}: pedestal {level:.2f} ± {means.measured_width:.2f} p.e., "
        f"thresholds {means.picture_threshold:.1f} and {means.boundary_threshold:.1f} p.e."
    )
    if means.timed_fraction > _MAJORITY:
        line += ", with times"
    if means.suppressed_fraction > _MAJORITY:
        line += ", zero-suppressed"
    return line


def report_when_tool_ends(summary: RunSummary, tool: Any, input_is_empty: bool) -> None:
    """Make a tool such as ``ctapipe-process`` report on the run when it exits.

    Parameters
    ----------
    summary
        The summary to which the reconstructor adds its events.
    tool
        The running `ctapipe.core.Tool`. The summary is printed unless the tool is quiet.
    input_is_empty
        Whether the input has no events. The warning about that is then given at once.
    """
    if input_is_empty:
        summary.warn()

    def report() -> None:
        if summary.n_events:
            summary.report(None if tool.quiet else sys.stderr)

    # A tool closes the contexts that it has entered when it exits.
    exit_stack = tool.enter_context(ExitStack())
    exit_stack.callback(report)
