"""The IRF file. Besides the IRFs it holds their cuts, their pointing and what made their events.

Version 2 of the format has added the extension ``TELESCOPES``, and the cards for the atmosphere and
the corrections. Those are unknown for a file of version 1, which is otherwise read in the same way.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from ctapipe.core import ToolConfigurationError

from .. import __version__
from ..io.atomic import write_fits
from .array_state import TELESCOPES_EXTENSION, ArrayState, array_state_from_hdu, array_state_to_hdu
from .event_selection import EventSelection
from .provenance import SampleProvenance

#: The version of the format that this release writes. It also reads all earlier ones.
_VERSION = 2
#: The cards that every extension in the gamma-astro data formats (GADF) has.
GADF_CARDS = {
    "HDUCLASS": "GADF",
    "HDUDOC": "https://github.com/open-gamma-ray-astro/gamma-astro-data-formats",
    "HDUVERS": "0.3",
    "CREATOR": f"ctapipe_3dmodel {__version__}",
}
#: The type of each IRF in the index of a data store, by its card HDUCLAS4.
HDU_TYPES = {"AEFF_2D": "aeff", "EDISP_2D": "edisp", "PSF_TABLE": "psf", "BKG_2D": "bkg"}
#: Two pointings have the same response up to this `zenith_distance`. A chosen value: the energy
#: threshold then differs by about 10 %.
ZENITH_TOLERANCE = 0.04
_WARNINGS_EXTENSION = "WARNINGS"


@dataclass(frozen=True)
class IrfSet:
    """The content of an IRF file."""

    path: Path
    #: The IRFs, by the values of `HDU_TYPES`. The background is per live time.
    hdus: dict[str, fits.BinTableHDU]
    selection: EventSelection
    provenance: SampleProvenance
    #: The telescopes of the simulation. It is empty for a file of version 1.
    telescopes: ArrayState
    #: The pointing, in degrees.
    zenith: float
    azimuth: float
    warnings: Sequence[str]


def zenith_distance(first: float, second: float) -> float:
    """Return |ln| of the ratio of the cosines of two zenith angles, which are in degrees.

    The response of an array follows the logarithm of that cosine.
    """
    return float(abs(np.log(np.cos(np.radians(first)) / np.cos(np.radians(second)))))


def to_fits_text(text: str) -> str:
    """Return a text in ASCII, which is all that FITS allows."""
    return text.replace("°", " deg").encode("ascii", "replace").decode()


def write_irfs(irfs: IrfSet) -> None:
    """Write an IRF file to its path. An existing file is replaced."""
    primary = fits.PrimaryHDU()
    primary.header.update(irfs.provenance.to_cards())
    primary.header.update(CREATOR=GADF_CARDS["CREATOR"], IRFVERS=_VERSION)
    primary.header.update(ZEN_PNT=irfs.zenith, AZ_PNT=irfs.azimuth)
    for hdu in irfs.hdus.values():
        hdu.header.update(GADF_CARDS)
    texts = np.array([to_fits_text(warning) for warning in irfs.warnings], dtype=bytes)
    warnings = fits.BinTableHDU(Table({"TEXT": texts}), name=_WARNINGS_EXTENSION)
    telescopes = array_state_to_hdu(irfs.telescopes)
    hdus = [primary, *irfs.hdus.values(), *irfs.selection.hdus, telescopes, warnings]
    write_fits(irfs.path, fits.HDUList(hdus))


def read_irfs(path: Path, cuts_path: Path | None = None) -> IrfSet:
    """Read an IRF file.

    Parameters
    ----------
    path
        The output of ``ctapipe-3dmodel-irf``.
    cuts_path
        A cuts file, which must hold the same cuts as the IRF file.

    Returns
    -------
    IrfSet

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the file is damaged, has another format, or was made with other cuts.
    """
    try:
        with fits.open(path) as hdus:
            irfs = _parse_irf_file(hdus, path)
    except (OSError, KeyError, ValueError, TypeError, EOFError) as error:
        raise ToolConfigurationError(
            f"The IRF file {path} cannot be used: {error}. Make it with ctapipe-3dmodel-irf, which "
            "records the cuts and the reconstruction."
        ) from None
    if cuts_path is not None and not irfs.selection.is_same_as(EventSelection(cuts_path)):
        raise ToolConfigurationError(
            f"{path} was made with other cuts than {cuts_path}. Make it again with those, or leave "
            "--cuts out: the IRF file holds its own."
        )
    return irfs


def _parse_irf_file(hdus: fits.HDUList, path: Path) -> IrfSet:
    header = hdus[0].header
    if "IRFVERS" not in header:
        raise ValueError("it was not written by this package")
    version = header["IRFVERS"]
    if version not in range(1, _VERSION + 1):
        raise ValueError(f"it has version {version}, which needs a newer ctapipe_3dmodel")
    responses = {
        HDU_TYPES[hdu.header["HDUCLAS4"]]: hdu.copy()
        for hdu in hdus
        if hdu.header.get("HDUCLAS4") in HDU_TYPES
    }
    if not {"aeff", "edisp", "psf"} <= responses.keys():
        raise ValueError("it lacks the effective area, the energy dispersion or the PSF")
    return IrfSet(
        path=path,
        hdus=responses,
        selection=EventSelection(path),
        provenance=SampleProvenance.from_header(header),
        telescopes=array_state_from_hdu(hdus[TELESCOPES_EXTENSION]) if version > 1 else {},
        zenith=header["ZEN_PNT"],
        azimuth=header["AZ_PNT"],
        warnings=[text.replace(" deg", "°") for text in hdus[_WARNINGS_EXTENSION].data["TEXT"]],
    )
