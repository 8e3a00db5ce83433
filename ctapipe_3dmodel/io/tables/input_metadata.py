"""Read a file's subarray and site as ctapipe's event source would, without building a source.

The table-wise tool obeys the settings of ``EventSource``, so that one configuration file gives
the same results there and in ``ctapipe-process``.
"""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tables
from ctapipe.coordinates import CameraFrame
from ctapipe.core import ToolConfigurationError
from ctapipe.instrument import FocalLengthKind, SubarrayDescription, TelescopeDescription
from ctapipe.io import EventSource
from ctapipe.io.hdf5eventsource import read_atmosphere_density_profile
from traitlets.config.loader import DeferredConfig

from ...engine.config_checks import get_configured_value
from ...engine.engine import InputMetadata
from ...instrument.array import get_focal_length
from ..rules.files import SIMULATION_RUN_TABLE, explain_read_errors, read_simulated_altitude


def read_instrument(
    path: Path, config: Mapping[str, Any], log: logging.Logger
) -> tuple[SubarrayDescription, InputMetadata]:
    """Read from a file what is needed to build a reconstructor for it.

    Parameters
    ----------
    path
        A ctapipe HDF5 file.
    config
        The configuration. The event source's ``focal_length_choice`` and ``allowed_tels`` apply.
    log
        Receives a warning for optics without an effective focal length.

    Returns
    -------
    subarray : ctapipe.instrument.SubarrayDescription
        The allowed telescopes, with the chosen focal length in their camera frames.
    input_metadata : InputMetadata
        The file's atmosphere, the height of its simulated site above sea level, whether it is a
        simulation, and the configured ``max_events``.
    """
    focal_length_kind = get_source_setting(config, "focal_length_choice", FocalLengthKind.EFFECTIVE)
    if isinstance(focal_length_kind, str):
        focal_length_kind = FocalLengthKind[focal_length_kind.upper()]

    with explain_read_errors(path), tables.open_file(path) as h5file:
        subarray = _read_subarray(h5file, focal_length_kind, log)
        atmosphere = read_atmosphere_density_profile(h5file)
        altitude = read_simulated_altitude(h5file)
        is_simulation = SIMULATION_RUN_TABLE in h5file
    subarray = _select_allowed_telescopes(subarray, config, path)
    max_events = get_source_setting(config, "max_events")
    return subarray, InputMetadata(atmosphere, altitude, is_simulation, max_events)


def get_source_setting(config: Mapping[str, Any], name: str, default: Any = None) -> Any:
    """Return the value that a configuration gives to a trait of ``HDF5EventSource``."""
    value = default
    # The section of the subclass overrides that of its base class.
    for section in ("EventSource", "HDF5EventSource"):
        value = get_configured_value(config, section, name, value)
    # A value from the command line stays text until its trait parses it.
    source_traits = EventSource.class_traits()
    if isinstance(value, DeferredConfig) and name in source_traits:
        return value.get_value(source_traits[name])
    return value


def _read_subarray(
    h5file: tables.File, focal_length_kind: FocalLengthKind, log: logging.Logger
) -> SubarrayDescription:
    """Read the subarray. Unlike ctapipe, accept optics whose effective focal length is unknown."""
    subarray = SubarrayDescription.from_hdf(h5file, FocalLengthKind.EQUIVALENT)
    if focal_length_kind is not FocalLengthKind.EFFECTIVE:
        return subarray
    focal_lengths = [tel.optics.effective_focal_length.value for tel in subarray.tel.values()]
    if np.isfinite(focal_lengths).all():
        return SubarrayDescription.from_hdf(h5file, FocalLengthKind.EFFECTIVE)
    _use_available_focal_lengths(subarray, log)
    return subarray


def _use_available_focal_lengths(subarray: SubarrayDescription, log: logging.Logger) -> None:
    """Give each camera frame the effective focal length if it is known, else the equivalent one."""
    # Telescopes are grouped by their optics, so that there is one warning for each kind.
    telescopes_by_optics: dict[int, list[TelescopeDescription]] = {}
    for telescope in subarray.tel.values():
        telescopes_by_optics.setdefault(id(telescope.optics), []).append(telescope)
    for telescopes in telescopes_by_optics.values():
        focal_length = get_focal_length(telescopes[-1], log)
        for telescope in telescopes:
            # Slicing copies the geometry, which telescopes with other optics may share.
            telescope.camera.geometry = telescope.camera.geometry[:]
            telescope.camera.geometry.frame = CameraFrame(focal_length=focal_length)


def _select_allowed_telescopes(
    subarray: SubarrayDescription, config: Mapping[str, Any], path: Path
) -> SubarrayDescription:
    allowed_tel_ids = {int(tel_id) for tel_id in get_source_setting(config, "allowed_tels") or ()}
    if not allowed_tel_ids:
        return subarray
    unknown_tel_ids = sorted(allowed_tel_ids - set(subarray.tel))
    if unknown_tel_ids:
        raise ToolConfigurationError(
            f"allowed_tels names {unknown_tel_ids}, but {path} has the telescopes "
            f"{subarray.tel_ids.tolist()}. Correct the list."
        )
    return subarray.select_subarray(allowed_tel_ids)
