"""A calibration applied to fitted showers, only where it holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.camera.images import Batch
from ..core.estimates import paper, refined
from ..core.numerics.network import Features
from ..core.outcome.shower import distance_to_axis
from ..core.pipeline import Fitted
from .file import Calibration
from .scope import Instrument, compare

_REMEDY = "Make a calibration with ctapipe-3dmodel-calibrate and set calibration_file."


class Estimates(NamedTuple):
    """One value for each event; NaN where the calibration has none."""

    energy: np.ndarray
    energy_spread: np.ndarray  # relative
    gammaness: np.ndarray
    goodness: np.ndarray
    widening: np.ndarray  # factor on the uncertainties of the axis


def _within(values: np.ndarray, limits: list[float]) -> np.ndarray:
    return (limits[0] <= values) & (values <= limits[1])


class Estimator(ABC):
    """What follows a model's fit."""

    #: What is lost without a calibration, for the warning.
    depends: str

    def __init__(
        self, calibration: Calibration, instrument: Instrument, warn: Callable[[str, str], None]
    ) -> None:
        self.calibration, self._warn = calibration, warn
        self._match = compare(instrument, calibration.instrument)

    def __call__(self, batch: Batch, fitted: Fitted, gamma_like: np.ndarray) -> Estimates:
        """Return the estimates, and say once why some are missing."""
        if not fitted.valid().any():
            return Estimates(*np.full((len(Estimates._fields), len(gamma_like)), np.nan))
        name = self.calibration.name
        if self._match.obstacle is not None:
            self._warn(
                "calibration",
                f"The calibration {name} does not apply: {self._match.obstacle}. "
                f"{self.depends} will be invalid. {_REMEDY}",
            )
        elif self._match.is_part:
            self._warn(
                "part",
                f"The calibration {name} was made for more telescopes than take part. It is "
                f"applied, and the energy may be biased by some percent. {_REMEDY}",
            )
        return self._estimate(batch, fitted, gamma_like)

    @abstractmethod
    def _estimate(self, batch: Batch, fitted: Fitted, gamma_like: np.ndarray) -> Estimates:
        """Return the estimates of a batch that has valid events."""

    def _zenith_holds(self, fitted: Fitted) -> np.ndarray:
        """Tell for which events instrument, settings and the pointing's zenith are right."""
        zenith = np.abs(90 - np.degrees(fitted.scenes.events["altitude"]))
        return _within(zenith, self.calibration.range.zenith_deg) & (self._match.obstacle is None)

    def _energy(
        self, fitted: Fitted, features: Features, log_energy: np.ndarray, impact: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the energy, where it is within range, and its relative spread."""
        limits, energy = self.calibration.range, np.exp(log_energy)
        holds = (
            self._zenith_holds(fitted)
            & _within(np.degrees(fitted.final.showers.events["offset"]), limits.offset_deg)
            & _within(impact, limits.impact_m)
            & _within(energy, limits.energy_tev)
        )
        if self._match.obstacle is None and (fitted.valid() & ~holds).any():
            spans = ", ".join(
                f"{key} {low:.3g} to {high:.3g}" for key, (low, high) in limits._asdict().items()
            )
            self._warn(
                "range",
                f"Events outside the range of the calibration {self.calibration.name} ({spans}) "
                "get an invalid energy. A few, and many hadrons, always lie there. If your gamma "
                "rays do, make a wider calibration with ctapipe-3dmodel-calibrate.",
            )
        spread = np.exp(self.calibration.networks["energy_spread"](features)[0])
        return np.where(holds & np.isfinite(spread), energy, np.nan), spread


class PaperEstimator(Estimator):
    """The paper's energy, and its selection as a gammaness of 0 or 1."""

    depends = "The energy"

    def _estimate(self, batch: Batch, fitted: Fitted, gamma_like: np.ndarray) -> Estimates:
        showers = fitted.final.showers.events
        impact = distance_to_axis(showers, self._match.centre)
        features = paper.features_of(showers, batch.events["n_triggered"], impact)
        log_energy = paper.log_energy(self.calibration.networks, features)
        energy, spread = self._energy(fitted, features, log_energy, impact)
        return Estimates(
            energy, spread, 1.0 * gamma_like, fitted.final.goodness, np.ones(len(energy))
        )


class RefinedEstimator(Estimator):
    """Energy, gammaness, goodness of fit and direction error of the refined model."""

    depends = "Energy and gammaness"

    def _estimate(self, batch: Batch, fitted: Fitted, gamma_like: np.ndarray) -> Estimates:
        networks, holds = self.calibration.networks, self._zenith_holds(fitted)
        features = refined.features_of(fitted)
        features.update(refined.pulls(networks, features))
        impact = distance_to_axis(fitted.final.showers.events, self._match.centre)
        energy, spread = self._energy(
            fitted, features, refined.log_energy(networks, features), impact
        )

        gammaness = np.full(len(holds), np.nan)
        if "gammaness" in networks:
            gammaness[holds] = refined.gammaness(networks, features)[holds]
        else:
            self._warn(
                "protons",
                f"The calibration {self.calibration.name} was made without protons, so the "
                "gammaness is invalid. Give ctapipe-3dmodel-calibrate some with --proton.",
            )
        goodness = np.where(holds, features["misfit_pull"], features["misfit"])
        widening = np.where(holds, np.exp(networks["direction_spread"](features)[0]), 1.0)
        return Estimates(energy, spread, gammaness, goodness, widening)


ESTIMATORS: dict[str, type[Estimator]] = {"paper": PaperEstimator, "refined": RefinedEstimator}
