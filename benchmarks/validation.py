"""Measure the physics figures of the manual on the test simulations."""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from common import CONFIGS, MANUAL, copy, publish, run  # isort: skip

import numpy as np
import tables
from astropy.coordinates import angular_separation
from astropy.table import Table
from simulations import CONDITIONS, EXTRACTORS, Simulations

from ctapipe_3dmodel import ShowerModel3DReconstructor, Status
from ctapipe_3dmodel.core.pipeline import fit_batch
from ctapipe_3dmodel.engine.containers import ENERGY_PREFIX, GAMMANESS_PREFIX, GEOMETRY_PREFIX
from ctapipe_3dmodel.io.html_page import format_with_error
from ctapipe_3dmodel.io.tables.chunks import map_chunks
from ctapipe_3dmodel.io.tables.dl1_file import open_dl1
from ctapipe_3dmodel.performance.angular_resolution import THETA
from ctapipe_3dmodel.performance.event_sample import EventSample, read_samples
from ctapipe_3dmodel.performance.gamma_hadron_separation import selection_figures
from ctapipe_3dmodel.performance.statistics import bootstrap, fit_double_gaussian, one_minus_auc
from ctapipe_3dmodel.reconstructor import get_reader_context
from ctapipe_3dmodel.tools.apply import ApplyTool
from ctapipe_3dmodel.tools.calibrate import CalibrateTool

ENERGY, SCORE = f"energy:{ENERGY_PREFIX}", f"score:{GAMMANESS_PREFIX}"
GAMMAS, PROTONS = "test_gamma_z20", "test_proton_z20"
#: The paper's mean and standard deviation of ω × 10³, from its first two tables.
PAPERS_OMEGA = {
    "200GeV_z00": (1.516, 0.301),
    "500GeV_z00": (1.529, 0.254),
    "1TeV_z00": (1.55, 0.206),
    "5TeV_z00": (1.65, 0.188),
    "1TeV_z46": (1.57, 0.205),
    "1TeV_z60": (1.54, 0.212),
}
#: ε_s, ε_g, R_s, R_g and Q_g at 18° by least multiplicity, from its third.
PAPERS_FACTORS = {
    2: (0.86, 0.51, 8.9, 5000, 36),
    3: (0.90, 0.67, 16.1, 6870, 56),
    4: (0.90, 0.77, 22.4, 7670, 67),
}
_FURTHER = {
    "status": f"{GEOMETRY_PREFIX}_status",
    "goodness": f"{GEOMETRY_PREFIX}_goodness_of_fit",
    "radius": f"{GEOMETRY_PREFIX}_ang_distance_uncert",
    "fitted_x": f"{GEOMETRY_PREFIX}_core_x",
    "fitted_y": f"{GEOMETRY_PREFIX}_core_y",
    "event_id": "event_id",
}
ARRAYS = {
    "hess1": "H.E.S.S. I",
    "hess2": "H.E.S.S. II",
    "ct5": "Its large telescope alone",
    "wide": "13 telescopes of two types",
}
Rows = Iterator[list[Any]]


def q68(values: np.ndarray) -> float:
    """Return the 68 % quantile, with invalid values as infinitely wrong."""
    return np.quantile(np.nan_to_num(values, nan=1e9), 0.68, method="higher")


def spread(values: np.ndarray) -> float:
    """Return half the central 68 %, with invalid values as infinitely large."""
    return np.ptp(np.quantile(np.nan_to_num(values, nan=1e9), [0.16, 0.84], method="higher")) / 2


def figure(statistic: Callable[..., Any], *samples: EventSample) -> str:
    """Return a figure with its error from redrawn showers."""
    return format_with_error(*map(float, bootstrap(statistic, list(samples), 100)))


def scores(gammas: EventSample, protons: EventSample, who: str) -> list[np.ndarray]:
    """Return both particles' scores, with invalid ones as the lowest."""
    return [np.nan_to_num(sample[who + SCORE], nan=-1) for sample in (gammas, protons)]


def survival(gammas: EventSample, protons: EventSample, who: str) -> float:
    """Return the share of protons that are kept with 80 % of the gamma rays."""
    signal, background = scores(gammas, protons, who)
    return np.mean(background >= np.quantile(signal, 0.2))


#: Of gamma rays, protons, and "" for our results or "peer " for the peers'.
MEASURES = {
    "68 % radius / deg": lambda g, p, who: q68(g[who + THETA]),
    "… below 0.3 TeV": lambda g, p, who: q68(g[who + THETA][g["true_energy"] < 0.3]),
    "… above 1.5 TeV": lambda g, p, who: q68(g[who + THETA][g["true_energy"] >= 1.5]),
    "Core error / m": lambda g, p, who: q68(g[who + "core"]),
    "Energy resolution above 0.3 TeV": lambda g, p, who: spread(
        g[who + "error"][g["true_energy"] >= 0.3]
    ),
    "1 − AUC": lambda g, p, who: one_minus_auc(*scores(g, p, who)),
}


def label(name: str) -> str:
    """Turn ``1TeV_z46`` into ``1 TeV, 46°``."""
    energy, zenith = name.split("_z")
    return f"{energy[:-3]} {energy[-3:]}, {int(zenith)}°"


class Validation:
    """Each public method yields one table of the manual, its header first."""

    def __init__(self, data: Simulations, folder: Path) -> None:
        self._data, self._folder = data, folder
        self._sample, self._traits_for = cache(self._reconstruct), cache(self._traits)

    def _traits(self, array: str) -> str:
        """Return an array's settings. The wide one gets a calibration from its training files."""
        if array != "wide":
            return "min_images: 1" * (array == "hess2")
        gammas, protons = (
            self._data.recorded_file(f"train_{p}_z20", "dark", array) for p in ("gamma", "proton")
        )
        options = "--gamma", gammas, "--proton", protons, "-o", self._folder / "wide.json"
        run(CalibrateTool(), self._folder, "-c", CONFIGS["refined"], *options)
        return f"calibration_file: {options[-1]}"

    def _recorded(
        self, name: str, conditions: str = "dark", array: str = "hess1", model: str = "refined"
    ) -> EventSample:
        traits = self._traits_for(array) if model == "refined" else ""
        return self._sample(self._data.recorded_file(name, conditions, array), model, traits)

    def _remeasured(self, name: str, efficiency: float, noise: bool) -> Path:
        """Return a file whose images are made anew from the true ones."""
        path, rng = self._folder / "remeasured.h5", np.random.default_rng(0)
        copy(self._data.stored_file(f"hess/{name}"), path)
        with tables.open_file(path, "a") as h5file:
            for table in h5file.root.dl1.event.telescope.images:
                true = h5file.get_node("/simulation/event/telescope/images", table.name).col(
                    "true_image"
                )
                count, rows = rng.binomial(true, efficiency), table.read()
                charge = rng.normal(count, noise * np.sqrt(1.15**2 + 0.4**2 * count))
                rows["image"] = np.round(10 * np.minimum(charge, 2000))
                table[:] = rows
        return path

    def _reconstruct(
        self,
        name: str | Path,
        model: str,
        traits: str = "",
        remeasure: tuple[float, bool] | None = None,
    ) -> EventSample:
        source = self._data.stored_file(f"hess/{name}") if isinstance(name, str) else name
        source = self._remeasured(str(name), *remeasure) if remeasure else source
        output, config = self._folder / "dl2.h5", self._folder / "config.yaml"
        config.write_text(f"{GEOMETRY_PREFIX}: {{model: {model}, {traits}}}")
        run(ApplyTool(), self._folder, "-i", source, "-o", output, "-c", config)
        is_proton = "gamma" not in Path(name).name
        sample = read_samples([output] * (not is_proton), [output] * is_proton, 2.4, 2.7)[is_proton]
        with tables.open_file(output) as h5file:
            stored = h5file.root.dl2.event.subarray
            geometry = stored.geometry[GEOMETRY_PREFIX].read()
            sample.columns["energy_uncert"] = stored.energy[ENERGY_PREFIX].col(
                f"{ENERGY_PREFIX}_energy_uncert"
            )
        sample.columns.update({ours: geometry[theirs] for ours, theirs in _FURTHER.items()})
        sample.columns["core"] = np.hypot(
            sample["fitted_x"] - sample["core_x"], sample["fitted_y"] - sample["core_y"]
        )
        sample.columns["error"] = np.log(sample[ENERGY] / sample["true_energy"])
        return sample

    def _beside_peers(self, sample: EventSample, peers_file: str) -> EventSample:
        """Return the events that Hillas or else the disp forest has, with the peers' results."""
        peers = Table.read(self._data.shared / "data" / peers_file, mask_invalid=False)
        place = {
            key: row for row, key in enumerate(zip(peers["obs_id"], peers["event_id"], strict=True))
        }
        peers = peers[
            [place[key] for key in zip(sample["obs_id"], sample["event_id"], strict=True)]
        ]
        stereo = peers["hillas_valid"].any()
        theirs = {
            THETA: "hillas_theta" if stereo else "disp_theta",
            "core": "hillas_core_error",
            SCORE: "forest_gammaness",
            ENERGY: "forest_energy",
        }
        columns = sample.columns | {
            f"peer {ours}": np.asarray(peers[column], float) for ours, column in theirs.items()
        }
        columns["peer error"] = np.log(columns[f"peer {ENERGY}"] / sample["true_energy"])
        reference = peers["hillas_valid"] if stereo else np.isfinite(peers["disp_theta"])
        return EventSample(columns).where(np.asarray(reference))

    def _on_dark_night(self, array: str, model: str = "refined") -> list[EventSample]:
        samples = (self._recorded(name, "dark", array, model) for name in (GAMMAS, PROTONS))
        return [self._beside_peers(sample, f"light/peers_{array}.fits.gz") for sample in samples]

    def _veritas_traits(self, own: bool) -> str:
        return (
            f"calibration_file: {self._data.veritas_calibration()}"
            if own
            else "optical_efficiency: 1.7"
        )

    def _veritas(self, own: bool = True) -> list[EventSample]:
        paths = (self._data.stored_file(f"veritas/{name}") for name in (GAMMAS, PROTONS))
        samples = (self._sample(path, "refined", self._veritas_traits(own)) for path in paths)
        return [self._beside_peers(sample, "veritas/peers.fits.gz") for sample in samples]

    def veritas(self) -> Rows:
        """Give the figures of an instrument that no shipped calibration has seen."""
        names = "68 % radius / deg", "Energy resolution above 0.3 TeV"
        yield [
            "Calibration",
            "NSB",
            *names,
            "Energy bias there",
            "Direction covered",
            "Gamma rays kept",
        ]
        for own, name in ((False, "First look"), (True, "Its own")):
            dark = self._veritas(own)[0]
            cut = np.nanquantile(dark[SCORE][dark["intensity"] > 100], 0.2)
            for suffix, level in (("", "130 MHz"), ("_bright", "400 MHz")):
                sample = self._sample(
                    self._data.stored_file(f"veritas/{GAMMAS}{suffix}"),
                    "refined",
                    self._veritas_traits(own),
                )
                yield [
                    name,
                    level,
                    *(figure(lambda s, f=MEASURES[key]: f(s, None, ""), sample) for key in names),
                    figure(lambda s: np.nanmedian(s["error"][s["true_energy"] >= 0.3]), sample),
                    figure(lambda s: np.mean(s[THETA] < s["radius"]), sample),
                    figure(lambda s, c=cut: np.mean(s[SCORE][s["intensity"] > 100] >= c), sample),
                ]

    def headline(self) -> Rows:
        """Give each array's three main figures, with the peers' in brackets."""
        yield [
            "Array",
            "Direction, 68 % radius",
            "Energy resolution above 0.3 TeV",
            "Protons kept with 80 % of gamma rays",
        ]
        rows = {name: self._on_dark_night(array) for array, name in ARRAYS.items()}
        rows |= {"VERITAS": self._veritas(), "VERITAS, first look": self._veritas(own=False)}
        for name, pair in rows.items():
            cells = (
                (MEASURES["68 % radius / deg"], "{:.3f}°"),
                (MEASURES["Energy resolution above 0.3 TeV"], "{:.0%}"),
            )
            texts = [
                f"{form} ({form})".format(f(*pair, ""), f(*pair, "peer ")) for f, form in cells
            ]
            kept = [
                "{:.1f} ± {:.1f}%".format(
                    *bootstrap(lambda g, p, w=who: 100 * survival(g, p, w), pair, 100)
                )
                for who in ("", "peer ")
            ]
            yield [name, *(text.replace("%", " %") for text in (*texts, "{} ({})".format(*kept)))]
        bright = self._sample(
            self._data.stored_file(f"veritas/{GAMMAS}_bright"), "refined", self._veritas_traits(True)
        )
        texts = [form.format(f(bright, None, "")).replace("%", " %") for f, form in cells]
        yield ["VERITAS, three times the NSB, all events", *texts, "–"]

    def against_peers(self) -> Rows:
        """Give ours over the peers' figures."""
        columns = {name: self._on_dark_night(array) for array, name in ARRAYS.items()}
        columns |= {"VERITAS": self._veritas(), "VERITAS, first look": self._veritas(own=False)}
        columns["H.E.S.S. I, paper's model"] = self._on_dark_night("hess1", "paper")
        for model in reversed(CONFIGS):
            samples = (self._sample(name, model) for name in (GAMMAS, PROTONS))
            columns[f"Ideal camera, {model}"] = [
                self._beside_peers(s, "peers.fits.gz") for s in samples
            ]
        yield ["", *(name.split(" /")[0] for name in MEASURES)]
        for name, pair in columns.items():
            known = [
                np.isfinite(pair[0]["peer core"]).any() or "Core" not in key for key in MEASURES
            ]
            ratios = (
                figure(lambda g, p, f=f: f(g, p, "") / f(g, p, "peer "), *pair) if has else "–"
                for f, has in zip(MEASURES.values(), known, strict=True)
            )
            yield [name, *ratios]

    def conditions(self) -> Rows:
        """Set other conditions against the dark night, on the same showers."""
        yield [
            "Conditions",
            "68 % radius over the dark night's",
            "Energy shift",
            "Direction covered",
            "Gamma rays kept",
            "Protons kept",
        ]
        dark = [self._recorded(name) for name in (GAMMAS, PROTONS)]
        chosen = [np.isfinite(sample[ENERGY]) & (sample["intensity"] > 100) for sample in dark]
        cut = np.quantile(np.nan_to_num(dark[0][SCORE][chosen[0]], nan=-1), 0.2)
        for conditions in (*CONDITIONS, *EXTRACTORS):
            gammas, protons = (self._recorded(name, conditions) for name in (GAMMAS, PROTONS))
            beside = {f"dark {name}": dark[0][name] for name in (THETA, "error")}
            gammas, protons = (
                EventSample(gammas.columns | beside).where(chosen[0]),
                protons.where(chosen[1]),
            )
            yield [
                conditions,
                figure(lambda s: q68(s[THETA]) / q68(s[f"dark {THETA}"]), gammas),
                figure(lambda s: np.nanmedian(s["error"] - s["dark error"]), gammas),
                figure(lambda s: np.mean(s[THETA] < s["radius"]), gammas),
                *(figure(lambda s: np.mean(s[SCORE] >= cut), s) for s in (gammas, protons)),
            ]

    def spoilt(self) -> Rows:
        """Set spoilt runs against the clean one."""

        def rows(name: str) -> np.ndarray:
            path = self._data.stored_file(f"awkward/{name}")
            table = ShowerModel3DReconstructor.from_file(path, model="refined").reconstruct_file(
                path
            )
            names = [f"{GEOMETRY_PREFIX}_{name}" for name in ("az", "alt", "average_intensity")]
            names += [f"{ENERGY_PREFIX}_energy", f"{GAMMANESS_PREFIX}_prediction"]
            return np.array([table[name] for name in names])

        yield [
            "Run",
            "68 % move by / deg",
            "Energy over the clean run's",
            "Kept",
            "… of the clean run",
        ]
        clean, protons = rows("clean"), rows("clean_protons")
        cut = np.quantile(clean[4, clean[2] > 100], 0.2)
        for name in ("raised_pedestal", "star", "zero_suppressed", "zero_suppressed_protons"):
            base = protons if "protons" in name else clean
            own, base = rows(name)[:, base[2] > 100], base[:, base[2] > 100]
            moved = np.degrees(angular_separation(*np.radians([*own[:2], *base[:2]])))
            shares = (f"{np.sum(part[4] >= cut)} of {len(moved)}" for part in (own, base))
            ratio = np.nanmedian(own[3] / base[3])
            yield [name.replace("_", " "), f"{q68(moved):.3f}", f"{ratio:.3f}", *shares]
        stray = rows("stray_light")[4]
        yield ["stray light, no showers", "–", "–", f"{np.sum(stray >= cut)} of {len(stray)}", "–"]

    def particles(self) -> Rows:
        """Give the share of each particle that the two selections keep."""
        yield ["Particle", "Events", "Kept by the gammaness", "By the paper's cuts"]
        names = "gamma", "electron", "proton", "helium"
        samples = [self._recorded(f"test_{name}_z20") for name in names]
        samples = [sample.where(sample["intensity"] > 60) for sample in samples]
        cut = np.nanquantile(samples[0][SCORE], 0.2)
        for name, sample in zip(names, samples, strict=True):
            shares = (lambda s: np.mean(s[SCORE] >= cut)), (lambda s: s["is_gamma_like"].mean())
            yield [name, len(sample), *(figure(share, sample) for share in shares)]

    def rejection(self) -> Rows:
        """Give the paper's R_s for protons, helium and equal fluxes of both."""
        yield ["Telescopes", "Protons", "Helium", "Both", "Helium's share of the triggers", "Paper"]
        pair = [self._recorded(f"test_{name}_z20", model="paper") for name in ("proton", "helium")]

        def figures(*samples: EventSample) -> list[float]:
            total, kept = np.array(
                [(s["weight"].sum(), s["weight"] @ s["is_gamma_like"]) for s in samples]
            ).T
            return [*(total / kept), total.sum() / kept.sum(), total[1] / total.sum()]

        for least, papers in PAPERS_FACTORS.items():
            own = [sample.where(sample["multiplicity"] >= least) for sample in pair]
            yield [f"≥ {least}", *map(format_with_error, *bootstrap(figures, own, 100)), papers[2]]

    def uncertainties(self) -> Rows:
        """Give the valid events, their energy bias, and how often their errors hold the truth."""
        yield [
            "Array",
            "Images",
            "Events",
            "Energy bias above 0.3 TeV",
            "Direction covered",
            "Energy covered",
        ]
        samples = {name: self._recorded(GAMMAS, "dark", array) for array, name in ARRAYS.items()}
        samples["H.E.S.S. I, paper's model"] = self._recorded(GAMMAS, model="paper")
        for name, whole in samples.items():
            groups = {"1": (1, 1), "2": (2, 2), "3 or more": (3, np.inf)}
            for count, (low, high) in groups.items():
                part = whole.where((low <= whole["n_images"]) & (whole["n_images"] <= high))
                if not len(part):
                    continue
                fitted, measured = part.common([THETA]), part.common([ENERGY])
                yield [
                    name,
                    count,
                    f"{len(fitted) / len(whole):.1%}".replace("%", " %"),
                    figure(lambda s: np.median(s["error"][s["true_energy"] >= 0.3]), measured),
                    figure(lambda s: np.mean(s[THETA] < s["radius"]), fitted),
                    figure(
                        lambda s: np.mean(np.abs(s["error"]) < s["energy_uncert"] / s[ENERGY]),
                        measured,
                    ),
                ]

    def zeniths(self) -> Rows:
        """Give the refined model at 1 TeV, from the zenith down to 60°."""
        spectrum = self._sample(GAMMAS, "refined")
        cut = np.nanquantile(spectrum[SCORE][spectrum["intensity"] > 100], 0.2)
        yield [
            "Zenith",
            "68 % radius / deg",
            "Over the paper's model",
            "Energy bias",
            "Energy resolution",
            "Direction covered",
            "Gamma rays kept",
        ]
        for zenith, name in {
            0: "test_gamma_1TeV_z00",
            20: GAMMAS,
            45: self._data.recorded_file("test_gamma_z45"),
            46: "test_gamma_1TeV_z46",
            60: "test_gamma_1TeV_z60",
        }.items():
            sample = self._sample(name, "refined")
            sample.columns["paper"] = self._sample(name, "paper")[THETA]
            sample = sample.where(
                (sample["intensity"] > 100) & (np.abs(np.log(sample["true_energy"])) < 0.4)
            )
            yield [
                f"{zenith}°" + ", dark night" * (zenith == 45),
                figure(lambda s: q68(s[THETA]), sample),
                figure(lambda s: q68(s[THETA]) / q68(s["paper"]), sample),
                figure(lambda s: np.nanmedian(s["error"]), sample),
                figure(lambda s: spread(s["error"]), sample),
                figure(lambda s: np.mean(s[THETA] < s["radius"]), sample),
                figure(lambda s: np.mean(s[SCORE] > cut), sample),
            ]

    def goodness(self) -> Rows:
        """Give the refined goodness of fit against the images' size."""
        yield ["Mean intensity / p.e.", "Gamma rays: median", "Spread", "Protons: median"]
        for low, high in ((0, 60), (60, 150), (150, 500), (500, 1500), (1500, np.inf)):
            gammas, protons = (
                s.where((s["intensity"] >= low) & (s["intensity"] < high))
                for s in map(self._recorded, (GAMMAS, PROTONS))
            )
            median = [
                figure(lambda s: np.median(s["goodness"]), sample) for sample in (gammas, protons)
            ]
            yield [
                f"{low} to {high:g}",
                median[0],
                figure(lambda s: spread(s["goodness"]), gammas),
                median[1],
            ]

    def omega(self) -> Rows:
        """Set ω × 10³ beside the paper's first two tables, and show what widens it."""
        yield [
            "Sample",
            "Paper's mean",
            "Our median",
            "Paper's σ",
            "Our spread",
            "… 4 telescopes",
            "… over 200 p.e.",
            "… without noise",
        ]
        for name, (mean, sigma) in PAPERS_OMEGA.items():
            sample, clean = (
                self._sample(f"test_gamma_{name}", "paper", "", how) for how in (None, (1.0, False))
            )
            sample, clean = sample.where(sample["is_physical"]), clean.where(clean["is_physical"])
            parts = (
                sample,
                sample.where(sample["multiplicity"] == 4),
                sample.where(sample["intensity"] > 200),
                clean,
            )
            spreads = [
                figure(lambda s: 1e3 * spread(s["omega"]), part) if len(part) > 30 else "–"
                for part in parts
            ]
            yield [
                label(name),
                mean,
                figure(lambda s: 1e3 * np.median(s["omega"]), sample),
                sigma,
                *spreads,
            ]

    def factors(self) -> Rows:
        """Set the paper's third table at 18°, in brackets, beside ours at 20°."""
        yield ["Telescopes", "ε_s", "ε_g", "R_s", "R_g", "Q_g"]
        for least, papers in PAPERS_FACTORS.items():
            pair = [
                s.where(s["multiplicity"] >= least)
                for s in (self._sample(n, "paper") for n in (GAMMAS, PROTONS))
            ]
            ours = zip(*bootstrap(selection_figures, pair, 100), papers, strict=True)
            yield [
                f"≥ {least}",
                *(f"{format_with_error(value, error)} ({paper})" for value, error, paper in ours),
            ]

    def causes(self) -> Rows:
        """Follow efficiency and rejection as the selection nears the paper's."""

        def kept(sample: EventSample) -> float:
            return np.average(sample["is_gamma_like"], weights=sample["weight"])

        def cleaned(sample: EventSample) -> EventSample:
            return sample.where(sample["status"] != Status.TOO_FEW_IMAGES)

        def above(level: float) -> Callable[[EventSample], EventSample]:
            return lambda sample: sample.where(sample["intensity"] > level)

        steps: dict[str, Callable[[EventSample], EventSample]] = {
            "All triggered events, unweighted": lambda s: EventSample(
                s.columns | {"weight": np.ones(len(s))}
            ),
            "Weighted to E^-2.4 and E^-2.7": lambda s: s,
            "… with two cleaned images": cleaned,
            "… and within 250 m": lambda s: cleaned(s.where(s["true_impact"] < 250)),
            "… or valid, and over 50 p.e. an image": above(50),
            "… or valid, and over 100 p.e. an image": above(100),
            "… and within 250 m too": lambda s: above(100)(s.where(s["true_impact"] < 250)),
        }
        yield ["Events", "Share of gamma rays", "ε_s", "R_s"]
        gammas, protons = self._sample(GAMMAS, "paper"), self._sample(PROTONS, "paper")
        for number, (name, step) in enumerate(steps.items()):
            share = step(gammas)["weight"].sum() / gammas["weight"].sum() if number else 1
            yield [
                name,
                f"{share:.2f}",
                figure(kept, step(gammas)),
                figure(lambda s: 1 / kept(s), step(protons)),
            ]

    def ranges(self) -> Rows:
        """Check the figures of the paper's abstract and text."""
        vertical, protons, gammas = (
            self._sample(n, "paper") for n in ("test_gamma_1TeV_z00", PROTONS, GAMMAS)
        )
        selected, four = (
            vertical.where(vertical["is_gamma_like"] & (vertical["multiplicity"] >= n))
            for n in (2, 4)
        )
        near = gammas.where(
            gammas["is_gamma_like"] & (gammas[THETA] < 0.1) & (gammas["true_energy"] >= 0.3)
        )
        yield ["Figure", "Paper", "Ours"]
        yield [
            "Gamma rays that the fit reconstructs",
            "about 0.9",
            figure(lambda s: np.isfinite(s[THETA]).mean(), gammas),
        ]
        yield [
            "Hadrons that fail the fit or the depth condition",
            "0.7",
            figure(lambda s: 1 - np.average(s["is_physical"], weights=s["weight"]), protons),
        ]
        yield [
            "σ₁ at 1 TeV and 0° / deg",
            "below 0.06",
            figure(lambda s: fit_double_gaussian(s[THETA], 0.5)[0], selected),
        ]
        yield [
            "68 % radius there, 4 telescopes / deg",
            "0.04 to 0.1",
            figure(lambda s: q68(s[THETA]), four),
        ]
        yield [
            "68 % radius there, all selected / deg",
            "0.04 to 0.1",
            figure(lambda s: q68(s[THETA]), selected),
        ]
        yield [
            "Energy resolution, selected and within 0.1°",
            "0.15 to 0.20",
            figure(lambda s: spread(s["error"]), near),
        ]
        yield ["Energy bias there", "within 0.05", figure(lambda s: np.nanmedian(s["error"]), near)]

    def robustness(self) -> Rows:
        """Try broken pixels, and mirrors with 70 % of the light."""
        rng = np.random.default_rng(0)
        broken = [
            ["id", tel_id, rng.choice(960, 192, replace=False).tolist()] for tel_id in (1, 2, 3, 4)
        ]
        yield [
            "Model",
            "20 % broken: valid events kept",
            "68 % radius grows by",
            "70 % light: energy bias, declared",
            "Not declared",
        ]
        for model in CONFIGS:
            whole, holed = (
                self._sample(GAMMAS, model, traits).common([THETA])
                for traits in ("", f"broken_pixels: {broken}")
            )
            dim = [
                self._sample(GAMMAS, model, traits, (0.7, True))
                for traits in ("optical_efficiency: 0.7", "")
            ]
            biases = [
                figure(lambda s: np.nanmedian(s["error"][s["true_energy"] >= 0.3]), sample)
                for sample in dim
            ]
            yield [
                model,
                f"{len(holed) / len(whole):.3f}",
                f"{q68(holed[THETA]) / q68(whole[THETA]):.2f}",
                *biases,
            ]

    def minimisers(self) -> Rows:
        """Count how often scoring ends no more than 0.1 above MIGRAD in -ln L."""
        path = self._data.stored_file(f"hess/{GAMMAS}")
        yield [
            "Model",
            "Events that MIGRAD fits",
            "Scoring reaches its minimum",
            "… or beats it by 0.1",
        ]
        for model, n_chunks in (("paper", 3), ("refined", 1)):
            pair = [
                ShowerModel3DReconstructor.from_file(path, model=model, minimizer=name)
                for name in ("scoring", "migrad")
            ]
            setups = [get_reader_context(reconstructor).engine.setup for reconstructor in pair]
            with open_dl1(path, get_reader_context(pair[0])) as dl1:
                chunks = map_chunks(
                    lambda b, _, s=setups: [fit_batch(x, b).final.fits for x in s],
                    list(dl1.chunks())[:n_chunks],
                    1,
                )
                ours, theirs = np.concatenate(list(chunks), axis=1)
            gap = np.where(ours["status"] == Status.OK, ours["value"] - theirs["value"], np.inf)[
                theirs["status"] == Status.OK
            ]
            yield [model, len(gap), f"{np.mean(gap < 0.1):.3f}", f"{np.mean(gap < -0.1):.3f}"]


def main() -> None:
    """Write the chosen tables."""
    parts = [name for name in vars(Validation) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument("--output", type=Path, default=MANUAL)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        validation = Validation(Simulations.from_arguments(args), Path(folder))
        for part in args.only:
            header, *rows = getattr(validation, part)()
            publish(args.output, part, header, rows)


if __name__ == "__main__":
    main()
