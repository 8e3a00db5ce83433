"""Convert the JSON entries of a calibration file into objects, and check their values.

Each ``parse_*`` function raises a ValueError that names the entry if a value is wrong, and a
KeyError if an entry is missing. An entry of the wrong structure, such as a list in place of an
object, can raise other errors. `calibration_file` turns all of them into a message for the user.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from ..core.camera.inputs import DEFAULT_RESPONSE
from ..core.estimates import paper_energy, refined_estimates
from ..core.estimates.pixel_inputs import PIXEL_INPUT_NAMES
from ..core.estimates.pixel_network import LAYER_SIZES, PixelNetwork
from ..core.geometry.atmosphere_table import ALTITUDES, AtmosphereTable
from ..core.numerics.neural_network import NeuralNetwork
from ..core.refined import geomagnetism, prior, shape
from ..core.refined.arrival_times import TimingParameters
from .light_model_parameters import LightModelParameters
from .scope import Instrument, Telescope, ValidityRange

JsonObject = dict[str, Any]

#: The neural networks that the refined model needs. The set for several images and the set for
#: single images must each have all of them, unless it is empty.
_REQUIRED_REFINED_NETWORKS = ("energy", "energy_spread", "direction_spread", "gamma_features")
#: The entries of a telescope response that may be zero or negative. All others are positive.
_SIGNED_RESPONSE_ENTRIES = ("extra_blur2", "extra_growth2", "trigger_level")

#: Today's name of each neural network and feature that formats 1 and 2 call differently.
_CURRENT_NAMES = {
    "gamma_marks": "gamma_features",
    "glow": "far_light",
    "grain": "noise_skew",
    "haze": "dark_excess",
    "n_silent": "n_non_triggered",
    "rival": "second_minimum",
    "silence": "no_trigger_cost",
    "time_kinship": "time_correlation",
    "veil": "ring_light",
}
#: The ending that formats 1 and 2 give to the name of a standardised feature.
_FORMER_STANDARDISED_SUFFIX = "_tamed"


def parse_array(value: Any, name: str, expected_shape: tuple[int | None, ...]) -> np.ndarray:
    """Return an array of finite numbers. None in the shape stands for any length."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if _has_shape(array, expected_shape) and np.isfinite(array).all():
        return array

    if not expected_shape:
        raise ValueError(f"{name} must be a finite number")
    lengths = ["any" if length is None else str(length) for length in expected_shape]
    raise ValueError(f"{name} must be {' x '.join(lengths)} finite numbers")


def _has_shape(array: np.ndarray, expected_shape: tuple[int | None, ...]) -> bool:
    if array.ndim != len(expected_shape):
        return False
    return all(
        expected is None or expected == length
        for length, expected in zip(array.shape, expected_shape, strict=True)
    )


def _parse_number(value: Any, name: str) -> float:
    return float(parse_array(value, name, ()))


def _parse_positive_number(value: Any, name: str) -> float:
    number = _parse_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive")
    return number


def _current_name(stored_name: str) -> str:
    """Return today's name of a neural network or feature, whichever format stored it."""
    stem, suffix, _ = stored_name.partition(_FORMER_STANDARDISED_SUFFIX)
    name = _CURRENT_NAMES.get(stem, stem)
    if suffix:
        return f"{name}_standardised"
    return name


def _parse_network(
    entry: JsonObject, name: str, allowed_inputs: set[str], n_outputs: int
) -> NeuralNetwork:
    inputs = tuple(_current_name(str(feature)) for feature in entry["inputs"])
    if not inputs or not set(inputs) <= allowed_inputs:
        raise ValueError(f"network {name} may only read {', '.join(sorted(allowed_inputs))}")

    n_inputs = len(inputs)
    lower = parse_array(entry["lower"], f"{name}.lower", (n_inputs,))
    upper = parse_array(entry["upper"], f"{name}.upper", (n_inputs,))
    if not (lower < upper).all():
        raise ValueError(f"{name}.lower must lie below {name}.upper")

    # The first weight in each row is the bias. The outputs read the inputs and the hidden units.
    hidden = parse_array(entry["hidden"], f"{name}.hidden", (None, 1 + n_inputs))
    n_units = len(hidden)
    output = parse_array(entry["output"], f"{name}.output", (n_outputs, 1 + n_inputs + n_units))
    return NeuralNetwork(inputs, lower, upper, hidden, output)


def parse_networks(entries: JsonObject | None, model: str) -> dict[str, NeuralNetwork]:
    """Return a model's neural networks by name. Entries with unknown names are ignored."""
    if not entries:
        return {}
    if model == "paper":
        layouts = paper_energy.NETWORK_LAYOUTS
        allowed_inputs = paper_energy.ALLOWED_INPUTS
        required = tuple(layouts)
    else:
        layouts = refined_estimates.NETWORK_LAYOUTS
        allowed_inputs = refined_estimates.ALLOWED_INPUTS
        required = _REQUIRED_REFINED_NETWORKS

    entries = {_current_name(name): entry for name, entry in entries.items()}
    for name in required:
        if name not in entries:
            raise KeyError(name)

    networks = {}
    for name, entry in entries.items():
        if name in layouts:
            _, n_outputs = layouts[name]
            networks[name] = _parse_network(entry, name, allowed_inputs, n_outputs)
    return networks


def parse_pixel_network(entry: JsonObject) -> PixelNetwork:
    """Return one pixel network."""
    if entry["inputs"] != list(PIXEL_INPUT_NAMES):
        raise ValueError("a pixel network names other inputs than the refined model has")

    # The fields are the lower and upper limits of the inputs, and then the layers.
    limits_shape = (len(PIXEL_INPUT_NAMES),)
    shapes: list[tuple[int, ...]] = [limits_shape, limits_shape]
    for n_inputs, n_units in pairwise(LAYER_SIZES):
        shapes.append((n_units, 1 + n_inputs))

    arrays = [
        parse_array(entry[name], f"a pixel network's {name}", expected_shape)
        for name, expected_shape in zip(PixelNetwork._fields, shapes, strict=True)
    ]
    return PixelNetwork(*arrays)


def parse_light_model(entry: JsonObject) -> LightModelParameters:
    """Return the parameters of the refined light model."""
    if entry["properties"] != list(shape.PROPERTIES) or entry["features"] != list(shape.FEATURES):
        raise ValueError("light names other properties or features than the refined model has")

    coefficients = parse_array(
        entry["shape"], "light.shape", (None, len(shape.PROPERTIES), shape.N_FEATURES)
    )
    prior_table = parse_array(
        entry["prior"], "light.prior", (len(prior.CONSTRAINED_FEATURES), len(prior.PRIOR_COLUMNS))
    )
    tail = _parse_positive_number(entry["noise"]["tail"], "tail")
    timing = [_parse_number(entry["delay"][name], name) for name in TimingParameters._fields]
    geomagnetic_terms = [
        _parse_number(entry["geomagnetism"][name], name) for name in geomagnetism.GEOMAGNETIC_TERMS
    ]
    return LightModelParameters(
        shape=coefficients,
        tail=tail,
        prior=prior_table,
        delay=TimingParameters(*timing),
        geomagnetism=np.array(geomagnetic_terms),
    )


def _parse_response(entry: JsonObject) -> dict[str, float]:
    """Return the entries that `DEFAULT_RESPONSE` has, and ignore any others."""
    response = {}
    for name, value in entry.items():
        if name in _SIGNED_RESPONSE_ENTRIES:
            response[name] = _parse_number(value, name)
        elif name in DEFAULT_RESPONSE:
            response[name] = _parse_positive_number(value, name)
    return response


def _parse_telescope(entry: JsonObject) -> Telescope:
    return Telescope(
        position_m=parse_array(entry["position_m"], "position_m", (3,)).tolist(),
        mirror_area_m2=_parse_positive_number(entry["mirror_area_m2"], "mirror_area_m2"),
        n_pixels=int(_parse_positive_number(entry["n_pixels"], "n_pixels")),
        pixel_solid_angle_sr=_parse_positive_number(
            entry["pixel_solid_angle_sr"], "pixel_solid_angle_sr"
        ),
        settings={name: _parse_number(value, name) for name, value in entry["settings"].items()},
        response=_parse_response(entry.get("response", {})),
    )


def parse_instrument(entry: JsonObject, model: str) -> Instrument:
    """Return the array and the fit settings that a calibration was made for."""
    telescopes = [_parse_telescope(telescope) for telescope in entry["telescopes"]]
    if not telescopes:
        raise ValueError("it lists no telescopes")
    return Instrument(
        name=str(entry["name"]),
        model=model,
        altitude_m=_parse_number(entry["altitude_m"], "altitude_m"),
        telescopes=telescopes,
        settings=dict(entry["settings"]),
    )


def parse_range(entry: JsonObject) -> ValidityRange:
    """Return the range of events that a calibration is valid for."""
    intervals = [parse_array(entry[name], name, (2,)).tolist() for name in ValidityRange._fields]
    return ValidityRange(*intervals)


def parse_atmosphere(entry: JsonObject, site_altitude_m: float) -> AtmosphereTable:
    """Return the atmosphere of the simulations, with the ground at a height above sea level."""
    table_shape = (len(ALTITUDES),)
    log_density = parse_array(entry["log_density"], "atmosphere.log_density", table_shape)
    log_depth = parse_array(entry["log_depth"], "atmosphere.log_depth", table_shape)
    return AtmosphereTable(log_density, log_depth, site_altitude_m)
