"""The calibration file: versioned JSON, described in the manual's calibration page."""

import json
import re
import zlib
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from ctapipe.core import ToolConfigurationError

from ..core.camera.inputs import DEFAULT_RESPONSE
from ..core.estimates import paper_energy, refined_estimates
from ..core.estimates.pixel_inputs import PIXEL_INPUT_NAMES
from ..core.estimates.pixel_network import LAYER_SIZES, PixelNetwork
from ..core.geometry.atmosphere_table import ALTITUDES, AtmosphereTable
from ..core.numerics.neural_network import NeuralNetwork
from ..core.refined import geomagnetism, prior, shape
from ..core.refined.arrival_times import TimingParameters
from . import format1
from .light_model_parameters import LightModelParameters
from .scope import Instrument, Telescope, ValidityRange

FORMAT, VERSION = "ctapipe_3dmodel calibration", 3
#: The networks that a refined calibration cannot do without.
_REQUIRED = "energy", "energy_spread", "direction_spread", "gamma_features"
#: Networks and features that formats 1 and 2 call by other names.
_RENAMED = {
    **{"gamma_marks": "gamma_features", "rival": "second_minimum", "grain": "noise_skew"},
    **{"silence": "no_trigger_cost", "n_silent": "n_non_triggered", "haze": "dark_excess"},
    **{"time_kinship": "time_correlation", "glow": "far_light", "veil": "ring_light"},
}
#: The entries of a response that may be zero or negative.
_SIGNED = ("extra_blur2", "extra_growth2", "trigger_level")
#: The events that each pixel network is for.
PIXEL_NETWORKS = ("stereo", "single")
_AIR = "log_density", "log_depth"
_REMEDY = "Restore it, or make it again with ctapipe-3dmodel-calibrate."


@dataclass(frozen=True)
class Calibration:
    """All that was learned for one model on one instrument."""

    description: str
    inputs: list[dict[str, Any]]  # the files that it was made from
    instrument: Instrument
    range: ValidityRange
    networks: dict[str, NeuralNetwork]
    light: LightModelParameters | None
    single_networks: dict[str, NeuralNetwork] = field(
        default_factory=dict
    )  # for events of one image
    pixel_networks: dict[str, PixelNetwork] = field(default_factory=dict)
    #: Whether its energy holds, roughly, for other layouts and telescopes.
    transfers: bool = False
    #: Whether its networks are for telescopes of any kind.
    general: bool = False
    air: AtmosphereTable | None = None  # of its simulations
    report: dict[str, Any] = field(default_factory=dict)  # what it says of itself
    cosmic_rays: dict[str, list[float]] = field(default_factory=dict)  # in a sound instrument
    version: int = VERSION
    path: Path = Path()
    checksum: int = 0  # of its content, however that was saved

    @property
    def name(self) -> str:
        """The name of its file."""
        return self.path.name


def _numbers(value: Any, what: str, *size: int | None) -> np.ndarray:
    """Return finite numbers of the given shape, where None is any length."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    fits = array.ndim == len(size) and all(
        n in (m, None) for m, n in zip(array.shape, size, strict=True)
    )
    if not (fits and np.isfinite(array).all()):
        form = " x ".join("any" if n is None else str(n) for n in size)
        raise ValueError(
            f"{what} must be " + (f"{form} finite numbers" if size else "a finite number")
        )
    return array


def _positive(value: Any, what: str) -> float:
    if not _numbers(value, what) > 0:
        raise ValueError(f"{what} must be positive")
    return float(value)


def _network(entry: dict[str, Any], name: str, known: set[str], n_outputs: int) -> NeuralNetwork:
    parts = [str(key).partition("_tamed") for key in entry["inputs"]]
    inputs = tuple(_RENAMED.get(key, key) + "_standardised" * bool(old) for key, old, _ in parts)
    if not inputs or not set(inputs) <= known:
        raise ValueError(f"network {name} may only read {', '.join(sorted(known))}")
    lower, upper = (
        _numbers(entry[key], f"{name}.{key}", len(inputs)) for key in ("lower", "upper")
    )
    if not (lower < upper).all():
        raise ValueError(f"{name}.lower must lie below {name}.upper")
    hidden = _numbers(entry["hidden"], f"{name}.hidden", None, 1 + len(inputs))
    output = _numbers(entry["output"], f"{name}.output", n_outputs, 1 + len(inputs) + len(hidden))
    return NeuralNetwork(inputs, lower, upper, hidden, output)


def _networks(entries: dict[str, Any], model: str) -> dict[str, NeuralNetwork]:
    entries = {_RENAMED.get(key, key): entry for key, entry in entries.items()}
    if model == "paper":
        layouts, known, required = (
            paper_energy.NETWORK_LAYOUTS,
            paper_energy.ALLOWED_INPUTS,
            tuple(paper_energy.NETWORK_LAYOUTS),
        )
    else:
        layouts, known, required = (
            refined_estimates.NETWORK_LAYOUTS,
            refined_estimates.ALLOWED_INPUTS,
            _REQUIRED,
        )
    sizes = {key: size for key, (_, size) in layouts.items() if key in (*required, *entries)}
    found = {key: _network(entries[key], key, known, size) for key, size in sizes.items()}
    return {key: found[key] for key in entries if key in found}


def _pixel_network(entry: dict[str, Any]) -> PixelNetwork:
    if entry["inputs"] != list(PIXEL_INPUT_NAMES):
        raise ValueError("a pixel network names other inputs than the refined model has")
    shapes = [LAYER_SIZES[:1]] * 2 + [
        (units, 1 + inputs) for inputs, units in pairwise(LAYER_SIZES)
    ]
    return PixelNetwork._make(
        _numbers(entry[name], f"a pixel network's {name}", *size)
        for name, size in zip(PixelNetwork._fields, shapes, strict=True)
    )


def _light(entry: dict[str, Any]) -> LightModelParameters:
    if (entry["properties"], entry["features"]) != (list(shape.PROPERTIES), list(shape.FEATURES)):
        raise ValueError("light names other properties or features than the refined model has")
    table = _numbers(entry["shape"], "light.shape", None, len(shape.PROPERTIES), shape.N_FEATURES)
    rows = _numbers(entry["prior"], "light.prior", len(prior.CONSTRAINED), len(prior.COLUMNS))
    tail = _positive(entry["noise"]["tail"], "tail")
    delay = TimingParameters(
        *(float(_numbers(entry["delay"][name], name)) for name in TimingParameters._fields)
    )
    bends = [_numbers(entry["geomagnetism"][name], name) for name in geomagnetism.GEOMAGNETIC_TERMS]
    return LightModelParameters(table, tail, rows, delay, np.array(bends))


def _response(entry: dict[str, Any]) -> dict[str, float]:
    return {
        name: float(_numbers(value, name)) if name in _SIGNED else _positive(value, name)
        for name, value in entry.items()
        if name in DEFAULT_RESPONSE
    }


def _instrument(entry: dict[str, Any], model: str) -> Instrument:
    telescopes = [
        Telescope(
            _numbers(row["position_m"], "position_m", 3).tolist(),
            _positive(row["mirror_area_m2"], "mirror_area_m2"),
            int(_positive(row["n_pixels"], "n_pixels")),
            _positive(row["pixel_solid_angle_sr"], "pixel_solid_angle_sr"),
            {name: float(_numbers(value, name)) for name, value in row["settings"].items()},
            _response(row.get("response", {})),
        )
        for row in entry["telescopes"]
    ]
    if not telescopes:
        raise ValueError("it lists no telescopes")
    altitude = float(_numbers(entry["altitude_m"], "altitude_m"))
    return Instrument(str(entry["name"]), model, altitude, telescopes, dict(entry["settings"]))


def _air(entry: dict[str, Any], ground: float) -> AtmosphereTable:
    density, depth = (_numbers(entry[key], f"atmosphere.{key}", len(ALTITUDES)) for key in _AIR)
    return AtmosphereTable(density, depth, ground)


def _parse(content: dict[str, Any], model: str, path: Path) -> Calibration:
    checksum = zlib.crc32(json.dumps(content, sort_keys=True).encode())
    if (version := int(content["version"])) == 1:
        format1.upgrade(content)
    light = content["light"] if model == "refined" else None
    instrument = _instrument(content["instrument"], model)
    single, pixels = content.get("single_networks"), dict(content.get("pixel_networks", {}))
    return Calibration(
        description=str(content["description"]),
        inputs=list(content["inputs"]),
        instrument=instrument,
        range=ValidityRange(
            *(_numbers(content["range"][key], key, 2).tolist() for key in ValidityRange._fields)
        ),
        networks=_networks(content["networks"], model) if content["networks"] else {},
        light=None if light is None else _light(light),
        single_networks=_networks(single, model) if single else {},
        pixel_networks={
            key: _pixel_network(pixels[key]) for key in PIXEL_NETWORKS if key in pixels
        },
        transfers=content.get("transfers", light is not None),
        general=bool(content.get("general")),
        air=_air(content["atmosphere"], instrument.altitude_m) if "atmosphere" in content else None,
        report=dict(content.get("report", {})),
        cosmic_rays={
            key: _numbers(value, f"cosmic_rays.{key}", None).tolist()
            for key, value in content.get("cosmic_rays", {}).items()
        },
        version=version,
        path=path,
        checksum=checksum,
    )


def read_calibration(path: Path, model: str) -> Calibration:
    """Read and check a calibration for a model."""
    try:
        content = json.loads(path.read_bytes())  # finds UTF-16 and byte-order marks itself
    except (OSError, ValueError) as error:
        raise ToolConfigurationError(
            f"The calibration {path} is damaged or no JSON in UTF-8: {error}. {_REMEDY}"
        ) from error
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
    try:
        calibration = _parse(content, model, path)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        cause = f"it lacks the entry {error}" if isinstance(error, KeyError) else error
        raise ToolConfigurationError(
            f"The calibration {path} is damaged: {cause}. {_REMEDY}"
        ) from error
    if not (calibration.networks or calibration.single_networks):
        raise ToolConfigurationError(f"The calibration {path} holds no networks. {_REMEDY}")
    return calibration


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return _plain(value._asdict())
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(entry) for entry in value]
    return float(f"{value:.7g}") if isinstance(value, float | np.floating) else value


def dump_calibration(calibration: Calibration) -> str:
    """Return the text of a calibration's file."""
    instrument = calibration.instrument
    content = {
        "format": FORMAT,
        "version": VERSION,
        "model": instrument.model,
        "description": calibration.description,
        "inputs": calibration.inputs,
        "instrument": {
            key: getattr(instrument, key)
            for key in ("name", "altitude_m", "settings", "telescopes")
        },
        "range": calibration.range,
        "report": calibration.report,
        "networks": calibration.networks,
    }
    if calibration.air is not None:
        content["atmosphere"] = {key: getattr(calibration.air, key) for key in _AIR}
    if (light := calibration.light) is not None:
        content["general"], content["cosmic_rays"] = calibration.general, calibration.cosmic_rays
        content["single_networks"] = calibration.single_networks
        content["pixel_networks"] = {
            name: {"inputs": PIXEL_INPUT_NAMES, **network._asdict()}
            for name, network in calibration.pixel_networks.items()
        }
        content["light"] = {
            "properties": shape.PROPERTIES,
            "features": shape.FEATURES,
            "shape": light.shape,
            "noise": {"tail": light.tail},
            "prior": light.prior,
            "delay": light.delay,
            "geomagnetism": dict(
                zip(geomagnetism.GEOMAGNETIC_TERMS, light.geomagnetism, strict=True)
            ),
        }
    text = json.dumps(_plain(content), indent=1, allow_nan=False)
    # One line for each row of numbers.
    return re.sub(r"\[[-+.,e\d\s]+\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"
