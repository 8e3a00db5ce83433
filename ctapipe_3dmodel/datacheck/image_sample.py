"""A bounded, even sample of a run's images, with what the checks read of them.

Places in a camera are complex numbers x + iy, in radians. As in the core's frames, x runs
against the altitude and y against the azimuth.
"""

from typing import NamedTuple

import numpy as np

from ..core.camera.bad_pixels import PIXEL_GOOD
from ..core.camera.fit_frame import PreparedBatch
from ..core.geometry.atmosphere_table import ALTITUDES, REFRACTIVITY, AtmosphereTable
from ..core.geometry.parameters import LOG_DISTANCE, SOURCE_X, SOURCE_Y
from ..core.pipeline import FitStage
from ..core.status import Status

_METRES_PER_NS = 0.299792458
IMAGE = np.dtype(
    [
        ("event", "i8"),  # counted over the whole sample
        ("index", "i8"),  # into its Batch.images
        ("telescope", "i8"),
        ("position", "f8", 3),  # of the telescope, in the event's fit frame
        ("centroid", "c16"),  # in that frame
        ("pointing", "c16"),  # likewise: the camera's centre
        ("turn", "c16"),  # and its x axis
        *((name, "f8") for name in ("intensity", "length", "width", "psi", "edge_fraction")),
        ("gradient", "f8"),  # of the times along psi, in ns per radian; NaN without times
        ("time_spread", "f8"),  # of the empty pixels; NaN without times or such pixels
        ("pedestal_width", "f8"),  # NaN without such pixels
        # Of a stereo fit, or NaN: the direction, the axis's distance, and the gradient for that.
        ("source", "c16"),
        ("impact", "f8"),
        ("impact_uncert", "f8"),
        ("expected_gradient", "f8"),
        ("surplus", "f8"),  # ln of measured over fitted light; only a full check fills it in
    ]
)
#: Of the cleaned images.
PIXEL = np.dtype(
    [
        ("image", "i8"),  # in the sample
        ("pixel", "i4"),  # in Array.pixels
        ("charge", "f4"),
        ("height", "f4"),  # in pedestal widths
        ("along", "f4"),  # its image's axis, from the centroid
        ("late", "f4"),  # after the line through its image's times; NaN without
        ("around", "f4"),  # mean charge of its neighbours that work
        ("n_beside", "i1"),  # their number
        ("n_dark", "i1"),  # those with under a thirtieth of its charge
    ]
)


class Images(NamedTuple):
    """Images in the order of their events, and their pixels."""

    images: np.ndarray
    pixels: np.ndarray

    def where(self, chosen: np.ndarray) -> "Images":
        """Return some of the images."""
        pixels = self.pixels[chosen[self.pixels["image"]]]
        pixels["image"] = (np.cumsum(chosen) - 1)[pixels["image"]]
        return Images(self.images[chosen], pixels)


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return several ranges of integers, one after the other."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def _camera_in_frame(images: np.ndarray, fit_frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each camera's centre and x axis in its event's fit frame."""
    turn, alt, frame = (
        images["azimuth"] - fit_frames["azimuth"],
        images["altitude"],
        fit_frames["altitude"],
    )

    def seen(level: np.ndarray, up: np.ndarray) -> np.ndarray:
        x = np.sin(frame) * level * np.cos(turn) - np.cos(frame) * up
        return x - 1j * level * np.sin(turn)

    axis = seen(np.sin(alt), -np.cos(alt))
    return seen(np.cos(alt), np.sin(alt)), axis / np.abs(axis)


def _pixels(
    prepared: PreparedBatch, images: np.ndarray, mean_time: np.ndarray, step: int
) -> np.ndarray:
    array, batch, pedestals, cleaned, _ = prepared
    counts, first = (
        cleaned.length[images["index"], 0],
        batch.images["first_charge"][images["index"]],
    )
    counts = counts * (np.arange(len(images)) % step == 0)
    owner, out = np.repeat(np.arange(len(images)), counts), np.zeros(counts.sum(), PIXEL)
    index = cleaned.pixel[ranges(first, counts)]
    at, pixel = (
        first[owner] + index,
        array.telescopes["first_pixel"][images["telescope"]][owner] + index,
    )
    out["image"], out["pixel"] = owner, pixel
    out["charge"] = batch.charge[at] - pedestals.level[at]
    out["height"] = out["charge"] / pedestals.width[at]

    x, y, _ = array.pixels["direction"][pixel].T
    centre = (images["centroid"] - images["pointing"]) / images["turn"]
    along = (
        (x + 1j * y - centre[owner]) * (images["turn"] * np.exp(-1j * images["psi"]))[owner]
    ).real
    out["along"] = along
    out["late"] = batch.time[at] - mean_time[owner] - images["gradient"][owner] * along

    beside = array.pixels["neighbours"][pixel]
    places = first[owner, None] + beside
    works = (beside >= 0) & (pedestals.state[places] == PIXEL_GOOD)
    dark = 30 * (batch.charge[places] - pedestals.level[at, None]) < out["charge"][:, None]
    out["n_beside"], out["n_dark"] = works.sum(axis=1), (works & dark).sum(axis=1)
    around = np.where(works, batch.charge[places] - pedestals.level[at, None], 0)
    out["around"] = around.sum(axis=1) / np.maximum(out["n_beside"], 1)
    return out


def _expected_gradient(
    air: AtmosphereTable, impact: np.ndarray, distance: np.ndarray, altitude: np.ndarray
) -> np.ndarray:
    """Return the time gradient of light from a line that moves at c, at the shower's maximum."""
    height = air.ground + distance * np.sin(altitude)
    refractivity = REFRACTIVITY * np.exp(np.interp(height, ALTITUDES, air.log_density))
    return (impact / 2 - refractivity * distance**2 / impact) / _METRES_PER_NS


def images_of(
    prepared: PreparedBatch,
    stereo: FitStage,
    air: AtmosphereTable,
    chosen: np.ndarray,
    step: int = 1,
) -> Images:
    """Return the images of some events.

    ``stereo`` is a fit of them that has not read the times. The pixels take longest, and only
    one image in ``step`` gets them.
    """
    events = np.flatnonzero(chosen & (prepared.fit_frames.events["intensity"] > 0))
    fit_frames = prepared.fit_frames.events[events]
    image_moments = prepared.fit_frames.image_moments[
        ranges(fit_frames["first_moments"], fit_frames["n_used_images"])
    ]
    events, out = (
        np.repeat(events, fit_frames["n_used_images"]),
        np.zeros(len(image_moments), IMAGE),
    )
    rows = prepared.batch.images[image_moments["image"]]
    out["event"], out["index"], out["telescope"] = events, image_moments["image"], rows["telescope"]
    for name in ("position", "intensity", "length", "width", "psi", "edge_fraction"):
        out[name] = image_moments[name]
    out["centroid"] = image_moments["x"] + 1j * image_moments["y"]
    out["pointing"], out["turn"] = _camera_in_frame(rows, prepared.fit_frames.events[events])
    conditions = prepared.pedestals.images[image_moments["image"]]
    timed, whole = conditions["timed"] > 0, conditions["suppressed"] == 0
    out["time_spread"] = np.where(timed & whole, conditions["time_spread"], np.nan)
    out["pedestal_width"] = np.where(whole, conditions["width"], np.nan)
    out["gradient"] = np.where(timed, image_moments["time_slope"] / image_moments["length"], np.nan)

    where, fitted = stereo.fits["parameters"][events], stereo.fits["status"][events] == Status.OK
    out["source"] = where[:, SOURCE_X] + 1j * where[:, SOURCE_Y]
    out["impact"] = np.where(
        fitted, stereo.showers.impacts["distance"][image_moments["image"]], np.nan
    )
    out["impact_uncert"] = stereo.showers.impacts["distance_uncert"][image_moments["image"]]
    distance = np.exp(where[:, LOG_DISTANCE])
    out["expected_gradient"] = _expected_gradient(air, out["impact"], distance, rows["altitude"])
    return Images(out, _pixels(prepared, out, image_moments["time"], step))


def joined(parts: list[Images]) -> Images:
    """Return several samples as one."""
    images = np.concatenate([np.empty(0, IMAGE), *(part.images for part in parts)])
    pixels = np.concatenate([np.empty(0, PIXEL), *(part.pixels for part in parts)])
    sizes = np.array([len(part.images) for part in parts], int)
    pixels["image"] += np.repeat(np.cumsum(sizes) - sizes, [len(part.pixels) for part in parts])
    return Images(images, pixels)


class Sampler:
    """Keeps every event at first, and every second, fourth and so on as the run grows."""

    def __init__(self, air: AtmosphereTable, most_images: int) -> None:
        self._parts: list[Images] = []
        self._air = air
        self._most, self._n_images, self._n_events, self._stride = most_images, 0, 0, 1

    def add(self, prepared: PreparedBatch, stereo: FitStage) -> None:
        """Take a batch's share."""
        first, self._n_events = self._n_events, self._n_events + len(stereo.fits)
        if (chosen := np.arange(first, self._n_events) % self._stride == 0).any():
            with np.errstate(all="ignore"):
                self._parts.append(part := images_of(prepared, stereo, self._air, chosen, 2))
            part.images["event"] += first
            self._n_images += len(part.images)
        while self._n_images > self._most:
            whole, self._stride = self.sample(), 2 * self._stride
            self._parts = [whole.where(whole.images["event"] % self._stride == 0)]
            self._n_images = len(self._parts[0].images)

    def sample(self) -> Images:
        """Return what has been kept."""
        return joined(self._parts)
