"""Basic access to a ctapipe HDF5 file: paths of tables, read errors and the simulated site."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import tables
from ctapipe.core import ToolConfigurationError
from ctapipe.io import read_table

from ...instrument.site import GeomagneticField, convert_header_field, find_simulated_altitude

#: One row for each array event. This package calls it "the trigger table".
TRIGGER_TABLE = "/dl1/event/subarray/trigger"
#: All DL1 data of single telescopes.
DL1_TELESCOPE_GROUP = "/dl1/event/telescope"
#: One row for each triggered telescope of each event, with the telescope's trigger time.
TELESCOPE_TRIGGER_TABLE = "/dl1/event/telescope/trigger"
#: One table of images for each telescope.
IMAGES_GROUP = "/dl1/event/telescope/images"
#: One table of image parameters for each telescope.
PARAMETERS_GROUP = "/dl1/event/telescope/parameters"
#: One table of R1 data for each telescope. Only the pixel status and the selected gain are used.
WAVEFORMS_GROUP = "/r1/event/telescope"
#: One table of shower geometries for each reconstructor.
GEOMETRY_GROUP = "/dl2/event/subarray/geometry"
#: One row for each telescope, in the order that the file's telescope masks use.
LAYOUT_TABLE = "/configuration/instrument/subarray/layout"
#: One row for each simulation run. Observed files do not have this table.
SIMULATION_RUN_TABLE = "/configuration/simulation/run"

#: Size of HDF5's cache of decompressed data for each table, in bytes. It is chosen smaller than the
#: default, which would only waste memory, because a table is read in order from start to end.
CACHE_BYTES = 1_000_000

#: What HDF5 says if another process has a file open for writing, and what PyTables says if this
#: process has.
_FILE_IN_USE_MESSAGES = ("unable to lock", "already open")


def telescope_table_path(group: str, tel_id: int) -> str:
    """Return the HDF5 path of a telescope's table in a group, such as ``<group>/tel_001``."""
    return f"{group}/tel_{tel_id:03d}"


def summarise_error(error: Exception) -> str:
    """Return the last line of an error's message. HDF5 puts its long back trace before it."""
    return str(error).strip().splitlines()[-1]


@contextmanager
def explain_read_errors(path: Path) -> Iterator[None]:
    """Replace the low-level errors of a ``with`` block by one that names the file and a remedy.

    Parameters
    ----------
    path
        The HDF5 file that the block reads. It is only used in the message.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the file is in use, unreadable, missing, damaged or not in ctapipe's format.
    """
    try:
        yield
    except (tables.HDF5ExtError, tables.NoSuchNodeError, OSError, ValueError) as error:
        message = str(error).lower()
        if any(phrase in message for phrase in _FILE_IN_USE_MESSAGES):
            raise ToolConfigurationError(
                f"{path} is in use: another program holds it open for writing. Let that finish, "
                "or close the file there."
            ) from error
        # PyTables reports an open file as a ValueError. Other ValueErrors have other causes.
        if isinstance(error, ValueError):
            raise
        if isinstance(error, PermissionError):
            raise ToolConfigurationError(f"Cannot read {path}. Check its permissions.") from error
        raise ToolConfigurationError(
            f"Cannot read {path}: it is missing, truncated, damaged or not a ctapipe HDF5 file "
            f"({summarise_error(error)}). Copy or make it again; for raw data, run "
            "ctapipe-process --write-images first."
        ) from error


def read_simulated_fields(h5file: tables.File) -> dict[int, GeomagneticField]:
    """Read the geomagnetic field of each simulation run.

    Parameters
    ----------
    h5file
        An open ctapipe file.

    Returns
    -------
    dict
        For each ``obs_id``, the field towards north, west and up, in µT; NaN if the run does not
        give it. The dictionary is empty for observed data.
    """
    if SIMULATION_RUN_TABLE not in h5file:
        return {}
    runs = read_table(h5file, SIMULATION_RUN_TABLE)
    total = runs["prod_site_B_total"].quantity
    inclination = runs["prod_site_B_inclination"].quantity
    declination = runs["prod_site_B_declination"].quantity
    return {
        int(obs_id): convert_header_field(total[row], inclination[row], declination[row])
        for row, obs_id in enumerate(runs["obs_id"])
    }


def read_simulated_altitude(h5file: tables.File) -> float | None:
    """Read the height of the simulated site above sea level.

    Parameters
    ----------
    h5file
        An open ctapipe file.

    Returns
    -------
    float or None
        The height in metres. None for observed data, if no simulation run gives a height, or if
        the runs disagree.
    """
    if SIMULATION_RUN_TABLE not in h5file:
        return None
    runs = read_table(h5file, SIMULATION_RUN_TABLE)
    return find_simulated_altitude(runs["prod_site_alt"].quantity)
