"""What made the events of a sample. A run and its IRFs must have been made in the same way."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy.table import Table
from ctapipe.core import ToolConfigurationError

from ..engine.containers import GEOMETRY_PREFIX

#: The FITS keyword of each DL2 column that records the reconstruction.
_KEYWORDS = {
    "model": "RECMODEL",
    "settings_id": "RECSETTS",
    "calibration": "RECCALIB",
    "optical_efficiency": "RECEFFIC",
    "atmosphere": "RECATMOS",
    "corrections": "RECCORRS",
    "scaled_thresholds": "RECSCALE",
}
#: Events that differ in one of these columns cannot be analysed together.
_ESSENTIAL_COLUMNS = ("model", "calibration", "settings_id", "scaled_thresholds")
#: Stands for a column or a keyword that an older file does not have.
_UNKNOWN = "unknown"
#: The value for files that lack a column or a keyword, where that value is known.
_EARLIER_VALUES = {"scaled_thresholds": "False"}
#: Separates the values of a column in a FITS card, if its events have several.
_VALUE_SEPARATOR = " | "
#: The checksum of corrections that change nothing. It also stands for no corrections file.
NO_CORRECTIONS = "00000000"
#: With fewer valid events than this, a telescope or an event of one image may be absent by chance.
#: A chosen value.
MIN_EVENTS_TO_COMPARE = 100


@dataclass(frozen=True)
class SampleProvenance:
    """The reconstruction of some events, and the telescopes that took part in them."""

    #: The values that occur in each column of `_KEYWORDS`. A file is given as ``name#checksum``.
    labels: dict[str, frozenset[str]]
    tel_ids: frozenset[int]
    #: The smallest number of images in a valid event; 0 without any. A file of IRFs of version 1
    #: tells only whether that is 1, and gives 0 otherwise.
    min_images: int
    #: The number of events with a valid direction.
    n_valid: int

    @classmethod
    def from_events(cls, events: Table, tel_ids: np.ndarray) -> "SampleProvenance":
        """Read the provenance columns of a DL2 table.

        Parameters
        ----------
        events
            At least one event, with ctapipe's column names.
        tel_ids
            The telescopes of the subarray, in the order of the telescope masks.
        """
        labels = {}
        for name in _KEYWORDS:
            # The releases without the column "corrections" could not apply any.
            default = "" if name == "corrections" else _EARLIER_VALUES.get(name, _UNKNOWN)
            values = np.asarray(events.columns.get(f"{GEOMETRY_PREFIX}_{name}", [default]))
            starts_new_value = np.append(True, values[1:] != values[:-1])
            labels[name] = frozenset(values[starts_new_value].astype(str).tolist())
        is_used = np.asarray(events[f"{GEOMETRY_PREFIX}_telescopes"]).reshape(len(events), -1)
        n_images = is_used.sum(axis=1)
        return cls(
            labels=labels,
            tel_ids=frozenset(tel_ids[is_used.any(axis=0)].tolist()),
            min_images=int(n_images[n_images > 0].min()) if n_images.any() else 0,
            n_valid=int(np.count_nonzero(n_images)),
        )

    @classmethod
    def join(cls, parts: Sequence["SampleProvenance"], description: str) -> "SampleProvenance":
        """Join the parts of one sample.

        Parameters
        ----------
        parts
            At least one part.
        description
            The name of the sample, for the error message.

        Raises
        ------
        ctapipe.core.ToolConfigurationError
            If the events differ in their model, their calibration or their fit settings.
        """
        joined = cls(
            labels={
                name: frozenset().union(*(part.labels[name] for part in parts))
                for name in _KEYWORDS
            },
            tel_ids=frozenset().union(*(part.tel_ids for part in parts)),
            min_images=min((part.min_images for part in parts if part.min_images), default=0),
            n_valid=sum(part.n_valid for part in parts),
        )
        for name in _ESSENTIAL_COLUMNS:
            if len(joined.checksums(name)) > 1:
                raise ToolConfigurationError(
                    f"The events of {description} differ in their {name}: "
                    f"{' and '.join(sorted(joined.labels[name]))}. Reconstruct them all with one "
                    "configuration."
                )
        return joined

    @classmethod
    def from_header(cls, header: fits.Header) -> "SampleProvenance":
        """Read the cards of `to_cards`. Version 1 of the IRF file lacks four of them."""
        labels = {}
        for name, keyword in _KEYWORDS.items():
            default = _EARLIER_VALUES.get(name, _UNKNOWN)
            labels[name] = frozenset(header.get(keyword, default).split(_VALUE_SEPARATOR))
        return cls(
            labels=labels,
            tel_ids=frozenset(int(tel_id) for tel_id in header["TELLIST"].split(",") if tel_id),
            min_images=header.get("RECMINIM", int(header["RECMONO"])),
            n_valid=header["RECVALID"],
        )

    def to_cards(self) -> dict[str, object]:
        """Return the provenance as FITS header cards."""
        cards: dict[str, object] = {
            keyword: _VALUE_SEPARATOR.join(sorted(self.labels[name]))
            for name, keyword in _KEYWORDS.items()
        }
        cards["TELLIST"] = ",".join(str(tel_id) for tel_id in sorted(self.tel_ids))
        cards["RECMONO"] = self.min_images == 1
        cards["RECMINIM"] = self.min_images
        cards["RECVALID"] = self.n_valid
        return cards

    def checksums(self, name: str) -> frozenset[str]:
        """Return the values of a column without the names of files, which may have been renamed."""
        checksums = frozenset(label.rpartition("#")[2] for label in self.labels[name])
        if name == "corrections":
            # IRFs that do not record their corrections were as a rule made without any.
            return frozenset(
                NO_CORRECTIONS if checksum in ("", _UNKNOWN) else checksum for checksum in checksums
            )
        return checksums

    def describe(self, name: str) -> str:
        """Return the values of a column, for a message."""
        return ", ".join(sorted(label or "none" for label in self.labels[name]))


def require_same_reconstruction(
    run: SampleProvenance, irfs: SampleProvenance, description: str
) -> None:
    """Refuse a run that was reconstructed in another way than the simulations of its IRFs.

    Parameters
    ----------
    run, irfs
        The two provenances.
    description
        The names of the two files, for the error message.
    """
    differences = [
        f"{name}: {run.describe(name)} and {irfs.describe(name)}"
        for name in _ESSENTIAL_COLUMNS
        if run.checksums(name) != irfs.checksums(name)
    ]
    has_enough_events = min(run.n_valid, irfs.n_valid) >= MIN_EVENTS_TO_COMPARE
    if has_enough_events and (run.min_images == 1) != (irfs.min_images == 1):
        differences.append("min_images: only one of them has events of one image")
    if differences:
        raise ToolConfigurationError(
            f"{description} differ in their {differences[0]}. Reconstruct the run and the "
            "simulations with one configuration."
        )


#: What a difference in each of the other columns means, and what the user can do about it.
_ADVICE = {
    "corrections": (
        "A corrected instrument still differs from a nominal one, so the flux can be biased by "
        "10 to 20 %. Reconstruct the simulations with simulated_faults_file set to the "
        "run's corrections, as the workflow does with apply_corrections. All files of a run need "
        "the same corrections."
    ),
    "atmosphere": (
        "The reconstruction allows for the density of the air, but not for its transparency or its "
        "Cherenkov yield. If the two profiles differ by more than a few percent, simulate the "
        "run's atmosphere."
    ),
    "optical_efficiency": "The energy threshold differs; stay well above it.",
}


def describe_differences(
    first: SampleProvenance, second: SampleProvenance, names: tuple[str, str]
) -> list[str]:
    """Return a warning for each difference that biases a flux, but does not rule out an analysis.

    Parameters
    ----------
    first, second
        The two provenances.
    names
        What each of them is of, such as "the run" and "its IRFs".
    """
    warnings = []
    has_enough_events = min(first.n_valid, second.n_valid) >= MIN_EVENTS_TO_COMPARE
    is_recorded = first.min_images > 0 and second.min_images > 0
    if has_enough_events and is_recorded and first.min_images != second.min_images:
        warnings.append(
            f"The events have at least {first.min_images} images for {names[0]}, but at least "
            f"{second.min_images} for {names[1]}, so the flux will be wrong. Reconstruct both with "
            "the same min_images."
        )
    for name, advice in _ADVICE.items():
        is_known = _UNKNOWN not in first.checksums(name) | second.checksums(name)
        if is_known and first.checksums(name) != second.checksums(name):
            warnings.append(
                f"The reconstruction differs in its {name} for {names[0]} "
                f"({first.describe(name)}) and for {names[1]} ({second.describe(name)}). {advice}"
            )
    return warnings
