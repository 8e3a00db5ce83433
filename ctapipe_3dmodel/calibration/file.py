"""The calibration file: versioned JSON, described in the manual's calibration page."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ctapipe.core import Provenance, ToolConfigurationError

from ..core.estimates import paper as energy
from ..core.estimates import refined as estimates
from ..core.geometry.air import Air
from ..core.numerics.network import Network
from ..core.refined import prior, shape
from ..core.refined.likelihood import Noise
from ..core.refined.model import RefinedModel
from ..resources import RESOURCES
from .scope import Instrument, Range, Telescope

FORMAT, VERSION = "ctapipe_3dmodel calibration", 1
#: For each model, its networks' inputs and numbers of outputs.
NETWORKS: dict[str, dict[str, tuple[tuple[str, ...], int]]] = {
    "paper": dict(energy.NETWORKS),
    "refined": dict(estimates.NETWORKS),
}
#: A calibration made without protons lacks it.
_OPTIONAL = "gammaness"
_REMEDY = "Restore it, or make it again with ctapipe-3dmodel-calibrate."


@dataclass(frozen=True)
class Light:
    """The learned constants of the refined model. They hold for any instrument."""

    shape: np.ndarray
    noise: Noise
    prior: np.ndarray

    def model(self, air: Air) -> RefinedModel:
        """Return the second stage for an atmosphere."""
        return RefinedModel(self.shape, self.noise, self.prior, air)


@dataclass(frozen=True)
class Calibration:
    """All that was learned for one model on one instrument."""

    description: str
    inputs: list[dict[str, Any]]  # the files that it was made from
    instrument: Instrument
    range: Range
    networks: dict[str, Network]
    light: Light | None
    name: str = ""  # of its file


def shipped_calibration(model: str) -> Path:
    """Return the file for H.E.S.S. I that comes with the package."""
    return RESOURCES / f"hess1_{model}.json"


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


def _network(entry: dict[str, Any], name: str, known: tuple[str, ...], n_outputs: int) -> Network:
    inputs = tuple(entry["inputs"])
    if not inputs or not set(inputs) <= set(known):
        raise ValueError(f"network {name} may only read {', '.join(known)}")
    lower, upper = (
        _numbers(entry[key], f"{name}.{key}", len(inputs)) for key in ("lower", "upper")
    )
    if not (lower < upper).all():
        raise ValueError(f"{name}.lower must lie below {name}.upper")
    hidden = _numbers(entry["hidden"], f"{name}.hidden", None, 1 + len(inputs))
    output = _numbers(entry["output"], f"{name}.output", n_outputs, 1 + len(inputs) + len(hidden))
    return Network(inputs, lower, upper, hidden, output)


def _light(entry: dict[str, Any]) -> Light:
    if (entry["properties"], entry["features"]) != (list(shape.PROPERTIES), list(shape.FEATURES)):
        raise ValueError("light names other properties or features than the refined model has")
    table = _numbers(entry["shape"], "light.shape", None, len(shape.PROPERTIES), shape.N_FEATURES)
    rows = _numbers(entry["prior"], "light.prior", len(prior.CONSTRAINED), len(prior.COLUMNS))
    return Light(table, Noise(*(_positive(entry["noise"][n], n) for n in Noise._fields)), rows)


def _instrument(entry: dict[str, Any], model: str) -> Instrument:
    telescopes = [
        Telescope(
            _numbers(row["position_m"], "position_m", 3).tolist(),
            _positive(row["mirror_area_m2"], "mirror_area_m2"),
            int(_positive(row["n_pixels"], "n_pixels")),
            _positive(row["pixel_solid_angle_sr"], "pixel_solid_angle_sr"),
            {name: float(_numbers(value, name)) for name, value in row["settings"].items()},
        )
        for row in entry["telescopes"]
    ]
    if not telescopes:
        raise ValueError("it lists no telescopes")
    altitude = float(_numbers(entry["altitude_m"], "altitude_m"))
    return Instrument(str(entry["name"]), model, altitude, telescopes, dict(entry["settings"]))


def _parse(content: dict[str, Any], model: str, name: str) -> Calibration:
    networks = {
        key: _network(content["networks"][key], key, *layout)
        for key, layout in NETWORKS[model].items()
        if key != _OPTIONAL or key in content["networks"]
    }
    return Calibration(
        description=str(content["description"]),
        inputs=list(content["inputs"]),
        instrument=_instrument(content["instrument"], model),
        range=Range(*(_numbers(content["range"][key], key, 2).tolist() for key in Range._fields)),
        networks=networks,
        light=_light(content["light"]) if model == "refined" else None,
        name=name,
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
    if content.get("version") != VERSION:
        raise ToolConfigurationError(
            f"The calibration {path} has format version {content.get('version')!r}, and this "
            f"release reads version {VERSION}. If the file is newer, upgrade ctapipe_3dmodel."
        )
    if content.get("model") != model:
        raise ToolConfigurationError(
            f"The calibration {path} is for the model {content.get('model')!r}, not {model!r}. "
            "Change the trait model, or run ctapipe-3dmodel-calibrate with this configuration."
        )
    try:
        calibration = _parse(content, model, path.name)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks the entry {error}" if isinstance(error, KeyError) else error
        raise ToolConfigurationError(
            f"The calibration {path} is damaged: {cause}. {_REMEDY}"
        ) from error
    if Provenance().current_activity is not None:
        Provenance().add_input_file(path, role="3D model calibration", add_meta=False)
    return calibration


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return _plain(value._asdict())
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(entry) for entry in value]
    return float(f"{value:.7g}") if isinstance(value, float) else value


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
        "networks": calibration.networks,
    }
    if calibration.light is not None:
        content["light"] = {"properties": shape.PROPERTIES, "features": shape.FEATURES}
        content["light"].update(vars(calibration.light))  # type: ignore[attr-defined]
    text = json.dumps(_plain(content), indent=1, allow_nan=False)
    # One line for each row of numbers.
    return re.sub(r"\[[-+.,e\d\s]+\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"
