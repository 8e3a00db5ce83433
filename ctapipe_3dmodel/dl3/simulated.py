"""The folders in which the workflow groups simulated files by their pointing.

Users keep their own copy of the workflow, and every released copy imports `pointing_folders`
from this module. The module and the function must therefore keep their names.
"""

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
from astropy.coordinates import angular_separation
from ctapipe.io import read_table

from ..io.rules.drive_log import OBSERVATION_BLOCK_TABLE, angles_in_radians


def pointing_folders(paths: Mapping[str, Path], gammas: Collection[str]) -> dict[str, str]:
    """Return a folder for each simulated file, by its pointing; "" if the gamma rays share one.

    Another file goes with the nearest gamma rays, if they are within a few degrees.
    """
    aims = {}
    for name, path in paths.items():
        block = read_table(path, OBSERVATION_BLOCK_TABLE)
        aims[name] = angles_in_radians(block, "subarray_pointing_lon", "subarray_pointing_lat")[0]
    folders = {
        name: f"zenith_{90 - np.degrees(alt):.0f}_azimuth_{np.degrees(az).round() % 360:.0f}/"
        for name, (az, alt) in aims.items()
    }
    if len({folders[name] for name in gammas}) == 1:
        return dict.fromkeys(paths, "")
    for name in paths:
        apart, nearest = min((angular_separation(*aims[name], *aims[k]), k) for k in gammas)
        folders[name] = folders[nearest if apart < np.radians(3) else name]
    return folders
