"""What ``optical_efficiency`` means in absolute terms."""

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

#: The reference telescope: the share of the light that reaches its phototubes and is collected,
#: and their quantum efficiency against the wavelength in nm.
_THROUGHPUT = 0.449
_BIALKALI = (
    (290, 320, 350, 400, 450, 500, 550, 600),
    (0.12, 0.23, 0.26, 0.27, 0.23, 0.16, 0.07, 0.025),
)
_NM = np.arange(290.0, 701.0)
#: Cherenkov light after 600 g/cm² of Rayleigh scattering, and a clear site's aerosols.
_SPECTRUM = _NM**-2 * np.exp(-600 / 2974 * (400 / _NM) ** 4 - 0.05 * 550 / _NM)
_REFERENCE = np.interp(_NM, *_BIALKALI, right=0)


def optical_efficiency(
    reflectivity: ArrayLike,
    quantum_efficiency: ArrayLike,
    collection_efficiency: ArrayLike = 1.0,
    transmission: ArrayLike = 1.0,
    wavelength: u.Quantity | None = None,
) -> float:
    """Return the trait ``optical_efficiency`` of a telescope, from what is known of its parts.

    The value 1 is 0.088 photoelectrons for each Cherenkov photon of 290 to 600 nm that
    falls on the mirror area.

    Parameters
    ----------
    reflectivity
        Of the mirrors, from 0 to 1. Like the next three, a number or a curve.
    quantum_efficiency
        Of the photosensors. One number is the peak of a bialkali cathode's curve.
    collection_efficiency
        Of the first dynode.
    transmission
        All other losses: shadows, window, light guides and the gaps between them.
    wavelength
        Where the curves are given, with a unit of length. Beyond them they are taken as 0.

    Returns
    -------
    float
        Photoelectrons per photon, over those of the shipped calibrations' H.E.S.S. I.
    """
    parts = {
        "reflectivity": reflectivity,
        "quantum_efficiency": quantum_efficiency,
        "collection_efficiency": collection_efficiency,
        "transmission": transmission,
    }
    total = np.ones(len(_NM)) if np.ndim(quantum_efficiency) else _REFERENCE / _REFERENCE.max()
    for name, part in parts.items():
        values = np.asarray(part, float)
        if not ((values >= 0) & (values <= 1)).all():
            raise ValueError(f"{name} must lie from 0 to 1. Divide a percentage by 100.")
        if values.ndim:
            if not isinstance(wavelength, u.Quantity) or wavelength.shape != values.shape:
                raise ValueError(
                    f"The curve {name} needs a wavelength, with a unit, for each value."
                )
            nm = wavelength.to_value(u.nm)
            values = np.interp(_NM, np.sort(nm), values[np.argsort(nm)], left=0, right=0)
        total = total * values
    return float(_SPECTRUM @ total / (_THROUGHPUT * _SPECTRUM @ _REFERENCE))
