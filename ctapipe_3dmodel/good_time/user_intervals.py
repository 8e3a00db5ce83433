"""Read the good time intervals that a user has chosen.

The file is a table of text with the columns ``obs_id``, ``start`` and ``stop``, and one row for
each interval. A time is either in seconds after the start of the run, as on the run's page, or a
date and time in UTC::

    obs_id, start, stop
    7, 0, 30.5
    8, 2024-03-01T23:10:00, 2024-03-01T23:25:00
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from astropy.time import Time
from ctapipe.core import ToolConfigurationError

from ..io.config_file import decode_text
from .intervals import Intervals
from .run_record import to_seconds

_COLUMNS = ["obs_id", "start", "stop"]
#: A row is split at the first of these that it contains, or else at white space.
_SEPARATORS = (";", "\t", ",")


class UserInterval(NamedTuple):
    """One row of the file, in seconds."""

    start: float
    stop: float
    #: Whether the times count from the start of the run, and not from `run_record.EPOCH`.
    is_relative: bool


def read_user_intervals(path: Path) -> dict[int, list[UserInterval]]:
    """Read a file of good time intervals.

    Parameters
    ----------
    path
        The text file. The row of column names is optional, and ``#`` starts a comment.

    Returns
    -------
    dict
        The intervals by ``obs_id``.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If a row cannot be read, or if there is no interval.
    """
    intervals_by_run = defaultdict(list)
    for line_number, line in enumerate(decode_text(path.read_bytes()).splitlines(), start=1):
        fields = _split_fields(line)
        if not any(fields) or [field.lower() for field in fields] == _COLUMNS:
            continue
        try:
            obs_id, interval = _parse_row(fields)
        except ValueError as error:
            raise ToolConfigurationError(
                f"Line {line_number} of {path} cannot be read: {error}. Write obs_id, start and "
                "stop in this order, as in '7, 0, 30.5' or "
                "'7, 2024-03-01T23:10:00, 2024-03-01T23:25:00'."
            ) from None
        intervals_by_run[obs_id].append(interval)
    if not intervals_by_run:
        raise ToolConfigurationError(
            f"{path} holds no good time intervals. Add a row such as '7, 0, 30.5', or leave the "
            "file out."
        )
    return dict(intervals_by_run)


def place_in_run(intervals: Sequence[UserInterval], span: Intervals) -> Intervals:
    """Convert the user's intervals to the times of a run with a given start and stop."""
    starts = []
    stops = []
    for interval in intervals:
        origin = span.starts[0] if interval.is_relative else 0.0
        starts.append(origin + interval.start)
        stops.append(origin + interval.stop)
    return Intervals.union_of(starts, stops)


def _split_fields(line: str) -> list[str]:
    content = line.partition("#")[0].strip()
    separator = next((separator for separator in _SEPARATORS if separator in content), None)
    fields = [field.strip().strip("\"'") for field in content.split(separator)]
    # A spreadsheet may add empty cells at the end of a row.
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _parse_row(fields: list[str]) -> tuple[int, UserInterval]:
    if len(fields) != len(_COLUMNS):
        raise ValueError(f"it has {len(fields)} values, not {len(_COLUMNS)}")
    obs_id, start_text, stop_text = fields
    if not obs_id.isdecimal():
        raise ValueError(f"{obs_id!r} is no obs_id")
    start, start_is_relative = _parse_time(start_text)
    stop, stop_is_relative = _parse_time(stop_text)
    if start_is_relative != stop_is_relative:
        raise ValueError("it mixes seconds with a date")
    if not start < stop:
        raise ValueError("the interval does not stop after its start")
    return int(obs_id), UserInterval(start, stop, start_is_relative)


def _parse_time(text: str) -> tuple[float, bool]:
    """Return a time in seconds, and whether it counts from the start of the run."""
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not math.isnan(seconds):
        return seconds, True
    try:
        date = Time(text.replace(" ", "T"), format="isot", scale="utc")
    except ValueError:
        raise ValueError(f"{text!r} is neither a number nor a date with a time") from None
    return float(to_seconds(date)), False
