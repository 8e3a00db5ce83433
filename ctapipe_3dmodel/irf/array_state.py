"""The telescopes of a run or of a simulation: where they stand, point, and how often they count."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import astropy.units as u
from astropy.io import fits
from astropy.table import Table
from ctapipe.instrument import SubarrayDescription

from ..calibration.corrections import describe_array_mismatch

#: The extension of an IRF file that holds the telescopes.
TELESCOPES_EXTENSION = "TELESCOPES"
#: A telescope's angle to the array's mean pointing may differ by this much between a run and its
#: IRFs, in degrees. Chosen: it is above an ordinary mispointing, and a small part of a camera.
_DIVERGENCE_TOLERANCE = 0.25
#: A telescope takes part too rarely if its share of the run's events is below this fraction of its
#: share in the simulations. The value is chosen low, since cosmic rays differ from gamma rays.
_MIN_RELATIVE_SHARE = 0.2


class TelescopeState(NamedTuple):
    """A telescope that has taken part. The fields are the columns in an IRF file."""

    #: x, y and z in ctapipe's ground frame.
    position_m: list[float]
    mirror_area_m2: float
    n_pixels: int
    #: The angle between its pointing and the mean pointing of the array; NaN if unknown.
    divergence_deg: float
    #: The fraction of the reconstructed events in which it was used.
    share: float


#: The telescopes that have taken part, by their ids.
ArrayState = dict[int, TelescopeState]


def describe_array_state(
    subarray: SubarrayDescription, shares: Mapping[int, float], divergences: Mapping[int, float]
) -> ArrayState:
    """Collect the state of an array.

    Parameters
    ----------
    subarray
        All telescopes.
    shares
        The `TelescopeState.share` of each telescope that has taken part.
    divergences
        The `TelescopeState.divergence_deg` of the telescopes for which it is known.
    """
    return {
        tel_id: TelescopeState(
            position_m=u.Quantity(subarray.positions[tel_id]).to_value(u.m).tolist(),
            mirror_area_m2=float(subarray.tel[tel_id].optics.mirror_area.to_value(u.m**2)),
            n_pixels=subarray.tel[tel_id].camera.geometry.n_pixels,
            divergence_deg=divergences.get(tel_id, math.nan),
            share=share,
        )
        for tel_id, share in shares.items()
    }


def array_state_to_hdu(state: ArrayState) -> fits.BinTableHDU:
    """Return a FITS table with one row for each telescope."""
    rows = [(tel_id, *telescope) for tel_id, telescope in state.items()]
    names = [name.upper() for name in ("tel_id", *TelescopeState._fields)]
    return fits.BinTableHDU(Table(rows=rows, names=names), name=TELESCOPES_EXTENSION)


def array_state_from_hdu(hdu: fits.BinTableHDU) -> ArrayState:
    """Read the table of `array_state_to_hdu`."""
    return {
        int(row["TEL_ID"]): TelescopeState(
            *(row[name.upper()].tolist() for name in TelescopeState._fields)
        )
        for row in hdu.data
    }


def describe_other_telescopes(run_tel_ids: Collection[int], irf_tel_ids: Collection[int]) -> str:
    """Return the warning for a run in which other telescopes take part than in its IRFs."""
    return (
        f"The run has the telescopes {sorted(run_tel_ids)}, and its IRFs {sorted(irf_tel_ids)}, so "
        "the flux will be wrong. Make the IRFs with the run's telescopes, by --allowed-tels."
    )


def compare_array_states(run: ArrayState, irfs: ArrayState) -> list[str]:
    """Return a warning for each way in which the common telescopes of two arrays differ."""
    common_ids = sorted(run.keys() & irfs.keys())
    if not common_ids:
        return []
    warnings = []
    mismatch = describe_array_mismatch(run, irfs)
    if mismatch is not None:
        warnings.append(
            f"The run is of another array than its IRFs: {mismatch}. The flux will be wrong. "
            "Make the IRFs from simulations of the run's array."
        )

    for tel_id in common_ids:
        run_divergence = run[tel_id].divergence_deg
        irf_divergence = irfs[tel_id].divergence_deg
        if abs(run_divergence - irf_divergence) > _DIVERGENCE_TOLERANCE:
            warnings.append(
                f"The run has another divergent or parallel pointing than its IRFs. Telescope "
                f"{tel_id} points {run_divergence:.2f}° from the mean of the array in the run, and "
                f"{irf_divergence:.2f}° in the simulations. The flux will be wrong. Simulate the "
                "run's pointing."
            )
            break

    rare_ids = [
        tel_id
        for tel_id in common_ids
        if run[tel_id].share < _MIN_RELATIVE_SHARE * irfs[tel_id].share
    ]
    if rare_ids:
        warnings.append(
            f"The telescopes {rare_ids} take part far more rarely in the run than in the "
            "simulations of its IRFs, so the flux will be too low. Leave them out of both, by "
            "--allowed-tels."
        )
    return warnings
