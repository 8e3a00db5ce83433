"""Tell the workflow which IRFs its corrected runs need.

A run with corrections needs IRFs from simulations that have its faults. Making those is costly, so
they are made only at the run's own pointing, and only once for equal corrections.

Users keep their own copy of the workflow, which imports `plan_fault_irfs`. The module and the
function must therefore keep their names.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict

from ..calibration.corrections import read_corrections
from ..good_time.run_record import UnusableRunError, group_files_by_run
from ..instrument.site import offline_sky_transforms
from ..irf.irf_file import IrfSet, read_irfs
from .irf_choice import compute_pointing_distance
from .run import find_mean_pointing, read_timeline


class FaultIrfs(TypedDict):
    """The IRFs that one set of corrections needs."""

    #: The path of the corrections file.
    corrections: str
    #: The folders of the simulated pointings.
    pointings: list[str]


def plan_fault_irfs(
    corrections_by_run: Mapping[Path, Path], irfs_by_pointing: Mapping[str, Path]
) -> dict[str, FaultIrfs]:
    """Find the corrections that change something, and the pointings of their runs.

    Parameters
    ----------
    corrections_by_run
        For the DL2 file of each observed run, the corrections that it was reconstructed with.
    irfs_by_pointing
        The nominal IRF file of each simulated pointing, by the pointing's folder.

    Returns
    -------
    dict
        By the name of a folder such as ``faults_1a2b3c4d/``, which holds the checksum of the
        corrections. A run that cannot be stored is left out; the DL3 tool reports it.
    """
    all_irfs = {pointing: read_irfs(Path(path)) for pointing, path in irfs_by_pointing.items()}
    plan: dict[str, FaultIrfs] = {}
    for run_path, corrections_path in corrections_by_run.items():
        checksum = read_corrections(Path(corrections_path)).checksum
        if checksum == 0:
            continue
        for pointing in _find_nearest_pointings(Path(run_path), all_irfs):
            new_entry = FaultIrfs(corrections=str(corrections_path), pointings=[])
            pointings = plan.setdefault(f"faults_{checksum:08x}/", new_entry)["pointings"]
            if pointing not in pointings:
                pointings.append(pointing)
    return plan


def _find_nearest_pointings(path: Path, all_irfs: Mapping[str, IrfSet]) -> list[str]:
    """Return the simulated pointing that is nearest to each run of a file."""
    any_selection = next(iter(all_irfs.values())).selection
    nearest_pointings = []
    for obs_id in group_files_by_run([path]):
        try:
            with offline_sky_transforms():
                timeline, dl2 = read_timeline(obs_id, [path], any_selection)
                site = dl2.subarray.reference_location
                zenith, azimuth = find_mean_pointing(timeline, timeline.times.span, site)
        except UnusableRunError:
            continue
        distances = {
            pointing: compute_pointing_distance(zenith, azimuth, irfs)
            for pointing, irfs in all_irfs.items()
        }
        nearest_pointings.append(min(distances, key=distances.__getitem__))
    return nearest_pointings
