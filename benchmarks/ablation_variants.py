"""The variants of the refined model that ablation.py compares. Each changes one ingredient.

docs/refined.md describes the ingredients, and defines the symbols.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ctapipe_3dmodel.core.camera.fit_frame import FitFrames
from ctapipe_3dmodel.core.camera.pixel_blocks import PixelBlocks
from ctapipe_3dmodel.core.fitting import fisher_scoring
from ctapipe_3dmodel.core.fitting.minimiser import StoppingCriteria
from ctapipe_3dmodel.core.fitting.objective import LightModel
from ctapipe_3dmodel.core.pipeline import FitSetup
from ctapipe_3dmodel.core.refined import shape
from ctapipe_3dmodel.core.refined.model import RefinedModel
from ctapipe_3dmodel.training.initial_shape import INITIAL_COMPONENTS

ModelChange = Callable[[RefinedModel], RefinedModel]

# Start values of other sets of components: offset along the axis in scale lengths, σ_L and σ_T
# in metres, and relative brightness.
THREE_COMPONENTS = ((0, 2200, 6, 1.5), (-0.1, 2200, 25, 2), (0.5, 2500, 6, 0.3))
FOUR_FURTHER_COMPONENTS = (
    (0.9, 3000, 8, 0.15),
    (0.15, 1500, 9, 1),
    (-0.55, 1000, 14, 0.7),
    (-0.3, 1500, 120, 1),
)


class FixedCoefficients(NamedTuple):
    """Coefficients of every component that the training must not change."""

    properties: slice
    features: slice | int
    values: float | tuple[float, ...]


#: σ_T, brightness and Cherenkov angle depend neither on the air's density and depth at the shower
#: maximum, nor on the air below it.
IGNORE_THE_AIR = FixedCoefficients(
    properties=slice(shape.LOG_SIGMA_T, shape.N_VARYING_PROPERTIES),
    features=slice(shape.DENSITY, shape.SIZE),
    values=0,
)
#: The constants of the angular law that come close to the paper's: flat, and then falling. They
#: are r_k, f_k and ln t_k.
PAPER_ANGULAR_LAW = FixedCoefficients(
    properties=slice(shape.RISE, None), features=shape.ONE, values=(0, 1, np.log(0.25))
)


def _unchanged(model: RefinedModel) -> RefinedModel:
    return model


def _minimise_from_first_start(
    model: LightModel,
    fit_frames: FitFrames,
    pixels: PixelBlocks,
    starts: np.ndarray,
    criteria: StoppingCriteria,
) -> np.ndarray:
    """Minimise, but start the refined search only from the paper's minimum, where there is one."""
    _, n_starts, _ = starts.shape
    # Only the search has more than two starts. Its first is the paper's minimum, or else NaN.
    if isinstance(model, RefinedModel) and n_starts > 2:
        has_paper_minimum = np.isfinite(starts[:, 0, 0])
        starts[has_paper_minimum, 1:] = np.nan
    return fisher_scoring.minimise(model, fit_frames, pixels, starts, criteria)


@dataclass(frozen=True)
class Variant:
    """The refined model with a change. The defaults are the model without its pixel network.

    Attributes
    ----------
    components, fixed
        The start values and the fixed coefficients of the light model. A change to either makes
        the light model be trained anew.
    change_model
        Changes the trained model.
    telescope_values
        Replaces fields of the telescope table.
    noise_factor
        Factor on the likelihood's variance terms c and v, which are the telescope table's
        ``clumping`` and ``relative_variance``.
    use_times, use_all_starts, use_shift, use_pixel_network
        Switch whole ingredients on or off: the peak times, the start values other than the paper's
        minimum, the neural network that shifts the direction, and the pixel network.
    """

    components: tuple[tuple[float, ...], ...] = INITIAL_COMPONENTS
    fixed: FixedCoefficients | None = None
    change_model: ModelChange = _unchanged
    telescope_values: dict[str, float] = field(default_factory=dict)
    noise_factor: float = 1.0
    use_times: bool = True
    use_all_starts: bool = True
    use_shift: bool = True
    use_pixel_network: bool = False

    @property
    def needs_training(self) -> bool:
        """Whether this variant needs a light model of its own."""
        return self.fixed is not None or self.components != INITIAL_COMPONENTS

    def change_setup(self, setup: FitSetup) -> FitSetup:
        """Return the stereo fit of this variant. The telescope table is changed in place."""
        telescopes = setup.array.telescopes
        for name, value in self.telescope_values.items():
            telescopes[name] = value
        telescopes["clumping"] *= self.noise_factor
        telescopes["relative_variance"] *= self.noise_factor
        if not self.use_all_starts:
            setup = setup._replace(minimise=_minimise_from_first_start)
        return setup._replace(refined=self.change_model(setup.refined), min_images=2)


def _with_region(**changes: Any) -> Variant:
    """Return the variant that compares the model with other pixels or other data of them."""
    return Variant(
        change_model=lambda model: model._replace(region=model.region._replace(**changes))
    )


def _without_geomagnetism(model: RefinedModel) -> RefinedModel:
    return model._replace(geomagnetism=np.zeros_like(model.geomagnetism))


def _with_flat_air(model: RefinedModel) -> RefinedModel:
    return model._replace(air=model.air._replace(refracts=False, curvature=0.0))


def _without_prior(model: RefinedModel) -> RefinedModel:
    return model._replace(prior=model.prior[:0])


def _without_tails(model: RefinedModel) -> RefinedModel:
    # With this many degrees of freedom, a Student-t distribution is nearly Gaussian.
    return model._replace(tail=1000.0)


#: The rows of the table. A star marks the variants that train their light model anew.
VARIANTS = {
    "With the pixel network": Variant(use_pixel_network=True),
    "No times at all": Variant(use_times=False),
    "Times only in cleaning and gammaness": _with_region(times=False),
    "No non-triggered telescopes": _with_region(non_triggered=False),
    "No stretch by the Earth's field": Variant(change_model=_without_geomagnetism),
    "No refraction, flat air": Variant(change_model=_with_flat_air),
    "The maximum, not the posterior's centre": Variant(use_shift=False),
    "Fixed cleaning at 7 and 5 p.e.": Variant(telescope_values={"fixed_thresholds": 1}),
    "No prior": Variant(change_model=_without_prior),
    "One ring in place of three": _with_region(rings=1),
    "Only the paper's minimum as a start": Variant(use_all_starts=False),
    "Nearly photon noise alone (3 % of c and v)": Variant(noise_factor=0.03),
    "Three times c and v": Variant(noise_factor=3.0),
    "No Student tails": Variant(change_model=_without_tails),
    # A large negative variance cancels all blur, because the total variance is clipped at 0.
    "No blur from optics and pixel": Variant(telescope_values={"extra_blur2": -1e3}),
    "Three components in place of eight *": Variant(components=THREE_COMPONENTS),
    "Twelve components *": Variant(components=(*INITIAL_COMPONENTS, *FOUR_FURTHER_COMPONENTS)),
    "Widths and angles that ignore the air *": Variant(fixed=IGNORE_THE_AIR),
    "The paper's angular law, without a peak *": Variant(fixed=PAPER_ANGULAR_LAW),
}
