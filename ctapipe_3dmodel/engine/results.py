"""What the engine returns for a batch of events, and the provenance columns of every DL2 row."""

import zlib
from typing import NamedTuple

import numpy as np

from ..calibration.contents import Calibration
from ..calibration.corrections import Corrections
from ..calibration.match import CalibrationMatch
from ..calibration.scope import Instrument
from ..core.camera.fit_frame import PreparedBatch
from ..core.estimates.dl2_columns import DL2Rows
from ..core.geometry.atmosphere_table import AtmosphereTable
from ..core.pipeline import FitStage
from .containers import TEXT_LENGTH
from .settings import Settings

#: The columns of a table, by name.
Columns = dict[str, np.ndarray]

#: The step between the entries of an atmosphere's table that enter its checksum: one a kilometre.
#: This and the next value are chosen. Changing either changes the checksum in the DL2 files.
_ATMOSPHERE_CHECKSUM_STRIDE = 20
#: For the checksum, ln(vertical depth) is multiplied by this factor and rounded to a whole number.
#: That resolves 0.01 % in depth, and hides the rounding differences between machines.
_ATMOSPHERE_CHECKSUM_SCALE = 1e4


class BatchResults(NamedTuple):
    """The reconstruction of a batch of events."""

    #: The DL2 columns of each event and of each image.
    rows: DL2Rows
    #: The pedestals and cleaned images of the last model fitted, for the summary of a run.
    prepared: PreparedBatch
    #: The fit of the paper's model, which the summary also reads.
    paper: FitStage


class ReconstructionProvenance(NamedTuple):
    """The columns of the geometry table that record how a row was reconstructed.

    They are the same in all rows of a run. They are columns and not attributes of the table,
    so that they survive ``ctapipe-merge``. `ShowerModel3DContainer` describes each of them.
    """

    model: str
    settings_id: np.uint32
    calibration: str
    atmosphere: str
    optical_efficiency: str
    first_look: bool
    corrections: str
    scaled_thresholds: bool


def split_into_columns(rows: np.ndarray) -> Columns:
    """Split a structured array into its columns.

    Parameters
    ----------
    rows
        A structured array of shape (n_rows,).

    Returns
    -------
    dict
        A view of each field, by its name.
    """
    return {name: rows[name] for name in rows.dtype.names or ()}


def describe_provenance(
    settings: Settings,
    instrument: Instrument,
    calibration: Calibration,
    match: CalibrationMatch,
    atmosphere_name: str,
    atmosphere: AtmosphereTable,
    corrections: Corrections | None,
) -> ReconstructionProvenance:
    """Compute the provenance columns of all rows that an engine will write.

    Parameters
    ----------
    settings
        The user's settings.
    instrument
        The array, with the settings that a calibration depends on.
    calibration
        The calibration in use.
    match
        How well that calibration suits the instrument.
    atmosphere_name
        Where the atmosphere comes from, such as ``"input"`` or the name of a file.
    atmosphere
        The atmosphere in use.
    corrections
        The corrections of instrument faults, if any are applied.

    Returns
    -------
    ReconstructionProvenance
        The calibration, the atmosphere and the corrections are given as ``name#checksum``.
    """
    corrections_label = ""
    if corrections is not None:
        corrections_label = _label_with_checksum(corrections.name, corrections.checksum)
    return ReconstructionProvenance(
        model=settings.model,
        settings_id=instrument.settings_id,
        calibration=_label_with_checksum(calibration.name, calibration.checksum),
        atmosphere=_label_with_checksum(atmosphere_name, _compute_atmosphere_checksum(atmosphere)),
        optical_efficiency=_format_optical_efficiencies(settings),
        first_look=match.first_look is not None,
        corrections=corrections_label,
        scaled_thresholds=calibration.scaled_thresholds and not settings.has_fixed_thresholds,
    )


def _label_with_checksum(name: str, checksum: int) -> str:
    """Return ``name#checksum`` in ASCII, with the name cut short so that both fit a text column."""
    suffix = f"#{checksum:08x}"
    ascii_name = name.encode("ascii", "replace").decode()
    return ascii_name[: TEXT_LENGTH - len(suffix)] + suffix


def _compute_atmosphere_checksum(atmosphere: AtmosphereTable) -> int:
    log_depth = atmosphere.log_depth[::_ATMOSPHERE_CHECKSUM_STRIDE]
    rounded = np.rint(_ATMOSPHERE_CHECKSUM_SCALE * log_depth)
    # The byte order is fixed, so that all machines agree.
    return zlib.crc32(rounded.astype("<i4").tobytes())


def _format_optical_efficiencies(settings: Settings) -> str:
    """Return one value if all telescopes share it, and else a list such as ``1:0.8 2:0.7``."""
    efficiencies = {
        tel_id: f"{telescope.efficiency:g}" for tel_id, telescope in settings.telescopes.items()
    }
    distinct_values = set(efficiencies.values())
    if len(distinct_values) == 1:
        return distinct_values.pop()
    listing = " ".join(f"{tel_id}:{value}" for tel_id, value in efficiencies.items())
    if len(listing) <= TEXT_LENGTH:
        return listing
    # The checksum still tells two lists apart that differ only in the part that is cut off.
    return _label_with_checksum(listing, zlib.crc32(listing.encode()))
