"""Simulated DL2 files as one table of plain columns, with every reconstructor in them."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import astropy.units as u
import numpy as np
from astropy.coordinates import angular_separation
from astropy.table import Table, vstack
from ctapipe.core import ToolConfigurationError

from ..core.shower.quantities import distance_to_axis
from ..engine.containers import GEOMETRY_PREFIX
from ..io.simulated_events import SimulatedSample, read_simulated_sample

#: Pointings within this many degrees count as one zenith.
_SAME_ZENITH = 3.0
_OURS = {"omega": u.one, "sigma_t": u.m, "slant_depth": u.g / u.cm**2, "n_cherenkov": u.one}
#: The columns that say what made a row.
ORIGINS = ("calibration", "atmosphere", "optical_efficiency")
_KINDS = {
    "geometry": "theta",
    "energy": "energy",
    "particle_type": "score",
    "classification": "score",
}


@dataclass(frozen=True)
class EventSample:
    """Columns of equal length: metres, degrees, TeV and g/cm², NaN where invalid.

    A reconstructor's columns are ``theta:NAME``, ``energy:NAME`` and ``score:NAME``.
    """

    columns: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.columns["shower"])

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def where(self, chosen: np.ndarray) -> "EventSample":
        """Return some of the events."""
        return EventSample({name: values[chosen] for name, values in self.columns.items()})

    def only(self, *names: str) -> "EventSample":
        """Return some of the columns, which is quicker to resample."""
        return EventSample({name: self.columns[name] for name in ("shower", *names)})

    def reconstructors(self, kind: str) -> list[str]:
        """Return the columns of one kind that have valid values, ours first."""
        found = [
            n for n, v in self.columns.items() if n.startswith(f"{kind}:") and np.isfinite(v).any()
        ]
        return sorted(found, key=lambda name: (":ShowerModel3D" not in name, name))

    def common(self, names: Sequence[str]) -> "EventSample":
        """Return the events that are valid in all of some columns."""
        return self.where(
            np.isfinite([self["true_energy"], *(self[name] for name in names)]).all(axis=0)
        )


def _valid(events: Table, prefix: str, values: np.ndarray) -> np.ndarray:
    return np.where(np.ma.filled(events[f"{prefix}_is_valid"], False), values, np.nan)


def _value(events: Table, name: str, unit: u.UnitBase) -> np.ndarray:
    column = events[name]
    return (np.asarray(np.ma.filled(column, np.nan), float) * (column.unit or u.one)).to_value(unit)


def _separation(events: Table, altitude: str, azimuth: str, other: str) -> np.ndarray:
    names = azimuth, altitude, f"{other}_az", f"{other}_alt"
    return np.degrees(angular_separation(*(_value(events, name, u.rad) for name in names)))


def _reconstructed(events: Table, kind: str, prefix: str) -> np.ndarray:
    if kind == "theta":
        return _valid(events, prefix, _separation(events, "true_alt", "true_az", prefix))
    name, unit = ("energy", u.TeV) if kind == "energy" else ("prediction", u.one)
    return _valid(events, prefix, _value(events, f"{prefix}_{name}", unit))


def _read(sample: SimulatedSample, is_gamma: bool) -> dict[str, np.ndarray]:
    """Return a file's columns."""
    sample.require_particle(gamma_rays=is_gamma)
    events, subarray, stored = sample.read_dl2()
    centre = np.mean([p.to_value(u.m) for p in subarray.positions.values()], axis=0)

    pointing = "subarray_pointing_lat", "subarray_pointing_lon"
    angles = {name: _value(events, f"true_{name}", u.rad) for name in ("alt", "az")}
    core = {name: _value(events, f"true_{name}", u.m) for name in ("core_x", "core_y")}
    columns = {
        "obs_id": sample.obs_id,
        "shower": sample.shower_number,
        "is_gamma": np.full(len(events), is_gamma),
        "true_energy": _value(events, "true_energy", u.TeV),
        "true_depth": _value(events, "true_x_max", u.g / u.cm**2),
        "true_offset": _separation(events, *pointing, "true"),
        "true_impact": distance_to_axis(SimpleNamespace(**angles, **core), centre),
        **core,
        "zenith": 90 - _value(events, pointing[0], u.deg),
        "multiplicity": np.asarray(events["tels_with_trigger"]).sum(axis=1),
        "offset": _separation(events, *pointing, GEOMETRY_PREFIX),
        "cos_zenith": np.sin(_value(events, f"{GEOMETRY_PREFIX}_alt", u.rad)),
        "intensity": _value(events, f"{GEOMETRY_PREFIX}_average_intensity", u.one),
        **{
            name: np.asarray(events[f"{GEOMETRY_PREFIX}_{name}"])
            for name in ("is_physical", "is_gamma_like")
        },
        **{name: _value(events, f"{GEOMETRY_PREFIX}_{name}", unit) for name, unit in _OURS.items()},
        "refined": np.asarray(events[f"{GEOMETRY_PREFIX}_model"] == "refined"),
        "radius": _value(events, f"{GEOMETRY_PREFIX}_ang_distance_uncert", u.deg),
        "n_images": np.asarray(events[f"{GEOMETRY_PREFIX}_telescopes"]).sum(axis=1),
    }
    # The paper's cuts need two images, so they hold no single one back.
    columns["selected"] = columns["is_gamma_like"] | (columns["n_images"] == 1)
    for name in ORIGINS:
        column = f"{GEOMETRY_PREFIX}_{name}"
        stated = events[column] if column in events.colnames else ["not recorded"] * len(events)
        columns[name] = np.array(list(map(sys.intern, np.asarray(stated, str).tolist())), object)
    for group, prefix in stored:
        if group in _KINDS:
            columns[f"{_KINDS[group]}:{prefix}"] = _reconstructed(events, _KINDS[group], prefix)
    return columns


def _zenith_groups(zenith: np.ndarray) -> np.ndarray:
    """Return for each event the rounded mean zenith of the pointings near its own."""
    values, inverse = np.unique(zenith, return_inverse=True)
    grouped, start = values.copy(), 0
    while start < len(values):
        stop = max(int(np.searchsorted(values, values[start] + _SAME_ZENITH)), start + 1)
        grouped[start:stop], start = np.round(values[start:stop].mean()), stop
    return grouped[inverse]


def provenance_warnings(*samples: EventSample) -> list[str]:
    """Return a warning for each thing in which the events' origins differ."""
    found = {name: sorted({v for sample in samples for v in sample[name]}) for name in ORIGINS}
    return [
        f"The inputs differ in their {name}: {', '.join(values)}. Unless that is meant, "
        "reconstruct them all with one configuration."
        for name, values in found.items()
        if len(values) > 1
    ]


def read_samples(
    gamma_paths: Sequence[Path],
    proton_paths: Sequence[Path],
    gamma_index: float,
    proton_index: float,
) -> tuple[EventSample, EventSample]:
    """Return gamma rays and protons, each weighted to a power law E^-index."""
    from .spectral_weights import spectral_weights  # it needs pyirf, which calibrating does not

    paths = [*gamma_paths, *proton_paths]
    parts, runs = [], []
    for number, path in enumerate(paths):
        sample = read_simulated_sample(path)
        part = _read(sample, is_gamma=number < len(gamma_paths))
        if len(sample.runs) == 0:
            raise ToolConfigurationError(
                f"{path} holds no simulation configuration, so its events cannot be weighted to "
                "a spectrum. Write the file again from the simulation's output."
            )
        part["file"] = np.full(len(part["shower"]), number)
        sample.runs["file"] = number
        parts.append(part)
        runs.append(sample.runs)

    names = dict.fromkeys(name for part in parts for name in part)
    columns = {
        name: np.concatenate(
            [part.get(name, np.full(len(part["shower"]), np.nan)) for part in parts]
        )
        for name in names
    }
    if len(set(columns["refined"].tolist())) > 1:
        raise ToolConfigurationError(
            "The files mix the paper's model and the refined one. Make one report for each."
        )
    keys = np.c_[columns["file"], columns["obs_id"], columns["shower"]]
    columns["shower"] = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    columns["zenith"] = _zenith_groups(columns["zenith"])
    index = np.where(columns["is_gamma"], gamma_index, proton_index)
    columns["weight"] = spectral_weights(
        columns, vstack(list(runs), metadata_conflicts="silent"), index
    )
    return EventSample(columns).where(columns["is_gamma"]), EventSample(columns).where(
        ~columns["is_gamma"]
    )
