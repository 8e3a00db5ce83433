"""What a run came to: its statuses and each telescope's pedestal, with warnings where due."""

import sys
from contextlib import ExitStack
from typing import Any, TextIO

import numpy as np

from ..core.camera.inputs import Batch
from ..core.status import Status
from ..engine.engine import Engine
from ..engine.results import Results
from .image_pairs import BEYOND_REPAIR
from .image_sample import Sampler
from .quick_checks import in_words, quick_checks

_COLUMNS = ("level", "width", "used_level", "used_width", "timed", "suppressed", "monitored")
#: A pedestal is unlike the measured one beyond this many widths, or this ratio of widths.
_OTHER_LEVEL, _OTHER_WIDTH = 0.4, 1.3
#: A pedestal this much wider than at the lowest NSB is noisy.
_NOISY = 1.5
#: With fewer showers than this, a run may fail by chance.
_FEW = 5
_HINTS = {
    Status.TOO_FEW_IMAGES: "Check that the images are in photoelectrons and that no threshold is "
    "set too high. For events of one telescope, use the refined model with min_images: 1.",
    Status.NO_POINTING: "Check that the drive log covers the events. If it is in another file, "
    "give that with --monitoring.",
    Status.CAMERA_LIT: "Check the images: light or saturation fills the cameras.",
    Status.NO_IMAGES: "Make the DL1 file with --write-images.",
}
#: The instrument is checked with at most so many images for each telescope.
_IMAGES_EACH = 1500
_CORRECT = (
    "The results are degraded. Measure the fault with ctapipe-3dmodel-check, and set "
    "corrections_file."
)
_LEAVE_OUT = (
    "The events that it takes part in are wrong. Mend the file, or leave the telescope out with "
    "--allowed-tels; ctapipe-3dmodel-check shows more."
)
_UNSET = "Unset pedestal_level_pe and pedestal_width_pe, or make the calibration again"
_HINT = "Check the images' calibration and the cameras' geometry in ctapipe-3dmodel-display."


class RunSummary:
    """Adds up the batches of one run."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.counts = np.zeros(len(Status), int)
        self._sums = np.zeros((len(engine.tel_ids), len(_COLUMNS) + 3))
        self._with_energy = 0
        self._sampler = Sampler(engine.setup.air, _IMAGES_EACH * max(len(engine.tel_ids), 4))

    def add(self, batch: Batch, results: Results | None) -> None:
        """Count a batch; without results, by the statuses that it came with."""
        if results is None:
            self.counts += np.bincount(batch.events["status"], minlength=len(Status))
            return
        geometry, conditions = results.rows.geometry, results.prepared.pedestals.images
        self.counts += np.bincount(geometry["status"], minlength=len(Status))
        self._with_energy += int(results.rows.energy["is_valid"].sum())
        self._sampler.add(results.prepared, results.paper)
        limits = [results.rows.telescope[f"{name}_threshold"] for name in ("picture", "boundary")]
        rows = np.array(
            [*(conditions[name] for name in _COLUMNS), *limits, np.ones(len(conditions))]
        )
        read = np.isfinite(rows).all(axis=0)
        np.add.at(self._sums, batch.images["telescope"][read], rows.T[read])

    def _telescopes(self) -> dict[int, dict[str, float]]:
        names = (*_COLUMNS, "picture", "boundary")
        return {
            int(tel_id): dict(zip(names, sums / sums[len(names)], strict=False))
            for tel_id, sums in zip(self._engine.tel_ids, self._sums, strict=True)
            if sums[len(names)]
        }

    def report(self, stream: TextIO | None) -> None:
        """Give the warnings, and log the summary; with a stream, print it too."""
        self.warn()
        self._engine.warn.log.info(text := self.text())
        if stream is not None:
            print(text, file=stream)

    def text(self) -> str:
        """Return the lines that a tool ends with."""
        counts = ", ".join(f"{s.name} {self.counts[s]}" for s in Status if self.counts[s])
        lines = [
            f"{self.counts.sum()} events by status: {counts or 'none'}",
            f"{self._with_energy} with an energy, from {self._engine.estimator.calibration.name}",
        ]
        if not self._with_energy:
            fitted = self.counts[Status.OK]
            lines[1] += (
                f": {self._engine.estimator.why_no_energy() if fitted else 'no fit is valid'}"
            )
        for tel_id, mean in self._telescopes().items():
            lines.append(
                f"Telescope {tel_id}: pedestal {round(mean['level'], 2) + 0:.2f} ± "
                f"{mean['width']:.2f} p.e., thresholds {mean['picture']:.1f} and "
                f"{mean['boundary']:.1f} p.e."
                + ", with times" * bool(mean["timed"] > 0.5)
                + ", zero-suppressed" * bool(mean["suppressed"] > 0.5)
            )
        return "\n".join(lines)

    def warn(self) -> None:
        """Warn of whatever makes the run as a whole doubtful."""
        warn, failures = self._engine.warn, self.counts.copy()
        failures[[Status.OK, Status.NOT_A_SHOWER]] = 0
        n_valid, worst = self.counts[Status.OK], Status(int(failures.argmax()))
        if not self.counts.any():
            warn("empty", "The input holds no events, so the output holds none.")
        elif failures.sum() > n_valid and failures.sum() >= min(_FEW, self.counts.sum()):
            warn(
                "failures",
                f"Most fits failed: {failures.sum()} of {failures.sum() + n_valid} events, "
                f"{failures[worst]} of them with {worst.name}. {_HINTS.get(worst, _HINT)}",
            )
        elif (
            n_valid >= _FEW and 2 * self._with_energy < n_valid and "calibration" not in warn.given
        ):
            warn(
                "range",
                "Most showers lie outside the calibration's range of offset, distance or "
                "energy. Check the images' scale, or calibrate with ctapipe-3dmodel-calibrate.",
            )
        self._check_pedestals()
        self._check_extractor()
        self._check_instrument()

    def _check_instrument(self) -> None:
        with np.errstate(all="ignore"):
            findings = quick_checks(self._sampler.sample(), self._engine.setup.array)
        for kind, text in in_words(findings, self._engine.tel_ids.tolist()).items():
            remedy = _LEAVE_OUT if kind in BEYOND_REPAIR else _CORRECT
            self._engine.warn(kind, f"{text} {remedy}")

    def _check_extractor(self) -> None:
        setup = self._engine.setup
        usual = dict(
            zip(self._engine.tel_ids, setup.array.telescopes["typical_width"], strict=True)
        )
        for tel_id, mean in self._telescopes().items() if setup.refined else ():
            plain = (
                mean["level"] < _OTHER_LEVEL * mean["width"] < _OTHER_LEVEL * _NOISY * usual[tel_id]
            )
            if mean["timed"] < 0.5 and mean["suppressed"] < 0.5 and not plain:
                self._engine.warn(
                    "extractor",
                    f"Telescope {tel_id} has a raised or noisy pedestal, and no peak times that "
                    "would tell how its charges were extracted. The energies may be off by a "
                    "tenth. Store peak_time in ns, and leave use_times on.",
                )

    def _check_pedestals(self) -> None:
        for tel_id, mean in self._telescopes().items():
            level, width = mean["used_level"], mean["used_width"]
            alike = abs(level - mean["level"]) < _OTHER_LEVEL * mean["width"]
            if mean["suppressed"] > 0.5 or (
                alike and 1 / _OTHER_WIDTH < width / mean["width"] < _OTHER_WIDTH
            ):
                continue
            source, remedy = "the traits or an old calibration", _UNSET
            if mean["monitored"] > 0.5:
                source, remedy = "the monitoring", "Check that it is this run's, or leave it out"
            self._engine.warn(
                "pedestal",
                f"Telescope {tel_id} was fitted with the pedestal of {source}, {level:.2f} ± "
                f"{width:.2f} p.e., but its images show {mean['level']:.2f} ± {mean['width']:.2f} "
                f"p.e. The results may be biased. {remedy}.",
            )


def report_when_tool_ends(summary: RunSummary, tool: Any, input_is_empty: bool) -> None:
    """Have ``ctapipe-process`` give the summary at its end."""
    if input_is_empty:
        summary.warn()

    def report() -> None:
        if summary.counts.any():
            summary.report(None if tool.quiet else sys.stderr)

    tool.enter_context(ExitStack()).callback(report)
