"""The full check: fit the events, measure the faults, correct them, and fit again.

One fault biases the measurement of another. For example, a mispointing spoils the fitted shower
geometry, from which the optical efficiency is measured. The check therefore works in four steps,
from the coarsest faults to the finest. After each step, the flagged findings become the
corrections for the next fit. A quantity that is not flagged is not corrected.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..calibration.corrections import CORRECTION_LIMITS, Corrections, TelescopeCorrection
from ..calibration.match import telescope_type_indices
from .alignment import ALIGNMENT_QUANTITIES, check_alignment
from .cosmic_ray_reference import load_cosmic_ray_reference
from .findings import MIN_SIGNIFICANCE, UNCORRECTABLE_FAULTS, Finding
from .image_sample import ImageSample
from .optical_psf import blur_to_psf_width, check_optical_psf
from .pixel_maps import measure_pixel_delays, measure_pixel_gains
from .pixel_prior import CameraMap
from .relative_efficiency import (
    build_light_ratio_equations,
    check_relative_efficiency,
    solve_mean_log_ratios,
)
from .robust_fit import NormalEquations
from .run_sampling import RunSampler
from .source_exclusion import exclude_bright_source
from .stereo_agreement import check_stereo_agreement, drop_uncorrectable_telescopes
from .timing import check_time_scale
from .trigger_rate import RunRate, measure_trigger_rates

#: The field of `TelescopeCorrection` for each quantity whose value is itself the correction.
_CORRECTION_FIELDS = {
    "pointing_altitude": "pointing_altitude_deg",
    "pointing_azimuth": "pointing_azimuth_deg",
    "rotation": "rotation_deg",
    "plate_scale": "plate_scale",
    "time_scale": "time_scale",
    "light_yield": "light_yield",
}
#: Corrections are rounded to this many decimals, which keeps their file readable.
_CORRECTION_DECIMALS = 4
#: A camera's pixel delays are flagged above this rms, in ns, if the rms is also significant.
#: Chosen: the measured delays have errors, so a correction of smaller delays gains little.
_MAX_DELAY_RMS = 0.45
#: The measured delays differ from the true ones by this many times their estimated errors, in
#: benchmarks/faults.py. The errors leave out the parts that vary slowly across the camera.
_DELAY_ERROR_FACTOR = 1.6
#: A camera's pixel gains are flagged likewise above this rms of ln(gain). Chosen.
_MAX_GAIN_RMS = 0.1
#: The *sensitivity* is the change of ln(light ratio) per unit of ln(optical efficiency); see
#: `relative_efficiency`. It is measured with this step in ln(efficiency). Chosen: a smaller step
#: is noisier, and a larger one is less linear.
_EFFICIENCY_PROBE_STEP = 0.15
#: The lower limit on that sensitivity. Chosen; the measured faults are divided by the sensitivity.
_MIN_EFFICIENCY_SENSITIVITY = 0.2
#: Added to a denominator, to avoid a division by zero.
_TINY = 1e-9

#: One step of the check. It returns the findings as they stand after that step.
CheckStep = Callable[[], list[Finding]]
#: Wraps the steps to show the progress, as ``tqdm`` does.
ProgressWrapper = Callable[[Sequence[CheckStep]], Iterable[CheckStep]]


class CheckMeasurements(NamedTuple):
    """Everything that the full check has measured."""

    findings: list[Finding]
    #: The pixel delays of each telescope, in ns.
    delay_maps: list[CameraMap]
    #: The ln(gain) of each telescope's pixels.
    gain_maps: list[CameraMap]
    corrections: Corrections
    #: The number of sampled events that had cleaned images.
    n_events: int
    #: The trigger rate of each run that has usable times.
    run_rates: list[RunRate]


class FullCheck:
    """Measures the faults of an instrument. Call `run` once.

    Parameters
    ----------
    runs
        The runs to check, opened with the refined model and without corrections.
    """

    def __init__(self, runs: RunSampler) -> None:
        engine = runs.engine
        self._runs = runs
        self._array = engine.setup.array
        self._reference = load_cosmic_ray_reference(engine)
        self._telescope_types = telescope_type_indices(engine.instrument)
        self._no_corrections = Corrections.fault_free(engine.instrument, engine.tel_ids.tolist())

        # The present corrections, and the latest fit with the corrections that it was made with.
        self._corrections = list(self._no_corrections.telescopes)
        self._sample: ImageSample
        self._corrections_of_sample: list[TelescopeCorrection] | None = None

        # Results that later steps take over from earlier ones.
        self._n_events = 0
        self._agreement_findings: list[Finding] = []
        self._time_scale_findings: list[Finding] = []
        self._delay_maps: list[CameraMap] = []
        self._gain_maps: list[CameraMap] = []
        self._efficiency_sensitivity = 1.0

    def run(self, progress: ProgressWrapper = iter) -> CheckMeasurements:
        """Run the four steps.

        Parameters
        ----------
        progress
            A function such as ``tqdm``, which iterates over the steps and shows the progress.

        Returns
        -------
        CheckMeasurements
            The findings of the last step, and the corrections that follow from them.
        """
        steps = [
            self._find_coarse_faults,
            self._measure_cameras,
            self._measure_efficiencies,
            self._refine_with_all_corrections,
        ]
        for step in progress(steps):
            findings = step()
            self._adopt_corrections(findings)
        corrections = replace(
            self._no_corrections, inputs=self._runs.file_names, telescopes=self._corrections
        )
        site = self._runs.engine.subarray.reference_location
        run_rates = measure_trigger_rates(self._runs.paths, site)
        return CheckMeasurements(
            findings, self._delay_maps, self._gain_maps, corrections, self._n_events, run_rates
        )

    def _find_coarse_faults(self) -> list[Finding]:
        """Step 1: find the telescopes to exclude, and a first time scale and alignment."""
        self._refit_if_corrections_changed()
        self._n_events = len(np.unique(self._sample.images["event"]))
        self._agreement_findings = check_stereo_agreement(self._sample, len(self._corrections))
        self._sample = drop_uncorrectable_telescopes(self._sample, self._agreement_findings)
        # A telescope that disagrees with the others has spoiled the shower geometry of this fit.
        # The time scale depends on that geometry, and must then wait for the next step.
        if not any(finding.flagged for finding in self._agreement_findings):
            self._time_scale_findings = self._check_time_scale()
        return [*self._agreement_findings, *self._time_scale_findings, *self._check_alignment()]

    def _measure_cameras(self) -> list[Finding]:
        """Step 2: measure the final time scale, and first pixel maps and optical PSFs.

        This step and the later ones also measure the alignment again.
        """
        self._refit_if_corrections_changed()
        # No later step can measure the time scale. Once the delays are corrected, the times of the
        # pixels without shower light no longer scatter as they do in the calibration.
        self._time_scale_findings = self._check_time_scale()
        self._measure_pixel_maps()
        return self._check_all_but_efficiency()

    def _measure_efficiencies(self) -> list[Finding]:
        """Step 3: update the pixel maps and the PSFs, and measure the optical efficiencies."""
        was_refitted = self._refit_if_corrections_changed()
        if was_refitted:
            self._measure_pixel_maps()
        equations = self._build_light_ratio_equations(self._sample)
        self._efficiency_sensitivity = self._measure_efficiency_sensitivity(equations)
        return [*self._check_all_but_efficiency(), *self._check_efficiency(equations)]

    def _refine_with_all_corrections(self) -> list[Finding]:
        """Step 4: measure the alignment, the optical PSF and the efficiencies a last time."""
        self._refit_if_corrections_changed()
        equations = self._build_light_ratio_equations(self._sample)
        return [*self._check_all_but_efficiency(), *self._check_efficiency(equations)]

    def _refit_if_corrections_changed(self) -> bool:
        """Bring the sample up to date with the corrections, and tell whether that needed a fit."""
        if self._corrections == self._corrections_of_sample:
            return False
        self._sample = self._runs.fit_sample(self._corrections)
        self._corrections_of_sample = self._corrections
        return True

    def _applied_values(self, quantity: str) -> np.ndarray:
        """Return each telescope's present correction for one quantity."""
        field = _CORRECTION_FIELDS[quantity]
        return np.array([getattr(correction, field) for correction in self._corrections])

    def _check_all_but_efficiency(self) -> list[Finding]:
        """Measure the alignment and the optical PSF, and add the findings of earlier steps."""
        return [
            *self._agreement_findings,
            *self._time_scale_findings,
            *self._check_alignment(),
            *self._summarise_pixel_maps(),
            *self._check_optical_psf(),
        ]

    def _check_alignment(self) -> list[Finding]:
        applied = np.column_stack([self._applied_values(name) for name in ALIGNMENT_QUANTITIES])
        return check_alignment(self._sample.images, self._array.telescopes["radius"], applied)

    def _check_time_scale(self) -> list[Finding]:
        applied = self._applied_values("time_scale")
        return check_time_scale(self._sample.images, self._reference.time_spread, applied)

    def _check_optical_psf(self) -> list[Finding]:
        pixel_sizes = np.sqrt(self._array.telescopes["solid_angle"])
        efficiencies = self._applied_values("light_yield")
        cosmic_rays = exclude_bright_source(self._sample)
        return check_optical_psf(
            cosmic_rays, pixel_sizes, efficiencies, self._telescope_types, self._reference
        )

    def _check_efficiency(self, equations: NormalEquations | None) -> list[Finding]:
        applied = self._applied_values("light_yield")
        return check_relative_efficiency(equations, self._efficiency_sensitivity, applied)

    def _measure_pixel_maps(self) -> None:
        self._delay_maps = []
        self._gain_maps = []
        cosmic_rays = exclude_bright_source(self._sample)
        telescope_of_pixel = cosmic_rays.telescope_of_pixels()
        for telescope, correction in enumerate(self._corrections):
            first_pixel = self._array.telescopes["first_pixel"][telescope]
            n_pixels = self._array.telescopes["n_pixels"][telescope]
            camera = self._array.pixels[first_pixel : first_pixel + n_pixels]
            pixels = cosmic_rays.pixels[telescope_of_pixel == telescope]
            pixels["pixel"] -= first_pixel

            applied_delays = np.array(correction.pixel_delay_ns or np.zeros(n_pixels))
            applied_log_gains = np.log(correction.pixel_gain or np.ones(n_pixels))
            self._delay_maps.append(measure_pixel_delays(pixels, camera, applied_delays))
            self._gain_maps.append(measure_pixel_gains(pixels, camera, applied_log_gains))

    def _summarise_pixel_maps(self) -> list[Finding]:
        """Return the rms of each camera's delays and gains."""
        findings = []
        for telescope in range(len(self._corrections)):
            delays = self._delay_maps[telescope]
            gains = self._gain_maps[telescope]
            findings.append(_rms_finding(telescope, "delay_rms", delays, _MAX_DELAY_RMS))
            findings.append(_rms_finding(telescope, "gain_rms", gains, _MAX_GAIN_RMS))
        return findings

    def _build_light_ratio_equations(self, sample: ImageSample) -> NormalEquations | None:
        nominal_log_ratios = np.log(self._reference.light_ratio)
        return build_light_ratio_equations(sample.images, self._telescope_types, nominal_log_ratios)

    def _measure_efficiency_sensitivity(self, equations: NormalEquations | None) -> float:
        """Measure which fraction of a wrong ln(efficiency) shows in ln(light ratio).

        This is a finite difference. The events are fitted once more, with the efficiencies of the
        telescopes alternately lowered and raised.
        """
        if equations is None:
            return 1.0
        measured_telescopes = np.flatnonzero(equations.is_constrained())
        steps = np.zeros(len(self._corrections))
        steps[measured_telescopes[0::2]] = _EFFICIENCY_PROBE_STEP
        steps[measured_telescopes[1::2]] = -_EFFICIENCY_PROBE_STEP
        # A lower efficiency in the model raises the ratio of measured to fitted light.
        probe_corrections = [
            replace(correction, light_yield=correction.light_yield / np.exp(step))
            for correction, step in zip(self._corrections, steps, strict=True)
        ]
        probe_sample = self._runs.fit_sample(probe_corrections)
        probe_equations = self._build_light_ratio_equations(probe_sample)
        if probe_equations is None:
            return 1.0

        # The slope of the changes against the steps, by generalised least squares.
        changes = solve_mean_log_ratios(probe_equations) - solve_mean_log_ratios(equations)
        weighted_steps = equations.matrix @ steps
        slope = changes @ weighted_steps / (steps @ weighted_steps + _TINY)
        return float(np.clip(slope, _MIN_EFFICIENCY_SENSITIVITY, 1.0))

    def _adopt_corrections(self, findings: Sequence[Finding]) -> None:
        """Replace the corrections by those that the flagged findings ask for."""
        corrections = list(self._no_corrections.telescopes)
        for finding in findings:
            if finding.flagged:
                changes = self._correction_fields_for(finding)
                corrections[finding.telescope] = replace(corrections[finding.telescope], **changes)
        self._corrections = corrections

    def _correction_fields_for(self, finding: Finding) -> dict[str, Any]:
        """Return the fields of a `TelescopeCorrection` that correct one flagged finding."""
        quantity = finding.quantity
        if quantity in UNCORRECTABLE_FAULTS:
            return {"excluded": quantity}
        if quantity in _CORRECTION_FIELDS:
            return _clip_and_round(_CORRECTION_FIELDS[quantity], finding.value)
        if quantity == "blur":
            pixel_solid_angle = self._array.telescopes["solid_angle"][finding.telescope]
            psf_width = blur_to_psf_width(finding.value, pixel_solid_angle)
            return _clip_and_round("extra_blur_mrad", psf_width)
        if quantity == "delay_rms":
            delay_map = self._delay_maps[finding.telescope]
            delay_error = _DELAY_ERROR_FACTOR * np.sqrt(np.mean(delay_map.errors**2))
            delays = _clip_and_round("pixel_delay_ns", delay_map.values)
            return delays | _clip_and_round("delay_error_ns", delay_error)
        if quantity == "gain_rms":
            return _clip_and_round("pixel_gain", np.exp(self._gain_maps[finding.telescope].values))
        # A low agreement needs no correction of its own: another finding names its cause.
        return {}


def _rms_finding(telescope: int, quantity: str, camera_map: CameraMap, max_rms: float) -> Finding:
    flagged = bool(camera_map.rms > max(max_rms, MIN_SIGNIFICANCE * camera_map.rms_error))
    return Finding(telescope, quantity, camera_map.rms, camera_map.rms_error, flagged)


def _clip_and_round(field: str, value: float | np.ndarray) -> dict[str, Any]:
    """Return a field of a correction as it is stored, so that the check fits with just that."""
    lowest, highest = CORRECTION_LIMITS[field]
    return {field: np.clip(value, lowest, highest).round(_CORRECTION_DECIMALS).tolist()}
