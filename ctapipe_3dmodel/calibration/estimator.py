"""A calibration applied to fitted showers, only where it holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..core.estimates import paper, refined
from ..core.estimates.conditions import conditions_of
from ..core.estimates.features import features_of
from ..core.numerics.network import Features
from ..core.outcome.shower import describe, distance_to_axis
from ..core.pipeline import Fitted, Setup, Stage
from .file import Calibration
from .match import Match

_REMEDY = "Make a calibration with ctapipe-3dmodel-calibrate and set calibration_file."


class Estimates(NamedTuple):
    """One value for each event; NaN where the calibration has none."""

    energy: np.ndarray
    energy_spread: np.ndarray  # relative
    gammaness: np.ndarray
    goodness: np.ndarray
    widening: np.ndarray  # factor on the uncertainties of the axis
    head: np.ndarray  # the chance that a single image's head is the end that was chosen
    shift: np.ndarray  # of the direction, in standard deviations


def _within(values: np.ndarray, limits: list[float]) -> np.ndarray:
    return (limits[0] <= values) & (values <= limits[1])


class Estimator(ABC):
    """What follows a model's fit."""

    #: What is lost without a calibration, for the warning.
    depends: str

    def __init__(
        self, calibration: Calibration, match: Match, warn: Callable[[str, str], None]
    ) -> None:
        self.calibration, self.match, self._warn = calibration, match, warn

    def __call__(
        self, setup: Setup, fitted: Fitted, gamma_like: np.ndarray
    ) -> tuple[Stage, Estimates]:
        """Return the final showers and their estimates, and say once why some are missing."""
        if not fitted.valid().any():
            nothing = np.full((len(Estimates._fields), len(gamma_like)), np.nan)
            return fitted.final, Estimates(*nothing)
        name, match = self.calibration.name, self.match
        if match.obstacle is not None:
            quick = (
                " Or, for a first look at the energy, set optical_efficiency for every telescope: "
                "its photoelectrons per photon on the mirror, over those of the calibration's."
            )
            self._warn(
                "calibration",
                f"The calibration {name} does not apply: {match.obstacle}. {self.depends} will be "
                f"invalid. {_REMEDY}{quick * match.lacks_efficiency}",
            )
        elif match.first_look is not None:
            lost = "" if match.classifies else " The gammaness will be invalid."
            self._warn(
                "calibration",
                f"The energies are a first look, since the calibration {name} is not this array's: "
                f"{match.first_look}. The column first_look records that.{lost} {_REMEDY}",
            )
        elif match.is_part and not self.calibration.travels:
            self._warn(
                "part",
                f"The calibration {name} was made for more telescopes than take part. It is "
                f"applied, and the energy may be biased by some percent. {_REMEDY}",
            )
        return self._estimate(setup, fitted, gamma_like)

    @abstractmethod
    def features(self, fitted: Fitted) -> dict[str, np.ndarray]:
        """Return what this model's networks read, in use and in training."""

    @abstractmethod
    def _estimate(
        self, setup: Setup, fitted: Fitted, gamma_like: np.ndarray
    ) -> tuple[Stage, Estimates]:
        """Return showers and estimates of a batch that has valid events."""

    def _zenith_holds(self, fitted: Fitted) -> np.ndarray:
        """Tell for which events the pointing's zenith was simulated."""
        zenith = np.abs(90 - np.degrees(fitted.final.seen.scenes.events["altitude"]))
        return _within(zenith, self.calibration.range.zenith_deg)

    def _in_range(self, fitted: Fitted, energy: np.ndarray, impact: np.ndarray) -> np.ndarray:
        """Return the energy where the calibration holds, and NaN elsewhere."""
        if self.match.obstacle is not None:
            return np.full(len(energy), np.nan)
        limits, holds = self.calibration.range, self._zenith_holds(fitted)
        # Hadrons and misfits always stray beyond the other limits, which is no news.
        if (fitted.valid() & ~holds).any():
            spans = ", ".join(
                f"{key} {low:.3g} to {high:.3g}" for key, (low, high) in limits._asdict().items()
            )
            self._warn(
                "range",
                f"The pointing lies outside the range of the calibration {self.calibration.name} "
                f"({spans}). {self.depends} will be invalid there. Make a wider calibration with "
                "ctapipe-3dmodel-calibrate.",
            )
        holds &= _within(np.degrees(fitted.final.showers.events["offset"]), limits.offset_deg)
        holds &= _within(impact, limits.impact_m) & _within(energy, limits.energy_tev)
        return np.where(holds, energy, np.nan)


class PaperEstimator(Estimator):
    """The paper's energy, and its selection as a gammaness of 0 or 1."""

    depends = "The energy"

    def features(self, fitted: Fitted) -> dict[str, np.ndarray]:
        """Return N_c and the observing conditions."""
        seen, fits, showers, _ = fitted.final
        impact = distance_to_axis(showers.events, self.match.centre)
        multiplicity = seen.batch.events["n_triggered"]
        return conditions_of(seen, fits) | paper.features_of(showers.events, multiplicity, impact)

    def _estimate(
        self, setup: Setup, fitted: Fitted, gamma_like: np.ndarray
    ) -> tuple[Stage, Estimates]:
        networks, features = self.calibration.networks, self.features(fitted)
        energy = np.exp(paper.log_energy(networks, features))
        energy = self._in_range(fitted, energy, features["centre_impact"])
        spread, ones = np.exp(networks["energy_spread"](features)[0]), np.ones(len(energy))
        goodness = fitted.final.goodness
        return fitted.final, Estimates(energy, spread, 1.0 * gamma_like, goodness, ones, ones, ones)


class RefinedEstimator(Estimator):
    """Energy, gammaness, goodness of fit, direction and its error of the refined model."""

    depends = "Energy and gammaness"

    def features(self, fitted: Fitted) -> dict[str, np.ndarray]:
        """Return what describes the shower, the fit and the night."""
        return features_of(fitted)

    def _learned(self, networks: refined.Networks, features: Features, holds: np.ndarray) -> list:
        """Return the fields of Estimates, as one set of networks gives them."""
        features = {**features, **refined.pulls(networks, features)}
        ones, alike = np.ones(len(holds)), holds & self.match.classifies
        gammaness = ones * np.nan
        if "gammaness" in networks:
            gammaness = np.where(alike, refined.gammaness(networks, features), np.nan)
        else:
            self._warn(
                "protons",
                f"The calibration {self.calibration.name} was made without enough protons, so the "
                "gammaness is invalid. Give ctapipe-3dmodel-calibrate some with --proton.",
            )
        # What is learned of the direction is relative to the fit's own covariance, so it
        # serves any instrument better than the bare covariance would.
        steers = holds | self.calibration.travels
        return [
            np.exp(refined.log_energy(networks, features)),
            np.exp(networks["energy_spread"](features)[0]),
            gammaness,
            np.where(alike, features["misfit_pull"], features["misfit"]),
            np.where(steers, np.exp(networks["direction_spread"](features)[0]), 1.0),
            expit(networks["head"](features)[0]) if "head" in networks else ones,
            refined.shift(networks, features) * alike if "shift" in networks else 0 * ones,
        ]

    def _estimate(
        self, setup: Setup, fitted: Fitted, gamma_like: np.ndarray
    ) -> tuple[Stage, Estimates]:
        calibration, final, features = self.calibration, fitted.final, self.features(fitted)
        holds = self._zenith_holds(fitted) & (self.match.obstacle is None)
        valid, single = fitted.valid(), final.seen.scenes.events["n_views"] == 1
        values = np.full((len(Estimates._fields), len(valid)), np.nan)
        for networks, rows in (
            (calibration.networks, valid & ~single),
            (calibration.single_networks, valid & single),
        ):
            if networks and rows.all():
                values[:] = self._learned(networks, features, holds)
            elif networks and rows.any():
                own = {name: column[rows] for name, column in features.items()}
                values[:, rows] = self._learned(networks, own, holds[rows])
        found, showers = Estimates(*values), final.showers.events

        impact = showers["nearest_impact"]
        if calibration.version == 1:
            impact = distance_to_axis(showers, self.match.centre)
        elif setup.refined is not None:
            fits = refined.shifted(final.fits, features, found.shift)
            final = final._replace(fits=fits, showers=describe(final.seen, setup.refined.air, fits))
        return final, found._replace(energy=self._in_range(fitted, found.energy, impact))


ESTIMATORS: dict[str, type[Estimator]] = {"paper": PaperEstimator, "refined": RefinedEstimator}
