"""A file of good time intervals is read as it was meant, or refused with its line."""

import pytest
from ctapipe.core import ToolConfigurationError
from hypothesis import given
from hypothesis import strategies as st

from ctapipe_3dmodel.good_time.intervals import Intervals
from ctapipe_3dmodel.good_time.user_intervals import place_in_run, read_user_intervals

ROWS = st.lists(st.tuples(st.integers(0, 3), st.floats(0, 100), st.floats(1, 100)), min_size=1)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("intervals") / "good_time.csv"


@given(
    ROWS,
    st.sampled_from([",", ", ", ";", "\t", "  "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
)
def test_a_file_reads_back(path, rows, separator, encoding, has_header):
    lines = [("obs_id", "start", "stop")] if has_header else []
    lines += [(obs_id, start, start + length) for obs_id, start, length in rows]
    text = "".join(separator.join(map(str, line)) + " # remark\r\n" for line in lines)
    path.write_bytes(text.encode(encoding))
    read_rows = [
        (obs_id, interval.start, interval.stop)
        for obs_id, intervals in read_user_intervals(path).items()
        for interval in intervals
    ]
    assert sorted(read_rows) == sorted(lines[has_header:])


def test_dates_are_in_utc_and_numbers_count_from_the_start(path):
    path.write_text("7, 2001-01-01T00:01:00, 2001-01-01 00:02:00Z\n7, 5, 10\n")
    intervals = place_in_run(read_user_intervals(path)[7], Intervals.union_of(1000, 2000))
    # In 2001, TT was 64.184 s ahead of UTC.
    assert intervals.starts == pytest.approx([124.184, 1005])
    assert intervals.stops == pytest.approx([184.184, 1010])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("0, 30", "2 values"),
        ("7, 30, 10", "does not stop after"),
        ("7; 1,5; 20", "neither a number nor a date"),
        ("7, nan, 20", "neither a number nor a date"),
        ("7, 0, 2024-03-01T23:00:00", "mixes seconds with a date"),
        ("start, stop, obs_id", "no obs_id"),
    ],
)
def test_a_wrong_line_is_named(path, line, cause):
    path.write_text(f"7, 0, 1\n{line}\n")
    with pytest.raises(ToolConfigurationError, match=f"Line 2 .*{cause}"):
        read_user_intervals(path)


def test_a_file_without_intervals_is_refused(path):
    path.write_text("obs_id start stop\n")
    with pytest.raises(ToolConfigurationError, match="holds no good time"):
        read_user_intervals(path)
