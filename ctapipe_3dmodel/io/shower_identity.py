"""Tell which simulated events come from the same shower.

A CORSIKA shower is usually reused at several core positions, and each use is a "throw". The throws
of one shower are not statistically independent, so samples are split and resampled by shower.

All throws of a shower have the same true energy, direction, first interaction and X_max. These
parameters identify the shower. The event id is no safe guide: sim_telarray builds it from the
number of the shower, but other programs just count the events.
"""

import hashlib
from typing import NamedTuple

import numpy as np
from astropy.table import Table

#: sim_telarray's event id is this factor × the number of the shower + the number of the throw.
MAX_SHOWER_REUSE = 100
#: The true parameters that all throws of a shower share. A file may lack some of them.
_SHOWER_PARAMETERS = ("true_energy", "true_alt", "true_az", "true_h_first_int", "true_x_max")
#: The length of the hash that stands for a shower's parameters. With 48 bits, two showers of one
#: run practically never share a hash, and the hash is exact as a floating-point number.
_HASH_BYTES = 6


class ShowerIdentity(NamedTuple):
    """The shower of each event. Each field has the shape (n_events,)."""

    #: A number that is unique within the event's run, and is the same in every file that holds the
    #: shower. It is sim_telarray's number of the shower if the event ids give that, and otherwise a
    #: hash of the true parameters.
    shower_number: np.ndarray
    #: A number that tells the events of one shower apart.
    throw_number: np.ndarray
    #: Whether ``shower_number`` is sim_telarray's number.
    is_from_event_id: np.ndarray


def identify_showers(showers: Table) -> ShowerIdentity:
    """Find the shower of each simulated event.

    Parameters
    ----------
    showers
        ctapipe's table of the true showers, with one row for each event.

    Returns
    -------
    ShowerIdentity
    """
    obs_id = np.asarray(showers["obs_id"], np.int64)
    event_id = np.asarray(showers["event_id"], np.int64)
    parameters = _stack_parameters(showers)

    shower_number, throw_number = np.divmod(event_id, MAX_SHOWER_REUSE)
    is_from_event_id = np.ones(len(showers), bool)
    for rows in list_rows_by_run(obs_id).values():
        distinct_parameters, shower_index = np.unique(parameters[rows], return_inverse=True)
        # If all events have the same parameters, as at a fixed energy and direction without a
        # stored X_max, only the event ids can tell the showers apart.
        if len(distinct_parameters) == 1 or _is_same_grouping(shower_index, shower_number[rows]):
            continue
        hashes = np.array([_hash_parameters(values) for values in distinct_parameters])
        shower_number[rows] = hashes[shower_index]
        throw_number[rows] = _count_earlier_occurrences(shower_index)
        is_from_event_id[rows] = False
    return ShowerIdentity(shower_number, throw_number, is_from_event_id)


def _stack_parameters(showers: Table) -> np.ndarray:
    """Return each event's parameters as one string of bytes, in which all NaNs are equal."""
    columns = [showers[name] for name in _SHOWER_PARAMETERS if name in showers.colnames]
    values = np.nan_to_num(np.column_stack([np.asarray(column, float) for column in columns]))
    # The byte order is fixed, so that all machines compute the same hash.
    values = np.ascontiguousarray(values, "<f8")
    return values.view(np.dtype((np.void, values.itemsize * len(columns)))).ravel()


def list_rows_by_run(obs_id: np.ndarray) -> dict[int, np.ndarray]:
    """Return the rows of the events of each ``obs_id``."""
    order = np.argsort(obs_id, kind="stable")
    distinct_ids, first_positions = np.unique(obs_id[order], return_index=True)
    return dict(zip(distinct_ids.tolist(), np.split(order, first_positions)[1:], strict=True))


def _is_same_grouping(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two arrays of labels divide the events into the same groups."""
    first_labels, first_index = np.unique(first, return_inverse=True)
    second_labels, second_index = np.unique(second, return_inverse=True)
    n_pairs = len(np.unique(first_index * len(second_labels) + second_index))
    return len(first_labels) == len(second_labels) == n_pairs


def _hash_parameters(values: np.void) -> int:
    digest = hashlib.blake2b(values.tobytes(), digest_size=_HASH_BYTES).digest()
    return int.from_bytes(digest, "little")


def _count_earlier_occurrences(labels: np.ndarray) -> np.ndarray:
    """Return for each element how many elements before it have the same label."""
    order = np.argsort(labels, kind="stable")
    sorted_labels = labels[order]
    counts = np.empty(len(labels), np.int64)
    counts[order] = np.arange(len(labels)) - np.searchsorted(sorted_labels, sorted_labels)
    return counts
