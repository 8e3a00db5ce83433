"""Copies of the demo showers, as an instrument with faults would have recorded them."""

import shutil

import numpy as np
import tables
from misalign import misalign

from ctapipe_3dmodel.mock_run import mock_run

from .data import GAMMAS, PROTONS

#: Width, in m, of the kernel that resamples a rotated image: about half a pixel of H.E.S.S. I.
RESAMPLING_WIDTH = 0.022


def editable_copy(source, target):
    """Return a copy with uncompressed images. Rewriting the compressed ones takes many seconds."""
    shutil.copyfile(source, target)
    with tables.open_file(target, "a") as h5file:
        for table in list(h5file.root.dl1.event.telescope.images):
            uncompressed = table.copy(newname="uncompressed", filters=tables.Filters(complevel=0))
            uncompressed.move(newname=table.name, overwrite=True)
    return target


def with_faults(source, folder, *faults):
    """Return a copy with faults of benchmarks/misalign.py, and the values that were injected."""
    target = folder / f"{'_'.join(faults)}_{source.name}"
    editable = editable_copy(source, folder / f"editable_{source.name}")
    injected = misalign(editable, target, faults, 0)
    editable.unlink()
    return target, injected


def faulty_run(folder, *faults):
    """Return an observed run made of both demo files, and the values that were injected."""
    protons, injected = with_faults(PROTONS, folder, *faults)
    gammas, _ = with_faults(GAMMAS, folder, *faults)
    target = folder / f"{'_'.join(faults)}_run.h5"
    mock_run([protons, gammas], target)
    return target, injected


def with_camera_turned(source, target, degrees, factor=1.0):
    """Return a copy in which the images of telescope 2 are rotated and magnified.

    A positive angle rotates the images from the camera geometry's pix_x towards its pix_y.
    """
    editable_copy(source, target)
    with tables.open_file(target, "a") as h5file:
        geometry = h5file.root.configuration.instrument.telescope.camera.geometry_0
        positions = geometry.col("pix_x") + 1j * geometry.col("pix_y")
        # Each pixel takes the light from where it was before the rotation.
        origins = positions * np.exp(-1j * np.radians(degrees)) / factor
        distances = np.abs(origins[:, None] - positions)
        weights = np.exp(-((distances / RESAMPLING_WIDTH) ** 2)) + 1e-30
        table = h5file.root.dl1.event.telescope.images.tel_002
        rows = table.read()
        rows["image"] = rows["image"] @ (weights / weights.sum(axis=1, keepdims=True)).T
        rows["peak_time"] = rows["peak_time"][:, weights.argmax(axis=1)]
        table[:] = rows
    return target


def with_pixel_gains(source, target, log_rms):
    """Return a copy whose pixels have log-normal gains, and those gains by tel_id.

    Every file gets the same gains.
    """
    editable_copy(source, target)
    gains = {}
    with tables.open_file(target, "a") as h5file:
        for table in h5file.root.dl1.event.telescope.images:
            tel_id = int(table.name.removeprefix("tel_"))
            rows = table.read()
            n_pixels = rows["image"].shape[1]
            gains[tel_id] = np.random.default_rng(tel_id).lognormal(0, log_rms, n_pixels)
            rows["image"] = np.round(rows["image"] * gains[tel_id])
            table[:] = rows
    return target, gains
