import numpy as np
import pytest
import tables
from ctapipe.containers import EventType
from ctapipe.core import ToolConfigurationError

from ctapipe_3dmodel.io.rules.event_index import EventIndex

#: The file does not list its telescopes in ascending order.
TEL_IDS = [5, 2]
ID_COLUMNS = [("obs_id", "u8"), ("event_id", "u8")]
#: obs_id, event_id, event type, and whether telescopes 5 and 2 triggered.
EVENTS = [
    (1, 10, EventType.SUBARRAY.value, [True, True]),
    (1, 11, EventType.MUON.value, [True, False]),
    (2, 10, EventType.OTHER_CALIBRATION.value, [False, True]),
    (2, 12, EventType.HARDWARE_STEREO.value, [True, True]),
]


@pytest.fixture
def h5file(tmp_path):
    with tables.open_file(tmp_path / "events.h5", "w") as h5file:
        layout = np.array(TEL_IDS, [("tel_id", "i2")])
        add_table(h5file, "/configuration/instrument/subarray/layout", layout)
        yield h5file


def add_table(h5file, path, rows):
    group, name = path.rsplit("/", 1)
    return h5file.create_table(group, name, rows, createparents=True)


def make_index(h5file, events=EVENTS):
    dtype = [*ID_COLUMNS, ("event_type", "i2"), ("tels_with_trigger", "?", 2)]
    add_table(h5file, "/dl1/event/subarray/trigger", np.array(events, dtype))
    return EventIndex(h5file)


def pair_with_telescope_2(h5file, row_ids, events=EVENTS):
    index = make_index(h5file, events)
    table = add_table(h5file, "/dl1/event/telescope/images/tel_002", np.array(row_ids, ID_COLUMNS))
    return index.pair_table(table, tel_id=2)


@pytest.mark.parametrize(
    ("row_ids", "rows", "n_surplus"),
    [
        ([(1, 10), (2, 10), (2, 12)], [0, 1, 2], 0),
        ([(1, 10), (2, 12)], [0, -1, 1], 0),
        ([(1, 10), (1, 11), (2, 10), (2, 12)], [0, 2, 3], 1),
        ([(1, 9), (2, 10), (3, 12)], [-1, 1, -1], 2),
        ([], [-1, -1, -1], 0),
    ],
    ids=["one to one", "missing", "surplus", "unknown ids", "empty"],
)
def test_rows_are_paired_by_both_ids(h5file, row_ids, rows, n_surplus):
    pairing = pair_with_telescope_2(h5file, row_ids)
    assert pairing.rows.tolist() == rows
    assert pairing.n_surplus == n_surplus
    assert pairing.n_missing == rows.count(-1)


@pytest.mark.parametrize(
    ("row_ids", "events", "message"),
    [
        ([(1, 10), (1, 10), (2, 12)], EVENTS, "occurs more than once"),
        ([(1, 10), (2, 10), (2, 12)], [*EVENTS, EVENTS[0]], "occurs more than once"),
        ([(2, 10), (1, 10), (2, 12)], EVENTS, "do not follow the trigger table"),
    ],
    ids=["repeated row", "repeated event", "unsorted"],
)
def test_ambiguous_or_unsorted_rows_are_refused(h5file, row_ids, events, message):
    with pytest.raises(ToolConfigurationError, match=message):
        pair_with_telescope_2(h5file, row_ids, events)


def test_calibration_and_muon_events_are_not_showers(h5file):
    assert make_index(h5file).is_shower.tolist() == [True, False, False, True]


def add_telescope_triggers(h5file, rows):
    dtype = [*ID_COLUMNS, ("tel_id", "i2")]
    add_table(h5file, "/dl1/event/telescope/trigger", np.array(rows, dtype))


def test_telescope_triggers_are_paired_with_rows_of_the_shared_table(h5file):
    add_telescope_triggers(h5file, [(1, 10, 5), (1, 10, 2), (1, 11, 5), (2, 12, 5), (2, 12, 2)])
    pairings = make_index(h5file).pair_telescope_triggers(h5file)
    assert pairings[5].rows.tolist() == [0, 2, 3]
    assert pairings[2].rows.tolist() == [1, -1, 4]


def test_masks_in_another_order_than_the_subarray_are_refused(h5file):
    rows = [(1, 10, 5), (1, 10, 2), (1, 11, 2), (2, 10, 5), (2, 12, 5), (2, 12, 2)]
    add_telescope_triggers(h5file, rows)
    with pytest.raises(ToolConfigurationError, match="names other telescopes"):
        make_index(h5file).pair_telescope_triggers(h5file)


def test_only_a_file_without_telescope_data_may_lack_the_trigger_table(h5file):
    assert len(EventIndex(h5file)) == 0
    add_telescope_triggers(h5file, [(1, 10, 5)])
    with pytest.raises(tables.NoSuchNodeError):
        EventIndex(h5file)
