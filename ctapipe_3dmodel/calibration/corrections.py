"""Corrections for instrument faults: their file, and how they are applied to the fit.

``ctapipe-3dmodel-check`` writes the file, and the trait ``corrections_file`` applies it. The file
is versioned JSON that users may edit, so it is validated when it is read. The manual's page on the
instrument check describes the format.
"""

import json
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from ctapipe.core import ToolConfigurationError

from ..core.camera.image_corrections import ImageCorrections
from ..core.pipeline import FitSetup
from .scope import Instrument

#: The entry ``format``, which identifies a corrections file.
_FORMAT = "ctapipe_3dmodel corrections"
#: The version of the format that this release writes. It also reads all earlier ones.
_VERSION = 2
#: Version 1 has no ``delay_error_ns``. It is then taken as this fraction of the rms of the delays,
#: which is what a check of a few thousand events reaches in benchmarks/faults.py.
_TYPICAL_RELATIVE_DELAY_ERROR = 0.37

#: The minimum and the maximum of each correction, in the unit of its name. The ranges are chosen
#: wide: they are meant to catch typing errors and wrong units.
CORRECTION_LIMITS = {
    "pointing_altitude_deg": (-3.0, 3.0),
    "pointing_azimuth_deg": (-3.0, 3.0),
    "rotation_deg": (-180.0, 180.0),
    "plate_scale": (0.5, 2.0),
    "light_yield": (0.05, 20.0),
    "time_scale": (0.02, 50.0),
    "extra_blur_mrad": (0.0, 10.0),
    "pixel_delay_ns": (-100.0, 100.0),
    "pixel_gain": (0.1, 10.0),
    "delay_error_ns": (0.0, 100.0),
}
#: The limits of the other numbers, which identify a telescope. They exclude NaN and infinity.
_DEFAULT_LIMITS = (-1e7, 1e7)
#: The entries that every telescope in a file must have.
_REQUIRED_ENTRIES = ("tel_id", "position_m", "mirror_area_m2", "n_pixels")

#: Two descriptions are of the same telescope if their mirror areas agree within this fraction,
_MIRROR_AREA_TOLERANCE = 0.1
#: and their positions within this distance, in m. Both are chosen values.
_POSITION_TOLERANCE = 3


class TelescopeIdentity(Protocol):
    """Any record with the properties by which a telescope is recognised."""

    @property
    def position_m(self) -> Sequence[float]:
        """The position in ctapipe's ground frame."""

    @property
    def mirror_area_m2(self) -> float:
        """The area of the mirror."""

    @property
    def n_pixels(self) -> int:
        """The number of pixels of the camera."""


@dataclass(frozen=True)
class TelescopeCorrection:
    """How one telescope differs from its description in the data. The defaults change nothing.

    The names of the fields are the keys in the file. The checksum also depends on their order.

    Attributes
    ----------
    tel_id, position_m, mirror_area_m2, n_pixels
        These identify the telescope, so that corrections of another array can be refused.
    excluded
        If not empty, the name of a fault that cannot be corrected. The telescope is then excluded.
    pointing_altitude_deg, pointing_azimuth_deg
        The mispointing: the stated minus the true pointing. Both are angles on the sky, so the
        second is the difference in azimuth times the cosine of the pointing's altitude.
    rotation_deg
        The rotation of the images, counted from rising altitude towards rising azimuth.
    plate_scale
        The apparent size of the images divided by their true size.
    light_yield
        The true optical efficiency divided by the configured one.
    time_scale
        The stored peak times divided by the true times in ns.
    extra_blur_mrad
        A standard deviation that is added in quadrature to the optical PSF of the refined model.
    pixel_delay_ns
        For each pixel, how late its peak times are after the division by ``time_scale``. An empty
        list means no delays.
    pixel_gain
        For each pixel, its stored charge divided by the true charge. An empty list means 1.
    delay_error_ns
        The rms of the delays that are left after the correction. The fit does not use it, but
        `simulated_faults` does.
    """

    tel_id: int
    position_m: Sequence[float]
    mirror_area_m2: float
    n_pixels: int
    excluded: str = ""
    pointing_altitude_deg: float = 0.0
    pointing_azimuth_deg: float = 0.0
    rotation_deg: float = 0.0
    plate_scale: float = 1.0
    light_yield: float = 1.0
    time_scale: float = 1.0
    extra_blur_mrad: float = 0.0
    pixel_delay_ns: Sequence[float] = ()
    pixel_gain: Sequence[float] = ()
    delay_error_ns: float = 0.0

    @property
    def changes_nothing(self) -> bool:
        """Whether every correction has its default value."""
        nominal = TelescopeCorrection(
            self.tel_id, self.position_m, self.mirror_area_m2, self.n_pixels
        )
        has_pixel_maps = bool(self.pixel_delay_ns or self.pixel_gain)
        return not has_pixel_maps and replace(self, pixel_delay_ns=(), pixel_gain=()) == nominal


@dataclass(frozen=True)
class Corrections:
    """The corrections of a whole array.

    Attributes
    ----------
    array
        The name of the array.
    inputs
        The names of the files from which the corrections were measured.
    telescopes
        One correction for each telescope.
    name
        The name of the corrections file, if they were read from one.
    """

    array: str
    inputs: Sequence[str]
    telescopes: Sequence[TelescopeCorrection]
    name: str = ""

    @classmethod
    def fault_free(cls, instrument: Instrument, tel_ids: Sequence[int]) -> "Corrections":
        """Return corrections that change nothing.

        Parameters
        ----------
        instrument
            The array.
        tel_ids
            The id of each of its telescopes.
        """
        telescopes = [
            TelescopeCorrection(
                int(tel_id), telescope.position_m, telescope.mirror_area_m2, telescope.n_pixels
            )
            for tel_id, telescope in zip(tel_ids, instrument.telescopes, strict=True)
        ]
        return cls(array=instrument.name, inputs=[], telescopes=telescopes)

    @property
    def checksum(self) -> int:
        """The CRC-32 of what the fit uses, or 0 if the corrections change nothing.

        The name and the layout of the file do not enter.
        """
        if all(telescope.changes_nothing for telescope in self.telescopes):
            return 0
        entries = [asdict(telescope) for telescope in self.telescopes]
        for entry in entries:
            del entry["delay_error_ns"]
        return zlib.crc32(json.dumps(entries).encode())


def dump_corrections(corrections: Corrections) -> str:
    """Format corrections as the text of a corrections file.

    Parameters
    ----------
    corrections
        The corrections to store.

    Returns
    -------
    str
        JSON with one line for each entry, so that the lists of pixels do not bury the rest.
    """
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "array": corrections.array,
        "inputs": corrections.inputs,
    }
    header_lines = [f' "{key}": {json.dumps(value)},' for key, value in header.items()]
    telescopes = ",\n".join(_dump_telescope(telescope) for telescope in corrections.telescopes)
    return "\n".join(["{", *header_lines, ' "telescopes": [', telescopes, " ]", "}\n"])


def _dump_telescope(correction: TelescopeCorrection) -> str:
    lines = [f'   "{key}": {json.dumps(value)}' for key, value in asdict(correction).items()]
    return "  {\n" + ",\n".join(lines) + "\n  }"


def read_corrections(path: Path) -> Corrections:
    """Read and validate a corrections file.

    Parameters
    ----------
    path
        A JSON file in UTF-8, UTF-16 or UTF-32.

    Returns
    -------
    Corrections
        All telescopes of the file. Use `select_corrections` to match them with an array.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the file cannot be read, has another format, or holds a value that is not allowed.
    """
    try:
        content = json.loads(path.read_bytes(), object_pairs_hook=_refuse_repeated_keys)
        _check_format(content)
        telescopes = _parse_telescopes(content.get("telescopes"))
        if content["version"] == 1:
            telescopes = [_add_typical_delay_error(telescope) for telescope in telescopes]
    except (OSError, ValueError, RecursionError) as error:
        raise ToolConfigurationError(
            f"corrections_file {path} cannot be used: {error}. Correct the file, or make it again "
            "with ctapipe-3dmodel-check."
        ) from None
    return Corrections(
        array=str(content.get("array")),
        inputs=content.get("inputs", []),
        telescopes=telescopes,
        name=path.name,
    )


def _refuse_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object. By default, the last of two equal keys would silently win."""
    entries = dict(pairs)
    if len(entries) < len(pairs):
        raise ValueError("an entry is given twice")
    return entries


def _check_format(content: Any) -> None:
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f'its format is not "{_FORMAT}"')
    version = content.get("version")
    if version not in range(1, _VERSION + 1):
        raise ValueError(
            f"it has version {version!r}, and this release reads the versions 1 to {_VERSION}; a "
            "later version needs a newer ctapipe_3dmodel"
        )


def _add_typical_delay_error(correction: TelescopeCorrection) -> TelescopeCorrection:
    if not correction.pixel_delay_ns:
        return correction
    delay_rms = float(np.std(correction.pixel_delay_ns))
    return replace(correction, delay_error_ns=_TYPICAL_RELATIVE_DELAY_ERROR * delay_rms)


def _parse_telescopes(listed: Any) -> list[TelescopeCorrection]:
    if not isinstance(listed, list):
        raise ValueError("it has no list of telescopes")
    telescopes = [_parse_telescope(entries) for entries in listed]
    tel_ids = {telescope.tel_id for telescope in telescopes}
    if len(tel_ids) < len(telescopes):
        raise ValueError("it lists a tel_id twice")
    return telescopes


def _parse_telescope(entries: Any) -> TelescopeCorrection:
    if not isinstance(entries, dict) or not set(_REQUIRED_ENTRIES) <= set(entries):
        raise ValueError(f"each telescope needs {', '.join(_REQUIRED_ENTRIES)}")
    allowed_names = [field.name for field in fields(TelescopeCorrection)]
    unknown_names = sorted(set(entries) - set(allowed_names))
    if unknown_names:
        raise ValueError(
            f"the entry {unknown_names[0]} is unknown; a telescope may have "
            f"{', '.join(allowed_names)}"
        )

    n_pixels = _parse_number("n_pixels", entries["n_pixels"])
    parsed: dict[str, Any] = {}
    for name, value in entries.items():
        if name == "excluded":
            parsed[name] = str(value) if value else ""
        elif name in ("tel_id", "n_pixels"):
            parsed[name] = int(_parse_number(name, value))
        elif name == "position_m":
            parsed[name] = _parse_list(name, value, length=3)
        elif name in ("pixel_delay_ns", "pixel_gain"):
            parsed[name] = [] if value == [] else _parse_list(name, value, length=n_pixels)
        else:
            parsed[name] = _parse_number(name, value)
    return TelescopeCorrection(**parsed)


def _parse_list(name: str, value: Any, length: float) -> list[float]:
    if not isinstance(value, list) or len(value) != length:
        raise ValueError(f"{name} must be a list of {length:.0f} numbers")
    return [_parse_number(name, element) for element in value]


def _parse_number(name: str, value: Any) -> float:
    lowest, highest = CORRECTION_LIMITS.get(name, _DEFAULT_LIMITS)
    # In Python, true and false are integers too.
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (is_number and lowest <= value <= highest):
        raise ValueError(
            f"{name} must hold numbers from {lowest:g} to {highest:g}, not {value!r:.30}"
        )
    return float(value)


def describe_array_mismatch(
    actual: Mapping[int, TelescopeIdentity], expected: Mapping[int, TelescopeIdentity]
) -> str | None:
    """Tell whether two sets of telescopes belong to different arrays.

    Only the ids that both sets have are compared, so a subarray matches its array.

    Parameters
    ----------
    actual, expected
        The telescopes, by ``tel_id``.

    Returns
    -------
    str or None
        The first difference, as a clause for an error message. None if the arrays match.
    """
    common_ids = [tel_id for tel_id in actual if tel_id in expected]
    if not common_ids:
        return "they have no telescope in common"
    for tel_id in common_ids:
        telescope = actual[tel_id]
        other = expected[tel_id]
        if telescope.n_pixels != other.n_pixels:
            return f"telescope {tel_id} has {telescope.n_pixels} pixels, not {other.n_pixels}"
        if not math.isclose(
            telescope.mirror_area_m2, other.mirror_area_m2, rel_tol=_MIRROR_AREA_TOLERANCE
        ):
            return f"telescope {tel_id} has a different mirror area"
        if math.dist(telescope.position_m, other.position_m) > _POSITION_TOLERANCE:
            return f"telescope {tel_id} has a different position"
    return None


def select_corrections(
    corrections: Corrections,
    instrument: Instrument,
    tel_ids: Sequence[int],
    warn: Callable[[str, str], None],
) -> Corrections:
    """Select the corrections for the telescopes of an array.

    Parameters
    ----------
    corrections
        The content of a corrections file. It may have more or fewer telescopes than the array.
    instrument
        The array whose events are to be reconstructed.
    tel_ids
        The id of each of its telescopes.
    warn
        Called with a topic and a message, for missing and for excluded telescopes.

    Returns
    -------
    Corrections
        One correction for each of ``tel_ids``, in that order. A telescope that the file does not
        have stays uncorrected.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the corrections are for another array.
    """
    stored = {correction.tel_id: correction for correction in corrections.telescopes}
    telescopes = dict(zip(map(int, tel_ids), instrument.telescopes, strict=True))
    mismatch = describe_array_mismatch(telescopes, stored)
    if mismatch is not None:
        raise ToolConfigurationError(
            f"corrections_file {corrections.name} is for another array ({corrections.array}): "
            f"{mismatch}. Unset it, or run ctapipe-3dmodel-check on a run of {instrument.name}."
        )

    missing_ids = [tel_id for tel_id in telescopes if tel_id not in stored]
    if missing_ids:
        warn(
            "uncorrected",
            f"{corrections.name} has no corrections for the telescopes {missing_ids}.",
        )
    defaults = Corrections.fault_free(instrument, tel_ids).telescopes
    selected = [stored.get(default.tel_id, default) for default in defaults]
    for correction in selected:
        if correction.excluded:
            warn(
                f"excluded {correction.tel_id}",
                f"Telescope {correction.tel_id} is left out, because {corrections.name} lists a "
                f"fault that cannot be corrected ({correction.excluded}). Make the IRFs without "
                "this telescope, too, as simulated_faults_file does.",
            )
    return replace(corrections, telescopes=selected)


def apply_corrections(setup: FitSetup, corrections: Sequence[TelescopeCorrection]) -> FitSetup:
    """Make a fit allow for instrument faults.

    Alignment, optical efficiency and optical PSF change the description of the telescopes. Gains,
    delays, time scales and exclusions change the images, just before each batch is fitted.

    Parameters
    ----------
    setup
        The fit without corrections. It is not changed.
    corrections
        One correction for each telescope, in the order of ``setup.array.telescopes``.

    Returns
    -------
    FitSetup
        The fit with the corrections.
    """
    telescopes = setup.array.telescopes.copy()
    pixels = setup.array.pixels.copy()
    gains = np.ones(len(pixels))
    delays = np.zeros(len(pixels))
    for telescope, correction in zip(telescopes, corrections, strict=True):
        camera = slice(telescope["first_pixel"], telescope["first_pixel"] + telescope["n_pixels"])
        if correction.pixel_gain:
            gains[camera] = correction.pixel_gain
        if correction.pixel_delay_ns:
            delays[camera] = correction.pixel_delay_ns
        telescope["collection_area"] *= correction.light_yield
        telescope["extra_blur2"] += correction.extra_blur_mrad**2
        _correct_alignment(telescope, pixels[camera], correction)

    time_scales = np.array([correction.time_scale for correction in corrections])
    is_excluded = np.array([bool(correction.excluded) for correction in corrections])
    return setup._replace(
        array=setup.array._replace(telescopes=telescopes, pixels=pixels),
        corrections=ImageCorrections(gains, delays, time_scales, is_excluded),
    )


def _correct_alignment(
    telescope: np.void, camera: np.ndarray, correction: TelescopeCorrection
) -> None:
    """Give a camera's pixels their true lines of sight and solid angles, in place."""
    # A position is the complex number x + iy, from the unit vector of a pixel's line of sight. x
    # points towards lower altitude and y towards lower azimuth. If the stated altitude is too high,
    # the pixels really look towards larger x.
    altitude_shift = np.radians(correction.pointing_altitude_deg)
    azimuth_shift = np.radians(correction.pointing_azimuth_deg)
    shift = altitude_shift + 1j * azimuth_shift
    scale_and_rotation = correction.plate_scale * np.exp(1j * np.radians(correction.rotation_deg))
    if shift == 0 and scale_and_rotation == 1:
        # Computing the directions again would change them by rounding.
        return

    x, y, _ = camera["direction"].T
    true_position = (x + 1j * y) / scale_and_rotation + shift
    true_z = np.sqrt(1 - np.abs(true_position) ** 2)
    camera["direction"] = np.column_stack([true_position.real, true_position.imag, true_z])
    camera["solid_angle"] /= correction.plate_scale**2
    telescope["solid_angle"] /= correction.plate_scale**2
    telescope["radius"] /= correction.plate_scale
