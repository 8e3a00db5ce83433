"""A file's subarray and surroundings, as ctapipe's event source would give them."""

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

from ...engine.config_checks import setting
from ...engine.engine import Surroundings
from ...instrument.array import focal_length_of
from ..rules.files import SIMULATION_RUNS, altitude_of, reading


def source_setting(config: Mapping[str, Any], name: str, default: Any = None) -> Any:
    """Return what a configuration says of one of the event source's traits."""
    value = default
    for section in ("EventSource", "HDF5EventSource"):
        value = setting(config, section, name, value)
    if isinstance(value, DeferredConfig) and name in EventSource.class_traits():
        return value.get_value(EventSource.class_traits()[name])
    return value


def read_instrument(
    path: Path, config: Mapping[str, Any], log: logging.Logger
) -> tuple[SubarrayDescription, Surroundings]:
    """Return a file's allowed telescopes, with the configured focal length."""
    choice = source_setting(config, "focal_length_choice", FocalLengthKind.EFFECTIVE)
    choice = FocalLengthKind[choice.upper()] if isinstance(choice, str) else choice
    with reading(path), tables.open_file(path) as h5file:
        subarray = SubarrayDescription.from_hdf(h5file, FocalLengthKind.EQUIVALENT)
        atmosphere = read_atmosphere_density_profile(h5file)
        surroundings = Surroundings(atmosphere, altitude_of(h5file), SIMULATION_RUNS in h5file)
        lengths = [tel.optics.effective_focal_length.value for tel in subarray.tel.values()]
        if choice is FocalLengthKind.EFFECTIVE and np.isfinite(lengths).all():
            subarray = SubarrayDescription.from_hdf(h5file, choice)
        elif choice is FocalLengthKind.EFFECTIVE:
            for telescope in {id(tel.optics): tel for tel in subarray.tel.values()}.values():
                length = focal_length_of(telescope, log)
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
    return subarray, surroundings
