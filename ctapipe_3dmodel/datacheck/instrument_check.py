"""Run the full check, and present its result as a table, a verdict and three files."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from ..calibration.corrections import dump_corrections
from ..engine.engine import Engine
from ..good_time.rate import RateChange
from ..io.atomic import write_text
from .fault_messages import describe_faults
from .findings import Finding
from .full_check import CheckMeasurements, FullCheck, ProgressWrapper
from .limitations import list_limitations
from .pixel_prior import CameraMap
from .run_sampling import RunSampler

#: The file with the verdict and the plots.
PAGE_FILE = "index.html"
#: The file with the table of findings.
FINDINGS_FILE = "findings.ecsv"
#: The file for the trait ``corrections_file``.
CORRECTIONS_FILE = "corrections.json"
#: All files that `InstrumentCheck.write` makes.
OUTPUT_FILES = (PAGE_FILE, FINDINGS_FILE, CORRECTIONS_FILE)

#: By default, runs are thinned to about this many triggered images. Chosen: more images give
#: smaller errors, and cost time and memory.
DEFAULT_MAX_IMAGES = 60_000

#: The version of the format of the table of findings.
_FINDINGS_VERSION = 1
#: The values and errors in that table are rounded to this many decimals.
_FINDINGS_DECIMALS = 5
#: The ``pixel_id`` of a row that describes a whole telescope.
_WHOLE_TELESCOPE = -1
#: The ``tel_id`` of a row that describes the whole array.
_WHOLE_ARRAY = -1
#: In a flagged camera, a pixel is flagged beyond this many standard errors. Chosen. The flag is
#: only for the reader: all pixels of that camera are corrected.
_MIN_PIXEL_SIGNIFICANCE = 3
#: The unit of each quantity that has one.
_UNITS = {
    "pointing_altitude": "deg",
    "pointing_azimuth": "deg",
    "rotation": "deg",
    "delay_rms": "ns",
    "pixel_delay": "ns",
}


class _TableRow(NamedTuple):
    """A row of the table of findings. The fields give the names and the types of its columns."""

    tel_id: int
    quantity: str
    value: float
    error: float
    flagged: bool
    unit: str
    pixel_id: int


class InstrumentCheck:
    """The result of `check_instrument`.

    Attributes
    ----------
    findings : astropy.table.Table
        One row for each measured quantity of each telescope or pixel. The columns are ``tel_id``,
        ``quantity``, ``value``, ``error``, ``flagged``, ``unit`` and ``pixel_id``, which is -1 for
        a whole telescope. A value is NaN if the runs are not sufficient to measure it. A
        change of the trigger rate has a row with the ``tel_id`` -1.
    verdict : str
        Whether faults were found, in one line.
    faults : list of str
        A description of each kind of fault that was flagged, with its likely cause.
    limits : list of str
        What the check could not measure.
    """

    def __init__(self, measurements: CheckMeasurements, engine: Engine) -> None:
        self._measurements = measurements
        self._engine = engine
        tel_ids = engine.tel_ids.tolist()
        limitations = list_limitations(measurements, engine)
        self._complete = limitations.complete

        self.findings = _build_findings_table(measurements, tel_ids)
        telescope_faults = list(describe_faults(measurements.findings, tel_ids).values())
        rate_faults = [text for rate in measurements.run_rates for text in rate.describe_changes()]
        self.faults = telescope_faults + rate_faults
        self.limits = limitations.messages
        if telescope_faults:
            self.verdict = f"Instrument faults found. The corrections are in {CORRECTIONS_FILE}."
        elif rate_faults:
            self.verdict = "The trigger rate is not steady. No other faults found."
        elif limitations.complete:
            self.verdict = "No faults found."
        else:
            self.verdict = "No faults found, but not everything could be checked."

    def write(self, folder: str | Path) -> None:
        """Write ``index.html``, ``findings.ecsv`` and ``corrections.json``.

        Parameters
        ----------
        folder
            The folder is created if necessary. Existing files of these names are replaced.
        """
        # The page needs matplotlib, which is an optional dependency.
        from .check_page import render_check_page

        findings_text = io.StringIO()
        self.findings.write(findings_text, format="ascii.ecsv")
        write_text(Path(folder, FINDINGS_FILE), findings_text.getvalue())
        write_text(Path(folder, CORRECTIONS_FILE), dump_corrections(self._measurements.corrections))
        page = render_check_page(
            self._measurements, self._engine, self.verdict, self.faults, self.limits, self._complete
        )
        write_text(Path(folder, PAGE_FILE), page)


def check_runs(runs: RunSampler, progress: ProgressWrapper = iter) -> InstrumentCheck:
    """Run the full check.

    Parameters
    ----------
    runs
        The runs to check, from `ctapipe_3dmodel.checking.open_runs`.
    progress
        A function such as ``tqdm``, which iterates over the steps and shows the progress.

    Returns
    -------
    InstrumentCheck
    """
    # Quantities that cannot be measured are carried along as NaN.
    with np.errstate(all="ignore"):
        measurements = FullCheck(runs).run(progress)
        return InstrumentCheck(measurements, runs.engine)


def _build_findings_table(measurements: CheckMeasurements, tel_ids: Sequence[int]) -> Table:
    """Tabulate the findings of the telescopes, the pixel delays, the gains, and rate changes."""
    findings = sorted(measurements.findings, key=lambda finding: finding.telescope)
    rows = [_table_row(finding, tel_ids, _WHOLE_TELESCOPE) for finding in findings]

    flagged = {(finding.telescope, finding.quantity) for finding in findings if finding.flagged}
    for telescope, delays in enumerate(measurements.delay_maps):
        is_flagged = (telescope, "delay_rms") in flagged
        rows += _pixel_rows(telescope, tel_ids, "pixel_delay", delays, is_flagged)
    for telescope, log_gains in enumerate(measurements.gain_maps):
        is_flagged = (telescope, "gain_rms") in flagged
        rows += _pixel_rows(telescope, tel_ids, "pixel_gain", log_gains, is_flagged)

    for rate in measurements.run_rates:
        rows += [_rate_change_row(change) for change in rate.changes]

    column_types = _TableRow.__annotations__
    table = Table(rows=rows, names=list(column_types), dtype=list(column_types.values()))
    for column in ("value", "error"):
        table[column] = table[column].round(_FINDINGS_DECIMALS)
    table.meta = {"version": _FINDINGS_VERSION, "inputs": list(measurements.corrections.inputs)}
    return table


def _rate_change_row(change: RateChange) -> _TableRow:
    return _TableRow(
        tel_id=_WHOLE_ARRAY,
        quantity="trigger_rate",
        value=change.relative_rate,
        error=change.error,
        flagged=True,
        unit="",
        pixel_id=_WHOLE_TELESCOPE,
    )


def _pixel_rows(
    telescope: int,
    tel_ids: Sequence[int],
    quantity: str,
    camera_map: CameraMap,
    is_camera_flagged: bool,
) -> list[_TableRow]:
    """Return a row for each pixel of a map, or no rows if the map is not measured."""
    if not camera_map.is_measured:
        return []
    values = camera_map.values
    errors = camera_map.errors
    flagged = is_camera_flagged & (np.abs(values) > _MIN_PIXEL_SIGNIFICANCE * errors)
    if quantity == "pixel_gain":
        # The map holds ln(gain), and the table holds the gain.
        values = np.exp(values)
        errors = values * errors

    rows = []
    for pixel_id, value in enumerate(values):
        finding = Finding(telescope, quantity, value, errors[pixel_id], flagged[pixel_id])
        rows.append(_table_row(finding, tel_ids, pixel_id))
    return rows


def _table_row(finding: Finding, tel_ids: Sequence[int], pixel_id: int) -> _TableRow:
    return _TableRow(
        tel_id=tel_ids[finding.telescope],
        quantity=finding.quantity,
        value=finding.value,
        error=finding.error,
        flagged=finding.flagged,
        unit=_UNITS.get(finding.quantity, ""),
        pixel_id=pixel_id,
    )
