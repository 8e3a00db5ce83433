"""Training events from a DL2 file without images.

The energy of the paper's model depends only on quantities that are stored in the DL2 tables. So
that model can be calibrated without fitting the events again.
"""

from pathlib import Path

import astropy.units as u
import numpy as np
import tables
from astropy.coordinates import angular_separation
from astropy.table import Table
from ctapipe.core import ToolConfigurationError

from ..calibration.format1 import FORMAT1_PEDESTAL
from ..calibration.scope import Instrument
from ..core.camera.inputs import EVENT_DTYPE
from ..core.estimates import paper_energy
from ..core.estimates.feature_table import PAPER_FEATURES, FeatureTable
from ..core.numerics.neural_network import Features
from ..core.shower.quantities import SHOWER_DTYPE
from ..engine.containers import GEOMETRY_PREFIX, IMPACT_PREFIX
from ..engine.engine import Engine
from ..io.rules.files import TRIGGER_TABLE, explain_read_errors
from ..io.simulated_events import SimulatedSample
from .event_columns import EventColumns
from .event_labels import label_showers, select_usable_events

#: The columns of the geometry table from which the paper's features are computed.
_SHOWER_COLUMNS = ("alt", "az", "core_x", "core_y", "n_cherenkov", "n_cherenkov_uncert")
#: The telescope-wise columns that describe the observing conditions, each with the value for a
#: file that lacks it. Such a file was fitted with the fixed pedestal of calibration format 1.
_CONDITION_DEFAULTS = {**FORMAT1_PEDESTAL, "peak_finding": 0.0}
#: Limits of the feature ``lift``, the pedestal's level over its width, as in `condition_features`.
_LIFT_RANGE = (-1, 3)


def read_stored_events(
    sample: SimulatedSample, truth: Features, is_used: np.ndarray, engine: Engine
) -> EventColumns:
    """Return the valid events of a DL2 file that the paper's model has written.

    Parameters
    ----------
    sample
        The file.
    truth
        The true shower of each event, as in `TrainingFile.truth`.
    is_used
        For each event of the file, whether it is wanted.
    engine
        The engine that is being calibrated. The file must have been made with its fit settings.
    """
    dl2 = sample.read_dl2()
    table = dl2.events
    _require_same_settings(table, sample.path, engine.instrument)
    uses_image = np.asarray(table[f"{GEOMETRY_PREFIX}_telescopes"])
    with explain_read_errors(sample.path), tables.open_file(sample.path) as h5file:
        events = _read_condition_features(h5file, dl2.subarray.tel_ids, uses_image)

    pointing_altitude = table["subarray_pointing_lat"].quantity.si.value
    pointing_azimuth = table["subarray_pointing_lon"].quantity.si.value
    showers = np.zeros(len(table), SHOWER_DTYPE)
    for name in _SHOWER_COLUMNS:
        showers[name] = table[f"{GEOMETRY_PREFIX}_{name}"].quantity.si.value
    showers["offset"] = angular_separation(
        pointing_azimuth, pointing_altitude, showers["az"], showers["alt"]
    )

    array_centre = engine.estimator.match.centre
    n_triggered = np.asarray(table["tels_with_trigger"]).sum(axis=1)
    events |= label_showers(showers, truth, pointing_altitude, pointing_azimuth, array_centre)
    events |= _compute_paper_features(showers, n_triggered, array_centre)
    events["gamma_like"] = np.asarray(table[f"{GEOMETRY_PREFIX}_is_gamma_like"])
    events["physical"] = np.asarray(table[f"{GEOMETRY_PREFIX}_is_physical"])
    events["omega"] = np.asarray(table[f"{GEOMETRY_PREFIX}_omega"])
    events["radius"] = table[f"{GEOMETRY_PREFIX}_ang_distance_uncert"].quantity.to_value(u.rad)

    is_valid = np.asarray(table[f"{GEOMETRY_PREFIX}_is_valid"])
    return select_usable_events(events, is_valid & is_used)


def read_scaled_thresholds(path: Path) -> set[bool]:
    """Return the values of the column ``scaled_thresholds`` in a DL2 file.

    Parameters
    ----------
    path
        The file. If it lacks the column, it was written before the thresholds were ever scaled.

    Returns
    -------
    set of bool
        It is empty if the file has no rows of the 3D model.
    """
    table_path = f"/dl2/event/subarray/geometry/{GEOMETRY_PREFIX}"
    column = f"{GEOMETRY_PREFIX}_scaled_thresholds"
    with explain_read_errors(path), tables.open_file(path) as h5file:
        if table_path not in h5file:
            return set()
        table = h5file.get_node(table_path)
        if column not in table.colnames:
            return {False}
        return set(table.col(column).tolist())


def _require_same_settings(table: Table, path: Path, instrument: Instrument) -> None:
    column = f"{GEOMETRY_PREFIX}_settings_id"
    if column not in table.colnames:
        raise ToolConfigurationError(
            f"{path} does not say with which fit settings it was reconstructed. "
            "Reconstruct it again, or give the DL1 file with images."
        )
    if (table[column] != instrument.settings_id).any():
        raise ToolConfigurationError(
            f"{path} was reconstructed with other fit settings than {instrument.settings_json}. "
            "Pass the configuration that made it with --config."
        )


def _compute_paper_features(
    showers: np.ndarray, n_triggered: np.ndarray, array_centre: np.ndarray
) -> EventColumns:
    event_records = np.zeros(len(showers), EVENT_DTYPE)
    event_records["n_triggered"] = n_triggered
    feature_table = FeatureTable.blank(len(showers))
    centre = tuple(float(coordinate) for coordinate in array_centre)
    paper_energy.add_paper_features(showers, event_records, centre, feature_table.records)

    features = feature_table.columns(PAPER_FEATURES)
    features["log_cos_zenith"] = np.log(np.sin(showers["alt"]))
    return features


def _read_condition_features(
    h5file: tables.File, tel_ids: np.ndarray, uses_image: np.ndarray
) -> EventColumns:
    """Return the observing conditions, as means over the images that each fit has used."""
    triggered = h5file.get_node(TRIGGER_TABLE).col("tels_with_trigger").reshape(uses_image.shape)
    # Like the two masks, each of these arrays has the shape (n_events, n_telescopes).
    stored = {name: np.full(uses_image.shape, value) for name, value in _CONDITION_DEFAULTS.items()}
    for index, tel_id in enumerate(tel_ids):
        path = f"/dl2/event/telescope/impact/{GEOMETRY_PREFIX}/tel_{tel_id:03d}"
        if path not in h5file:
            continue
        table = h5file.get_node(path)
        for name, values in stored.items():
            if f"{IMPACT_PREFIX}_{name}" in table.colnames:
                values[triggered[:, index], index] = table.col(f"{IMPACT_PREFIX}_{name}")

    n_images = np.maximum(uses_image.sum(axis=1), 1)

    def mean_over_images(values: np.ndarray) -> np.ndarray:
        return np.where(uses_image, values, 0).sum(axis=1) / n_images

    lift = np.clip(stored["pedestal_level"] / stored["pedestal_width"], *_LIFT_RANGE)
    return {
        "log_noise": mean_over_images(np.log(stored["pedestal_width"])),
        "lift": mean_over_images(lift),
        "windowed": mean_over_images(stored["peak_finding"]),
    }
