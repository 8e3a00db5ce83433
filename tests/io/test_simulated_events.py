"""Each triggered event gets its own true shower, or the file is refused."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from ctapipe.core import ToolConfigurationError
from ctapipe.io import write_table
from support.data import GAMMAS, GEOMETRY, load, truth

from ctapipe_3dmodel.io.simulated_events import read_simulated_sample

GAMMA = 0
PROTON = 101
UNKNOWN_PARTICLE = 32767
#: obs_id and event_id. The event_id 100 occurs in both runs.
EVENT_IDS = [(1, 100), (1, 103), (1, 1299), (2, 100)]


def id_table(ids):
    return Table(np.array(ids, np.int64).reshape(-1, 2), names=["obs_id", "event_id"])


def energies_of(ids):
    """Give each pair of ids another energy, so that a wrong pairing shows."""
    return [10_000.0 * obs_id + event_id for obs_id, event_id in ids]


@pytest.fixture
def make_file(tmp_path):
    def make_file(event_ids=EVENT_IDS, shower_ids=EVENT_IDS, particles=GAMMA):
        path = tmp_path / "sample.h5"
        write_table(id_table(event_ids), path, "/dl1/event/subarray/trigger")
        if shower_ids is not None:
            showers = id_table(shower_ids)
            showers["true_energy"] = energies_of(shower_ids) * u.TeV
            showers["true_shower_primary_id"] = np.full(len(showers), particles, np.int16)
            write_table(showers, path, "/simulation/event/subarray/shower")
        return path

    return make_file


@pytest.mark.parametrize(
    "shower_ids",
    [
        EVENT_IDS,
        EVENT_IDS[::-1],
        [(1, 99), *EVENT_IDS[:2], (1, 104), *EVENT_IDS[2:], (3, 100)],
        [(2, 103), *EVENT_IDS[::-1]],
    ],
    ids=["row for row", "reordered", "extra rows", "extra and reordered"],
)
def test_showers_follow_the_trigger_table(make_file, shower_ids):
    showers = read_simulated_sample(make_file(shower_ids=shower_ids)).showers
    assert list(showers.iterrows("obs_id", "event_id")) == EVENT_IDS
    assert showers["true_energy"].quantity.to_value(u.TeV).tolist() == energies_of(EVENT_IDS)


def test_runs_that_differ_only_in_obs_id_are_not_mixed_up(make_file):
    event_ids = [(1, 100), (2, 100)]
    sample = read_simulated_sample(make_file(event_ids, shower_ids=event_ids[::-1]))
    assert sample.showers["true_energy"].tolist() == energies_of(event_ids)


def test_a_file_needs_no_run_headers_and_no_images(make_file):
    sample = read_simulated_sample(make_file())
    assert sample.obs_id.tolist() == [1, 1, 1, 2]
    # The four events differ in their energy, whatever their ids suggest.
    assert len(set(sample.shower_number)) == 4
    assert len(sample.runs) == 0
    assert not sample.has_images


@pytest.mark.parametrize("shower_ids", [EVENT_IDS[1:], [*EVENT_IDS[:3], (3, 100)]])
def test_an_event_without_a_shower_is_refused(make_file, shower_ids):
    with pytest.raises(ToolConfigurationError, match=r"sample\.h5 has events without a simulated"):
        read_simulated_sample(make_file(shower_ids=shower_ids))


def test_observed_data_are_refused(make_file):
    with pytest.raises(ToolConfigurationError, match="holds no simulated showers"):
        read_simulated_sample(make_file(shower_ids=None))


def test_repeated_ids_are_accepted_if_the_rows_match_one_for_one(make_file):
    repeated_ids = [(1, 100), (1, 200), (1, 100)]
    path = make_file(repeated_ids, repeated_ids, particles=[GAMMA, GAMMA, PROTON])
    showers = read_simulated_sample(path).showers
    assert showers["true_shower_primary_id"].tolist() == [GAMMA, GAMMA, PROTON]


def test_repeated_ids_are_refused_if_the_showers_must_be_looked_up(make_file):
    with pytest.raises(ToolConfigurationError, match="same obs_id and event_id"):
        read_simulated_sample(make_file(shower_ids=[*EVENT_IDS, EVENT_IDS[0]]))


@pytest.mark.parametrize(
    ("particles", "gamma_rays"),
    [
        (GAMMA, True),
        (PROTON, False),
        (UNKNOWN_PARTICLE, True),
        (UNKNOWN_PARTICLE, False),
        ([GAMMA, UNKNOWN_PARTICLE, GAMMA, GAMMA], True),
    ],
)
def test_the_right_or_an_unknown_particle_is_accepted(make_file, particles, gamma_rays):
    read_simulated_sample(make_file(particles=particles)).require_particle(gamma_rays)


@pytest.mark.parametrize(
    ("particles", "gamma_rays", "message"),
    [
        (PROTON, True, "it holds other particles"),
        (GAMMA, False, "it holds gamma rays"),
        ([GAMMA, GAMMA, PROTON, UNKNOWN_PARTICLE], True, "it holds other particles"),
        ([PROTON, PROTON, GAMMA, UNKNOWN_PARTICLE], False, "it holds gamma rays"),
    ],
)
def test_a_wrong_particle_is_refused(make_file, particles, gamma_rays, message):
    sample = read_simulated_sample(make_file(particles=particles))
    with pytest.raises(ToolConfigurationError, match=f"{message}.*--gamma"):
        sample.require_particle(gamma_rays)


def test_a_shower_that_did_not_trigger_does_not_decide_the_particle(make_file):
    path = make_file(shower_ids=[*EVENT_IDS, (2, 200)], particles=[GAMMA] * 4 + [PROTON])
    read_simulated_sample(path).require_particle(gamma_rays=True)


def test_the_truth_is_added_only_to_a_matching_table(make_file):
    sample = read_simulated_sample(make_file(shower_ids=EVENT_IDS[::-1]))
    events = id_table(EVENT_IDS)
    sample.add_truth(events)
    assert events["true_energy"].tolist() == energies_of(EVENT_IDS)
    with pytest.raises(ToolConfigurationError, match="do not match its trigger table"):
        sample.add_truth(id_table(EVENT_IDS[::-1]))


def test_dl2_events_agree_with_ctapipes_table_loader(dl2):
    path = dl2["paper", "gamma"]
    sample = read_simulated_sample(path)
    events, subarray, stored_tables = sample.read_dl2()
    expected = load(path)
    for name in ("event_id", "true_energy", "true_alt", f"{GEOMETRY}_alt"):
        np.testing.assert_array_equal(events[name], expected[name])
    assert subarray.n_tels == 4
    assert ("geometry", GEOMETRY) in stored_tables
    assert not sample.has_images


def test_a_dl1_file_has_truth_but_no_results():
    sample = read_simulated_sample(GAMMAS)
    assert sample.has_images
    assert set(sample.runs["obs_id"]) >= set(truth(GAMMAS)["obs_id"])
    with pytest.raises(ToolConfigurationError, match="no results of the 3D model"):
        sample.read_dl2()
