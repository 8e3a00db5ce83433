"""Choose the IRFs of a run, and say in which ways the run differs from them."""

from collections.abc import Collection, Sequence

import numpy as np
from ctapipe.core import ToolConfigurationError

from ..irf.array_state import ArrayState, compare_array_states, describe_other_telescopes
from ..irf.irf_file import ZENITH_TOLERANCE, IrfSet, zenith_distance
from ..irf.provenance import (
    MIN_EVENTS_TO_COMPARE,
    NO_CORRECTIONS,
    SampleProvenance,
    describe_differences,
)

#: Opposite azimuths at the horizon count like twice this `zenith_distance`. A chosen value, which
#: lets the azimuth decide only between IRFs of about the same zenith angle.
_AZIMUTH_WEIGHT = 0.02
#: IRFs of a point source hold while the squared offset differs by less than this, in deg². A chosen
#: value. Comparing squares allows a larger difference near the centre of the camera.
_MAX_SQUARED_OFFSET_DIFFERENCE = 0.6
#: A source that is farther from the pointing, in degrees, has a wrong position. A chosen value.
_MAX_SOURCE_OFFSET = 6.0
#: A telescope is missing from a run if it should have been in more than this many events. Chosen.
_MIN_EXPECTED_EVENTS = 7
#: Stands in for a telescope's share of the events, which an IRF file of version 1 does not have.
_TYPICAL_LOW_SHARE = 0.07


def require_distinct_irfs(all_irfs: Sequence[IrfSet]) -> None:
    """Refuse IRFs between which `choose_irfs` could not decide."""
    irfs_by_purpose: dict[tuple, IrfSet] = {}
    for irfs in all_irfs:
        pointing = (round(irfs.zenith), round(irfs.azimuth) % 360)
        purpose = (pointing, irfs.provenance.checksums("corrections"), irfs.provenance.tel_ids)
        earlier_irfs = irfs_by_purpose.setdefault(purpose, irfs)
        if earlier_irfs is not irfs:
            raise ToolConfigurationError(
                f"The IRF files {earlier_irfs.path} and {irfs.path} are for the same pointing, "
                "telescopes and corrections. Make one store for each event class."
            )


def choose_irfs(
    all_irfs: Sequence[IrfSet], run: SampleProvenance, zenith: float, azimuth: float
) -> IrfSet:
    """Return the IRFs that suit a run best. They are not interpolated.

    The zenith angle comes first. Of the IRFs that are near enough in zenith, those with the run's
    telescopes win, then those with its corrections or else without any, and then the nearest.

    Parameters
    ----------
    all_irfs
        At least one set.
    run
        The provenance of the run's events.
    zenith, azimuth
        The run's pointing, in degrees.
    """
    nearest_distance = min(zenith_distance(zenith, irfs.zenith) for irfs in all_irfs)
    max_distance = max(ZENITH_TOLERANCE, nearest_distance + ZENITH_TOLERANCE / 2)

    def rank(irfs: IrfSet) -> tuple[bool, int, bool, bool, float]:
        is_too_far = zenith_distance(zenith, irfs.zenith) > max_distance
        other_telescopes = irfs.provenance.tel_ids ^ run.tel_ids
        corrections = irfs.provenance.checksums("corrections")
        has_other_corrections = corrections != run.checksums("corrections")
        has_faults_of_another_run = has_other_corrections and corrections != {NO_CORRECTIONS}
        distance = compute_pointing_distance(zenith, azimuth, irfs)
        return (
            is_too_far,
            len(other_telescopes),
            has_other_corrections,
            has_faults_of_another_run,
            distance,
        )

    return min(all_irfs, key=rank)


def compute_pointing_distance(zenith: float, azimuth: float, irfs: IrfSet) -> float:
    """Return a measure of how much the response at a pointing differs from that of some IRFs."""
    azimuth_term = (1 - np.cos(np.radians(azimuth - irfs.azimuth))) * np.sin(np.radians(zenith))
    return zenith_distance(zenith, irfs.zenith) + _AZIMUTH_WEIGHT * float(azimuth_term)


def compare_run_with_irfs(
    run: SampleProvenance, telescopes: ArrayState, zenith: float, irfs: IrfSet
) -> list[str]:
    """Return a warning for each difference that biases the flux.

    Parameters
    ----------
    run
        The provenance of the run's events.
    telescopes
        The telescopes that take part in its good time.
    zenith
        Its zenith angle, in degrees.
    irfs
        Its IRFs.
    """
    warnings = []
    if zenith_distance(zenith, irfs.zenith) > ZENITH_TOLERANCE:
        warnings.append(
            f"The run is at a zenith angle of {zenith:.0f}°, and the nearest IRFs at "
            f"{irfs.zenith:.0f}°, so the flux will be biased. Add simulations at its zenith angle."
        )
    if _has_other_telescopes(telescopes.keys(), run.n_valid, irfs):
        warnings.append(describe_other_telescopes(telescopes.keys(), irfs.provenance.tel_ids))
    if run.n_valid >= MIN_EVENTS_TO_COMPARE:
        warnings += compare_array_states(telescopes, irfs.telescopes)
    return warnings + describe_differences(run, irfs.provenance, ("the run", "its IRFs"))


def check_source_offset(offset: float, irfs: IrfSet) -> list[str]:
    """Return a warning if IRFs do not hold at a source's angle to the pointing, in degrees."""
    if offset > _MAX_SOURCE_OFFSET:
        return [
            f"The source lies {offset:.1f}° from the pointing, outside any camera. Check --source."
        ]
    area = irfs.hdus["aeff"]
    if "SRC_OFFS" in area.header:
        simulated_offset = area.header["SRC_OFFS"]
        if abs(offset**2 - simulated_offset**2) <= _MAX_SQUARED_OFFSET_DIFFERENCE:
            return []
        return [
            f"The source is {offset:.1f}° off axis, and the IRFs hold for {simulated_offset:.1f}°. "
            "Make them from diffuse gamma rays."
        ]
    smallest_offset = area.header.get("MIN_OFFS", 0.0)
    largest_offset = float(area.data["THETA_HI"].max())
    is_too_near = smallest_offset**2 - offset**2 > _MAX_SQUARED_OFFSET_DIFFERENCE
    if not is_too_near and offset <= largest_offset:
        return []
    return [
        f"The source is {offset:.1f}° off axis, and the IRFs hold from {smallest_offset:.1f}° to "
        f"{largest_offset:.1f}°. Make them from gamma rays that cover its offset."
    ]


def _has_other_telescopes(run_tel_ids: Collection[int], n_run_events: int, irfs: IrfSet) -> bool:
    """Compare the telescopes. One that is absent from a small sample may be so by chance."""
    if set(run_tel_ids) - irfs.provenance.tel_ids:
        return True
    for tel_id in irfs.provenance.tel_ids - set(run_tel_ids):
        share = irfs.telescopes[tel_id].share if irfs.telescopes else _TYPICAL_LOW_SHARE
        if share * n_run_events > _MIN_EXPECTED_EVENTS:
            return True
    return False
