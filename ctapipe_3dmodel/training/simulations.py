"""Simulated files, turned into the features and the truth that training reads."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import tables
from astropy.coordinates import angular_separation
from astropy.table import Table
from ctapipe.core import ToolConfigurationError
from ctapipe.io import TableLoader, read_table

from ..containers import GEOMETRY_PREFIX
from ..core.camera.images import Batch
from ..core.estimates import paper, refined
from ..core.numerics.network import Features
from ..core.outcome.shower import SHOWER, distance_to_axis
from ..core.pipeline import Setup, fit_batch
from ..engine import Engine
from ..io.tables.batch_builder import IMAGES
from ..io.tables.chunks import map_chunks
from ..io.tables.dl1_file import TRIGGER, open_dl1, reading
from ..results import select
from .estimates import rows_of
from .light_sample import Sample, on_true_axis

_SHOWERS = "/simulation/event/subarray/shower"
_TRUTH = {
    "energy": u.TeV,
    "alt": u.rad,
    "az": u.rad,
    "core_x": u.m,
    "core_y": u.m,
    "x_max": u.g / u.cm**2,
}


def has_images(path: Path) -> bool:
    """Tell whether a file can be fitted anew."""
    with reading(path), tables.open_file(path) as h5file:
        return IMAGES in h5file


def read_truth(path: Path, gammas: bool) -> Features:
    """Return the true showers, row for row with the trigger table."""
    with reading(path), tables.open_file(path) as h5file:
        if _SHOWERS not in h5file:
            raise ToolConfigurationError(
                f"{path} holds no simulated showers. Calibrate on simulations."
            )
        showers = read_table(h5file, _SHOWERS)
        if not np.array_equal(showers["event_id"], h5file.get_node(TRIGGER).col("event_id")):
            raise ToolConfigurationError(
                f"{path} has events without a simulated shower. Filter them with ctapipe-process."
            )
    if ((showers["true_shower_primary_id"] == 0) != gammas).any():
        kind = "other particles than gamma rays" if gammas else "gamma rays"
        raise ToolConfigurationError(
            f"{path} holds {kind}. Check which files follow --gamma and --proton."
        )
    return {name: showers[f"true_{name}"].quantity.to_value(unit) for name, unit in _TRUTH.items()}


def light_samples(
    path: Path, reconstructor: Any, setup: Setup, wanted: np.ndarray
) -> Iterator[Sample]:
    """Yield the wanted gamma rays of a file, on their true axes."""
    truth = read_truth(path, gammas=True)
    with open_dl1(path, reconstructor) as (dl1, _):
        for chunk in dl1.chunks():
            rows = np.arange(chunk.start, chunk.start + len(chunk.events))
            yield on_true_axis(setup, chunk.batch, rows_of(truth, rows), wanted[rows])


def _labels(
    showers: np.ndarray, pointing: np.ndarray, truth: Features, centre: np.ndarray
) -> Features:
    """Return what training and the range need; ``pointing`` is altitude and azimuth."""
    return {
        "true_log_energy": np.log(truth["energy"]),
        "true_error": angular_separation(showers["az"], showers["alt"], truth["az"], truth["alt"]),
        "true_offset": angular_separation(pointing[1], pointing[0], truth["az"], truth["alt"]),
        "pointing_zenith": np.abs(np.pi / 2 - pointing[0]),
        "true_impact": distance_to_axis(truth, centre),
    }


def concatenate(parts: Sequence[Features]) -> dict[str, np.ndarray]:
    """Return the features of several sets of events as one."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _finite(features: Features, valid: np.ndarray) -> dict[str, np.ndarray]:
    everything = {**features, "row": np.arange(len(valid))}
    return rows_of(everything, valid & np.isfinite(list(features.values())).all(axis=0))


def fit_file(path: Path, reconstructor: Any, engine: Engine, gammas: bool) -> dict[str, np.ndarray]:
    """Fit a file's images, and return the valid events."""
    truth, centre = read_truth(path, gammas), engine.instrument.centre

    def work(batch: Batch) -> tuple[Any, dict[str, np.ndarray]]:
        with np.errstate(all="ignore"):
            fitted = fit_batch(engine.setup, batch)
            showers = fitted.final.showers.events
            if engine.setup.refined is None:
                impact = distance_to_axis(showers, centre)
                features = dict(paper.features_of(showers, batch.events["n_triggered"], impact))
            else:
                features = refined.features_of(fitted)
            return fitted, features | {
                "gamma_like": select(engine.cuts, fitted)[1],
                "valid": fitted.valid(),
            }

    parts = []
    with open_dl1(path, reconstructor) as (dl1, _):
        for chunk, (fitted, features) in map_chunks(work, dl1.chunks(), reconstructor.n_jobs):
            own = rows_of(truth, np.arange(chunk.start, chunk.start + len(chunk.events)))
            pointing = np.array([fitted.scenes.events["altitude"], fitted.scenes.events["azimuth"]])
            parts.append(
                features | dict(_labels(fitted.final.showers.events, pointing, own, centre))
            )
    if not parts:
        raise ToolConfigurationError(f"{path} holds no events. Leave it out.")
    events = concatenate(parts)
    return _finite(events, events.pop("valid"))


def _stored_events(path: Path, engine: Engine) -> Table:
    with reading(path), TableLoader(path) as loader:
        events = loader.read_subarray_events(simulated=False, observation_info=True)
    if f"{GEOMETRY_PREFIX}_settings_id" not in events.colnames:
        raise ToolConfigurationError(
            f"{path} holds neither images nor results of the 3D model. Reconstruct it first, "
            "or give the DL1 file with images."
        )
    if (events[f"{GEOMETRY_PREFIX}_settings_id"] != engine.instrument.settings_id).any():
        raise ToolConfigurationError(
            f"{path} was reconstructed with other fit settings than "
            f"{engine.instrument.settings_json}. "
            "Pass the configuration that made it with --config."
        )
    return events


def read_results(path: Path, engine: Engine) -> dict[str, np.ndarray]:
    """Return the valid gamma rays of a DL2 file that the paper's model wrote."""
    truth, events = read_truth(path, gammas=True), _stored_events(path, engine)
    showers = np.zeros(len(events), SHOWER)
    for name in ("alt", "az", "core_x", "core_y", "n_cherenkov", "n_cherenkov_uncert"):
        showers[name] = events[f"{GEOMETRY_PREFIX}_{name}"].quantity.si.value
    pointing = np.array(
        [events[f"subarray_pointing_{axis}"].quantity.si.value for axis in ("lat", "lon")]
    )
    showers["offset"] = angular_separation(pointing[1], pointing[0], showers["az"], showers["alt"])

    centre = engine.instrument.centre
    features = dict(_labels(showers, pointing, truth, centre))
    multiplicity = np.asarray(events["tels_with_trigger"]).sum(axis=1)
    features.update(paper.features_of(showers, multiplicity, distance_to_axis(showers, centre)))
    features["gamma_like"] = np.asarray(events[f"{GEOMETRY_PREFIX}_is_gamma_like"])
    return _finite(features, np.asarray(events[f"{GEOMETRY_PREFIX}_is_valid"]))
