"""What made the events of a file, which must be the same for a run and its IRFs."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.table import Table
from ctapipe.core import ToolConfigurationError

from ..engine.containers import GEOMETRY_PREFIX

#: The columns, and the header keyword of each.
_KEYWORDS = {
    "model": "RECMODEL",
    "settings_id": "RECSETTS",
    "calibration": "RECCALIB",
    "optical_efficiency": "RECEFFIC",
}
#: With fewer valid events, it may be chance that a telescope or a single image is not among them.
_ENOUGH = 100


class SampleProvenance(NamedTuple):
    """The reconstruction, and the telescopes that took part."""

    model: str
    settings_id: str
    calibration: str
    optical_efficiency: str
    tel_ids: frozenset[int]
    has_single_images: bool
    n_valid: int

    @classmethod
    def of(cls, events: Table, tel_ids: np.ndarray, path: Path) -> "SampleProvenance":
        """Return that of a DL2 table."""
        names = (f"{GEOMETRY_PREFIX}_{name}" for name in _KEYWORDS)
        found = [np.unique(np.asarray(events.columns.get(n, ["unknown"]), str)) for n in names]
        used = np.asarray(events[f"{GEOMETRY_PREFIX}_telescopes"])
        rest = frozenset(tel_ids[used.any(axis=0)].tolist()), 1 in used.sum(axis=1)
        first, last = (cls._make([*(str(v[k]) for v in found), *rest, 0]) for k in (0, -1))
        return first.joined(last, path)._replace(n_valid=int(used.any(axis=1).sum()))

    def _difference(self, other: "SampleProvenance") -> str | None:
        for name in ("model", "calibration", "settings_id"):
            ours, theirs = getattr(self, name), getattr(other, name)
            if ours.rpartition("#")[2] != theirs.rpartition("#")[2]:  # a file may be renamed
                return f"{name}: {ours} and {theirs}"
        return None

    def joined(self, other: "SampleProvenance", what: object) -> "SampleProvenance":
        """Return that of two parts of one sample, and refuse parts that differ."""
        if difference := self._difference(other):
            raise ToolConfigurationError(
                f"The events of {what} differ in their {difference}. Reconstruct them all with "
                "one configuration."
            )
        return self._replace(
            tel_ids=self.tel_ids | other.tel_ids,
            has_single_images=self.has_single_images or other.has_single_images,
            n_valid=self.n_valid + other.n_valid,
        )

    def check_against(self, irfs: "SampleProvenance", what: str) -> list[str]:
        """Refuse a run that was reconstructed otherwise than its IRFs; return lesser doubts."""
        difference, enough = self._difference(irfs), min(self.n_valid, irfs.n_valid) >= _ENOUGH
        if enough and self.has_single_images != irfs.has_single_images:
            difference = difference or "min_images: only one of them has events of one image"
        if difference:
            raise ToolConfigurationError(
                f"{what} differ in their {difference}. Reconstruct the run and the simulations "
                "with one configuration."
            )
        out = []
        if self.tel_ids != irfs.tel_ids and (enough or self.tel_ids - irfs.tel_ids):
            out.append(
                f"The run has the telescopes {sorted(self.tel_ids)}, and its IRFs "
                f"{sorted(irfs.tel_ids)}, so the flux will be wrong. Make the IRFs with the run's "
                "telescopes, by --allowed-tels."
            )
        if self.optical_efficiency != irfs.optical_efficiency:
            out.append(
                f"The run has the optical_efficiency {self.optical_efficiency}, and its IRFs "
                f"{irfs.optical_efficiency}. The threshold differs; stay well above it."
            )
        return out

    def cards(self) -> dict[str, object]:
        """Return the origin as FITS header cards."""
        return {keyword: getattr(self, name) for name, keyword in _KEYWORDS.items()} | {
            "TELLIST": ",".join(map(str, sorted(self.tel_ids))),
            "RECMONO": self.has_single_images,
            "RECVALID": self.n_valid,
        }

    @classmethod
    def from_header(cls, header: fits.Header) -> "SampleProvenance":
        """Return what `cards` wrote."""
        tel_ids = frozenset(int(k) for k in header["TELLIST"].split(",") if k)
        texts = (header[keyword] for keyword in _KEYWORDS.values())
        return cls._make([*texts, tel_ids, header["RECMONO"], header["RECVALID"]])
