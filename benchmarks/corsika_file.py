"""Read showers and Cherenkov photons from the eventio file of CORSIKA's IACT package.

An eventio file is a sequence of objects, each with a header that gives its type and length. For
each shower there is a header, a list of core offsets, one object for each throw, which holds an
object of photon bunches for each detector, and an end block.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# The types of eventio objects.
_EVENT_HEADER = 1202
_ARRAY_OFFSETS = 1203
_TELESCOPE_DATA = 1204
_EVENT_END = 1209

#: Number of 4-byte words in CORSIKA's event header and event end blocks.
_BLOCK_WORDS = 273
# Positions in the event header, counted from 0.
_SHOWER_NUMBER = 1
_ENERGY_GEV = 3
_FIRST_INTERACTION_CM = 6
_ZENITH_RAD = 10
_MOMENTUM_AZIMUTH_RAD = 11
#: Position of the fitted depth of the shower maximum in the event end block.
_X_MAX = 257
#: A larger depth of the maximum, in g/cm², is taken as a failed fit. It is a chosen value.
_MAX_VALID_X_MAX = 1700

#: Numbers stored for each bunch. The last one is the wavelength, which is not read.
_NUMBERS_PER_BUNCH = 8
#: A bunch of Cherenkov photons, at the point where it crosses the level of a detector's centre.
BUNCH_DTYPE = np.dtype(
    [
        ("x", "f8"),  # north of the detector, in metres
        ("y", "f8"),  # west of the detector, in metres
        ("cos_x", "f8"),  # direction cosines of its flight
        ("cos_y", "f8"),
        ("time", "f8"),  # in nanoseconds
        ("emission_altitude", "f8"),  # in metres above sea level
        ("n_photons", "f8"),
    ]
)
#: Factors from the stored numbers to the fields above, for the long and the compact format.
#: The compact format stores the decimal logarithm of the emission altitude in centimetres.
_LONG_FORMAT_SCALES = (0.01, 0.01, 1, 1, 1, 0.01, 1)
_COMPACT_FORMAT_SCALES = (1e-3, 1e-3, 1 / 3e4, 1 / 3e4, 0.1, 1e-3, 0.01)


class Throw(NamedTuple):
    """One use of a shower, at one core position."""

    #: North and west of the array's centre, in metres.
    core_m: np.ndarray
    #: The photon bunches by the detector's index, which counts from 0.
    bunches: dict[int, np.ndarray]


class Shower(NamedTuple):
    """One simulated air shower."""

    number: int
    energy_tev: float
    #: Angle above the horizon of the direction from which the shower comes.
    altitude_rad: float
    #: Azimuth of that direction, from north towards east.
    azimuth_rad: float
    #: Height of the first interaction above sea level.
    first_interaction_m: float
    #: Slant depth of the maximum in g/cm², or NaN.
    x_max: float
    throws: list[Throw]


class _EventioObject(NamedTuple):
    type: int
    version: int
    content: memoryview


def _iterate_objects(data: memoryview, top_level: bool) -> Iterator[_EventioObject]:
    position = 0
    while position < len(data):
        if top_level:
            position += 4  # the synchronisation marker
        type_word, _, length_word = np.frombuffer(data, "<u4", 3, position).tolist()
        position += 12
        has_extended_length = bool(type_word >> 17 & 1)
        if has_extended_length:
            position += 4
        length = length_word & 0x3FFFFFFF
        yield _EventioObject(
            type=type_word & 0xFFFF,
            version=type_word >> 20,
            content=data[position : position + length],
        )
        position += length


def _read_block(eventio_object: _EventioObject) -> np.ndarray:
    """Return the words of an event header or end block. Their number is stored before them."""
    return np.frombuffer(eventio_object.content, "<f4", _BLOCK_WORDS, offset=4).astype(float)


def _read_cores(eventio_object: _EventioObject, n_throws: int) -> np.ndarray:
    """Return the core of each throw in metres, shape (n_throws, 2)."""
    # The object holds the array's offsets from the core, in centimetres: all x, then all y.
    offsets_cm = np.frombuffer(eventio_object.content, "<f4", 2 * n_throws, offset=8)
    return -offsets_cm.reshape(2, n_throws).T / 100


def _read_bunches(eventio_object: _EventioObject) -> tuple[int, np.ndarray]:
    """Return a detector's index and its photon bunches."""
    content = eventio_object.content
    detector = int.from_bytes(content[2:4], "little")
    n_bunches = int.from_bytes(content[8:12], "little")
    is_compact = eventio_object.version // 1000 == 1
    stored_type = "<i2" if is_compact else "<f4"
    scales = _COMPACT_FORMAT_SCALES if is_compact else _LONG_FORMAT_SCALES

    stored = np.frombuffer(content[12:], stored_type, _NUMBERS_PER_BUNCH * n_bunches)
    scaled = stored.reshape(n_bunches, _NUMBERS_PER_BUNCH)[:, : len(scales)] * scales
    bunches = scaled.view(BUNCH_DTYPE).reshape(n_bunches)
    if is_compact:
        bunches["emission_altitude"] = 10 ** bunches["emission_altitude"] / 100
    bunches["n_photons"] = np.abs(bunches["n_photons"])
    return detector, bunches


def _make_shower(header: np.ndarray, end_block: np.ndarray, throws: list[Throw]) -> Shower:
    x_max = float(end_block[_X_MAX])
    return Shower(
        number=int(header[_SHOWER_NUMBER]),
        energy_tev=header[_ENERGY_GEV] / 1e3,
        altitude_rad=np.pi / 2 - header[_ZENITH_RAD],
        # CORSIKA gives the direction of flight, counted from north towards west.
        azimuth_rad=(np.pi - header[_MOMENTUM_AZIMUTH_RAD]) % (2 * np.pi),
        first_interaction_m=abs(header[_FIRST_INTERACTION_CM]) / 100,
        x_max=x_max if 0 < x_max < _MAX_VALID_X_MAX else np.nan,
        throws=throws,
    )


def iterate_showers(data: bytes, n_throws: int) -> Iterator[Shower]:
    """Yield the showers of an IACT file in which each shower is thrown ``n_throws`` times."""
    for eventio_object in _iterate_objects(memoryview(data), top_level=True):
        if eventio_object.type == _EVENT_HEADER:
            header = _read_block(eventio_object)
            bunches_of_throws = []
        elif eventio_object.type == _ARRAY_OFFSETS:
            cores = _read_cores(eventio_object, n_throws)
        elif eventio_object.type == _TELESCOPE_DATA:
            detectors = _iterate_objects(eventio_object.content, top_level=False)
            bunches_of_throws.append(dict(map(_read_bunches, detectors)))
        elif eventio_object.type == _EVENT_END:
            throws = [
                Throw(core, bunches) for core, bunches in zip(cores, bunches_of_throws, strict=True)
            ]
            yield _make_shower(header, _read_block(eventio_object), throws)
