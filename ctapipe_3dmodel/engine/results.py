"""What the engine makes of a batch, and the columns that say what made it."""

import zlib
from typing import NamedTuple

import numpy as np

from ..calibration.calibration_file import Calibration
from ..calibration.corrections import Corrections
from ..calibration.match import CalibrationMatch
from ..calibration.scope import Instrument
from ..core.camera.fit_frame import PreparedBatch
from ..core.estimates.dl2_columns import DL2Rows
from ..core.geometry.atmosphere_table import AtmosphereTable
from ..core.pipeline import FitStage
from .containers import TEXT_LENGTH
from .settings import Settings

Columns = dict[str, np.ndarray]


class ReconstructionProvenance(NamedTuple):
    """The geometry's columns that say what made a row. As columns they survive a merge."""

    model: str
    settings_id: np.uint32
    calibration: str
    atmosphere: str
    optical_efficiency: str
    first_look: bool
    corrections: str


def _stamped(name: str, checksum: int) -> str:
    """Return a name that fits its column, with the checksum of what it names."""
    return f"{name.encode('ascii', 'replace').decode()[: TEXT_LENGTH - 9]}#{checksum:08x}"


def describe_provenance(
    settings: Settings,
    instrument: Instrument,
    calibration: Calibration,
    match: CalibrationMatch,
    atmosphere: tuple[str, AtmosphereTable],
    corrections: Corrections | None,
) -> ReconstructionProvenance:
    """Return the origin of all rows that these make."""
    values = {tel_id: f"{own.efficiency:g}" for tel_id, own in settings.telescopes.items()}
    listed = " ".join(f"{tel_id}:{value}" for tel_id, value in values.items())
    if len(set(values.values())) == 1:
        listed = next(iter(values.values()))
    elif len(listed) > TEXT_LENGTH:
        listed = _stamped(listed, zlib.crc32(listed.encode()))
    profile = np.rint(1e4 * atmosphere[1].log_depth[::20]).astype("<i4").tobytes()
    return ReconstructionProvenance(
        model=settings.model,
        settings_id=instrument.settings_id,
        calibration=_stamped(calibration.name, calibration.checksum),
        atmosphere=_stamped(atmosphere[0], zlib.crc32(profile)),
        optical_efficiency=listed,
        first_look=match.first_look is not None,
        corrections=_stamped(corrections.name, corrections.checksum) if corrections else "",
    )


class Results(NamedTuple):
    """A batch's DL2 rows, and what else the summary reads."""

    rows: DL2Rows
    prepared: PreparedBatch  # of the final stage
    paper: FitStage


def columns_by_name(rows: np.ndarray) -> Columns:
    """Return the columns of some rows, by name."""
    return {name: rows[name] for name in rows.dtype.names or ()}
