"""The response of each telescope type, while it is being fitted.

The response is all that differs between telescopes which see the same light: optical efficiency,
optical PSF, noise, time resolution and trigger threshold. ``DEFAULT_RESPONSE`` lists its entries.
The typical pedestal width is measured here, and the four modules ``response_*`` fit the others.
"""

import numpy as np

from ..core.camera.inputs import DEFAULT_RESPONSE
from ..core.refined.geomagnetism import apply_geomagnetic_stretch
from ..core.refined.model import RefinedModel
from .light_sample import LightSample

#: With fewer pixels, a telescope type keeps its default noise or time resolution. A chosen value.
MIN_RESPONSE_PIXELS = 200
#: Converts a squared angle from mrad², the unit of the response, to rad², that of the pixels.
RAD2_PER_MRAD2 = 1e-6

#: The rows of a pixel block that the efficiency, the PSF and the geomagnetic field change.
_CHANGED_ROWS = ("x", "y", "z", "acceptance", "blur2")
#: The Fano factor for the unused slots of a block. It only has to keep the likelihood finite.
_PLACEHOLDER_FANO = 1.5
#: This quantile of the pixels' pedestal widths stands for the lowest NSB level. A chosen value.
_LOW_NSB_QUANTILE = 0.15
#: The reconstruction uses this fraction of the fitted scatter beyond the photon noise. The rest
#: moves whole images, and counting it in every pixel would take too much weight from the bright
#: ones. A chosen value.
_EXCESS_NOISE_FRACTION = 0.35


class TelescopeResponses:
    """The present response of each telescope type, and the sample that it is fitted to.

    Parameters
    ----------
    sample
        Gamma rays whose pixels still have the default response.
    telescope_types
        The type of each telescope, counted from 0.

    Attributes
    ----------
    values
        For each entry of ``DEFAULT_RESPONSE``, an array with one value for each type.
    pixel_types
        The telescope type of each slot in the blocks of ``sample.pixels``.
    photomultiplier_fano
        For each of those slots, the Fano factor without the clumping of photons: 1 + σ_pe², where
        σ_pe is the width of the single-photoelectron response.
    """

    def __init__(self, sample: LightSample, telescope_types: np.ndarray) -> None:
        self.sample = sample
        self.telescope_types = telescope_types
        self.n_types = int(telescope_types.max()) + 1
        self.values = {
            name: np.full(self.n_types, default) for name, default in DEFAULT_RESPONSE.items()
        }

        blocks = sample.pixels.blocks
        in_use = sample.pixels.in_use()
        self.pixel_types = telescope_types[blocks["telescope"]].astype(np.int8)
        default_fano = np.where(in_use, blocks["fano"], _PLACEHOLDER_FANO)
        self.photomultiplier_fano = default_fano - DEFAULT_RESPONSE["clumping"]
        self._original_rows = {name: np.where(in_use, blocks[name], 0) for name in _CHANGED_ROWS}
        self._original_rows["z"][~in_use] = 1  # Every line of sight must be a unit vector.

        for telescope_type in np.unique(self.pixel_types):
            widths = blocks["width"][in_use & (self.pixel_types == telescope_type)]
            self.values["typical_width"][telescope_type] = np.quantile(widths, _LOW_NSB_QUANTILE)

    def update_pixels(self, model: RefinedModel, parameters: np.ndarray) -> None:
        """Write the present response and the geomagnetic stretch into the sample's charge pixels.

        Parameters
        ----------
        model
            Gives the geomagnetic terms.
        parameters
            Of each shower, shape (n_events, N_PARAMETERS).
        """

        def by_pixel(name: str) -> np.ndarray:
            return self.values[name][self.pixel_types]

        sample = self.sample
        blocks = sample.pixels.blocks
        for name, original in self._original_rows.items():
            blocks[name] = original
        blocks["acceptance"] *= by_pixel("light_yield")
        extra_blur2 = by_pixel("extra_blur2") + by_pixel("extra_growth2") * sample.off_axis_angle2
        blocks["blur2"] = np.maximum(blocks["blur2"] + RAD2_PER_MRAD2 * extra_blur2, 0)
        blocks["fano"] = self.photomultiplier_fano + by_pixel("clumping")
        blocks["relative_variance"] = by_pixel("relative_variance")
        apply_geomagnetic_stretch(
            model.geomagnetism, model.air, sample.fit_frames, parameters, sample.pixels
        )

    def export_response(self, telescope_type: int) -> dict[str, float]:
        """Return the response of one type, as the calibration stores it for the reconstruction."""
        response = {name: float(values[telescope_type]) for name, values in self.values.items()}
        response["clumping"] *= _EXCESS_NOISE_FRACTION
        response["relative_variance"] *= _EXCESS_NOISE_FRACTION
        return response
