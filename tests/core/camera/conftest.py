"""A toy instrument on plain arrays, for tests of single steps of the camera stage."""

import numpy as np
import pytest

from ctapipe_3dmodel.core.camera.cleaning import REFINED_CLEANING, clean_images
from ctapipe_3dmodel.core.camera.fit_frame import prepare_batch
from ctapipe_3dmodel.core.camera.image_conditions import measure_image_conditions
from ctapipe_3dmodel.core.camera.inputs import (
    CAMERA_PIXEL_DTYPE,
    DEFAULT_RESPONSE,
    EVENT_DTYPE,
    IMAGE_DTYPE,
    MAX_PATCHES,
    TELESCOPE_DTYPE,
    Batch,
    TelescopeArray,
)

SETTINGS = DEFAULT_RESPONSE | {
    "collection_area": 100.0,
    "picture_threshold": 7.0,
    "boundary_threshold": 5.0,
    "stray_distance": np.radians(1),
    "saturation_level": 2000.0,
    "charge_width": 0.4,
    "pedestal_level": np.nan,
    "pedestal_width": np.nan,
}


class ToyInstrument:
    """Three telescopes, each with 32 × 32 hexagonal pixels at the slopes ``x`` and ``y``."""

    n_telescopes = 3
    n_pixels = 1024
    pitch = 0.0028

    def __init__(self):
        row, column = np.divmod(np.arange(self.n_pixels), 32)
        self.x = self.pitch * (column + 0.5 * (row % 2) - 16)
        self.y = self.pitch * np.sqrt(0.75) * (row - 16)
        self.patch = (row // 8 * 4 + column // 8).astype(np.uint8)

        self.pixels = np.zeros(self.n_pixels, CAMERA_PIXEL_DTYPE)
        direction = np.c_[self.x, self.y, np.ones(self.n_pixels)]
        self.pixels["direction"] = direction / np.linalg.norm(direction, axis=1, keepdims=True)
        self.pixels["solid_angle"] = self.pitch**2 * np.sqrt(0.75)
        self.pixels["neighbours"] = -1
        for pixel in range(self.n_pixels):
            neighbours = self.neighbours(pixel)
            self.pixels["neighbours"][pixel, : len(neighbours)] = neighbours
            self.pixels["at_edge"][pixel] = len(neighbours) < 6

    def neighbours(self, pixel):
        distance = np.hypot(self.x - self.x[pixel], self.y - self.y[pixel])
        return np.flatnonzero((distance > 0) & (distance < 1.1 * self.pitch))

    def noise(self, level=0.0, width=1.0, seed=0):
        return np.random.default_rng(seed).normal(level, width, self.n_pixels)

    def shower(self, x=0.0, y=0.0):
        """Return the charges of a tilted ellipse with a peak of 80 p.e."""
        along = 0.8 * (self.x - x) + 0.6 * (self.y - y)
        across = 0.8 * (self.y - y) - 0.6 * (self.x - x)
        return 80 * np.exp(-0.5 * (along / 0.005) ** 2 - 0.5 * (across / 0.002) ** 2)

    def array(self, **settings):
        telescopes = np.zeros(self.n_telescopes, TELESCOPE_DTYPE)
        for name, value in (SETTINGS | settings).items():
            telescopes[name] = value
        telescopes["position"] = [[60, 0, 0], [-60, 0, 0], [0, 90, 0]]
        telescopes["first_pixel"] = self.n_pixels * np.arange(self.n_telescopes)
        telescopes["n_pixels"] = self.n_pixels
        telescopes["n_patches"] = 16
        telescopes["patch_ends"] = np.bincount(self.patch, minlength=MAX_PATCHES).cumsum()
        telescopes["radius"] = 0.045
        by_patch = np.argsort(self.patch, kind="stable").astype(np.uint32)
        return TelescopeArray(
            telescopes,
            np.tile(self.pixels, self.n_telescopes),
            np.zeros(self.n_telescopes * self.n_pixels, np.uint8),
            np.tile(self.patch, self.n_telescopes),
            np.tile(by_patch, self.n_telescopes),
        )

    def batch(self, *charges, time=0.0):
        """Return one event, in which the first telescopes have these images."""
        images = np.zeros(len(charges), IMAGE_DTYPE)
        images["telescope"] = np.arange(len(charges))
        images["first_charge"] = self.n_pixels * np.arange(len(charges))
        images["first_pedestal"] = -1
        images["altitude"] = 1.2
        events = np.zeros(1, EVENT_DTYPE)
        events["n_images"] = events["n_triggered"] = len(charges)
        charge = np.concatenate(charges).astype(np.float32)
        return Batch(
            events=events,
            images=images,
            charge=charge,
            time=np.resize(time, len(charge)).astype(np.float32),
            flags=np.zeros(len(charge), np.uint8),
            pedestal=np.empty(0, np.float32),
            non_triggered=np.arange(self.n_telescopes)[np.newaxis] >= len(charges),
        )

    def prepare(self, batch, rule=REFINED_CLEANING, min_images=1, max_pixels=10_000, **settings):
        array = self.array(**settings)
        pedestals = measure_image_conditions(array, batch, True)
        cleaned = clean_images(array, batch, pedestals, rule, False)
        return prepare_batch(array, batch, pedestals, cleaned, min_images, max_pixels)


@pytest.fixture(scope="session")
def toy():
    return ToyInstrument()
