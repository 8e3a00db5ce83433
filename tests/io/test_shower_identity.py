"""Showers are told apart by their true parameters, however the events are numbered."""

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from support.data import GAMMAS, needs_shared, shared, truth

from ctapipe_3dmodel.io.shower_identity import identify_showers


def showers_of(event_ids, energies, obs_ids=1):
    table = Table({"event_id": event_ids, "true_energy": np.array(energies, float)})
    table["obs_id"] = obs_ids
    table["true_x_max"] = np.nan
    return table


def pairs_in_same_group(labels):
    return np.equal.outer(labels, labels)


def test_the_event_ids_of_sim_telarray_give_the_shower_and_the_throw():
    identity = identify_showers(showers_of([100, 103, 1299, 100], [1, 1, 2, 3], [1, 1, 1, 2]))
    assert identity.shower_number.tolist() == [1, 1, 12, 1]
    assert identity.throw_number.tolist() == [0, 3, 99, 0]


@given(st.lists(st.integers(1, 6), min_size=2, max_size=300), st.sampled_from([1, 7, 100]))
def test_any_numbering_gives_the_showers_of_the_true_parameters(energies, step):
    energies = [*energies, 7]
    identity = identify_showers(showers_of(step * np.arange(len(energies)), energies))
    np.testing.assert_array_equal(
        pairs_in_same_group(identity.shower_number), pairs_in_same_group(energies)
    )
    assert len(set(zip(identity.shower_number, identity.throw_number, strict=True))) == len(
        energies
    )


def test_a_shower_keeps_its_number_in_a_file_with_other_events():
    showers = truth(GAMMAS)
    n_showers = len(np.unique(showers["event_id"] // 100))
    showers["event_id"] = np.arange(len(showers))
    numbers = identify_showers(showers).shower_number
    assert len(np.unique(numbers)) == n_showers

    subset = showers[5::3]
    subset["event_id"] = np.arange(len(subset))
    np.testing.assert_array_equal(identify_showers(subset).shower_number, numbers[5::3])


def test_the_event_ids_decide_if_all_parameters_are_equal():
    identity = identify_showers(showers_of([100, 101, 200], [1, 1, 1]))
    assert identity.shower_number.tolist() == [1, 1, 2]


@needs_shared
@pytest.mark.parametrize(("name", "n_showers"), [("lst1_gamma", 3), ("taiga_gamma", 2204)])
def test_other_peoples_simulations(name, n_showers):
    numbers = identify_showers(truth(shared(f"real/{name}"))).shower_number
    assert len(np.unique(numbers)) == n_showers
