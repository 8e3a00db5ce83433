"""The columns that the report needs from one simulated DL2 file, as plain arrays.

The results of every reconstructor in the file are read, so that the report can compare the
3D model with the others on the same events.
"""

import sys
from types import SimpleNamespace

import astropy.units as u
import numpy as np
from astropy.coordinates import angular_separation
from astropy.table import Table
from ctapipe.instrument import SubarrayDescription

from ..core.shower.quantities import distance_to_axis
from ..engine.containers import ENERGY_PREFIX, GEOMETRY_PREFIX
from ..io.simulated_events import SimulatedSample

#: The column of the angle between the 3D model's direction and the true one, in degrees.
THETA = f"theta:{GEOMETRY_PREFIX}"
#: The column of the 3D model's energy, in TeV.
RECO_ENERGY = f"energy:{ENERGY_PREFIX}"
#: The text columns that record the configuration with which an event was reconstructed.
PROVENANCE_COLUMNS = ("calibration", "atmosphere", "optical_efficiency")

#: The unit of atmospheric depths.
DEPTH_UNIT = u.g / u.cm**2
#: The kind of result that each group of DL2 tables holds.
_RESULT_KIND_OF_GROUP = {
    "geometry": "theta",
    "energy": "energy",
    # The name of the classifiers' group depends on the version of ctapipe.
    "particle_type": "score",
    "classification": "score",
}


def read_event_columns(simulation: SimulatedSample, is_gamma: bool) -> dict[str, np.ndarray]:
    """Read the truth and the reconstructed values of all triggered events of a file.

    Parameters
    ----------
    simulation
        A DL2 file with results of the 3D model.
    is_gamma
        True if the file must hold gamma rays, and false if it must hold none. Events of an
        unknown particle type are taken to be of this type.

    Returns
    -------
    dict
        Arrays of shape (n_events,) by name. `event_sample.read_weighted_samples` lists them. It
        adds ``file`` and ``weight``, numbers the showers anew, and merges similar zenith angles.
    """
    simulation.require_particle(gamma_rays=is_gamma)
    events, subarray, stored_tables = simulation.read_dl2()
    columns = {
        "obs_id": simulation.obs_id,
        "shower": simulation.shower_number,
        "is_gamma": np.full(len(events), is_gamma),
        "zenith": 90 - _column_values(events, "subarray_pointing_lat", u.deg),
        "multiplicity": np.asarray(events["tels_with_trigger"]).sum(axis=1),
    }
    columns |= _truth_columns(events, subarray)
    columns |= _model_columns(events)
    for name in PROVENANCE_COLUMNS:
        columns[name] = _provenance_column(events, name)
    for group, prefix in stored_tables:
        if group in _RESULT_KIND_OF_GROUP:
            kind = _RESULT_KIND_OF_GROUP[group]
            columns[f"{kind}:{prefix}"] = _reconstructor_result(events, kind, prefix)
    return columns


def reconstructor_name(column: str) -> str:
    """Return the NAME of a column such as ``theta:NAME``."""
    _kind, _colon, name = column.partition(":")
    return name


def _truth_columns(events: Table, subarray: SubarrayDescription) -> dict[str, np.ndarray]:
    positions = [position.to_value(u.m) for position in subarray.positions.values()]
    array_centre = np.mean(positions, axis=0)
    true_axis = SimpleNamespace(
        alt=_column_values(events, "true_alt", u.rad),
        az=_column_values(events, "true_az", u.rad),
        core_x=_column_values(events, "true_core_x", u.m),
        core_y=_column_values(events, "true_core_y", u.m),
    )
    return {
        "true_energy": _column_values(events, "true_energy", u.TeV),
        "true_depth": _column_values(events, "true_x_max", DEPTH_UNIT),
        "true_offset": _offset_from_pointing(events, "true"),
        "true_impact": distance_to_axis(true_axis, array_centre),
        "core_x": true_axis.core_x,
        "core_y": true_axis.core_y,
    }


def _model_columns(events: Table) -> dict[str, np.ndarray]:
    """Return the quantities that only the 3D model provides."""
    prefix = GEOMETRY_PREFIX
    is_gamma_like = np.asarray(events[f"{prefix}_is_gamma_like"])
    n_images = np.asarray(events[f"{prefix}_telescopes"]).sum(axis=1)
    return {
        "offset": _offset_from_pointing(events, prefix),
        "cos_zenith": np.sin(_column_values(events, f"{prefix}_alt", u.rad)),
        "intensity": _column_values(events, f"{prefix}_average_intensity", u.one),
        "omega": _column_values(events, f"{prefix}_omega", u.one),
        "sigma_t": _column_values(events, f"{prefix}_sigma_t", u.m),
        "slant_depth": _column_values(events, f"{prefix}_slant_depth", DEPTH_UNIT),
        "n_cherenkov": _column_values(events, f"{prefix}_n_cherenkov", u.one),
        "radius": _column_values(events, f"{prefix}_ang_distance_uncert", u.deg),
        "refined": np.asarray(events[f"{prefix}_model"] == "refined"),
        "n_images": n_images,
        "is_physical": np.asarray(events[f"{prefix}_is_physical"]),
        "is_gamma_like": is_gamma_like,
        # The paper's cuts need two images, so events with a single image are kept without a cut.
        "selected": is_gamma_like | (n_images == 1),
    }


def _provenance_column(events: Table, name: str) -> np.ndarray:
    column = f"{GEOMETRY_PREFIX}_{name}"
    if column in events.colnames:
        texts = np.asarray(events[column], str).tolist()
    else:
        # Files from earlier releases lack the column.
        texts = ["not recorded"] * len(events)
    # Interning stores each distinct text once, and not once for each event.
    return np.array([sys.intern(text) for text in texts], object)


def _reconstructor_result(events: Table, kind: str, prefix: str) -> np.ndarray:
    """Return one reconstructor's direction error, energy or score; NaN where it is invalid."""
    if kind == "theta":
        values = _angle_to_direction(events, "true_az", "true_alt", prefix)
    elif kind == "energy":
        values = _column_values(events, f"{prefix}_energy", u.TeV)
    else:
        values = _column_values(events, f"{prefix}_prediction", u.one)
    is_valid = np.ma.filled(events[f"{prefix}_is_valid"], False)
    return np.where(is_valid, values, np.nan)


def _offset_from_pointing(events: Table, prefix: str) -> np.ndarray:
    return _angle_to_direction(events, "subarray_pointing_lon", "subarray_pointing_lat", prefix)


def _angle_to_direction(
    events: Table, azimuth_column: str, altitude_column: str, prefix: str
) -> np.ndarray:
    """Return the angle in degrees from a direction to that in PREFIX_az and PREFIX_alt."""
    angle = angular_separation(
        _column_values(events, azimuth_column, u.rad),
        _column_values(events, altitude_column, u.rad),
        _column_values(events, f"{prefix}_az", u.rad),
        _column_values(events, f"{prefix}_alt", u.rad),
    )
    return np.degrees(angle)


def _column_values(events: Table, name: str, unit: u.UnitBase) -> np.ndarray:
    """Return a column as float64 in the given unit, with NaN for masked entries."""
    column = events[name]
    values = np.asarray(np.ma.filled(column, np.nan), float)
    stored_unit = column.unit or u.one
    return (values * stored_unit).to_value(unit)
