"""The format of the files in data/light, which hold simulated photoelectrons without any noise.

`collect.py` writes these files and `record.py` reads them. A file is a NumPy ``.npz`` archive:

``events``
    One row of `EVENT_DTYPE` for each event. Its images follow those of the event before. An event
    is one throw of a shower: CORSIKA uses each shower at several core positions.
``tel_id``, ``n_lit``
    For each image, its telescope and its number of pixels with light.
``pixel_step``, ``count``, ``time``, ``spread``
    For each such pixel: its id minus that of the image's pixel before (or minus 0), its number of
    photoelectrons, and the mean and standard deviation of their arrival times. Times are in units
    of `TIME_STEP_NS`, and count from the start of the readout window.
``thrown_<obs_id>``
    Histogram of all throws of a run, triggered or not, in energy and impact distance.
``atmosphere``
    Height above sea level in km, density in g/cm³ and vertical depth in g/cm², as the rows of an
    array of shape (3, n_heights).
``notes``
    JSON text with the name of the array and the settings of each run.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

#: Unit of the stored times, in nanoseconds. It lets a time fit into one byte.
TIME_STEP_NS = 0.4
#: The largest number of photoelectrons that is stored for a pixel. It fits into two bytes.
_MAX_STORED_COUNT = 60000
#: Bin edges of the histogram of simulated showers.
THROWN_ENERGY_EDGES_TEV = np.logspace(-3, 4, 141)
THROWN_IMPACT_EDGES_M = np.linspace(0, 1000, 21)

EVENT_DTYPE = np.dtype(
    [
        ("obs_id", "i4"),
        ("event_id", "i4"),  # 100 × the shower's number + the number of the throw, from 1
        ("n_images", "u1"),
        ("energy", "f4"),  # TeV
        ("alt", "f4"),  # angle above the horizon, in degrees
        ("az", "f4"),  # from north towards east, in degrees
        ("core_x", "f4"),  # metres to the north
        ("core_y", "f4"),  # metres to the west
        ("h_first_int", "f4"),  # height of the first interaction above sea level, in metres
        ("x_max", "f4"),  # slant depth in g/cm², or NaN
    ]
)


class LightImage(NamedTuple):
    """The photoelectrons in one camera. Each array has one value for each pixel with light."""

    pixel_id: np.ndarray
    n_photoelectrons: np.ndarray
    mean_time_ns: np.ndarray
    time_spread_ns: np.ndarray


def iterate_events(
    content: Mapping[str, np.ndarray],
) -> Iterator[tuple[np.void, dict[int, LightImage]]]:
    """Yield each event of a loaded file, with its images by telescope id."""
    pixel_ends = np.cumsum(content["n_lit"], dtype=int)
    pixel_starts = pixel_ends - content["n_lit"]
    first_image = 0
    for event in content["events"]:
        end_image = first_image + int(event["n_images"])
        images = {}
        for image in range(first_image, end_image):
            pixels = slice(pixel_starts[image], pixel_ends[image])
            images[int(content["tel_id"][image])] = LightImage(
                pixel_id=np.cumsum(content["pixel_step"][pixels], dtype=int),
                n_photoelectrons=content["count"][pixels].astype(int),
                mean_time_ns=TIME_STEP_NS * content["time"][pixels],
                time_spread_ns=TIME_STEP_NS * content["spread"][pixels],
            )
        first_image = end_image
        yield event, images


def pack_images(images: list[tuple[int, LightImage]]) -> dict[str, np.ndarray]:
    """Return the entries of a file that hold some images, each given with its telescope id."""
    pixel_steps = [np.diff(image.pixel_id, prepend=0) for _, image in images]
    counts = np.concatenate([image.n_photoelectrons for _, image in images])
    mean_times = np.concatenate([image.mean_time_ns for _, image in images])
    time_spreads = np.concatenate([image.time_spread_ns for _, image in images])
    return {
        "tel_id": np.array([tel_id for tel_id, _ in images], "u1"),
        "n_lit": np.array([len(image.pixel_id) for _, image in images], "u2"),
        "pixel_step": np.concatenate(pixel_steps).astype("u2"),
        "count": np.minimum(counts, _MAX_STORED_COUNT).astype("u2"),
        "time": np.round(mean_times / TIME_STEP_NS).astype("u1"),
        "spread": np.round(time_spreads / TIME_STEP_NS).astype("u1"),
    }
