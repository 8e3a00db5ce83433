"""A file's subarray and input_metadata, as ctapipe's event source would give them."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tables
from ctapipe.coordinates import CameraFrame
from ctapipe.core import ToolConfigurationError
from ctapipe.instrument import FocalLengthKind, SubarrayDescription
from ctapipe.io import EventSource
from ctapipe.io.hdf5eventsource import read_atmosphere_density_profile
from traitlets.config.loader import DeferredConfig

from ...engine.config_checks import configured_value
from ...engine.engine import InputMetadata
from ...instrument.array import get_focal_length
from ..rules.files import SIMULATION_RUN_TABLE, altitude_of, explain_read_errors


def source_setting(config: Mapping[str, Any], name: str, default: Any = None) -> Any:
    """Return what a configuration says of one of the event source's traits."""
    value = default
    for section in ("EventSource", "HDF5EventSource"):
        value = configured_value(config, section, name, value)
    if isinstance(value, DeferredConfig) and name in EventSource.class_traits():
        return value.get_value(EventSource.class_traits()[name])
    return value


def read_instrument(
    path: Path, config: Mapping[str, Any], log: logging.Logger
) -> tuple[SubarrayDescription, InputMetadata]:
    """Return a file's allowed telescopes, with the configured focal length."""
    choice = source_setting(config, "focal_length_choice", FocalLengthKind.EFFECTIVE)
    choice = FocalLengthKind[choice.upper()] if isinstance(choice, str) else choice
    with explain_read_errors(path), tables.open_file(path) as h5file:
        subarray = SubarrayDescription.from_hdf(h5file, FocalLengthKind.EQUIVALENT)
        atmosphere = read_atmosphere_density_profile(h5file)
        input_metadata = InputMetadata(
            atmosphere, altitude_of(h5file), SIMULATION_RUN_TABLE in h5file
        )
        lengths = [tel.optics.effective_focal_length.value for tel in subarray.tel.values()]
        if choice is FocalLengthKind.EFFECTIVE and np.isfinite(lengths).all():
            subarray = SubarrayDescription.from_hdf(h5file, choice)
        elif choice is FocalLengthKind.EFFECTIVE:
            for telescope in {id(tel.optics): tel for tel in subarray.tel.values()}.values():
                length = get_focal_length(telescope, log)
                for tel in subarray.tel.values():
                    if tel.optics is telescope.optics:
                        tel.camera.geometry = tel.camera.geometry[:]
                        tel.camera.geometry.frame = CameraFrame(focal_length=length)

    if allowed := {int(tel_id) for tel_id in source_setting(config, "allowed_tels") or ()}:
        if unknown := sorted(allowed - set(subarray.tel)):
            raise ToolConfigurationError(
                f"allowed_tels names {unknown}, but {path} has the telescopes "
                f"{subarray.tel_ids.tolist()}. Correct the list."
            )
        subarray = subarray.select_subarray(allowed)
    return subarray, input_metadata
