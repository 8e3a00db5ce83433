"""The corrections file: versioned JSON, described in the manual's page on the instrument check."""

import json
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from ctapipe.core import ToolConfigurationError

from ..core.camera.image_corrections import ImageCorrections
from ..core.pipeline import FitSetup
from .scope import Instrument

FORMAT, VERSION = "ctapipe_3dmodel corrections", 1
#: The least and the greatest value of each correction.
LIMITS = {
    **dict.fromkeys(("pointing_altitude_deg", "pointing_azimuth_deg"), (-3.0, 3.0)),
    "rotation_deg": (-180.0, 180.0),
    "plate_scale": (0.5, 2.0),
    "light_yield": (0.05, 20.0),
    "time_scale": (0.02, 50.0),
    "extra_blur_mrad": (0.0, 10.0),
    "pixel_delay_ns": (-100.0, 100.0),
    "pixel_gain": (0.1, 10.0),
}
_REMEDY = "Correct it, or make it again with ctapipe-3dmodel-check."


@dataclass(frozen=True)
class TelescopeCorrection:
    """How one telescope differs from its description. The defaults change nothing."""

    tel_id: int
    position_m: Sequence[float]
    mirror_area_m2: float
    n_pixels: int
    excluded: str = ""  # why it is beyond repair
    pointing_altitude_deg: float = 0.0  # the stated less the true one
    pointing_azimuth_deg: float = 0.0  # likewise, as an angle on the sky
    rotation_deg: float = 0.0  # of its images, from rising altitude towards rising azimuth
    plate_scale: float = 1.0  # its images' apparent size over the true one
    light_yield: float = 1.0
    time_scale: float = 1.0  # its times over nanoseconds
    extra_blur_mrad: float = 0.0  # standard deviation, added in quadrature
    pixel_delay_ns: Sequence[float] = ()
    pixel_gain: Sequence[float] = ()


@dataclass(frozen=True)
class Corrections:
    """What a check has found of an array."""

    array: str
    inputs: Sequence[str]
    telescopes: Sequence[TelescopeCorrection]
    name: str = ""  # of its file

    @classmethod
    def none_for(cls, instrument: Instrument, tel_ids: Sequence[int]) -> "Corrections":
        """Return corrections that change nothing."""
        pairs = zip(tel_ids, instrument.telescopes, strict=True)
        own = [
            TelescopeCorrection(int(k), t.position_m, t.mirror_area_m2, t.n_pixels)
            for k, t in pairs
        ]
        return cls(instrument.name, [], own)

    @property
    def checksum(self) -> int:
        """Of what it does to the events, however that was saved."""
        return zlib.crc32(json.dumps([asdict(own) for own in self.telescopes]).encode())


def dump_corrections(corrections: Corrections) -> str:
    """Return the text of a file, with each entry of a telescope on a line."""
    head = {"format": FORMAT, "version": VERSION, "array": corrections.array}
    lines = [
        f' "{k}": {json.dumps(v)},' for k, v in (head | {"inputs": corrections.inputs}).items()
    ]
    telescopes = (
        ",\n".join(f'   "{k}": {json.dumps(v)}' for k, v in asdict(own).items())
        for own in corrections.telescopes
    )
    listed = ",\n".join(f"  {{\n{own}\n  }}" for own in telescopes)
    return "\n".join(["{", *lines, ' "telescopes": [', listed, " ]", "}\n"])


def _number(value: Any, name: str) -> float:
    low, high = LIMITS.get(name, (-1e7, 1e7))
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise ValueError(f"{name} must hold numbers from {low:g} to {high:g}, not {value!r:.30}")
    return float(value)


def _correction(entry: Any) -> TelescopeCorrection:
    known = [field.name for field in fields(TelescopeCorrection)]
    if not isinstance(entry, dict) or not set(known[:4]) <= set(entry):
        raise ValueError(f"each telescope needs {', '.join(known[:4])}")
    if unknown := sorted(set(entry) - set(known)):
        raise ValueError(f"{unknown[0]} is none of {', '.join(known)}")
    n_pixels, out = _number(entry["n_pixels"], "n_pixels"), dict[str, Any]()
    for name, value in entry.items():
        if name == "excluded":
            out[name] = str(value) if value else ""
        elif name in ("position_m", "pixel_delay_ns", "pixel_gain"):
            sizes = (3,) if name == "position_m" else (n_pixels, 0)
            if not isinstance(value, list) or len(value) not in sizes:
                raise ValueError(f"{name} must be a list of {sizes[0]:.0f} numbers")
            out[name] = [_number(one, name) for one in value]
        else:
            out[name] = _number(value, name)
    out.update(tel_id=int(out["tel_id"]), n_pixels=int(n_pixels))
    return TelescopeCorrection(**out)


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(out := dict(pairs)) < len(pairs):
        raise ValueError("an entry is given twice")
    return out


def read_corrections(path: Path) -> Corrections:
    """Read a file, and refuse one that is damaged."""
    try:
        content = json.loads(path.read_bytes(), object_pairs_hook=_once)
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise ValueError(f'its format is not "{FORMAT}"')
        if content.get("version") != VERSION:
            raise ValueError(
                f"it has version {content.get('version')!r}, and this release reads {VERSION}; "
                "a later one needs a newer ctapipe_3dmodel"
            )
        if not isinstance(entries := content.get("telescopes"), list):
            raise ValueError("it has no list of telescopes")
        telescopes = [_correction(entry) for entry in entries]
        if len({own.tel_id for own in telescopes}) < len(telescopes):
            raise ValueError("it lists a telescope twice")
    except (OSError, ValueError, RecursionError) as error:
        raise ToolConfigurationError(
            f"corrections_file {path} cannot be used: {error}. {_REMEDY}"
        ) from None
    return Corrections(str(content.get("array")), content.get("inputs", []), telescopes, path.name)


def select_corrections(
    corrections: Corrections,
    instrument: Instrument,
    tel_ids: Sequence[int],
    warn: Callable[[str, str], None],
) -> Corrections:
    """Return one correction for each telescope, and refuse those of another array."""
    given = {own.tel_id: own for own in corrections.telescopes}
    ours = Corrections.none_for(instrument, tel_ids).telescopes
    missing = [own.tel_id for own in ours if own.tel_id not in given]
    problem = "they share no telescope" if len(missing) == len(ours) else None
    for own in ours:
        other = given.setdefault(own.tel_id, own)
        if other.n_pixels != own.n_pixels:
            problem = f"telescope {own.tel_id} has {own.n_pixels} pixels, not {other.n_pixels}"
        elif not math.isclose(other.mirror_area_m2, own.mirror_area_m2, rel_tol=0.1):
            problem = f"telescope {own.tel_id} has another mirror"
        elif math.dist(other.position_m, own.position_m) > 3:
            problem = f"telescope {own.tel_id} stands elsewhere"
    if problem:
        raise ToolConfigurationError(
            f"corrections_file {corrections.name} is of another array ({corrections.array}): "
            f"{problem}. Unset it, or run ctapipe-3dmodel-check on a run of {instrument.name}."
        )
    if missing:
        warn("uncorrected", f"{corrections.name} holds nothing for the telescopes {missing}.")
    out = [given[own.tel_id] for own in ours]
    for lost in (own for own in out if own.excluded):
        warn(
            f"excluded {lost.tel_id}",
            f"Telescope {lost.tel_id} is left out, since {corrections.name} calls it beyond repair "
            f"({lost.excluded}). Make the IRFs without it, too.",
        )
    return replace(corrections, telescopes=out)


def apply_corrections(setup: FitSetup, corrections: Sequence[TelescopeCorrection]) -> FitSetup:
    """Return the fit that allows for one correction for each telescope."""
    telescopes, pixels = setup.array.telescopes.copy(), setup.array.pixels.copy()
    gain, delay = np.ones(len(pixels)), np.zeros(len(pixels))
    for row, own in zip(telescopes, corrections, strict=True):
        span = slice(row["first_pixel"], row["first_pixel"] + row["n_pixels"])
        gain[span], delay[span] = own.pixel_gain or 1.0, own.pixel_delay_ns or 0.0
        row["collection_area"] *= own.light_yield
        row["extra_blur2"] += own.extra_blur_mrad**2
        # The camera's x and y run against altitude and azimuth.
        shift = np.radians(own.pointing_altitude_deg) + 1j * np.radians(own.pointing_azimuth_deg)
        turn = own.plate_scale * np.exp(1j * np.radians(own.rotation_deg))
        if shift != 0 or turn != 1:
            x, y, _ = pixels["direction"][span].T
            true = (x + 1j * y) / turn + shift
            pixels["direction"][span] = np.c_[true.real, true.imag, np.sqrt(1 - np.abs(true) ** 2)]
            pixels["solid_angle"][span] /= own.plate_scale**2
            row["solid_angle"] /= own.plate_scale**2
            row["radius"] /= own.plate_scale
    scale = np.array([own.time_scale for own in corrections])
    excluded = np.array([bool(own.excluded) for own in corrections])
    return setup._replace(
        array=setup.array._replace(telescopes=telescopes, pixels=pixels),
        corrections=ImageCorrections(gain, delay, scale, excluded),
    )
