"""The rounds of a check: fit the events, measure the faults, correct them, and fit again."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..calibration.corrections import LIMITS, Corrections, TelescopeCorrection
from ..calibration.match import telescope_type_indices
from . import alignment, light_yield, pixel_maps
from .cosmic_ray_reference import reference_for
from .findings import SIGNIFICANT, Finding, System
from .image_pairs import BEYOND_REPAIR, check_agreement
from .image_sample import Images
from .pixel_maps import CameraMap
from .quick_checks import without_lost
from .run_sampling import Runs
from .timing import check_time_scale

#: The entry of a Correction for each quantity that is a single number.
_ENTRIES = {
    **{name: f"{name}_deg" for name in alignment.QUANTITIES[:3]},
    **{name: name for name in ("plate_scale", "time_scale", "light_yield")},
}
#: A camera's delays, in ns, and its ln of gains are flagged from this rms on.
_LEAST_RMS = {"delay": 0.45, "gain": 0.1}
#: By so much ln of the yields is changed, to see how much of that the fit lets through.
_PROBE = 0.15


class Measured(NamedTuple):
    """All that a check has found."""

    findings: list[Finding]
    maps: dict[str, list[CameraMap]]  # of "delay" and "gain", for each telescope
    corrections: Corrections
    n_events: int  # that had images


class Check:
    """Measures an instrument. Only what is flagged is corrected."""

    def __init__(self, runs: Runs) -> None:
        self._runs, engine = runs, runs.files[0][1].engine
        self._array, self._usual = engine.setup.array, reference_for(engine)
        self._kinds = telescope_type_indices(engine.instrument)
        self._none = Corrections.none_for(engine.instrument, engine.tel_ids.tolist())
        self._now = list(self._none.telescopes)
        self._maps: dict[str, list[CameraMap]] = {}

    def _applied(self, *quantities: str) -> np.ndarray:
        rows = [[getattr(own, _ENTRIES[name]) for name in quantities] for own in self._now]
        return np.array(rows)

    def _adopt(self, findings: Sequence[Finding]) -> None:
        """Take the flagged findings as the corrections of the next round."""
        changes: list[dict[str, Any]] = [{} for _ in self._now]
        for k, quantity, value, _, _ in (own for own in findings if own.flagged):
            if quantity in BEYOND_REPAIR:
                changes[k]["excluded"] = quantity
            elif quantity in _ENTRIES:
                changes[k][_ENTRIES[quantity]] = value
            elif quantity == "blur":  # the variance of a step to a neighbour, along one axis
                pixel2 = 1e6 * self._array.telescopes["solid_angle"][k]
                changes[k]["extra_blur_mrad"] = np.sqrt(0.58 * value * pixel2)
            elif quantity == "delay_rms":
                changes[k]["pixel_delay_ns"] = self._maps["delay"][k].values
            elif quantity == "gain_rms":
                changes[k]["pixel_gain"] = np.exp(self._maps["gain"][k].values)
        for own in changes:
            own |= {
                k: np.clip(v, *LIMITS[k]).round(4).tolist() for k, v in own.items() if k in LIMITS
            }
        self._now = [replace(a, **b) for a, b in zip(self._none.telescopes, changes, strict=True)]

    def _geometry(self, sample: Images) -> list[Finding]:
        applied, radii = self._applied(*alignment.QUANTITIES), self._array.telescopes["radius"]
        return alignment.check_alignment(sample.images, radii, applied)

    def _clock(self, sample: Images) -> list[Finding]:
        applied = self._applied("time_scale")[:, 0]
        return check_time_scale(sample.images, self._usual["time_spread"], applied)

    def _cameras(self, sample: Images) -> list[Finding]:
        """Make the camera maps, and return their scatter."""
        self._maps, out = {"delay": [], "gain": []}, []
        owner = sample.images["telescope"][sample.pixels["image"]]
        for k, (row, now) in enumerate(zip(self._array.telescopes, self._now, strict=True)):
            camera = self._array.pixels[row["first_pixel"] :][: row["n_pixels"]]
            own, zeros = sample.pixels[owner == k], np.zeros(len(camera))
            own["pixel"] -= row["first_pixel"]
            self._maps["delay"].append(
                pixel_maps.delays(own, camera, zeros + (now.pixel_delay_ns or 0))
            )
            self._maps["gain"].append(
                pixel_maps.gains(own, camera, zeros + np.log(now.pixel_gain or 1))
            )
            for name, least in _LEAST_RMS.items():
                rms, error = self._maps[name][k][2:]
                out.append(
                    Finding(
                        k, f"{name}_rms", rms, error, bool(rms > max(least, SIGNIFICANT * error))
                    )
                )
        return out

    def _blur(self, sample: Images) -> list[Finding]:
        sizes = np.sqrt(self._array.telescopes["solid_angle"])
        yields = self._applied("light_yield")[:, 0]
        return light_yield.check_blur(sample, sizes, yields, self._kinds, self._usual)

    def _yields(self, sample: Images) -> System | None:
        return light_yield.yield_system(sample.images, self._kinds, np.log(self._usual["surplus"]))

    def _response(self, before: System | None) -> float:
        """Return the share of a wrong light yield that shows in the images' surplus."""
        if before is None:
            return 1.0
        seen = np.diag(before.normal) > 0
        step = _PROBE * np.where(np.cumsum(seen) % 2, 1, -1) * seen
        probe = [
            replace(c, light_yield=c.light_yield / np.exp(s))
            for c, s in zip(self._now, step, strict=True)
        ]
        if (after := self._yields(self._runs.sample(probe))) is None:
            return 1.0
        moved, lever = (
            light_yield.mean_surplus(after) - light_yield.mean_surplus(before),
            before.normal @ step,
        )
        return float(np.clip(moved @ lever / (step @ lever + 1e-9), 0.2, 1.0))

    def run(self, progress: Callable[[Iterable[int]], Iterable[int]] = iter) -> Measured:
        """Return the findings of the last round."""
        gross: list[Finding] = []
        clock: list[Finding] = []
        before: list[TelescopeCorrection] = []
        for round_ in progress(range(4)):
            if changed := self._now != before:
                sample, before = self._runs.sample(self._now), self._now
            if round_ == 0:
                n_events = len(np.unique(sample.images["event"]))
                gross = check_agreement(sample, len(self._now))
                sample = without_lost(sample, gross)
            # With a lost telescope in the fits, the showers' geometry is wrong. Once the delays
            # are corrected, the empty pixels' times are no longer as in the calibration.
            if round_ == 1 or not (round_ or any(own.flagged for own in gross)):
                clock = self._clock(sample)
            findings = [*gross, *clock, *self._geometry(sample)]
            if round_ == 1 or (round_ == 2 and changed):
                cameras = self._cameras(sample)
            if round_ >= 1:
                findings += [*cameras, *self._blur(sample)]
            if round_ >= 2:
                system = self._yields(sample)
                if round_ == 2:
                    response = self._response(system)
                findings += light_yield.check_yield(
                    system, response, self._applied("light_yield")[:, 0]
                )
            self._adopt(findings)
        inputs = [path.name for path, _ in self._runs.files]
        corrections = replace(self._none, inputs=inputs, telescopes=self._now)
        return Measured(findings, self._maps, corrections, n_events)
