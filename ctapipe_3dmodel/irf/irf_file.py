"""A file of IRFs, which also holds their cuts, their pointing and what made their events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from ctapipe.core import ToolConfigurationError

from .. import __version__
from ..io.atomic import write_fits
from .background import background_of
from .event_selection import EventSelection
from .provenance import SampleProvenance
from .response import response_of
from .simulated_sample import IrfSample

VERSION = 1
#: For each kind of response, by its HDUCLAS4: its type in a data store's index.
HDU_TYPES = {"AEFF_2D": "aeff", "EDISP_2D": "edisp", "PSF_TABLE": "psf", "BKG_2D": "bkg"}
#: A run's zenith angle is another than the IRFs' beyond this difference in ln cos.
OTHER_ZENITH = 0.04


def write_irfs(
    path: Path, gammas: IrfSample, cosmic_rays: Mapping[str, IrfSample], selection: EventSelection
) -> list[str]:
    """Write the file, and return the warnings that it holds too."""
    for name, sample in cosmic_rays.items():
        gammas.provenance.joined(sample.provenance, f"the gamma rays and the {name}s")
        if abs(zenith_distance(sample.pointing[0], gammas.pointing[0])) > OTHER_ZENITH:
            raise ToolConfigurationError(
                f"The {name}s are at a zenith angle of {sample.pointing[0]:.0f}°, and the gamma "
                f"rays at {gammas.pointing[0]:.0f}°. Give samples of one pointing."
            )
    signal, doubts = response_of(gammas, selection.energies)
    background, more = background_of(cosmic_rays, selection.energies)
    head = fits.PrimaryHDU()
    head.header.update(
        gammas.provenance.cards(), CREATOR=f"ctapipe_3dmodel {__version__}", IRFVERS=VERSION
    )
    head.header.update(ZEN_PNT=gammas.pointing[0], AZ_PNT=gammas.pointing[1])
    texts = np.array([text.encode() for text in doubts + more], "S1000")
    notes = fits.BinTableHDU(
        Table({"TEXT": np.char.replace(texts, "°".encode(), b" deg")}), name="WARNINGS"
    )
    write_fits(path, fits.HDUList([head, *signal, *background, *selection.hdus, notes]))
    return doubts + more


def zenith_distance(one: float, other: float) -> float:
    """Return ln of the ratio of two zenith angles' cosines, which the response follows."""
    return float(np.log(np.cos(np.radians(one)) / np.cos(np.radians(other))))


@dataclass(frozen=True)
class Irfs:
    """What a file holds."""

    path: Path
    hdus: dict[str, fits.BinTableHDU]  # by their type
    selection: EventSelection
    provenance: SampleProvenance
    zenith: float  # in degrees
    azimuth: float
    warnings: Sequence[str]

    def distance(self, zenith: float, azimuth: float) -> float:
        """Return a measure by which the best IRFs for a pointing are the nearest."""
        turn = 1 - np.cos(np.radians(azimuth - self.azimuth))
        return abs(zenith_distance(zenith, self.zenith)) + 0.02 * turn * np.sin(np.radians(zenith))


def read_irfs(path: Path, cuts: Path | None = None) -> Irfs:
    """Read a file, and refuse ``cuts`` that it was not made with."""
    remedy = "Make it with ctapipe-3dmodel-irf, which records the cuts and the reconstruction."
    try:
        with fits.open(path) as hdus:
            if (version := (header := hdus[0].header).get("IRFVERS")) != VERSION:
                raise ValueError(
                    f"it has version {version}; upgrade ctapipe_3dmodel"
                    if version
                    else "it is not ours"
                )
            kinds = {HDU_TYPES.get(hdu.header.get("HDUCLAS4")): hdu for hdu in hdus}
            found = {kind: hdu.copy() for kind, hdu in kinds.items() if kind}
            origin, notes = (
                SampleProvenance.from_header(header),
                list(hdus["WARNINGS"].data["TEXT"]),
            )
    except (OSError, KeyError, ValueError, TypeError, EOFError) as error:
        raise ToolConfigurationError(
            f"The IRF file {path} cannot be used: {error}. {remedy}"
        ) from None
    selection = EventSelection(path)
    if cuts is not None and not selection.same_as(EventSelection(cuts)):
        raise ToolConfigurationError(
            f"{path} was made with other cuts than {cuts}. Make it again with those, or leave "
            "--cuts out: the IRF file holds its own."
        )
    return Irfs(path, found, selection, origin, header["ZEN_PNT"], header["AZ_PNT"], notes)
