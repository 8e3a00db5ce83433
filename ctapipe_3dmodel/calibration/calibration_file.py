"""Read and write the calibration file.

The file is versioned JSON. The manual's page on calibration describes its entries. Files of
every earlier version stay readable.
"""

import json
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from ctapipe.core import ToolConfigurationError

from ..core.estimates.pixel_inputs import PIXEL_INPUT_NAMES
from ..core.refined import geomagnetism, shape
from . import file_entries, format1
from .contents import PIXEL_NETWORKS, VERSION, Calibration
from .file_entries import JsonObject
from .light_model_parameters import LightModelParameters

#: The value of the entry "format", by which a calibration file is recognised.
FORMAT = "ctapipe_3dmodel calibration"
#: Calibrations of earlier versions were all trained with 7 and 5 p.e. of extracted charge.
_FIRST_VERSION_WITH_SCALED_THRESHOLDS = 4
#: Numbers are written with this many significant digits, about the precision of a float32.
_SIGNIFICANT_DIGITS = 7
#: An indented JSON list that holds only numbers. A JSON string cannot contain a line break, so
#: the one after the bracket keeps text such as "runs [1-5]" from matching.
_LIST_OF_NUMBERS = re.compile(r"\[\n[-+.,e\d\s]+\]")

_REMEDY = "Restore it, or make it again with ctapipe-3dmodel-calibrate."


def read_calibration(path: Path, model: str) -> Calibration:
    """Read a calibration file of the current or an earlier format, and check its values.

    Parameters
    ----------
    path
        The JSON file.
    model
        The model that the calibration must be for: ``"paper"`` or ``"refined"``.

    Raises
    ------
    ToolConfigurationError
        If the file cannot be read, is not a calibration, is damaged or too new, is for the other
        model, or holds no neural networks.
    """
    try:
        # Given bytes, the JSON parser recognises UTF-16 and byte-order marks by itself.
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise ToolConfigurationError(
            f"The calibration {path} is damaged or is not JSON in UTF-8: {error}. {_REMEDY}"
        ) from error
    _check_header(content, path, model)

    try:
        calibration = _parse_calibration(content, path, model)
    except KeyError as error:
        raise ToolConfigurationError(
            f"The calibration {path} is damaged: it lacks the entry {error}. {_REMEDY}"
        ) from error
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise ToolConfigurationError(
            f"The calibration {path} is damaged: {error}. {_REMEDY}"
        ) from error

    if not (calibration.networks or calibration.single_networks):
        raise ToolConfigurationError(f"The calibration {path} holds no neural networks. {_REMEDY}")
    return calibration


def _check_header(content: Any, path: Path, model: str) -> None:
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ToolConfigurationError(
            f'{path} is no calibration: it lacks the entry "format": "{FORMAT}". Set '
            "calibration_file to a file from ctapipe-3dmodel-calibrate."
        )
    if content.get("version") not in range(1, VERSION + 1):
        raise ToolConfigurationError(
            f"The calibration {path} has format version {content.get('version')!r}, and this "
            f"release reads 1 to {VERSION}. If the file is newer, upgrade ctapipe_3dmodel."
        )
    if content.get("model") != model:
        raise ToolConfigurationError(
            f"The calibration {path} is for the model {content.get('model')!r}, not {model!r}. "
            "Change the trait model, or run ctapipe-3dmodel-calibrate with this configuration."
        )


def _parse_calibration(content: JsonObject, path: Path, model: str) -> Calibration:
    # The checksum identifies the file as it is stored, so it is taken before any upgrade.
    checksum = zlib.crc32(json.dumps(content, sort_keys=True).encode())
    version = int(content["version"])
    if version == 1:
        format1.upgrade(content)

    instrument = file_entries.parse_instrument(content["instrument"], model)
    light = None
    if model == "refined":
        if content["light"] is None:
            raise ValueError("its entry 'light' is empty")
        light = file_entries.parse_light_model(content["light"])
    air = None
    if "atmosphere" in content:
        air = file_entries.parse_atmosphere(content["atmosphere"], instrument.altitude_m)

    pixel_entries = dict(content.get("pixel_networks", {}))
    pixel_networks = {
        name: file_entries.parse_pixel_network(pixel_entries[name])
        for name in PIXEL_NETWORKS
        if name in pixel_entries
    }
    cosmic_rays = {
        name: file_entries.parse_array(values, f"cosmic_rays.{name}", (None,)).tolist()
        for name, values in content.get("cosmic_rays", {}).items()
    }
    return Calibration(
        description=str(content["description"]),
        inputs=list(content["inputs"]),
        instrument=instrument,
        range=file_entries.parse_range(content["range"]),
        networks=file_entries.parse_networks(content["networks"], model),
        light=light,
        single_networks=file_entries.parse_networks(content.get("single_networks"), model),
        pixel_networks=pixel_networks,
        # Only the refined model counts photons in the air, which makes its energy transferable.
        # The entry "transfers" is not written to files. `format1.upgrade` adds it.
        transfers=content.get("transfers", light is not None),
        general=bool(content.get("general")),
        scaled_thresholds=_parse_scaled_thresholds(content, version),
        air=air,
        report=dict(content.get("report", {})),
        cosmic_rays=cosmic_rays,
        version=version,
        path=path,
        checksum=checksum,
    )


def _parse_scaled_thresholds(content: JsonObject, version: int) -> bool:
    if version < _FIRST_VERSION_WITH_SCALED_THRESHOLDS:
        return False
    value = content["scaled_thresholds"]
    if not isinstance(value, bool):
        raise ValueError(f"its entry 'scaled_thresholds' must be true or false, not {value!r}")
    return value


def dump_calibration(calibration: Calibration) -> str:
    """Return the text of a calibration's file, in the current format version.

    Parameters
    ----------
    calibration
        The calibration to write. All its numbers must be finite.
    """
    instrument = calibration.instrument
    content: JsonObject = {
        "format": FORMAT,
        "version": VERSION,
        "model": instrument.model,
        "description": calibration.description,
        "inputs": calibration.inputs,
        "instrument": {
            "name": instrument.name,
            "altitude_m": instrument.altitude_m,
            "settings": instrument.settings,
            "telescopes": instrument.telescopes,
        },
        "scaled_thresholds": calibration.scaled_thresholds,
        "range": calibration.range,
        "report": calibration.report,
        "networks": calibration.networks,
    }
    if calibration.air is not None:
        content["atmosphere"] = {
            "log_density": calibration.air.log_density,
            "log_depth": calibration.air.log_depth,
        }
    if calibration.light is not None:
        content["general"] = calibration.general
        content["cosmic_rays"] = calibration.cosmic_rays
        content["single_networks"] = calibration.single_networks
        content["pixel_networks"] = {
            name: {"inputs": PIXEL_INPUT_NAMES, **network._asdict()}
            for name, network in calibration.pixel_networks.items()
        }
        content["light"] = _light_model_entry(calibration.light)

    text = json.dumps(_to_json_types(content), indent=1, allow_nan=False)
    return _LIST_OF_NUMBERS.sub(_join_into_one_line, text) + "\n"


def _light_model_entry(light: LightModelParameters) -> JsonObject:
    return {
        "properties": shape.PROPERTIES,
        "features": shape.FEATURES,
        "shape": light.shape,
        "noise": {"tail": light.tail},
        "prior": light.prior,
        "delay": light.delay,
        "geomagnetism": dict(zip(geomagnetism.GEOMAGNETIC_TERMS, light.geomagnetism, strict=True)),
    }


def _to_json_types(value: Any) -> Any:
    """Convert named tuples to dictionaries and arrays to lists, and round all floats."""
    if hasattr(value, "_asdict"):
        return _to_json_types(value._asdict())
    if isinstance(value, dict):
        return {key: _to_json_types(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_to_json_types(entry) for entry in value]
    if isinstance(value, float | np.floating):
        return float(f"{value:.{_SIGNIFICANT_DIGITS}g}")
    return value


def _join_into_one_line(list_of_numbers: re.Match[str]) -> str:
    return json.dumps(json.loads(list_of_numbers.group()))
