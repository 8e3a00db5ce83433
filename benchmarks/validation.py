"""Measure the physics figures of the manual on the H.E.S.S. test simulations.

DATA holds the files test_*.dl1.h5. Beside it lies peers.fits.gz, with the results of
ctapipe's Hillas reconstructor and random forests for the two samples at 20°.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from common import CONFIGS, RESULTS, copy, publish, run  # isort: skip

import numpy as np
import tables
from astropy.table import Table

from ctapipe_3dmodel import ShowerModel3DReconstructor, Status
from ctapipe_3dmodel.containers import ENERGY_PREFIX, GAMMANESS_PREFIX, GEOMETRY_PREFIX
from ctapipe_3dmodel.core.pipeline import fit_batch
from ctapipe_3dmodel.evaluation.direction import THETA
from ctapipe_3dmodel.evaluation.rejection import factors
from ctapipe_3dmodel.evaluation.report import with_error
from ctapipe_3dmodel.evaluation.sample import Sample, read_samples
from ctapipe_3dmodel.evaluation.statistics import bootstrap, two_gaussians
from ctapipe_3dmodel.io.tables.chunks import map_chunks
from ctapipe_3dmodel.io.tables.dl1_file import open_dl1
from ctapipe_3dmodel.reconstructor import engine_of
from ctapipe_3dmodel.tools.apply import ApplyTool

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
Rows = Iterator[list[Any]]


def q68(values: np.ndarray) -> float:
    """Return the 68 % quantile, with invalid values as infinitely wrong."""
    return np.quantile(np.nan_to_num(values, nan=1e9), 0.68, method="higher")


def spread(values: np.ndarray) -> float:
    """Return half the central 68 %, with invalid values as infinitely large."""
    return np.ptp(np.quantile(np.nan_to_num(values, nan=1e9), [0.16, 0.84], method="higher")) / 2


def figure(statistic: Callable[..., Any], *samples: Sample) -> str:
    """Return a figure with its error from redrawn showers."""
    return with_error(*map(float, bootstrap(statistic, list(samples), 100)))


def label(name: str) -> str:
    """Turn ``1TeV_z46`` into ``1 TeV, 46°``."""
    energy, zenith = name.split("_z")
    return f"{energy[:-3]} {energy[-3:]}, {int(zenith)}°"


class Validation:
    """Each public method yields one table of the manual, its header first."""

    def __init__(self, data: Path, folder: Path) -> None:
        self._data, self._folder = data, folder
        self._peers = Table.read(data.parent / "peers.fits.gz", mask_invalid=False)
        self._sample = cache(self._reconstruct)

    def _remeasured(self, name: str, efficiency: float, noise: bool) -> Path:
        """Return a file whose images are made anew from the true ones."""
        path, rng = self._folder / "remeasured.h5", np.random.default_rng(0)
        copy(self._data / f"{name}.dl1.h5", path)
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
        self, name: str, model: str, traits: str = "", remeasure: tuple[float, bool] | None = None
    ) -> Sample:
        source = self._remeasured(name, *remeasure) if remeasure else self._data / f"{name}.dl1.h5"
        output, config = self._folder / "dl2.h5", self._folder / "config.yaml"
        config.write_text(f"{GEOMETRY_PREFIX}: {{model: {model}, {traits}}}")
        run(ApplyTool(), self._folder, "-i", source, "-o", output, "-c", config)
        is_proton = name == PROTONS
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

    def _beside_peers(self, name: str, model: str) -> Sample:
        """Return the events that Hillas reconstructs, with its results and the forests'."""
        sample, peers = self._sample(name, model), self._peers
        place = {
            key: row for row, key in enumerate(zip(peers["obs_id"], peers["event_id"], strict=True))
        }
        peers = peers[
            [place[key] for key in zip(sample["obs_id"], sample["event_id"], strict=True)]
        ]
        theirs = {
            THETA: "hillas_theta",
            "core": "hillas_core_error",
            SCORE: "forest_gammaness",
            ENERGY: "forest_energy",
        }
        columns = sample.columns | {
            f"peer {ours}": np.asarray(peers[column], float) for ours, column in theirs.items()
        }
        columns["peer error"] = np.log(columns[f"peer {ENERGY}"] / sample["true_energy"])
        return Sample(columns).where(np.asarray(peers["hillas_valid"]))

    def headline(self) -> Rows:
        """Set both models beside Hillas and the forests."""

        def survival(gammas: Sample, protons: Sample, who: str) -> float:
            signal, background = (np.nan_to_num(s[who + SCORE], nan=-1) for s in (gammas, protons))
            return 100 * np.mean(background >= np.quantile(signal, 0.2))

        figures = {
            "68 % radius / deg": lambda g, p, who: q68(g[who + THETA]),
            "… below 0.3 TeV": lambda g, p, who: q68(g[who + THETA][g["true_energy"] < 0.3]),
            "… above 1.5 TeV": lambda g, p, who: q68(g[who + THETA][g["true_energy"] >= 1.5]),
            "68 % core error / m": lambda g, p, who: q68(g[who + "core"]),
            "Energy resolution above 0.3 TeV": lambda g, p, who: spread(
                g[who + "error"][g["true_energy"] >= 0.3]
            ),
            "Protons kept with 80 % of gamma rays / %": survival,
        }
        samples = {
            model: [self._beside_peers(name, model) for name in (GAMMAS, PROTONS)]
            for model in CONFIGS
        }
        yield [
            "",
            "Hillas, forests",
            "Paper's model",
            "Over Hillas",
            "Refined model",
            "Over Hillas",
        ]
        for name, measure in figures.items():
            row = [name, figure(lambda g, p, f=measure: f(g, p, "peer "), *samples["paper"])]
            for pair in samples.values():
                row.append(figure(lambda g, p, f=measure: f(g, p, ""), *pair))
                row.append(figure(lambda g, p, f=measure: f(g, p, "") / f(g, p, "peer "), *pair))
            yield row

    def uncertainties(self) -> Rows:
        """Give validity, energy bias, and how often the stated errors hold the truth."""
        yield [
            "Model",
            "Telescopes",
            "Valid",
            "Energy bias above 0.3 TeV",
            "Direction covered",
            "Energy covered",
        ]
        for model in CONFIGS:
            whole = self._sample(GAMMAS, model)
            for count in ("all", 2, 3, 4):
                part = whole if count == "all" else whole.where(whole["multiplicity"] == count)
                fitted, measured = part.common([THETA]), part.common([ENERGY])
                yield [
                    model,
                    count,
                    f"{len(fitted) / len(part):.3f}",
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
            46: "test_gamma_1TeV_z46",
            60: "test_gamma_1TeV_z60",
        }.items():
            sample = self._sample(name, "refined")
            sample.columns["paper"] = self._sample(name, "paper")[THETA]
            sample = sample.where(
                (sample["intensity"] > 100) & (np.abs(np.log(sample["true_energy"])) < 0.4)
            )
            yield [
                f"{zenith}°",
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
        for low, high in ((0, 60), (60, 150), (150, 500), (500, 2000), (2000, np.inf)):
            gammas, protons = (
                s.where((s["intensity"] >= low) & (s["intensity"] < high))
                for s in (self._sample(n, "refined") for n in (GAMMAS, PROTONS))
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
            ours = zip(*bootstrap(factors, pair, 100), papers, strict=True)
            yield [
                f"≥ {least}",
                *(f"{with_error(value, error)} ({paper})" for value, error, paper in ours),
            ]

    def causes(self) -> Rows:
        """Follow efficiency and rejection as the selection nears the paper's."""

        def kept(sample: Sample) -> float:
            return np.average(sample["is_gamma_like"], weights=sample["weight"])

        def cleaned(sample: Sample) -> Sample:
            return sample.where(sample["status"] != Status.TOO_FEW_IMAGES)

        def above(level: float) -> Callable[[Sample], Sample]:
            return lambda sample: sample.where(sample["intensity"] > level)

        steps: dict[str, Callable[[Sample], Sample]] = {
            "All triggered events, unweighted": lambda s: Sample(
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
            figure(lambda s: two_gaussians(s[THETA], 0.5)[0], selected),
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
        path = self._data / f"{GAMMAS}.dl1.h5"
        yield [
            "Model",
            "Events that MIGRAD fits",
            "Scoring reaches its minimum",
            "… or beats it by 0.1",
        ]
        for model, n_chunks in (("paper", None), ("refined", 2)):
            pair = [
                ShowerModel3DReconstructor.from_file(path, model=model, minimizer=name)
                for name in ("scoring", "migrad")
            ]
            setups = [engine_of(reconstructor).setup for reconstructor in pair]
            with open_dl1(path, pair[0]) as (dl1, _):
                chunks = map_chunks(
                    lambda b, s=setups: [fit_batch(x, b).final.fits for x in s],
                    list(dl1.chunks())[:n_chunks],
                    1,
                )
                ours, theirs = np.concatenate([fits for _, fits in chunks], axis=1)
            gap = np.where(ours["status"] == Status.OK, ours["value"] - theirs["value"], np.inf)[
                theirs["status"] == Status.OK
            ]
            yield [model, len(gap), f"{np.mean(gap < 0.1):.3f}", f"{np.mean(gap < -0.1):.3f}"]


def main() -> None:
    """Write the chosen tables."""
    parts = [name for name in vars(Validation) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--output", type=Path, default=RESULTS)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        validation = Validation(args.data.resolve(), Path(folder))
        for part in args.only:
            header, *rows = getattr(validation, part)()
            publish(args.output, part, header, rows)


if __name__ == "__main__":
    main()
