"""Describe the runs and the true showers of a light file with ctapipe's containers.

A run's settings are a dictionary from the file's notes, with these keys:

- ``run``: the obs_id. ``particle``: the name of the primary.
- ``n``: the number of showers. ``reuse``: how often each is thrown, which means used at another
  core position.
- ``e0``, ``e1``, ``index``: the energy range in TeV, and the spectral index, which is negative.
- ``zenith``, ``azimuth``, ``cone``: the centre and radius of the showers' directions, in degrees.
- ``radius``: the largest impact distance, in metres.
- ``offset``: how far below that centre the telescopes point, in degrees.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.time import Time
from ctapipe import containers
from ctapipe.atmosphere import TableAtmosphereDensityProfile
from light_file import THROWN_ENERGY_EDGES_TEV, THROWN_IMPACT_EDGES_M
from telescopes import SITE_ALTITUDE_M, PlacedTelescope

RunSettings = Mapping[str, Any]

#: sim_telarray's id of each primary particle.
_PRIMARY_ID = {"gamma": 0, "electron": 1, "proton": 101, "helium": 402}
#: The geomagnetic field of the simulations, in µT.
_FIELD_NORTH_UT = 12.5
_FIELD_UP_UT = 25.9
#: sim_telarray's id for the histogram of simulated showers in energy and impact distance.
_THROWN_HISTOGRAM_ID = 6
#: An arbitrary start for all runs, 2026-01-01. An event's time is this plus event_id milliseconds.
_START_MJD = 61041
_MILLISECONDS_PER_DAY = 864e5


def unit_vector(altitude: float, azimuth: float) -> np.ndarray:
    """Return the north, west and up components of a direction. Both angles are in radians."""
    horizontal = np.cos(altitude)
    return np.array([horizontal * np.cos(azimuth), -horizontal * np.sin(azimuth), np.sin(altitude)])


def atmosphere_profile(atmosphere: np.ndarray) -> TableAtmosphereDensityProfile:
    """Return the density profile from the ``atmosphere`` entry of a light file."""
    height_km, density, vertical_depth = atmosphere
    columns = {
        "height": height_km * u.km,
        "density": density * u.g / u.cm**3,
        "column_density": vertical_depth * u.g / u.cm**2,
    }
    return TableAtmosphereDensityProfile(Table(columns))


def _source_direction(run: RunSettings) -> tuple[u.Quantity, u.Quantity]:
    return np.radians(90 - run["zenith"]) * u.rad, np.radians(run["azimuth"]) * u.rad


def simulation_config(run: RunSettings) -> containers.SimulationConfigContainer:
    """Return the CORSIKA settings of a run."""
    altitude, azimuth = _source_direction(run)
    return containers.SimulationConfigContainer(
        run_number=np.int32(run["run"]),
        corsika_version=7700,
        energy_range_min=float(run["e0"]) * u.TeV,
        energy_range_max=float(run["e1"]) * u.TeV,
        prod_site_B_total=np.hypot(_FIELD_NORTH_UT, _FIELD_UP_UT) * u.uT,
        prod_site_B_declination=0.0 * u.rad,
        prod_site_B_inclination=np.arctan2(-_FIELD_UP_UT, _FIELD_NORTH_UT) * u.rad,
        prod_site_alt=SITE_ALTITUDE_M * u.m,
        spectral_index=run["index"],
        shower_prog_id=1,
        n_showers=run["n"],
        shower_reuse=run["reuse"],
        min_alt=altitude,
        max_alt=altitude,
        min_az=azimuth,
        max_az=azimuth,
        diffuse=run["cone"] > 0,
        min_viewcone_radius=0.0 * u.deg,
        max_viewcone_radius=float(run["cone"]) * u.deg,
        min_scatter_range=0.0 * u.m,
        max_scatter_range=float(run["radius"]) * u.m,
        core_pos_mode=1,
        atmosphere=10,
        corsika_high_E_model=2,
        corsika_bunchsize=18.0,
        corsika_wlen_min=290.0 * u.nm,
        corsika_wlen_max=600.0 * u.nm,
    )


def scheduling_block(run: RunSettings) -> containers.SchedulingBlockContainer:
    """Return the scheduling block of a run, which has a fixed pointing."""
    return containers.SchedulingBlockContainer(
        sb_id=np.uint64(run["run"]),
        producer_id="simulation",
        sb_type=containers.SchedulingBlockType.OBSERVATION,
        pointing_mode=containers.PointingMode.DRIFT,
    )


def observation_block(run: RunSettings) -> containers.ObservationBlockContainer:
    """Return the observation block of a run."""
    altitude, azimuth = _source_direction(run)
    return containers.ObservationBlockContainer(
        obs_id=run["run"],
        sb_id=np.uint64(run["run"]),
        producer_id="simulation",
        subarray_pointing_frame=containers.CoordinateFrameType.ALTAZ,
        subarray_pointing_lat=altitude.to(u.deg) - run["offset"] * u.deg,
        subarray_pointing_lon=azimuth.to(u.deg),
        actual_start_time=Time(_START_MJD, format="mjd"),
    )


def shower_distribution(obs_id: int, thrown: np.ndarray) -> containers.SimulatedShowerDistribution:
    """Return the histogram of all showers that were simulated in a run."""
    return containers.SimulatedShowerDistribution(
        obs_id=obs_id,
        hist_id=_THROWN_HISTOGRAM_ID,
        n_entries=int(thrown.sum()),
        bins_energy=THROWN_ENERGY_EDGES_TEV * u.TeV,
        bins_core_dist=THROWN_IMPACT_EDGES_M * u.m,
        histogram=thrown.astype(float),
    )


def _true_shower(row: np.void, run: RunSettings) -> containers.SimulatedShowerContainer:
    return containers.SimulatedShowerContainer(
        energy=float(row["energy"]) * u.TeV,
        alt=float(row["alt"]) * u.deg,
        az=float(row["az"]) * u.deg,
        core_x=float(row["core_x"]) * u.m,
        core_y=float(row["core_y"]) * u.m,
        h_first_int=float(row["h_first_int"]) * u.m,
        x_max=float(row["x_max"]) * u.g / u.cm**2,
        starting_grammage=0.0 * u.g / u.cm**2,
        shower_primary_id=np.int16(_PRIMARY_ID[run["particle"]]),
    )


def _true_impact(
    row: np.void, telescope: PlacedTelescope
) -> containers.TelescopeImpactParameterContainer:
    axis = unit_vector(np.radians(float(row["alt"])), np.radians(float(row["az"])))
    core = (float(row["core_x"]), float(row["core_y"]), 0)
    from_core = np.subtract(telescope.position_m, core)
    squared_distance = from_core @ from_core - (from_core @ axis) ** 2
    return containers.TelescopeImpactParameterContainer(
        distance=np.sqrt(max(squared_distance, 0)) * u.m,
        distance_uncert=0.0 * u.m,
        prefix="true_impact",
    )


def event_without_images(
    row: np.void,
    run: RunSettings,
    telescopes: Mapping[int, PlacedTelescope],
    triggered_ids: Iterable[int],
) -> containers.ArrayEventContainer:
    """Return an event with its index, trigger, pointing and true shower."""
    event = containers.ArrayEventContainer()
    event_id = int(row["event_id"])
    event.index = containers.EventIndexContainer(obs_id=int(row["obs_id"]), event_id=event_id)
    time = Time(_START_MJD, event_id / _MILLISECONDS_PER_DAY, format="mjd", scale="tai")
    event.trigger = containers.TriggerContainer(time=time, tels_with_trigger=list(triggered_ids))
    event.simulation = containers.SimulatedEventContainer(shower=_true_shower(row, run))

    pointing = containers.TelescopePointingContainer(
        altitude=np.radians(90 - run["zenith"] - run["offset"]) * u.rad,
        azimuth=np.radians(run["azimuth"]) * u.rad,
    )
    for tel_id in telescopes:
        event.monitoring.tel[tel_id].pointing = pointing
    for tel_id in event.trigger.tels_with_trigger:
        event.trigger.tel[tel_id] = containers.TelescopeTriggerContainer(
            time=time, event_type=containers.EventType.SUBARRAY
        )
        event.simulation.tel[tel_id] = containers.SimulatedCameraContainer(
            impact=_true_impact(row, telescopes[tel_id])
        )
    return event
