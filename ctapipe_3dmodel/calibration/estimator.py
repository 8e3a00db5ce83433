"""Apply a calibration to fitted showers: energy, gammaness and uncertainties.

Each model has an estimator. It computes the input features of the calibration's neural networks,
runs the networks, and fills the DL2 rows. Where the calibration is not valid, the energy and the
refined model's gammaness are invalid. The estimator warns if the cause is the instrument, the fit
settings or the zenith angle.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np

from ..core.estimates import paper_energy, pixel_network, refined_estimates
from ..core.estimates.condition_features import compute_condition_features
from ..core.estimates.dl2_columns import DL2Rows, make_dl2_rows
from ..core.estimates.feature_table import (
    CONDITION_FEATURES,
    PAPER_FEATURES,
    REFINED_FEATURES,
    CalibrationScope,
    FeatureTable,
)
from ..core.estimates.fit_features import add_fit_features
from ..core.numerics.neural_network import PackedNetworks
from ..core.paper.gamma_cuts import GammaCuts
from ..core.pipeline import FitSetup, FittedBatch
from ..core.refined.model import RefinedModel
from ..core.shower.quantities import describe_showers
from .contents import PIXEL_NETWORKS, Calibration
from .match import CalibrationMatch

#: Minimum factor on the uncertainties of a single-image event, if the array has a telescope type
#: that the calibration was not trained on. The direction from one image depends on the energy
#: spectrum and the trigger of the simulations, and those then belong to another instrument.
_UNKNOWN_TELESCOPE_WIDENING = 1.4

_CALIBRATE_REMEDY = "Make a calibration with ctapipe-3dmodel-calibrate and set calibration_file."
_EFFICIENCY_REMEDY = (
    "For a first look at the energy, set optical_efficiency for every telescope; "
    "ctapipe-3dmodel-efficiency measures it."
)


def _as_floats(values: list[float] | np.ndarray) -> tuple[float, ...]:
    return tuple(float(value) for value in values)


def _make_scope(calibration: Calibration, match: CalibrationMatch) -> CalibrationScope:
    """Express where a calibration is valid in the plain numbers that compiled code can read."""
    min_single_image_widening, widening_growth = CalibrationScope().extrapolation_constants
    if not all(match.counterparts):
        min_single_image_widening = _UNKNOWN_TELESCOPE_WIDENING
    return CalibrationScope(
        applies=match.obstacle is None,
        classifies=match.classifies,
        has_optical_efficiency=not match.lacks_efficiency,
        transfers=calibration.transfers,
        centre=_as_floats(match.centre),
        zenith_deg=_as_floats(calibration.range.zenith_deg),
        offset_deg=_as_floats(calibration.range.offset_deg),
        impact_m=_as_floats(calibration.range.impact_m),
        energy_tev=_as_floats(calibration.range.energy_tev),
        extrapolation_constants=(min_single_image_widening, widening_growth),
    )


class Estimator(ABC):
    """The step after the fit, which turns fitted showers into DL2 rows.

    Parameters
    ----------
    calibration
        The calibration to apply.
    match
        How far the calibration is valid for the instrument.
    warn
        Called with a topic and a message. It must log each topic only once.
    """

    #: The results that need a calibration, as the subject of a sentence in a warning.
    calibrated_results: str
    #: The features that are computed for this model, besides ``CONDITION_FEATURES``.
    model_features: tuple[str, ...]

    def __init__(
        self, calibration: Calibration, match: CalibrationMatch, warn: Callable[[str, str], None]
    ) -> None:
        self.calibration = calibration
        self.match = match
        self._warn = warn
        self._scope = _make_scope(calibration, match)

    @abstractmethod
    def __call__(self, setup: FitSetup, fitted: FittedBatch, cuts: GammaCuts) -> DL2Rows:
        """Compute the DL2 rows of a batch.

        Parameters
        ----------
        setup
            The setup with which the batch was fitted.
        fitted
            The fitted batch.
        cuts
            The limits of the paper's gamma-ray selection.
        """

    @abstractmethod
    def _compute_features(self, fitted: FittedBatch) -> FeatureTable:
        """Return a table with one row of features for each event."""

    def features(self, fitted: FittedBatch) -> dict[str, np.ndarray]:
        """Compute the input features of the model's neural networks, for the training.

        Parameters
        ----------
        fitted
            The fitted batch.

        Returns
        -------
        dict
            One array of shape (n_events,) for each feature name.
        """
        return self._compute_features(fitted).columns(CONDITION_FEATURES, self.model_features)

    def why_no_energy(self) -> str:
        """Return a clause that explains why no event of a run has a valid energy."""
        if self.match.obstacle is not None:
            return f"it does not apply, since {self.match.obstacle}"
        if self.match.lacks_efficiency:
            return "optical_efficiency is not set for these telescopes"
        return "the showers lie outside its range of zenith, offset, distance or energy"

    def explain(self, alerts: np.void) -> None:
        """Warn about estimates that are missing or approximate.

        Parameters
        ----------
        alerts
            The record of alerts in the `DL2Rows` of a batch.
        """
        if alerts["converged"]:
            self._warn_about_match()

        # Without an obstacle, this alert means a zenith angle outside the range. Some hadrons and
        # poor fits lie outside the other ranges in every run, which is no reason for a warning.
        if alerts["out_of_range"] and self.match.obstacle is None:
            self._warn_about_range()
        elif alerts["no_gammaness"] and self.match.classifies:
            self._warn(
                "protons",
                f"The calibration {self.calibration.name} was made without enough protons, so the "
                "gammaness is invalid. Give ctapipe-3dmodel-calibrate some with --proton.",
            )

    def _warn_about_range(self) -> None:
        intervals = [
            f"{name} {lowest:.3g} to {highest:.3g}"
            for name, (lowest, highest) in self.calibration.range._asdict().items()
        ]
        self._warn(
            "range",
            f"The pointing lies outside the range of the calibration {self.calibration.name} "
            f"({', '.join(intervals)}). {self.calibrated_results} will be invalid there. Make a "
            "wider calibration with ctapipe-3dmodel-calibrate.",
        )

    def _warn_about_match(self) -> None:
        name = self.calibration.name
        match = self.match
        if match.obstacle is not None:
            message = (
                f"The calibration {name} does not apply: {match.obstacle}. "
                f"{self.calibrated_results} will be invalid. {_CALIBRATE_REMEDY}"
            )
            if match.lacks_efficiency:
                message += f" {_EFFICIENCY_REMEDY}"
            self._warn("calibration", message)
        elif match.lacks_efficiency:
            self._warn(
                "calibration",
                "There is no calibration for these telescopes, so the energy will be invalid, and "
                f"the gammaness is a first look. {_EFFICIENCY_REMEDY} {_CALIBRATE_REMEDY}",
            )
        elif match.first_look is not None:
            message = (
                f"The results are a first look, since the calibration {name} is not this array's: "
                f"{match.first_look}. The column first_look records that."
            )
            if not match.classifies:
                message += " The gammaness will be invalid."
            self._warn("calibration", f"{message} {_CALIBRATE_REMEDY}")
        elif match.is_part and not self.calibration.transfers:
            self._warn(
                "part",
                f"The calibration {name} was made for more telescopes than take part. It is "
                f"applied, and the energy may be biased by some percent. {_CALIBRATE_REMEDY}",
            )


class PaperEstimator(Estimator):
    """The paper's energy, and the paper's gamma-ray selection as a gammaness of 0 or 1."""

    calibrated_results = "The energy"
    model_features = PAPER_FEATURES

    @cached_property
    def _networks(self) -> PackedNetworks:
        return paper_energy.pack_paper_networks(self.calibration.networks)

    def _compute_features(self, fitted: FittedBatch) -> FeatureTable:
        stage = fitted.final
        features = compute_condition_features(stage, self._scope)
        paper_energy.add_paper_features(
            stage.showers.events, stage.prepared.batch.events, self._scope.centre, features.records
        )
        return features

    def __call__(self, setup: FitSetup, fitted: FittedBatch, cuts: GammaCuts) -> DL2Rows:
        """Estimate the energies, apply the cuts, and return the DL2 rows."""
        stage = fitted.final
        features = self._compute_features(fitted)
        paper_energy.add_paper_estimates(self._networks, features, stage.goodness)
        return make_dl2_rows(
            stage, stage, features.records, cuts, self._scope, gammaness_from_cuts=True
        )


class RefinedEstimator(Estimator):
    """The refined model's energy, gammaness, goodness of fit, and corrected shower axis."""

    calibrated_results = "Energy and gammaness"
    model_features = REFINED_FEATURES

    @cached_property
    def _networks(self) -> PackedNetworks:
        calibration = self.calibration
        return refined_estimates.pack_refined_networks(
            calibration.networks, calibration.single_networks
        )

    @cached_property
    def _pixel_networks(self) -> np.ndarray:
        # Like the gammaness, the pixel networks depend on details of the camera.
        usable = self.calibration.pixel_networks if self.match.classifies else {}
        return pixel_network.pack_pixel_networks([usable.get(name) for name in PIXEL_NETWORKS])

    def _compute_features(self, fitted: FittedBatch) -> FeatureTable:
        features = compute_condition_features(fitted.final, self._scope)
        add_fit_features(fitted, features)
        return features

    def __call__(self, setup: FitSetup, fitted: FittedBatch, cuts: GammaCuts) -> DL2Rows:
        """Run the neural networks, and return the DL2 rows.

        The networks also correct the fitted parameters. Those are changed in place in ``fitted``.
        """
        model = cast(RefinedModel, setup.refined)
        features = self._compute_features(fitted)
        pixel_network.apply_pixel_network(model, self._pixel_networks, fitted, features)
        refined_estimates.add_refined_estimates(self._networks, self._scope, features)

        stage = fitted.final
        refined_estimates.shift_fit_parameters(features, stage.fits)
        corrected_showers = describe_showers(stage.prepared, model.air, stage.fits)
        corrected_stage = stage._replace(showers=corrected_showers)
        return make_dl2_rows(
            fitted.paper,
            corrected_stage,
            features.records,
            cuts,
            self._scope,
            gammaness_from_cuts=False,
        )


#: The estimator for each value of the trait ``model``.
ESTIMATORS: dict[str, type[Estimator]] = {"paper": PaperEstimator, "refined": RefinedEstimator}
