"""Describe flagged findings in words, for the warnings of a run and for the full check."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .findings import Finding


class _Wording(NamedTuple):
    #: Continues "Telescope 1 ...". It may use the field ``value``.
    symptom: str
    #: A sentence on the likely cause.
    cause: str
    #: Whether all affected telescopes are named in one sentence, with the median of their values.
    use_median: bool = False


#: The wording of each kind of fault. A kind is the quantity of a finding, except that the two
#: components of a mispointing are one kind. A low ``agreement`` has no wording, because another
#: finding names its cause.
_WORDINGS = {
    "scrambled": _Wording(
        "has fragmented images, with bright pixels next to dark ones",
        "The pixel order in the data probably differs from the camera geometry.",
    ),
    "mirrored": _Wording(
        "sees the mirror image of what the other telescopes see",
        "The camera geometry is probably given as seen from the other side.",
    ),
    "turned": _Wording(
        "sees the showers rotated by a large angle",
        "The camera rotation is probably wrong, or the camera's axes are swapped.",
    ),
    "misplaced": _Wording(
        "sees the showers with the wrong parallax",
        "Likely causes are a wrong telescope position or id, a large mispointing, or a rotation "
        "of all cameras.",
    ),
    "wrong_events": _Wording(
        "has images that do not belong to the showers in the other telescopes",
        "The event builder has probably lost synchronisation, or the pixel order is wrong.",
    ),
    "pointing": _Wording(
        "has a mispointing of {value:.2f}° relative to the other telescopes",
        "The pointing model or the drive log is probably wrong.",
    ),
    "rotation": _Wording(
        "has a camera rotation of {value:.1f}°",
        "The camera is probably mounted at another angle than the camera geometry states.",
    ),
    "plate_scale": _Wording(
        "has images {value:.2f} times as large as those of the other telescopes",
        "The focal length is probably wrong.",
    ),
    "time_scale": _Wording(
        "has time gradients {value:.2f} times as steep as expected from the showers",
        "The peak times are probably in samples, not in ns.",
    ),
    "delay_rms": _Wording(
        "has pixel delays of {value:.1f} ns rms or more",
        "The delays of the cables or modules are probably not calibrated.",
        use_median=True,
    ),
    "gain_rms": _Wording(
        "has pixel gains that scatter by {value:.0%} rms",
        "The flat-field calibration is probably missing or out of date.",
        use_median=True,
    ),
    "light_yield": _Wording(
        "has {value:.2f} times the optical efficiency of the other telescopes",
        "The mirror reflectivity or the camera gain has probably changed.",
    ),
    "blur": _Wording(
        "has a wider optical PSF than in the calibration, which moves {value:.0%} of the light "
        "to neighbouring pixels",
        "The mirror facets are probably misaligned or out of focus.",
        use_median=True,
    ),
}


def describe_faults(findings: Sequence[Finding], tel_ids: Sequence[int]) -> dict[str, str]:
    """Describe each kind of fault that is flagged.

    Parameters
    ----------
    findings
        Any findings. Those that are not flagged are ignored.
    tel_ids
        The ``tel_id`` of each telescope index.

    Returns
    -------
    dict
        For each kind of fault, a few sentences with the telescopes, the size and the likely cause.
    """
    sizes_by_kind: dict[str, dict[int, float]] = {}
    for finding in findings:
        kind = "pointing" if finding.quantity.startswith("pointing") else finding.quantity
        if not finding.flagged or kind not in _WORDINGS:
            continue
        sizes = sizes_by_kind.setdefault(kind, {})
        tel_id = int(tel_ids[finding.telescope])
        if tel_id in sizes:
            # This is the second component of a mispointing.
            sizes[tel_id] = np.hypot(sizes[tel_id], finding.value)
        else:
            sizes[tel_id] = finding.value
    return {kind: _describe_fault(_WORDINGS[kind], sizes) for kind, sizes in sizes_by_kind.items()}


def _describe_fault(wording: _Wording, size_by_tel_id: dict[int, float]) -> str:
    """Describe one kind of fault. Telescopes with the same rounded size share a sentence."""
    median_size = np.median(list(size_by_tel_id.values()))
    tel_ids_by_symptom: dict[str, list[str]] = {}
    for tel_id, size in size_by_tel_id.items():
        symptom = wording.symptom.format(value=median_size if wording.use_median else size)
        tel_ids_by_symptom.setdefault(symptom, []).append(str(tel_id))

    sentences = []
    for symptom, tel_ids in tel_ids_by_symptom.items():
        if len(tel_ids) == 1:
            subject = f"Telescope {tel_ids[0]}"
        else:
            subject = f"Each of the telescopes {', '.join(tel_ids[:-1])} and {tel_ids[-1]}"
        sentences.append(f"{subject} {symptom}.")
    return " ".join([*sentences, wording.cause])
