"""The folders in which the workflow groups simulated files by their pointing.

Users keep their own copy of the workflow, and every released copy imports `pointing_folders`
from this module. The module and the function must therefore keep their names.
"""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.coordinates import angular_separation
from ctapipe.io import read_table

from ..io.rules.drive_log import OBSERVATION_BLOCK_TABLE, angles_in_radians

#: A file goes into the folder of the nearest gamma rays if they point within this angle of it, in
#: radians. Chosen: gamma rays are often simulated with a wobble offset, and cosmic rays without.
_MAX_DISTANCE_TO_GAMMAS = np.radians(3)


class _Pointing(NamedTuple):
    """In radians."""

    azimuth: float
    altitude: float

    @property
    def folder(self) -> str:
        zenith = round(90 - np.degrees(self.altitude))
        azimuth = round(np.degrees(self.azimuth)) % 360
        return f"zenith_{zenith}_azimuth_{azimuth}/"


def pointing_folders(paths: Mapping[str, Path], gammas: Collection[str]) -> dict[str, str]:
    """Give each simulated file a folder, by its pointing.

    Parameters
    ----------
    paths
        The simulated files, by any names.
    gammas
        The names of the files with the gamma rays for the IRFs.

    Returns
    -------
    dict
        A folder such as ``zenith_20_azimuth_180/`` for each name. All folders are empty strings if
        the gamma rays share one pointing.
    """
    pointings = {name: _read_pointing(path) for name, path in paths.items()}
    gamma_pointings = [pointings[name] for name in gammas]
    if len({pointing.folder for pointing in gamma_pointings}) == 1:
        return dict.fromkeys(paths, "")

    folders = {}
    for name, pointing in pointings.items():
        distances = [angular_separation(*pointing, *other) for other in gamma_pointings]
        nearest = gamma_pointings[int(np.argmin(distances))]
        is_near_gammas = min(distances) < _MAX_DISTANCE_TO_GAMMAS
        folders[name] = nearest.folder if is_near_gammas else pointing.folder
    return folders


def _read_pointing(path: Path) -> _Pointing:
    blocks = read_table(path, OBSERVATION_BLOCK_TABLE)
    angles = angles_in_radians(blocks, "subarray_pointing_lon", "subarray_pointing_lat")
    return _Pointing(*angles[0])
