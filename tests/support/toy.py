"""DL2 files without any shower physics: simulations of a known response, and observed runs.

They have only the tables and columns that the IRF and DL3 tools read, so that a million showers
take a second to write.
"""

import warnings
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import astropy.units as u
import numpy as np
import tables
from astropy.coordinates import AltAz, SkyCoord, offset_by
from astropy.table import QTable, Table
from astropy.time import Time
from ctapipe.containers import CoordinateFrameType, EventType
from ctapipe.instrument import SubarrayDescription
from ctapipe.io import read_table, write_table
from ctapipe.irf import OptimizationResult

from ctapipe_3dmodel import Status
from ctapipe_3dmodel.engine.containers import PARTICLE_TYPE
from ctapipe_3dmodel.instrument.site import offline_sky_transforms

from .data import ENERGY, GAMMANESS, GAMMAS, GEOMETRY

TEL_IDS = [1, 2, 3, 4]
PRIMARY_IDS = {"gamma": 0, "electron": 1, "proton": 101}
#: The cuts of `write_cuts` keep the events above this gammaness, between these energies in TeV.
MIN_GAMMANESS = 0.5
CUT_RANGE = (0.1, 31.62)
#: The start of a toy run.
START = Time("2024-03-01T23:00:00", scale="utc")
PROVENANCE = {
    "model": "refined",
    "settings_id": 1,
    "calibration": "toy.json#00000001",
    "optical_efficiency": "1",
    "atmosphere": "input#00000002",
    "corrections": "",
}


@cache
def subarray():
    return SubarrayDescription.from_hdf(GAMMAS)


def write_cuts(path, energy_range=CUT_RANGE):
    energies = energy_range * u.TeV
    gammaness_cut = QTable({"low": energies[:1], "high": energies[1:], "cut": [MIN_GAMMANESS]})
    OptimizationResult(
        *energies,
        valid_offset_min=0 * u.deg,
        valid_offset_max=10 * u.deg,
        gh_cuts=gammaness_cut,
        clf_prefix=GAMMANESS,
        quality_query=[("valid", f"{GEOMETRY}_is_valid")],
    ).write(path)
    return path


def threshold_curve(energy):
    """A trigger probability that rises through 0.2 TeV, and saturates at a half."""
    return 0.5 / (1 + (0.2 / energy) ** 3)


def always(energy):
    return np.ones_like(energy)


@dataclass(frozen=True)
class ToySimulation:
    """A simulation whose response is known. Energies are in TeV, angles in degrees."""

    particle: str = "gamma"
    n_showers: int = 100_000
    reuse: int = 1
    energy_range: tuple = (0.05, 100.0)
    index: float = -2.0
    core_radius: float = 500.0
    #: The inner and the outer radius of the view cone.
    cone: tuple = (0.0, 0.0)
    #: The centre of the cone lies this far above the pointing.
    centre_offset: float = 0.5
    altitude: float = 70.0
    #: One azimuth for each run.
    azimuths: tuple = (180.0,)
    efficiency: Any = threshold_curve
    #: The σ of the Gaussian acceptance in offset.
    acceptance_width: float = np.inf
    #: The fraction of the triggered events that pass the cuts, by reconstructed energy.
    passing_fraction: Any = always
    #: The σ of the Gaussian PSF at 1 TeV. It goes as E^-0.2.
    psf_width: float = 0.05
    #: The mean and the σ of ln(E_reco / E_true).
    energy_bias: float = 0.0
    energy_resolution: float = 0.15
    #: The selected cores lie within this fraction of the core radius.
    core_reach: float = 0.8
    has_histogram: bool = True
    has_consecutive_ids: bool = False
    #: For each telescope, how far it points above the array's pointing.
    divergences: tuple = (0, 0, 0, 0)
    provenance: dict = field(default_factory=dict)
    seed: int = 0

    def but(self, **changes):
        return replace(self, **changes)

    def true_area(self, energy, offset=0.0):
        """Return the effective area in m², before the cuts' limits on the energy."""
        return np.pi * self.core_radius**2 * self._probability(np.asarray(energy, float), offset)

    def true_psf_width(self, energy):
        return self.psf_width * energy**-0.2

    def _probability(self, energy, offset):
        return self.efficiency(energy) * np.exp(-0.5 * (offset / self.acceptance_width) ** 2)

    def write(self, path, n_events=None):
        """Write the file, or only its first events."""
        rng = np.random.default_rng(self.seed)
        runs = [self._simulate_run(index + 1, rng) for index in range(len(self.azimuths))]
        events = {name: np.concatenate([run[name] for run, _ in runs]) for name in runs[0][0]}
        events = {name: values[:n_events] for name, values in events.items()}
        obs_ids = np.arange(len(runs)) + 1
        n_rows = len(events["obs_id"])
        if self.has_consecutive_ids:
            events["event_id"] = np.arange(n_rows)

        ids = {name: events[name] for name in ("obs_id", "event_id")}
        truth = Table(ids)
        for name, unit in [("energy", u.TeV), ("alt", u.deg), ("az", u.deg)]:
            truth[f"true_{name}"] = events[f"true_{name}"] * unit
        truth["true_core_x"] = np.zeros(n_rows) * u.m
        truth["true_core_y"] = events["core"] * u.m
        truth["true_shower_primary_id"] = np.full(n_rows, PRIMARY_IDS[self.particle], np.int16)

        telescopes = np.ones((n_rows, 4), bool)
        telescopes[::4, 2:] = False
        content = event_tables(ids, events, telescopes, self.provenance)
        content["/simulation/event/subarray/shower"] = truth
        content["/configuration/simulation/run"] = self._run_headers(obs_ids)
        content["/configuration/observation/observation_block"] = observation_block(
            obs_ids, self.azimuths, self.altitude, CoordinateFrameType.ALTAZ
        )
        if self.has_histogram:
            content["/simulation/service/shower_distribution"] = histogram_table(
                obs_ids, [energies for _, energies in runs], self.reuse
            )
        for tel_id, divergence in zip(TEL_IDS, self.divergences, strict=True):
            pointing = Table({"obs_id": obs_ids})
            pointing["telescope_pointing_azimuth"] = self.azimuths * u.deg
            pointing["telescope_pointing_altitude"] = (self.altitude + divergence) * u.deg
            content[f"/configuration/telescope/pointing/tel_{tel_id:03d}"] = pointing
        return write_tables(path, content)

    @property
    def _showers_per_run(self):
        return self.n_showers // len(self.azimuths)

    def _simulate_run(self, obs_id, rng):
        """Return the columns of a run's triggered events, and the energies of all its showers."""
        n_showers = self._showers_per_run
        lowest, highest = np.array(self.energy_range) ** (self.index + 1)
        energy = rng.uniform(highest, lowest, n_showers) ** (1 / (self.index + 1))
        cos_inner, cos_outer = np.cos(np.radians(self.cone))
        radius = np.arccos(rng.uniform(cos_outer, cos_inner, n_showers))
        position_angle = rng.uniform(0, 2 * np.pi, n_showers)
        # The offset from the pointing, by the spherical law of cosines.
        centre = np.radians(self.centre_offset)
        cos_offset = np.cos(radius) * np.cos(centre)
        cos_offset -= np.sin(radius) * np.sin(centre) * np.cos(position_angle)
        probability = self._probability(energy, np.degrees(np.arccos(cos_offset.clip(max=1))))
        shower, throw = np.nonzero(rng.random((n_showers, self.reuse)) < probability[:, np.newaxis])

        azimuth = self.azimuths[obs_id - 1] * u.deg
        altitude = (self.altitude + self.centre_offset) * u.deg
        true_az, true_alt = offset_by(
            azimuth, altitude, position_angle[shower] * u.rad, radius[shower] * u.rad
        )
        true_energy = energy[shower]
        miss = rng.rayleigh(self.true_psf_width(true_energy)) * u.deg
        reco_az, reco_alt = offset_by(
            true_az, true_alt, rng.uniform(0, 360, len(miss)) * u.deg, miss
        )
        reco_energy = true_energy * rng.lognormal(
            self.energy_bias, self.energy_resolution, len(miss)
        )
        passes = rng.random(len(miss)) < self.passing_fraction(reco_energy)
        columns = {
            "obs_id": np.full(len(shower), obs_id),
            "event_id": 100 * (shower + 1) + throw,
            "true_energy": true_energy,
            "true_alt": true_alt.to_value(u.deg),
            "true_az": true_az.to_value(u.deg),
            "core": self.core_reach * self.core_radius * np.sqrt(rng.random(len(shower))),
            "energy": reco_energy,
            "alt": reco_alt.to_value(u.deg),
            "az": reco_az.to_value(u.deg),
            "gammaness": np.where(passes, 0.9, 0.1),
        }
        return columns, energy

    def _run_headers(self, obs_ids):
        headers = Table({"obs_id": obs_ids})
        headers["min_az"] = headers["max_az"] = self.azimuths * u.deg
        constants = {
            "n_showers": self._showers_per_run,
            "shower_reuse": self.reuse,
            "spectral_index": self.index,
            "energy_range_min": self.energy_range[0] * u.TeV,
            "energy_range_max": self.energy_range[1] * u.TeV,
            "min_scatter_range": 0.0 * u.m,
            "max_scatter_range": self.core_radius * u.m,
            "min_viewcone_radius": self.cone[0] * u.deg,
            "max_viewcone_radius": self.cone[1] * u.deg,
            "min_alt": (self.altitude + self.centre_offset) * u.deg,
            "max_alt": (self.altitude + self.centre_offset) * u.deg,
        }
        for name, value in constants.items():
            headers[name] = value
        return headers


def histogram_table(obs_ids, energies_of_runs, reuse):
    edges = np.logspace(-3, 4, 141)
    counts = reuse * np.array([np.histogram(energies, edges)[0] for energies in energies_of_runs])
    table = Table({"obs_id": obs_ids, "n_entries": counts.sum(axis=1)})
    table["bins_energy"] = np.tile(edges, (len(obs_ids), 1)) * u.TeV
    table["histogram"] = np.stack([counts / 2, counts / 2], axis=-1)
    return table


def observation_block(obs_ids, longitude, latitude, frame, start=START, seconds=np.nan):
    block = Table({"obs_id": obs_ids})
    block["subarray_pointing_lon"] = longitude * u.deg
    block["subarray_pointing_lat"] = latitude * u.deg
    block["subarray_pointing_frame"] = frame.value
    block["actual_start_time"] = start + np.zeros(len(block)) * u.s
    block["actual_duration"] = seconds * u.s
    return block


def event_tables(ids, events, telescopes, provenance):
    """Return the trigger table and the three DL2 tables. An event without telescopes is invalid."""
    n_rows = len(ids["obs_id"])
    is_valid = telescopes.any(axis=1)
    trigger = Table(ids)
    trigger["time"] = START + events.get("seconds", np.zeros(n_rows)) * u.s
    trigger["tels_with_trigger"] = telescopes
    trigger["event_type"] = events.get("event_type", np.full(n_rows, EventType.SUBARRAY.value))

    def result(prefix, **columns):
        table = Table(ids)
        for name, values in (columns | {"is_valid": is_valid, "telescopes": telescopes}).items():
            table[f"{prefix}_{name}"] = values
        return table

    def valid(name):
        return np.where(is_valid, events[name], np.nan)

    status = events.get("status", np.where(is_valid, Status.OK, Status.TOO_FEW_IMAGES))
    labels = {name: np.full(n_rows, value) for name, value in (PROVENANCE | provenance).items()}
    labels = {
        name: values.astype(bytes) if values.dtype.kind == "U" else values
        for name, values in labels.items()
    }
    geometry = {"alt": valid("alt") * u.deg, "az": valid("az") * u.deg, "status": status}
    group = "/dl2/event/subarray"
    return {
        "/dl1/event/subarray/trigger": trigger,
        f"{group}/geometry/{GEOMETRY}": result(GEOMETRY, **geometry, **labels),
        f"{group}/energy/{ENERGY}": result(ENERGY, energy=valid("energy") * u.TeV),
        f"{group}/{PARTICLE_TYPE}/{GAMMANESS}": result(GAMMANESS, prediction=valid("gammaness")),
    }


def write_tables(path, content):
    """Write tables beside the demo file's header and subarray."""
    with (
        warnings.catch_warnings(action="ignore", category=tables.NaturalNameWarning),
        tables.open_file(GAMMAS) as demo,
        tables.open_file(path, "w") as h5file,
    ):
        demo.root._v_attrs._f_copy(h5file.root)
        configuration = h5file.create_group("/", "configuration")
        demo.root.configuration.instrument._f_copy(configuration, recursive=True)
        for name, table in content.items():
            write_table(table, h5file, name, filters=tables.Filters(complevel=0))
    return path


def edit_table(path, name, edit):
    """Change a table of a toy file. ``edit`` gets the table, and changes it in place."""
    table = read_table(path, name)
    edit(table)
    write_table(table, path, name, overwrite=True)
    return path


def no_drive_error(seconds, tel_id):
    return np.zeros(len(seconds))


@dataclass
class ToyRun:
    """An observed run of isotropic events, which a test may change before it writes the file.

    The arrays have one entry for each event. Times are in seconds after the start.
    """

    duration: float
    target: SkyCoord
    seconds: np.ndarray
    #: The reconstructed direction minus the target's, in degrees of altitude and across.
    offsets: np.ndarray
    telescopes: np.ndarray
    event_type: np.ndarray
    status: np.ndarray
    obs_id: int = 7
    #: Gives the logged minus the target's altitude in degrees, from the times and the telescope id.
    #: None for a file without drive logs.
    drive_error: Any = no_drive_error
    #: By telescope id, the time of its triggers minus the true time. It may be an array.
    telescope_clocks: dict = field(default_factory=dict)
    #: The time of the array trigger minus the true time. It may be an array.
    array_clock: Any = 0.0
    provenance: dict = field(default_factory=dict)

    @classmethod
    def draw(cls, rate=60.0, duration=60.0, zenith=20.0, azimuth=180.0, zenith_index=0.0, seed=0):
        """Draw a run whose rate starts at ``rate``, and follows a power of cos(zenith)."""
        rng = np.random.default_rng(seed)
        with offline_sky_transforms():
            frame = AltAz(obstime=START, location=subarray().reference_location)
            target = SkyCoord(alt=(90 - zenith) * u.deg, az=azimuth * u.deg, frame=frame).icrs
        grid = np.linspace(0, duration, 50)
        altitude, _azimuth = track(target, grid)
        rates = rate * (np.sin(altitude) / np.sin(altitude[0])) ** zenith_index
        seconds = np.sort(rng.uniform(0, duration, rng.poisson(rates.max() * duration)))
        seconds = seconds[rng.random(len(seconds)) < np.interp(seconds, grid, rates) / rates.max()]
        n_events = len(seconds)
        telescopes = rng.random((n_events, 4)) < 0.75
        telescopes[telescopes.sum(axis=1) < 2] = False
        return cls(
            duration=duration,
            target=target,
            seconds=seconds,
            offsets=rng.normal(0, 1, (n_events, 2)),
            telescopes=telescopes,
            event_type=np.full(n_events, EventType.SUBARRAY.value),
            status=np.where(telescopes.any(axis=1), Status.OK, Status.TOO_FEW_IMAGES),
        )

    def keep(self, rows):
        """Keep some events, by a mask or by row numbers."""
        for name in ("seconds", "offsets", "telescopes", "event_type", "status"):
            setattr(self, name, getattr(self, name)[rows])

    def invalidate(self, rows, status):
        self.telescopes[rows] = False
        self.status[rows] = status

    def write(self, path):
        n_events = len(self.seconds)
        ids = {"obs_id": np.full(n_events, self.obs_id), "event_id": np.arange(n_events) + 1}
        grid = np.arange(-2, self.duration + 3)
        altitude, azimuth = track(self.target, grid)
        event_altitude = np.interp(self.seconds, grid, altitude)
        event_azimuth = np.interp(self.seconds, grid, azimuth)
        events = {
            "seconds": self.seconds + self.array_clock,
            "event_type": self.event_type,
            "status": self.status,
            "alt": np.degrees(event_altitude) + self.offsets[:, 0],
            "az": np.degrees(event_azimuth) + self.offsets[:, 1] / np.cos(event_altitude),
            "energy": np.exp(self.offsets[:, 1].clip(-1, 1)),
            "gammaness": np.full(n_events, 0.9),
        }
        content = event_tables(ids, events, self.telescopes, self.provenance)
        content["/configuration/observation/observation_block"] = observation_block(
            [self.obs_id],
            self.target.ra.deg,
            self.target.dec.deg,
            CoordinateFrameType.ICRS,
            seconds=self.duration,
        )
        content["/dl1/event/telescope/trigger"] = self._telescope_triggers(ids)
        if self.drive_error is not None:
            for tel_id in TEL_IDS:
                log = Table({"time": START + grid * u.s, "azimuth": azimuth * u.rad})
                log["altitude"] = (altitude + np.radians(self.drive_error(grid, tel_id))) * u.rad
                content[f"/dl0/monitoring/telescope/pointing/tel_{tel_id:03d}"] = log
        return write_tables(path, content)

    def _telescope_triggers(self, ids):
        times = [self.seconds + self.telescope_clocks.get(tel_id, 0) for tel_id in TEL_IDS]
        # Every event has the triggers of the first and the last telescope.
        triggers = Table({name: np.repeat(values, 2) for name, values in ids.items()})
        triggers["tel_id"] = np.tile([TEL_IDS[0], TEL_IDS[-1]], len(self.seconds))
        triggers["time"] = START + np.column_stack([times[0], times[-1]]).ravel() * u.s
        return triggers


def track(target, seconds):
    """Return the altitude and the azimuth of a point of the sky in radians, at times of a run."""
    with offline_sky_transforms():
        frame = AltAz(obstime=START + seconds * u.s, location=subarray().reference_location)
        horizontal = target.transform_to(frame)
    return horizontal.alt.rad, np.unwrap(horizontal.az.rad)
