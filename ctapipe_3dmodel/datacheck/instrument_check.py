"""The check as a function, and its outcome as a table, a verdict and files."""

import io
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from astropy.table import Table

from ..calibration.corrections import dump_corrections
from ..engine.engine import Engine
from ..io.atomic import write_text
from .full_check import Check, Measured
from .limitations import limits_of
from .quick_checks import in_words
from .run_sampling import Runs

PAGE_FILE, FINDINGS_FILE, CORRECTIONS_FILE = "index.html", "findings.ecsv", "corrections.json"
MAX_IMAGES = 60_000
_UNITS = {
    **dict.fromkeys(("pointing_altitude", "pointing_azimuth", "rotation"), "deg"),
    **dict.fromkeys(("delay_rms", "pixel_delay"), "ns"),
}
_COLUMNS = {
    **{"tel_id": int, "quantity": str, "value": float, "error": float, "flagged": bool},
    **{"unit": str, "pixel_id": int},
}


def _table(measured: Measured, tel_ids: list[int]) -> Table:
    rows = [
        (tel_ids[own.telescope], *own[1:], _UNITS.get(own.quantity, ""), -1)
        for own in sorted(measured.findings, key=lambda own: own.telescope)
    ]
    flagged = {own[:2] for own in measured.findings if own.flagged}
    for name, maps in measured.maps.items():
        for k, (values, errors, rms, _) in enumerate(maps):
            flags = (np.abs(values) > 3 * errors) & ((k, f"{name}_rms") in flagged)
            if name == "gain":
                values, errors = np.exp(values), np.exp(values) * errors
            quantity = f"pixel_{name}"
            for pixel, row in enumerate(
                zip(values, errors, flags, strict=True) if rms >= 0 else ()
            ):
                rows.append((tel_ids[k], quantity, *row, _UNITS.get(quantity, ""), pixel))
    table = Table(rows=rows, names=list(_COLUMNS), dtype=list(_COLUMNS.values()))
    for name in ("value", "error"):
        table[name] = table[name].round(5)
    table.meta = {"version": 1, "inputs": list(measured.corrections.inputs)}
    return table


class InstrumentCheck:
    """What `check_instrument` has found.

    Attributes
    ----------
    findings : astropy.table.Table
        ``tel_id``, ``quantity``, ``value``, ``error``, ``flagged``, ``unit`` and ``pixel_id``.
    verdict : str
        One sentence on the whole.
    faults : list of str
        What was flagged, with its likely cause.
    limits : list of str
        What these runs cannot tell.
    """

    def __init__(self, measured: Measured, engine: Engine) -> None:
        self._measured, self._engine = measured, engine
        self.findings = _table(measured, tel_ids := engine.tel_ids.tolist())
        self.faults = list(in_words(measured.findings, tel_ids).values())
        self.limits, complete = limits_of(measured, engine)
        if self.faults:
            self.verdict = (
                f"The instrument is not as its file says. {CORRECTIONS_FILE} allows for that."
            )
        elif complete:
            self.verdict = "No fault was found."
        else:
            self.verdict = "No fault was found, but not everything could be checked."

    def write(self, folder: str | Path) -> None:
        """Write ``index.html``, ``findings.ecsv`` and ``corrections.json``.

        Parameters
        ----------
        folder
            It is made if need be. Files of those names are replaced.
        """
        from .check_page import page  # matplotlib is optional

        self.findings.write(text := io.StringIO(), format="ascii.ecsv")
        write_text(Path(folder, FINDINGS_FILE), text.getvalue())
        write_text(Path(folder, CORRECTIONS_FILE), dump_corrections(self._measured.corrections))
        words = self.verdict, self.faults, self.limits
        write_text(Path(folder, PAGE_FILE), page(self._measured, self._engine, *words))


def check_runs(runs: Runs, progress: Callable[[Iterable[int]], Iterable[int]]) -> InstrumentCheck:
    """Return the outcome for runs that are open."""
    with np.errstate(all="ignore"):
        return InstrumentCheck(Check(runs).run(progress), runs.files[0][1].engine)
