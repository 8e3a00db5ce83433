"""The demo showers in an instrument with faults."""

import shutil

import numpy as np
import tables
from misalign import misalign

from ctapipe_3dmodel.mock_run import mock_run

from .data import GAMMAS, PROTONS


def with_faults(source, folder, *faults):
    """Return a copy with faults, and what was drawn for them."""
    target = folder / f"{'_'.join(faults)}_{source.name}"
    return target, misalign(source, target, faults, 0)


def faulty_run(folder, *faults):
    """Return an observed run of both demo files, and what was drawn."""
    parts = [with_faults(path, folder, *faults) for path in (PROTONS, GAMMAS)]
    mock_run([path for path, _ in parts], target := folder / f"{'_'.join(faults)}_run.h5")
    return target, parts[0][1]


def with_camera_turned(source, target, degrees, factor=1.0):
    """Return a copy whose telescope 2 has its images turned and magnified."""
    shutil.copyfile(source, target)
    with tables.open_file(target, "a") as h5file:
        geometry = h5file.root.configuration.instrument.telescope.camera.geometry_0
        places = geometry.col("pix_x") + 1j * geometry.col("pix_y")
        origin = places * np.exp(-1j * np.radians(degrees)) / factor
        weights = np.exp(-((np.abs(origin[:, None] - places) / 0.022) ** 2)) + 1e-30
        table = h5file.root.dl1.event.telescope.images.tel_002
        rows = table.read()
        rows["image"] = rows["image"] @ (weights / weights.sum(axis=1, keepdims=True)).T
        rows["peak_time"] = rows["peak_time"][:, weights.argmax(axis=1)]
        table[:] = rows
    return target
