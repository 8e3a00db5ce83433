"""The check as a function, and its outcome as a table, a verdict and files."""

import io
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from ctapipe.core import ToolConfigurationError

from ..calibration.corrections import Corrections, dump_corrections, for_instrument
from ..engine import Engine
from ..health.verdict import in_words
from ..io.atomic import write_text
from ..reconstructor import ShowerModel3DReconstructor, context_of
from .limits import limits_of
from .measure import Check, Measured
from .runs import Runs

PAGE, FINDINGS, CORRECTIONS = "index.html", "findings.ecsv", "corrections.json"
MOST_IMAGES = 60_000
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
            self.verdict = f"The instrument is not as its file says. {CORRECTIONS} allows for that."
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
        from .page import page  # matplotlib is optional

        self.findings.write(text := io.StringIO(), format="ascii.ecsv")
        write_text(Path(folder, FINDINGS), text.getvalue())
        write_text(Path(folder, CORRECTIONS), dump_corrections(self._measured.corrections))
        words = self.verdict, self.faults, self.limits
        write_text(Path(folder, PAGE), page(self._measured, self._engine, *words))


def runs_of(paths: Sequence[Path], most_images: int, **kwargs: Any) -> Runs:
    """Return files of one array with the refined model, whichever the traits name."""
    files = []
    for path in paths:
        own = ShowerModel3DReconstructor.from_file(path, **kwargs | {"corrections_file": None})
        if own.model != "refined":
            own.calibration_file, own.model = None, "refined"
        files.append((path, context_of(own)))
        first, this = files[0][1].engine, files[-1][1].engine
        try:
            none = Corrections.none_for(first.instrument, first.tel_ids.tolist())
            for_instrument(none, this.instrument, this.tel_ids.tolist(), this.warn)
            same = np.array_equal(first.tel_ids, this.tel_ids)
        except ToolConfigurationError:
            same = False
        if not same:
            raise ToolConfigurationError(
                f"{path} has other telescopes than {paths[0]}. Check each by itself."
            )
    return Runs(files, most_images, own.n_jobs)


def check_runs(runs: Runs, progress: Callable[[Iterable[int]], Iterable[int]]) -> InstrumentCheck:
    """Return the outcome for runs that are open."""
    with np.errstate(all="ignore"):
        return InstrumentCheck(Check(runs).run(progress), runs.files[0][1].engine)


def check_instrument(
    paths: str | Path | Sequence[str | Path], max_images: int = MOST_IMAGES, **kwargs: Any
) -> InstrumentCheck:
    """Measure pointing, light yield, times and pixels from ordinary events.

    Parameters
    ----------
    paths
        One DL1 file with images, or several of one array in one state.
    max_images
        Longer runs are thinned evenly to about so many images, which bounds time and memory.
    **kwargs
        Traits of `~ctapipe_3dmodel.ShowerModel3DReconstructor`, or ``config``. The check always
        uses the refined model, and starts without corrections.

    Returns
    -------
    InstrumentCheck
    """
    listed = [paths] if isinstance(paths, str | Path) else paths
    if not listed or max_images < 1:
        raise ValueError("check_instrument needs at least one file, and a positive max_images.")
    return check_runs(runs_of([Path(path) for path in listed], max_images, **kwargs), iter)
