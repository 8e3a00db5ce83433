"""Where things lie in a ctapipe file, and why one cannot be read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import tables
from ctapipe.core import ToolConfigurationError
from ctapipe.io import read_table

from ...instrument.site import GeomagneticField, simulated_altitude, simulated_field

TRIGGER_TABLE = "/dl1/event/subarray/trigger"
TELESCOPE_TRIGGER_TABLE = "/dl1/event/telescope/trigger"
IMAGES_GROUP = "/dl1/event/telescope/images"
PARAMETERS_GROUP = "/dl1/event/telescope/parameters"
WAVEFORMS_GROUP = "/r1/event/telescope"
GEOMETRY_GROUP = "/dl2/event/subarray/geometry"
LAYOUT_TABLE = "/configuration/instrument/subarray/layout"
SIMULATION_RUN_TABLE = "/configuration/simulation/run"
#: HDF5's cache for each table. Tables are passed once, so its default only wastes memory.
CACHE_BYTES = 1_000_000
_HELD = ("unable to lock", "already open")


def of_telescope(group: str, tel_id: int) -> str:
    """Return the path of a telescope's table in a group."""
    return f"{group}/tel_{tel_id:03d}"


@contextmanager
def explain_read_errors(path: Path) -> Iterator[None]:
    """Turn HDF5's complaints about a file into an error that names it."""
    try:
        yield
    except (tables.HDF5ExtError, tables.NoSuchNodeError, OSError, ValueError) as error:
        if any(sign in str(error).lower() for sign in _HELD):
            raise ToolConfigurationError(
                f"{path} is in use: another program holds it open for writing. Let that finish, "
                "or close the file there."
            ) from error
        if isinstance(error, ValueError):
            raise
        if isinstance(error, PermissionError):
            raise ToolConfigurationError(f"Cannot read {path}. Check its permissions.") from error
        cause = str(error).strip().splitlines()[-1]
        raise ToolConfigurationError(
            f"Cannot read {path}: it is missing, truncated, damaged or no ctapipe HDF5 file "
            f"({cause}). Copy or make it again; for raw data, run ctapipe-process --write-images "
            "first."
        ) from error


def simulated_fields(h5file: tables.File) -> dict[int, GeomagneticField]:
    """Return the geomagnetic field of each simulated run."""
    if SIMULATION_RUN_TABLE not in h5file:
        return {}
    runs = read_table(h5file, SIMULATION_RUN_TABLE)
    parts = [
        runs[f"prod_site_B_{name}"].quantity for name in ("total", "inclination", "declination")
    ]
    return {
        int(run): simulated_field(*row) for run, *row in zip(runs["obs_id"], *parts, strict=True)
    }


def altitude_of(h5file: tables.File) -> float | None:
    """Return the ground's altitude in a file's simulations, if it holds any."""
    if SIMULATION_RUN_TABLE not in h5file:
        return None
    return simulated_altitude(read_table(h5file, SIMULATION_RUN_TABLE)["prod_site_alt"].quantity)
