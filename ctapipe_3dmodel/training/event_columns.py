"""Training events as a dictionary of columns, and how they are split by shower.

A simulated shower is reused at several core positions, its throws, and data augmentation makes
several variants of each throw. All these events share the shower's fluctuations. So the size of a
sample is counted in showers, and the splits here keep the events of one shower together. A split
by event would let a neural network be tested on showers that it was trained on.

The splits use a multiplicative hash of the shower id: the fractional part of the id times an
irrational number, which spreads consecutive ids evenly between 0 and 1. So a shower falls on the
same side in every file that contains it.
"""

from collections.abc import Sequence

import numpy as np

from ..core.numerics.neural_network import Features

#: Arrays with one entry for each event, by name. `event_labels` lists the columns.
EventColumns = dict[str, np.ndarray]

#: Minimum number of reconstructed events of one particle type for a training. A chosen value: with
#: fewer, the result would be mostly noise.
MIN_TRAINING_EVENTS = 100
#: Fraction of the showers on which the performance is measured. Chosen: a larger one gives
#: smaller statistical errors, but leaves fewer showers to train the networks under test.
HELD_OUT_FRACTION = 0.25

#: A shower's id is this prime times its obs_id, plus its number in the run. All splits depend on
#: this value.
_SHOWER_IDS_PER_RUN = 100_003
#: Ids are first reduced modulo a prime, so that large ones lose no precision in the product.
_HELD_OUT_MODULUS = 1_000_003
#: The inverse of the golden ratio.
_HELD_OUT_MULTIPLIER = 0.6180339887
#: Subsampling uses another prime, so that it is independent of the held-out split.
_SUBSAMPLE_MODULUS = 999_983
#: The inverse of the plastic ratio, another irrational number.
_SUBSAMPLE_MULTIPLIER = 0.7548776662


def select_rows(features: Features, chosen: np.ndarray) -> EventColumns:
    """Return a copy of some events.

    Parameters
    ----------
    features
        Columns of equal length.
    chosen
        A boolean mask, or row numbers.
    """
    return {name: values[chosen] for name, values in features.items()}


def concatenate_events(parts: Sequence[Features]) -> EventColumns:
    """Join sets of events, one after the other.

    Parameters
    ----------
    parts
        At least one set. Only the columns that all sets have are kept.
    """
    events = {}
    for name in parts[0]:
        if all(name in part for part in parts):
            events[name] = np.concatenate([part[name] for part in parts])
    return events


def count_events(events: Features) -> int:
    """Return the number of rows."""
    return len(events["shower"])


def count_showers(events: Features | None) -> int:
    """Return the number of different showers among the events; 0 for ``None``."""
    if not events:
        return 0
    return len(np.unique(events["shower"]))


def make_shower_ids(obs_id: np.ndarray, shower_number: np.ndarray) -> np.ndarray:
    """Return the column ``shower``, from each event's run and its shower's number in that run."""
    return _SHOWER_IDS_PER_RUN * obs_id + shower_number


def is_held_out(shower_ids: np.ndarray) -> np.ndarray:
    """Tell which showers belong to the validation set, on which the performance is measured."""
    return _hash_ids(shower_ids, _HELD_OUT_MODULUS, _HELD_OUT_MULTIPLIER) < HELD_OUT_FRACTION


def is_in_subsample(shower_ids: np.ndarray, fraction: float) -> np.ndarray:
    """Tell which showers belong to a reproducible subsample of about the given fraction."""
    return _hash_ids(shower_ids, _SUBSAMPLE_MODULUS, _SUBSAMPLE_MULTIPLIER) < fraction


def _hash_ids(shower_ids: np.ndarray, modulus: int, multiplier: float) -> np.ndarray:
    """Map ids to numbers that are evenly spread from 0 to 1."""
    reduced_ids = shower_ids % modulus
    return (reduced_ids * multiplier) % 1
