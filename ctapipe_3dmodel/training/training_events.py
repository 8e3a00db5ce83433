"""Simulated files, turned into the features and the truth that training reads."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import tables
from astropy.coordinates import angular_separation
from ctapipe.core import ToolConfigurationError

from ..calibration.format1 import FORMAT1_PEDESTAL
from ..core.camera.inputs import EVENT_DTYPE, Batch
from ..core.estimates import paper_energy
from ..core.estimates.feature_table import PAPER_FEATURES, FeatureTable
from ..core.numerics.neural_network import Features
from ..core.paper.gamma_cuts import select_gamma_rays
from ..core.pipeline import FittedBatch, fit_batch
from ..core.shower.quantities import SHOWER_DTYPE, distance_to_axis
from ..engine.containers import GEOMETRY_PREFIX, IMPACT_PREFIX
from ..engine.engine import Engine
from ..io.rules.context import ReaderContext
from ..io.rules.files import TRIGGER_TABLE, explain_read_errors
from ..io.simulated_events import read_simulated_sample
from ..io.tables.chunks import map_chunks
from ..io.tables.dl1_file import DL1File, open_dl1
from .pixel_sample import pixels_of, spreads

EventColumns = dict[str, np.ndarray]
#: Takes a batch and a source of chance, and returns batches of the same events to learn from.
Variants = Callable[[Batch, np.random.Generator], Sequence[Batch]]

_OF_CORE = "true_core_error", "true_impact", "true_core_miss"
_TRUTH = {
    "energy": u.TeV,
    "alt": u.rad,
    "az": u.rad,
    "core_x": u.m,
    "core_y": u.m,
    "x_max": u.g / u.cm**2,
}


def select_rows(features: Features, chosen: np.ndarray) -> EventColumns:
    """Return the features of some events."""
    return {name: values[chosen] for name, values in features.items()}


def count_showers(events: Features | None) -> int:
    """Return the different showers among some events."""
    return len(np.unique(events["shower"])) if events else 0


def concatenate_events(parts: Sequence[Features]) -> EventColumns:
    """Return the features of several sets of events as one."""
    names = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def _finite(features: Features, valid: np.ndarray) -> EventColumns:
    # Some simulations do not record the core, which only the pixel network needs.
    numbers = [v for k, v in features.items() if v.dtype != object and k not in _OF_CORE]
    return select_rows(features, valid & np.isfinite(numbers).all(axis=0))


def _on_sky(altitude: np.ndarray, azimuth: np.ndarray, fit_frames: np.ndarray) -> np.ndarray:
    """Return directions as the slopes x + iy of their fit_frames' fit frames."""
    turn, pointing = azimuth - fit_frames["azimuth"], fit_frames["altitude"]
    level, up = np.cos(altitude) * np.cos(turn), np.sin(altitude)
    x, y = np.sin(pointing) * level - np.cos(pointing) * up, -np.cos(altitude) * np.sin(turn)
    return (x + 1j * y) / (np.cos(pointing) * level + np.sin(pointing) * up)


def _labels(
    showers: np.ndarray, pointing: np.ndarray, truth: Features, centre: np.ndarray
) -> EventColumns:
    """Return what training and the range need; ``pointing`` is altitude and azimuth."""
    return {
        "shower": truth["shower"],
        "throw": truth["throw"],
        "true_log_energy": np.log(truth["energy"]),
        "true_error": angular_separation(showers["az"], showers["alt"], truth["az"], truth["alt"]),
        "true_offset": angular_separation(pointing[1], pointing[0], truth["az"], truth["alt"]),
        "true_core_error": np.hypot(*(showers[key] - truth[key] for key in ("core_x", "core_y"))),
        "pointing_zenith": np.abs(np.pi / 2 - pointing[0]),
        "pointing_azimuth": pointing[1],
        "true_impact": distance_to_axis(SimpleNamespace(**truth), centre),
    }


def labelled(
    engine: Engine, fitted: FittedBatch, truth: Features, with_pixels: np.ndarray, gammas: bool
) -> EventColumns:
    """Return the features and the truth of all events of a batch; the pixels of some."""
    fit_frames, showers = fitted.final.prepared.fit_frames.events, fitted.final.showers.events
    pointing = np.array([fit_frames["altitude"], fit_frames["azimuth"]])
    events = engine.estimator.features(fitted)
    events |= _labels(showers, pointing, truth, engine.estimator.match.centre)
    records = fitted.paper.fits, fitted.paper.showers.events, fitted.final.fits
    selected = select_gamma_rays(engine.settings.cuts, *(r.view(np.recarray) for r in records))
    events["physical"], events["gamma_like"] = selected
    if engine.setup.refined is None:
        events |= {"omega": showers["omega"], "radius": showers["ang_distance_uncert"]}

    # Places in the fit frame are x + iy.
    true, found = (_on_sky(own["alt"], own["az"], fit_frames) for own in (truth, showers))
    north, west = (truth[key] - showers[key] for key in ("core_x", "core_y"))
    core = (north + 1j * west) * np.exp(1j * fit_frames["azimuth"])
    events["true_miss"] = true - found
    events["true_core_miss"] = core.real * np.sin(fit_frames["altitude"]) + 1j * core.imag
    # How far a shift of one standard deviation takes the direction and the core.
    response, spread = spreads(fitted.final.fits)
    moves = response[:, :, 0].T * events["away_x"] + response[:, :, 1].T * events["away_y"]
    moves /= events["away_error"]
    events["away"], events["core_away"] = moves[0:4:2] + 1j * moves[1:4:2]
    events["direction_scale"], events["core_scale"], events["size_scale"] = spread.T[::2]
    if (model := engine.setup.refined) is not None:
        levers = response / spread[..., None] if gammas else None
        events |= pixels_of(model, fitted, with_pixels, levers)
    return events


@dataclass
class TrainingFile:
    """A file of simulated events of one kind of particle."""

    path: Path
    context: ReaderContext
    gammas: bool
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        self.sample = read_simulated_sample(self.path)
        self.sample.require_particle(gamma_rays=self.gammas)
        showers, self.has_images = self.sample.showers, self.sample.has_images
        #: The true showers, row for row with the trigger table.
        self.truth = {key: showers[f"true_{key}"].quantity.to_value(v) for key, v in _TRUTH.items()}
        self.truth["shower"] = 100_003 * self.sample.obs_id + self.sample.shower_number
        self.truth["throw"] = self.sample.throw_number
        self.thin(1.0)

    def thin(self, share: float) -> None:
        """Use only a share of the showers from here on."""
        self._kept = self.truth["shower"] % 999_983 * 0.7548776662 % 1 < share

    @contextmanager
    def _open(self) -> Iterator[DL1File]:
        with open_dl1(self.path, self.context) as dl1:
            dl1.rows = dl1.rows[self._kept[dl1.rows]]
            yield dl1

    def __len__(self) -> int:
        return int(self._kept.sum())

    @property
    def n_showers(self) -> int:
        """The different showers among the events that are used."""
        return count_showers(select_rows(self.truth, self._kept))

    def batches(self) -> Iterator[tuple[Batch, EventColumns]]:
        """Yield the events, with their truth."""
        with self._open() as dl1:
            for chunk in dl1.chunks():
                yield chunk.complete(), select_rows(self.truth, chunk.rows)

    def fit(self, engine: Engine, variants: Variants, pixel_share: float = 0.0) -> EventColumns:
        """Fit the images with an engine for this file's array, and return the valid events.

        Of the refined fit, a share of the events keep their pixels.
        """

        def work(batch: Batch, rows: np.ndarray) -> list[EventColumns]:
            # The events seed their own variants, so that threads change nothing.
            seed = np.frombuffer(batch.charge[:64].tobytes() + bytes(4), np.uint32)
            rng, truth, out = np.random.default_rng(seed), select_rows(self.truth, rows), []
            with np.errstate(all="ignore"):
                for number, variant in enumerate(variants(batch, rng)):
                    fitted = fit_batch(engine.setup, variant)
                    chosen = (rng.random(len(rows)) < pixel_share) & np.isfinite(truth["core_x"])
                    events = labelled(engine, fitted, truth, chosen, self.gammas)
                    events["variant"] = np.full(len(rows), number)
                    out.append(_finite(events, fitted.valid()))
            return out

        with self._open() as dl1:
            parts = [p for found in map_chunks(work, dl1.chunks(), self.n_jobs) for p in found]
        if not parts:
            raise ToolConfigurationError(f"{self.path} holds no events. Leave it out.")
        return concatenate_events(parts)

    def stored(self, engine: Engine) -> EventColumns:
        """Return the valid gamma rays of a DL2 file that the paper's model wrote."""
        events, subarray, _ = self.sample.read_dl2()
        if f"{GEOMETRY_PREFIX}_settings_id" not in events.colnames:
            raise ToolConfigurationError(
                f"{self.path} does not say with which fit settings it was reconstructed. "
                "Reconstruct it again, or give the DL1 file with images."
            )
        used = np.asarray(events[f"{GEOMETRY_PREFIX}_telescopes"])
        with explain_read_errors(self.path), tables.open_file(self.path) as h5file:
            conditions = _stored_conditions(h5file, subarray.tel_ids, used)
        if (events[f"{GEOMETRY_PREFIX}_settings_id"] != engine.instrument.settings_id).any():
            raise ToolConfigurationError(
                f"{self.path} was reconstructed with other fit settings than "
                f"{engine.instrument.settings_json}. "
                "Pass the configuration that made it with --config."
            )
        showers = np.zeros(len(events), SHOWER_DTYPE)
        for name in ("alt", "az", "core_x", "core_y", "n_cherenkov", "n_cherenkov_uncert"):
            showers[name] = events[f"{GEOMETRY_PREFIX}_{name}"].quantity.si.value
        aim = np.array([events[f"subarray_pointing_{k}"].quantity.si.value for k in ("lat", "lon")])
        showers["offset"] = angular_separation(aim[1], aim[0], showers["az"], showers["alt"])

        centre = engine.estimator.match.centre
        heads, rows = np.zeros(len(events), EVENT_DTYPE), FeatureTable.blank(len(events))
        heads["n_triggered"] = np.asarray(events["tels_with_trigger"]).sum(axis=1)
        paper_energy.add_features(showers, heads, tuple(map(float, centre)), rows.records)
        out = conditions | _labels(showers, aim, self.truth, centre) | rows.columns(PAPER_FEATURES)
        out["log_cos_zenith"] = np.log(np.sin(showers["alt"]))
        for name in ("gamma_like", "physical"):
            out[name] = np.asarray(events[f"{GEOMETRY_PREFIX}_is_{name}"])
        out["omega"] = np.asarray(events[f"{GEOMETRY_PREFIX}_omega"])
        out["radius"] = events[f"{GEOMETRY_PREFIX}_ang_distance_uncert"].quantity.to_value(u.rad)
        return _finite(out, np.asarray(events[f"{GEOMETRY_PREFIX}_is_valid"]) & self._kept)


def _stored_conditions(h5file: tables.File, tel_ids: np.ndarray, used: np.ndarray) -> EventColumns:
    """Return the means over each event's images of the conditions that the paper's energy reads."""
    triggered = h5file.get_node(TRIGGER_TABLE).col("tels_with_trigger").reshape(used.shape)
    # A file from before the pedestal was measured is of the camera that was then assumed.
    values = np.tile(np.array([*FORMAT1_PEDESTAL.values(), 0.0])[:, None, None], (1, *used.shape))
    for index, tel_id in enumerate(tel_ids):
        path = f"/dl2/event/telescope/impact/{GEOMETRY_PREFIX}/tel_{tel_id:03d}"
        table = h5file.get_node(path) if path in h5file else None
        for row, name in enumerate(("pedestal_level", "pedestal_width", "peak_finding")):
            if table is not None and f"{IMPACT_PREFIX}_{name}" in table.colnames:
                values[row, triggered[:, index], index] = table.col(f"{IMPACT_PREFIX}_{name}")
    level, width, windowed = values
    own = {"log_noise": np.log(width), "lift": np.clip(level / width, -1, 3), "windowed": windowed}
    count = np.maximum(used.sum(axis=1), 1)
    return {name: np.where(used, column, 0).sum(axis=1) / count for name, column in own.items()}
