"""A calibration applied to fitted showers, only where it holds."""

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
from ..core.pipeline import FitSetup, FitStage, FittedBatch
from ..core.refined.model import RefinedModel
from ..core.shower.quantities import describe_showers
from .calibration_file import PIXEL_NETWORKS, Calibration
from .match import CalibrationMatch

_REMEDY = "Make a calibration with ctapipe-3dmodel-calibrate and set calibration_file."
_EFFICIENCY = (
    "For a first look at the energy, set optical_efficiency for every telescope; "
    "ctapipe-3dmodel-efficiency finds it."
)
#: Factor on the uncertainties of a single image in a telescope that no calibration has seen. Its
#: direction leans on the spectrum and the trigger of the simulations, which are then another's.
_UNKNOWN_TELESCOPE = 1.4


class Estimator(ABC):
    """What follows a model's fit."""

    #: What is lost without a calibration, for the warning.
    depends: str
    #: The model's own columns among those that its networks read.
    reads: tuple[str, ...]

    def __init__(
        self, calibration: Calibration, match: CalibrationMatch, warn: Callable[[str, str], None]
    ) -> None:
        self.calibration, self.match, self._warn = calibration, match, warn
        self._scope = CalibrationScope(
            match.obstacle is None,
            match.classifies,
            not match.lacks_efficiency,
            calibration.transfers,
            tuple(map(float, match.centre)),
            distrust=(
                1.0 if all(match.twins) else _UNKNOWN_TELESCOPE,
                CalibrationScope().distrust[1],
            ),
            **{name: tuple(map(float, span)) for name, span in calibration.range._asdict().items()},
        )

    def features(self, fitted: FittedBatch) -> dict[str, np.ndarray]:
        """Return what this model's networks read, for training."""
        return self._rows(fitted).columns(CONDITION_FEATURES, self.reads)

    @abstractmethod
    def _rows(self, fitted: FittedBatch) -> FeatureTable:
        """Return each event's row, with its features."""

    @abstractmethod
    def __call__(self, setup: FitSetup, fitted: FittedBatch, cuts: GammaCuts) -> DL2Rows:
        """Return the DL2 columns."""

    def why_no_energy(self) -> str:
        """Return why events that were fitted may all lack an energy."""
        if self.match.obstacle is not None:
            return f"it does not apply, since {self.match.obstacle}"
        if self.match.lacks_efficiency:
            return "optical_efficiency is not set for these telescopes"
        return "the showers lie outside its range of zenith, offset, distance or energy"

    def explain(self, alerts: np.void) -> None:
        """Say once why estimates are missing, given a batch's ALERTS."""
        if alerts["converged"]:
            self._explain_match()
        # Hadrons and misfits always stray beyond the limits other than the zenith's.
        if alerts["out_of_range"] and self.match.obstacle is None:
            limits = self.calibration.range._asdict().items()
            spans = ", ".join(f"{key} {low:.3g} to {high:.3g}" for key, (low, high) in limits)
            self._warn(
                "range",
                f"The pointing lies outside the range of the calibration {self.calibration.name} "
                f"({spans}). {self.depends} will be invalid there. Make a wider calibration with "
                "ctapipe-3dmodel-calibrate.",
            )
        elif alerts["no_type"] and self.match.classifies:
            self._warn(
                "protons",
                f"The calibration {self.calibration.name} was made without enough protons, so the "
                "gammaness is invalid. Give ctapipe-3dmodel-calibrate some with --proton.",
            )

    def _explain_match(self) -> None:
        name, match = self.calibration.name, self.match
        if match.obstacle is not None:
            self._warn(
                "calibration",
                f"The calibration {name} does not apply: {match.obstacle}. {self.depends} will be "
                f"invalid. {_REMEDY}" + f" {_EFFICIENCY}" * match.lacks_efficiency,
            )
        elif match.lacks_efficiency:
            self._warn(
                "calibration",
                f"There is no calibration for these telescopes, so the energy will be invalid, and "
                f"the gammaness is a first look. {_EFFICIENCY} {_REMEDY}",
            )
        elif match.first_look is not None:
            lost = "" if match.classifies else " The gammaness will be invalid."
            self._warn(
                "calibration",
                f"The results are a first look, since the calibration {name} is not this array's: "
                f"{match.first_look}. The column first_look records that.{lost} {_REMEDY}",
            )
        elif match.is_part and not self.calibration.transfers:
            self._warn(
                "part",
                f"The calibration {name} was made for more telescopes than take part. It is "
                f"applied, and the energy may be biased by some percent. {_REMEDY}",
            )


class PaperEstimator(Estimator):
    """The paper's energy, and its selection as a gammaness of 0 or 1."""

    depends, reads = "The energy", PAPER_FEATURES

    @cached_property
    def _networks(self) -> PackedNetworks:
        return paper_energy.pack_networks(self.calibration.networks)

    def _rows(self, fitted: FittedBatch) -> FeatureTable:
        final, rows = fitted.final, compute_condition_features(fitted.final, self._scope)
        events = final.prepared.batch.events
        paper_energy.add_features(final.showers.events, events, self._scope.centre, rows.records)
        return rows

    def __call__(self, setup: FitSetup, fitted: FittedBatch, cuts: GammaCuts) -> DL2Rows:
        """Return the DL2 columns."""
        final, rows = fitted.final, self._rows(fitted)
        paper_energy.estimate(self._networks, rows, final.goodness)
        return make_dl2_rows(final, final, rows.records, cuts, self._scope, by_cuts=True)


class RefinedEstimator(Estimator):
    """Energy, gammaness, goodness of fit, direction and its error of the refined model."""

    depends, reads = "Energy and gammaness", REFINED_FEATURES

    @cached_property
    def _networks(self) -> tuple[PackedNetworks, np.ndarray]:
        own = self.calibration
        pixels = own.pixel_networks if self.match.classifies else {}
        return (
            refined_estimates.pack_networks(own.networks, own.single_networks),
            pixel_network.pack_networks([pixels.get(name) for name in PIXEL_NETWORKS]),
        )

    def _rows(self, fitted: FittedBatch) -> FeatureTable:
        add_fit_features(fitted, rows := compute_condition_features(fitted.final, self._scope))
        return rows

    def __call__(self, setup: FitSetup, fitted: FittedBatch, cuts: GammaCuts) -> DL2Rows:
        """Move the fits to their final place, and return the DL2 columns."""
        (networks, pixel_networks), model = self._networks, cast(RefinedModel, setup.refined)
        (prepared, fits, _, goodness), rows = fitted.final, self._rows(fitted)
        pixel_network.apply_pixel_network(model, pixel_networks, fitted, rows)
        refined_estimates.estimate(networks, self._scope, rows)
        refined_estimates.shift_fit_parameters(rows, fits)
        final = FitStage(prepared, fits, describe_showers(prepared, model.air, fits), goodness)
        return make_dl2_rows(fitted.paper, final, rows.records, cuts, self._scope, by_cuts=False)


ESTIMATORS: dict[str, type[Estimator]] = {"paper": PaperEstimator, "refined": RefinedEstimator}
