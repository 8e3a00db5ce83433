"""Lets results of an earlier pass through ``ctapipe-process`` survive a second one.

ctapipe reads the ``telescopes`` of a stored result as a mask, and then fails to write
it as a list of ids.
"""

from pathlib import Path

import numpy as np
from ctapipe.containers import ArrayEventContainer
from ctapipe.instrument import FocalLengthKind, SubarrayDescription


class SecondPass:
    """Turns carried-over telescope masks back into ids."""

    def __init__(self) -> None:
        self._ids_in_file: dict[Path, np.ndarray] = {}

    def mend(self, event: ArrayEventContainer, subarray: SubarrayDescription) -> None:
        """Convert every mask in ``event.dl2.stereo``, keeping the subarray's telescopes."""
        for results in event.dl2.stereo.values():
            for container in results.values():
                mask = container.telescopes
                if not (isinstance(mask, np.ndarray) and mask.dtype == bool):
                    continue
                ids = subarray.tel_ids
                if len(mask) != len(ids) and "input_url" in event.meta:
                    ids = self._all_ids(event.meta["input_url"])  # allowed_tels hides some
                if len(mask) == len(ids):
                    container.telescopes = [t for t in ids[mask].tolist() if t in subarray.tel]

    def _all_ids(self, path: Path) -> np.ndarray:
        if path not in self._ids_in_file:
            whole = SubarrayDescription.from_hdf(path, FocalLengthKind.EQUIVALENT)
            self._ids_in_file[path] = whole.tel_ids
        return self._ids_in_file[path]
