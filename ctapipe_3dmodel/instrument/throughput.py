"""Compute the trait ``optical_efficiency`` from the properties of a telescope's parts.

The efficiencies of the parts are multiplied at each wavelength, and the product is averaged over
the spectrum of Cherenkov light at the ground. The result is divided by the same average for the
reference telescope: the parametrised H.E.S.S. I telescope of the shipped calibrations.
"""

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

#: The wavelengths over which the average is taken, in nm. The simulated light begins at 290 nm.
_WAVELENGTHS = np.arange(290.0, 701.0)

# The reference telescope and the constants of the extinction are those with which the showers of
# the shipped calibrations were simulated (benchmarks/photon_detection.py).

#: The fraction of the light on the reference telescope's mirror area that reaches its
#: photomultipliers and is collected there. It does not depend on the wavelength.
_REFERENCE_THROUGHPUT = 0.449
#: The quantum efficiency of its bialkali photocathodes, by the wavelength in nm.
_REFERENCE_QUANTUM_EFFICIENCY = {
    290: 0.12,
    320: 0.23,
    350: 0.26,
    400: 0.27,
    450: 0.23,
    500: 0.16,
    550: 0.07,
    600: 0.025,
}
#: The mean free path of light against Rayleigh scattering, in g/cm².
_RAYLEIGH_MEAN_FREE_PATH = 2974
#: The wavelength at which that path holds, in nm. The scattering is proportional to 1/wavelength⁴.
_RAYLEIGH_WAVELENGTH = 400
#: The optical depth of the aerosols at a clear site.
_AEROSOL_OPTICAL_DEPTH = 0.05
#: The wavelength at which that depth holds, in nm. The depth is proportional to 1/wavelength.
_AEROSOL_WAVELENGTH = 550
#: The air between a shower's maximum and the telescope, in g/cm². It is a typical value, which
#: affects only the weights of the wavelengths.
_AIR_BELOW_SHOWER = 600


def optical_efficiency(
    reflectivity: ArrayLike,
    quantum_efficiency: ArrayLike,
    collection_efficiency: ArrayLike = 1.0,
    transmission: ArrayLike = 1.0,
    wavelength: u.Quantity | None = None,
) -> float:
    """Compute the trait ``optical_efficiency`` of a telescope from the efficiencies of its parts.

    The value 1 means 0.088 photoelectrons for each Cherenkov photon of 290 to 600 nm that falls on
    the mirror area. Each of the four efficiencies lies from 0 to 1. It is either one number, or a
    curve with one value for each ``wavelength``.

    Parameters
    ----------
    reflectivity
        The reflectivity of the mirrors.
    quantum_efficiency
        The quantum efficiency of the photosensors. One number is taken as the peak value of a
        bialkali photocathode, so other sensors need a curve.
    collection_efficiency
        The fraction of the photoelectrons that the first dynode collects.
    transmission
        The fraction of the light that survives all other losses: shadows, the camera's window,
        the light guides and the gaps between them.
    wavelength
        The wavelengths at which the curves are given, with a unit of length, in any order.
        Outside their range, a curve is taken as 0.

    Returns
    -------
    float
        The photoelectrons per photon, relative to the H.E.S.S. I telescopes of the shipped
        calibrations.

    Raises
    ------
    ValueError
        If an efficiency lies outside 0 to 1, or if a curve lacks its wavelengths.
    """
    reference_curve = _sample_reference_quantum_efficiency()
    if np.ndim(quantum_efficiency) == 0:
        # The number will scale this curve, which has the shape of a bialkali photocathode's.
        total_efficiency = reference_curve / reference_curve.max()
    else:
        total_efficiency = np.ones(len(_WAVELENGTHS))

    parts = {
        "reflectivity": reflectivity,
        "quantum_efficiency": quantum_efficiency,
        "collection_efficiency": collection_efficiency,
        "transmission": transmission,
    }
    for name, efficiency in parts.items():
        total_efficiency = total_efficiency * _sample_efficiency(name, efficiency, wavelength)

    spectrum = _compute_spectrum_at_ground()
    photoelectrons = spectrum @ total_efficiency
    reference_photoelectrons = (_REFERENCE_THROUGHPUT * spectrum) @ reference_curve
    return float(photoelectrons / reference_photoelectrons)


def _compute_spectrum_at_ground() -> np.ndarray:
    """Return the Cherenkov photons that arrive at each wavelength, in arbitrary units."""
    emitted = _WAVELENGTHS**-2
    n_mean_free_paths = _AIR_BELOW_SHOWER / _RAYLEIGH_MEAN_FREE_PATH
    rayleigh_depth = n_mean_free_paths * (_RAYLEIGH_WAVELENGTH / _WAVELENGTHS) ** 4
    aerosol_depth = _AEROSOL_OPTICAL_DEPTH * _AEROSOL_WAVELENGTH / _WAVELENGTHS
    return emitted * np.exp(-rayleigh_depth - aerosol_depth)


def _sample_reference_quantum_efficiency() -> np.ndarray:
    wavelengths = list(_REFERENCE_QUANTUM_EFFICIENCY.keys())
    efficiencies = list(_REFERENCE_QUANTUM_EFFICIENCY.values())
    return np.interp(_WAVELENGTHS, wavelengths, efficiencies, right=0)


def _sample_efficiency(
    name: str, efficiency: ArrayLike, wavelength: u.Quantity | None
) -> np.ndarray:
    """Check one part's efficiency, and interpolate it to ``_WAVELENGTHS`` if it is a curve."""
    values = np.asarray(efficiency, float)
    if not np.all((values >= 0) & (values <= 1)):
        raise ValueError(f"{name} must lie from 0 to 1. Divide a percentage by 100.")
    if values.ndim == 0:
        return values
    if not isinstance(wavelength, u.Quantity) or wavelength.shape != values.shape:
        raise ValueError(f"The curve {name} needs a wavelength, with a unit, for each value.")
    wavelength_nm = wavelength.to_value(u.nm)
    order = np.argsort(wavelength_nm)
    return np.interp(_WAVELENGTHS, wavelength_nm[order], values[order], left=0, right=0)
