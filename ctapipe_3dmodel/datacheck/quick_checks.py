"""The quick checks of every run, and what a finding means in words."""

from collections.abc import Sequence

import numpy as np

from ..core.camera.inputs import TelescopeArray
from .alignment import check_alignment
from .findings import Finding
from .image_pairs import BEYOND_REPAIR, check_agreement
from .image_sample import Images
from .timing import check_delay_scatter, check_time_scale

#: For each quantity: what is seen, and its likely cause.
_WORDS = {
    "scrambled": (
        "has torn images: bright pixels lie beside dark ones",
        "Its pixels are probably numbered otherwise than its camera geometry says",
    ),
    "mirrored": (
        "sees the mirror image of what the others see",
        "Its camera geometry is probably given as seen from the other side",
    ),
    "turned": (
        "sees the showers turned by a large angle",
        "Its camera's rotation is probably wrong, or its axes are exchanged",
    ),
    "misplaced": (
        "sees the showers with the wrong parallax",
        "Probably its position or its id is wrong, it points far off, or all cameras are turned",
    ),
    "wrong_events": (
        "has images that do not belong to the others' showers",
        "Its events are probably out of step in the event builder, or its pixels in another order",
    ),
    "pointing": (
        "has a stated pointing that is {value:.2f}° off, relative to the others",
        "Its pointing model or its drive log is probably at fault",
    ),
    "rotation": (
        "has its images turned by {value:.1f}°",
        "Its camera is probably mounted otherwise than its geometry says",
    ),
    "plate_scale": (
        "has images {value:.2f} times as large as the others'",
        "Its focal length is probably wrong",
    ),
    "time_scale": (
        "has peak times that change {value:.2f} times as fast as showers make them",
        "They are probably in samples, not in ns",
    ),
    "delay_rms": (
        "has pixels whose times differ by {value:.1f} ns rms or more",
        "The delays of its cables or modules are probably not calibrated",
    ),
    "gain_rms": (
        "has pixels whose gains differ by {value:.0%} rms",
        "Its flat-fielding is probably missing or out of date",
    ),
    "light_yield": (
        "records {value:.2f} times as much light as the others",
        "Its mirror's reflectivity or its camera's gain has probably changed",
    ),
    "blur": (
        "has a wider spot than the calibration, which moves {value:.0%} of the light by a pixel",
        "Its mirrors are probably misaligned or out of focus",
    ),
}


def without_lost(sample: Images, findings: Sequence[Finding]) -> Images:
    """Return the images of the telescopes that are not beyond repair."""
    lost = [own.telescope for own in findings if own.quantity in BEYOND_REPAIR]
    return sample.where(~np.isin(sample.images["telescope"], lost))


def quick_checks(sample: Images, array: TelescopeArray) -> list[Finding]:
    """Return what can be found without a calibration and without another fit."""
    n_telescopes = len(array.telescopes)
    gross = check_agreement(sample, n_telescopes)
    sample = without_lost(sample, gross)
    # A wrong geometry of the showers would be taken for a wrong clock.
    sound = not any(own.flagged for own in gross)
    return [
        *gross,
        *check_alignment(sample.images, array.telescopes["radius"]),
        *check_time_scale(
            sample.images[: len(sample.images) * sound], np.full(n_telescopes, np.nan)
        ),
        *check_delay_scatter(sample, n_telescopes),
    ]


def in_words(findings: Sequence[Finding], tel_ids: Sequence[int]) -> dict[str, str]:
    """Return a few sentences for each kind of fault that is flagged."""
    faults: dict[str, dict[int, float]] = {}
    for own in findings:
        kind = "pointing" if own.quantity.startswith("pointing") else own.quantity
        if own.flagged and kind in _WORDS:
            values, tel_id = faults.setdefault(kind, {}), int(tel_ids[own.telescope])
            values[tel_id] = np.hypot(values[tel_id], own.value) if tel_id in values else own.value
    out = {}
    for kind, values in faults.items():
        (sign, cause), groups = _WORDS[kind], dict[str, list[str]]()
        for tel_id, value in values.items():
            typical = np.median(list(values.values())) if kind.endswith(("_rms", "blur")) else value
            groups.setdefault(sign.format(value=typical), []).append(str(tel_id))
        sentences = (
            f"Telescope {ids[0]} {text}."
            if len(ids) == 1
            else f"Each of the telescopes {', '.join(ids[:-1])} and {ids[-1]} {text}."
            for text, ids in groups.items()
        )
        out[kind] = f"{' '.join(sentences)} {cause}."
    return out
