"""An observed run: its times, its pointing on the sky, and its selected events."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import astropy.units as u
import numpy as np
import tables
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.table import QTable, Table, vstack
from astropy.time import Time
from ctapipe.containers import CoordinateFrameType
from ctapipe.core import ToolConfigurationError
from ctapipe.instrument import SubarrayDescription
from ctapipe.io import read_table

from ..io.rules.drive_log import (
    DRIVE_LOG_GROUP,
    OBSERVATION_BLOCK_TABLE,
    DriveLog,
    read_telescope_tables,
)
from ..io.rules.files import TRIGGER_TABLE, explain_read_errors
from ..irf.event_selection import read_dl2
from ..irf.irf_file import OTHER_ZENITH, Irfs, zenith_distance
from .times import dead_time_of, good_intervals, within

#: Times in the store are seconds since then.
EPOCH = Time(51910, format="mjd", scale="tt")
_FEWEST_EVENTS = 10
#: By so much the drive logs may differ from the pointing on the sky.
_SAME_POINTING = 0.1 * u.deg


class UnusableRunError(ToolConfigurationError):
    """A run has no usable times or pointing."""


@dataclass
class Run:
    """All that is stored of one obs_id."""

    obs_id: int
    subarray: SubarrayDescription
    irfs: Irfs
    pointing: SkyCoord
    horizontal: SkyCoord  # the pointing at the run's middle
    events: QTable  # with GADF's columns
    intervals: np.ndarray
    live_time: float
    cards: dict[str, object]  # how it was made
    warnings: list[str] = field(default_factory=list)


def files_by_run(paths: Sequence[Path]) -> dict[int, list[Path]]:
    """Return the files that hold events of each obs_id."""
    out: dict[int, list[Path]] = {}
    for path in dict.fromkeys(paths):
        with explain_read_errors(path), tables.open_file(path) as h5file:
            if TRIGGER_TABLE not in h5file:
                raise ToolConfigurationError(f"{path} holds no events. Give DL2 files.")
            for obs_id in np.unique(h5file.get_node(TRIGGER_TABLE).col("obs_id")).tolist():
                out.setdefault(obs_id, []).append(path)
    return out


@dataclass
class _Record:
    """What a run's files say of it, apart from the reconstruction."""

    name: str
    block: Table  # one row, or none
    logs: list[DriveLog]
    times: Time

    @classmethod
    def read(cls, obs_id: int, paths: Sequence[Path]) -> "_Record":
        name, triggers, logs = f"Run {obs_id} in {paths[0]}", [], []
        for path in paths:
            with explain_read_errors(path), tables.open_file(path) as h5file:
                if "/simulation/event" in h5file:
                    raise UnusableRunError(
                        f"{name} is simulated, and has no times on the sky. Give observed runs, or "
                        "make one with ctapipe_3dmodel.mock_run.mock_run."
                    )
                blocks, own = (
                    read_table(h5file, OBSERVATION_BLOCK_TABLE),
                    read_table(h5file, TRIGGER_TABLE),
                )
                triggers.append(own[own["obs_id"] == obs_id]["event_id", "time"])
                logs += [
                    DriveLog(log, False)
                    for log in read_telescope_tables(h5file, DRIVE_LOG_GROUP).values()
                ]
        events = vstack(triggers, metadata_conflicts="silent")
        if len(np.unique(events["event_id"])) < len(events):
            raise ToolConfigurationError(
                f"The obs_id {obs_id} has some event_id twice, in {', '.join(map(str, paths))}. "
                "List each file once, and give each run an obs_id of its own."
            )
        return cls(name, blocks[blocks["obs_id"] == obs_id][:1], logs, events["time"])

    def span(self) -> tuple[float, float, str]:
        """Return the run's start and stop, and where they come from."""
        seconds = np.sort(seconds_of(self.times))
        if len(np.unique(seconds)) < _FEWEST_EVENTS or not -4e8 < seconds[0] > seconds[-1] - 86_400:
            raise UnusableRunError(
                f"{self.name} has no usable event times: fewer than {_FEWEST_EVENTS} different "
                "ones, or not those of one night. Fill event.trigger.time in the DL1 file."
            )
        if len(self.block):
            start = seconds_of(self.block["actual_start_time"])[0]
            stop = start + self.block["actual_duration"].quantity[0].to_value(u.s)
            if np.mean((start - 1 <= seconds) & (seconds <= stop + 1)) > 0.99:
                return start, float(stop), "observation block"
        step = (seconds[-1] - seconds[0]) / len(seconds) / 2
        return seconds[0] - step, seconds[-1] + step, "first and last event"

    def pointing(self, location: EarthLocation) -> tuple[SkyCoord, list[str]]:
        """Return the point of the sky that was tracked, and warnings."""
        times = self.times[:: 1 + len(self.times) // 200]
        angles = np.array([log(times) for log in self.logs]).reshape(-1, 2)
        known, logged = np.isfinite(angles).all(axis=1), None
        if known.any():
            frame = AltAz(obstime=times[np.flatnonzero(known) % len(times)], location=location)
            logged = SkyCoord(*angles[known].T[::-1] * u.rad, frame=frame).icrs
        place = None
        if (
            len(self.block)
            and self.block["subarray_pointing_frame"][0] == CoordinateFrameType.ICRS.value
        ):
            lon, lat = (self.block[f"subarray_pointing_{k}"].quantity[0] for k in ("lon", "lat"))
            place = SkyCoord(lon, lat) if np.isfinite(lon + lat) else None
        if place is None and logged is not None:
            middle = SkyCoord(
                *np.median(logged.cartesian.xyz, axis=1), representation_type="cartesian"
            )
            place = SkyCoord(middle.spherical.lon, middle.spherical.lat)
            place = place if np.quantile(logged.separation(place), 0.6) < _SAME_POINTING else None
        if place is None:
            raise UnusableRunError(
                f"{self.name} tracks no point of the sky: its observation block has no ICRS "
                "pointing, and no drive log follows one. Store either in the DL1 file."
            )
        if logged is not None and (off := np.median(logged.separation(place))) > _SAME_POINTING:
            return place, [
                f"The drive logs point {off.deg:.2f}° from the observation block's pointing. The "
                "events' places may be off by as much. Check the clock's scale and the site."
            ]
        return place, []


def seconds_of(times: Time) -> np.ndarray:
    """Return times as the store has them."""
    return np.asarray((times - EPOCH).to_value(u.s))


def _selected(obs_id: int, paths: Sequence[Path], irfs: Irfs) -> tuple[QTable, list[str]]:
    """Return all events of a run in the order of time, and the doubts about its IRFs."""
    parts, origins = zip(*(read_dl2(path, irfs.selection) for path in paths), strict=True)
    origin = origins[0]
    for other in origins[1:]:
        origin = origin.joined(other, f"run {obs_id}")
    doubts = origin.check_against(irfs.provenance, f"{paths[0]} and {irfs.path}")
    events = vstack([own[own["obs_id"] == obs_id] for own in parts], metadata_conflicts="silent")
    events["seconds"] = seconds_of(events["time"])
    return events[np.argsort(events["seconds"], kind="stable")], doubts


def _on_sky(events: QTable, location: EarthLocation) -> QTable:
    frame = AltAz(obstime=events["time"], location=location)
    ra = dec = np.empty(0) * u.deg
    if len(events):
        sky = SkyCoord(alt=events["reco_alt"], az=events["reco_az"], frame=frame).icrs
        ra, dec = sky.ra.deg * u.deg, sky.dec.deg * u.deg
    return QTable(
        {
            "EVENT_ID": np.asarray(events["event_id"], np.int64),
            "TIME": events["seconds"] * u.s,
            **{"RA": ra, "DEC": dec, "ENERGY": events["reco_energy"].to(u.TeV)},
            **{"ALT": events["reco_alt"].to(u.deg), "AZ": events["reco_az"].to(u.deg)},
            **{"GAMMANESS": np.asarray(events["gh_score"]), "MULTIP": events["multiplicity"]},
        }
    )


def read_run(
    obs_id: int, paths: Sequence[Path], choices: Sequence[Irfs], dead_time: float | None
) -> Run:
    """Return a run with the IRFs that suit it best. Without a ``dead_time``, that is estimated."""
    record, subarray = _Record.read(obs_id, paths), SubarrayDescription.from_hdf(paths[0])
    (start, stop, source), site = record.span(), subarray.reference_location
    pointing, doubts = record.pointing(site)
    middle = AltAz(obstime=EPOCH + (start + stop) / 2 * u.s, location=site)
    horizontal = pointing.transform_to(middle)
    zenith = min(horizontal.zen.deg, 89.0)
    irfs = min(choices, key=lambda own: own.distance(zenith, horizontal.az.deg))
    events, more = _selected(obs_id, paths, irfs)
    if abs(zenith_distance(zenith, irfs.zenith)) > OTHER_ZENITH:
        more.append(
            f"The run is at a zenith angle of {zenith:.0f}°, and the nearest IRFs at "
            f"{irfs.zenith:.0f}°, so the flux will be biased. Add simulations at its zenith angle."
        )

    # While the pointing is unknown no event can be selected, so that is no good time.
    events = events[(start <= events["seconds"]) & (events["seconds"] <= stop)]
    if len(pointed := np.asarray(events["seconds"][events["has_pointing"]])) < _FEWEST_EVENTS:
        raise UnusableRunError(
            f"{record.name} has hardly an event with a pointing. Reconstruct it with its drive log."
        )
    intervals = good_intervals(pointed, start, stop)
    events, on_time = events[within(events["seconds"], intervals)], float(np.diff(intervals).sum())
    each = dead_time_of(np.asarray(events["seconds"]), on_time) if dead_time is None else dead_time
    if (live_time := on_time - each * len(events)) < 0.1 * on_time:
        raise UnusableRunError(
            f"{record.name} would be dead nearly always, with {each:.3g} s after each of its "
            f"{len(events)} events in {on_time:.0f} s. State the right --dead-time."
        )
    chosen = _on_sky(events[events["selected"]], site)
    if (
        len(chosen)
        and np.median(pointing.separation(SkyCoord(chosen["RA"], chosen["DEC"]))) > 8 * u.deg
    ):
        raise UnusableRunError(
            f"{record.name} has its events far from its pointing. Correct its times, its "
            "observation block, or the subarray's reference_location."
        )
    cards = {
        "ONTIMSRC": (source, "where TSTART and TSTOP come from"),
        "DEADSRC": (
            "estimated" if dead_time is None else "stated",
            "from the intervals, or by the user",
        ),
        "DEADEVT": (each, "[s] dead time after each event"),
        "IRFFILE": irfs.path.name.encode("ascii", "replace").decode(),
        **irfs.provenance.cards(),
    }
    return Run(
        obs_id,
        subarray,
        irfs,
        pointing,
        horizontal,
        chosen,
        intervals,
        live_time,
        cards,
        doubts + more,
    )
