"""The feature table: for each event, the inputs of the neural networks and their results.

Stored calibrations were trained on these features, so a definition must never change. Add a feature
with a new name instead. The files refer to the features by name, and `calibration.file_entries`
translates former names. Offsets and scale factors in the definitions are chosen values. They keep a
logarithm finite or bring a feature to order 1.

All columns are float64, and start as 0. The comments give the unit of each column that has one.
They use these terms:

- An event's *images* are those that entered the fit. An image's *intensity*, or *cleaned charge*,
  is the charge of its pixels that passed the cleaning.
- The *size* is the refined model's fit parameter ``LOG_SIZE``, about 15 + ln(energy / TeV). It is
  not the Hillas size.
- A *pull* is a residual in standard deviations.
- A pixel's *deviance* is twice its -ln L, counted from that of a perfect prediction. It is about
  the square of the pull of its charge.
- The *compared pixels* are those of the cleaned images and of the fitted rings around them. A
  zero-suppressed pixel is left out if the model stays below its upper limit.
- *NSB* is the night sky background.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from ..numerics.neural_network import Features

#: The observing conditions and the kind of charge extraction, as `camera.image_conditions` finds
#: them in the whole camera, before the cleaning. Each is the unweighted mean over the event's
#: images. Without times the kind of extractor is uncertain, so that an image's ``windowed`` and
#: ``own_peak`` may lie between 0 and 1.
OBSERVING_FEATURES = (
    # ln(pedestal width / p.e.), which measures the NSB.
    "log_noise",
    # Pedestal level over pedestal width, clipped to -1 … 3. A peak-finding extractor raises it.
    "lift",
    # Third cumulant over variance of the pedestal, in p.e., clipped to 0 … 1.5. It tells the kind
    # of extractor where there are no times. Timed and zero-suppressed images get a fixed value.
    # A mean that is too small to tell anything is replaced, see `informative_skew`.
    "noise_skew",
    # 1 for a zero-suppressed image, in which most pixels are stored as 0.
    "suppressed",
    # 1 for an image with usable peak times.
    "timed",
    # 1 if the charges were integrated in a window around a peak.
    "windowed",
    # 1 if that window lies on each pixel's own highest peak, and not on that of its neighbours.
    "own_peak",
    # Mean absolute difference between the peak times of distant pixels, in units of 8 ns, at most
    # 1. It is 0 without times and for zero-suppressed images.
    "time_spread",
    # The fraction of neighbouring pixels whose times agree within 2 ns, minus that fraction for
    # distant pixels. It is 0 without times and for zero-suppressed images.
    "time_correlation",
    # 1 if only the pixels that passed an earlier image cleaning are stored.
    "cleaned",
)

#: The kind of telescope. Each is the unweighted mean over the event's images.
TELESCOPE_FEATURES = (
    # ln(mirror area × relative optical efficiency / 100 m²). The efficiency includes the factor
    # ``light_yield`` that the calibration has measured for this type of telescope.
    "log_area",
    # ln(√(solid angle of a pixel) / mrad).
    "log_pixel_size",
)

#: Hillas parameters and their like. Each is the mean over the images, weighted by intensity.
#: "Outwards" is along an image's major axis, away from the fitted source. To count a quantity
#: outwards, it is multiplied by the cosine of the angle between the major axis and the line from
#: the source to the centroid.
IMAGE_FEATURES = (
    # ln(Hillas length / mrad).
    "image_length",
    # ln(Hillas width / mrad).
    "image_width",
    # Skewness along the major axis, counted outwards.
    "skewness",
    # Gradient of the peak times along the major axis, counted outwards, in ns/mrad.
    "time_slope",
    # ln(1 + standard deviation of the peak times / ns).
    "duration",
    # Angle between the source and the image's centroid, in units of 10 mrad.
    "displacement",
)

#: The features that `condition_features` computes, for both light models.
CONDITION_FEATURES = (
    *OBSERVING_FEATURES,
    *TELESCOPE_FEATURES,
    *IMAGE_FEATURES,
    # ln(intensity of the faintest image / mean intensity of the images).
    "faintest",
    # |cos| of the angle on the sky between the major axis of the direction's error ellipse and the
    # line from the shower maximum to the source.
    "alignment",
    # |sin| of the angle between an image's major axis and the line from the source to its
    # centroid (the Hillas α). It is averaged like the `IMAGE_FEATURES`.
    "askew",
    # The geomagnetic field perpendicular to the pointing, in units of 30 µT. An unknown field
    # counts as 20 µT.
    "field_across",
    # The unit vector along the major axis of the direction's error ellipse, in the fit frame. Of
    # its two signs, it has the one that leads away from the shower maximum.
    "away_x",
    "away_y",
    # The standard deviation of the direction along that vector, in rad.
    "away_error",
    # 1 / number of images.
    "inverse_images",
    # ln cos of the fitted direction's zenith angle.
    "log_cos_zenith",
)

#: The features that `paper_energy` adds for the paper's model.
PAPER_FEATURES = (
    # 1 / number of triggered telescopes, the paper's 1 / n_T.
    "inverse_multiplicity",
    # Angle between the fitted direction and the telescopes' mean pointing, in rad.
    "offset",
    # Distance between the shower axis and the array's centre, the paper's d_T, in m.
    "centre_impact",
    # ln N_c. The number of Cherenkov photons N_c is in photoelectron equivalents: it counts only
    # the fraction of the photons that a H.E.S.S. I telescope would convert to photoelectrons.
    "log_photons",
    # ln of the relative uncertainty of N_c.
    "log_photons_error",
)

#: The features for gamma/hadron separation with the refined model. None contains the position
#: in the field of view, so the gammaness also serves extended sources. Their order must not change:
#: it is that of the outputs of the stored network ``gamma_features``. `refined.goodness` gives the
#: exact measures of the goodness of fit. Features of the paper's fit are 0 without such a fit.
SEPARATION_FEATURES = (
    # ln(mean deviance of the n compared pixels) × √(n / 2). It scatters by about 1, for faint and
    # for bright gamma rays.
    "misfit",
    # ln(weighted mean deviance). A pixel that expects the charge m has the weight m / (m + 3 p.e.),
    # so the bright pixels count most.
    "misfit_inside",
    # The same with 1 minus that weight, so the faint pixels count most.
    "misfit_outside",
    # ln(1 + largest deviance of a pixel with more charge than expected).
    "worst",
    # ln(0.01 + stray charge / cleaned charge). The stray charge is the part of each pixel's charge
    # that lies more than two standard deviations above the model.
    "stray",
    # Excess of charge, weighted towards the faint pixels, in standard deviations.
    "dark_excess",
    # ln(measured charge / expected charge).
    "surplus",
    # ln(0.3 + χ² per image of the images' intensities against the model).
    "imbalance",
    # ln(0.5 + χ² per image of the images' position, tilt, length and width against the model).
    "distortion",
    # ln max(total deviance per degree of freedom of the paper's fit, 0.1).
    "paper_misfit",
    # ln(number of compared pixels / 100).
    "log_pixels",
    # ln(slant depth of the maximum / 300 g/cm²).
    "depth",
    # The fitted length of the shower, in standard deviations from the mean gamma ray.
    "length",
    # The fitted width of the shower, in standard deviations from the mean gamma ray.
    "width",
    # ln(1000 ω), with the reduced width ω of the paper's fit; see `shower.quantities`.
    "log_omega",
    # The size minus 15, which is about ln(energy / TeV).
    "size",
    # Intensity-weighted mean impact distance over the distance to the shower maximum, in rad.
    "mean_angle",
    # Correlation between the residuals of neighbouring pixels, in standard deviations.
    "lumpiness",
    # The next four are defined with the `CONDITION_FEATURES`.
    "image_length",
    "image_width",
    "skewness",
    "askew",
    # ln N_c of the paper's fit minus the size.
    "paper_size",
    # ln(mean misfit of the peak times), where a pixel's misfit is ln(1 + pull² / 4).
    "time_misfit",
    # By how many standard deviations the measured time gradients are steeper than the model's.
    "time_pace",
    # ln(0.3 + significance of the light that arrives earlier than the model's).
    "early",
    # Excess of bright pixels far from the images but in time with them, in standard deviations.
    "far_light",
    # Defined with the `IMAGE_FEATURES`.
    "duration",
    # ln(0.3 + the -ln L of the telescopes that did not trigger).
    "no_trigger_cost",
    # Mean charge of the pixels that are in time with the image, in the second to the fourth ring
    # around it, in pedestal widths.
    "ring_light",
    # ln(fraction of the cleaned charge that lies in the brightest pixel of each image).
    "concentration",
)

#: The features that `fit_features` adds for the refined model.
REFINED_FEATURES = (
    *(name for name in SEPARATION_FEATURES if name not in CONDITION_FEATURES),
    # ln(mean deviance of the compared pixels).
    "misfit_all",
    # ln(1 + number of pixels whose time was fitted).
    "log_timed",
    # ln(cleaned charge of all images / p.e.).
    "log_intensity",
    # ln(1 + expected charge per image / p.e.). Unlike the cleaned charge, it hardly depends on
    # the NSB.
    "log_light",
    # ln cos of the mean pointing's zenith angle.
    "log_cos_pointing",
    # Number of non-triggered telescopes in the fit, at most 4.
    "n_non_triggered",
    # ln(standard deviation of the size).
    "log_size_error",
    # ln(relative uncertainty of the distance to the shower maximum).
    "log_distance_error",
    # ln(68 % containment radius of the direction / rad), from the fit's covariance.
    "log_radius",
    # ln(0.5 + angle between the directions of the paper's and the refined fit / that radius).
    "disagreement",
    # √(difference in -ln L between the second-best and the best local minimum), at most √20. It is
    # also √20 if no second minimum was found.
    "second_minimum",
    # Smallest impact distance over the distance to the shower maximum, in rad.
    "nearest_angle",
    # Fraction of the cleaned charge in the cameras' outermost pixels (the leakage).
    "edge_fraction",
    # Minor over major axis of the direction's error ellipse.
    "roundness",
)

#: For each of the `SEPARATION_FEATURES`: asinh(z / 2), where z = (feature - mean) / scale, with
#: the mean and the scale of similar gamma rays. The asinh compresses the tails. The value is 0
#: for an event that lacks the feature; see `refined_estimates.OPTIONAL_FEATURES`.
STANDARDISED_FEATURES = tuple(f"{name}_standardised" for name in SEPARATION_FEATURES)

#: The 16 units of the pixel network's last hidden layer, each averaged over the event's pixels.
POOLED_FEATURES = tuple(f"pooled_{unit}" for unit in range(16))

#: The pixel network's correction to each fit parameter, in the order and the units of
#: `geometry.parameters`. No network reads these columns.
PARAMETER_STEP_COLUMNS = (
    "step_source_x",
    "step_source_y",
    "step_centre_x",
    "step_centre_y",
    "step_log_distance",
    "step_log_length",
    "step_log_width",
    "step_size",
)

#: The results of the neural networks. With the paper's model, ``log_odds``, ``gammaness``,
#: ``widened`` and ``shift`` stay 0.
ESTIMATE_COLUMNS = (
    # ln(energy / TeV).
    "log_energy",
    # Relative uncertainty of the energy: it bounds |ln(energy / true energy)| for 68 % of events.
    "energy_spread",
    # ln of the odds that the event is a gamma ray, before any shift for conditions or outliers.
    "log_odds",
    # The score of gamma/hadron separation, 0 to 1; NaN where the calibration gives none.
    "gammaness",
    # The DL2 ``goodness_of_fit``. For the paper's model it is the total deviance per degree of
    # freedom. For the refined model it is ``misfit`` in standard deviations from the mean of
    # similar gamma rays. It is the raw ``misfit`` where the calibration does not apply, or where
    # `CalibrationScope.classifies` is false.
    "goodness",
    # Factor on the fit's uncertainties of direction, core and impact distances.
    "widening",
    # 1 if that factor and ``energy_spread`` were increased, because the event is unlike the
    # training sample; see `CalibrationScope.extrapolation_constants`.
    "widened",
    # Probability that the source lies at the chosen end of a single image; 1 for several images.
    "head",
    # How far to move the direction along (``away_x``, ``away_y``), in units of ``away_error``.
    "shift",
)

#: Flags, 0 or 1, that say which steps apply to an event.
_FLAG_COLUMNS = (
    # The fit has the status OK.
    "converged",
    # The fit has the status OK, and the calibration applies to this instrument and zenith angle.
    "calibration_applies",
)

#: All columns of the table, in their order.
COLUMN_NAMES = (
    *CONDITION_FEATURES,
    *PAPER_FEATURES,
    *REFINED_FEATURES,
    *STANDARDISED_FEATURES,
    *POOLED_FEATURES,
    *PARAMETER_STEP_COLUMNS,
    *ESTIMATE_COLUMNS,
    *_FLAG_COLUMNS,
)
#: One row of the table.
FEATURE_DTYPE = np.dtype([(name, "f8") for name in COLUMN_NAMES])


class FeatureTable(NamedTuple):
    """The features and estimates of a batch of events, as two views of the same memory."""

    #: One `FEATURE_DTYPE` record for each event, for access by name.
    records: np.ndarray
    #: The same values with shape (n_events, n_columns), for access by index into `COLUMN_NAMES`.
    numbers: np.ndarray

    @classmethod
    def blank(cls, n_events: int) -> "FeatureTable":
        """Create a table of zeros.

        Parameters
        ----------
        n_events
            The number of rows.
        """
        numbers = np.zeros((n_events, len(COLUMN_NAMES)))
        records = np.ndarray(n_events, FEATURE_DTYPE, buffer=numbers)
        return cls(records, numbers)

    @classmethod
    def from_features(cls, features: Features) -> "FeatureTable":
        """Create a table of events whose fits have converged, and to which a calibration applies.

        Parameters
        ----------
        features
            Columns of shape (n_events,). Those that the table does not have are ignored.
        """
        first_column = next(iter(features.values()))
        table = cls.blank(len(first_column))
        for name in COLUMN_NAMES:
            if name in features:
                table.records[name] = features[name]
        table.records["converged"] = 1
        table.records["calibration_applies"] = 1
        return table

    def columns(self, *groups: tuple[str, ...]) -> dict[str, np.ndarray]:
        """Copy some columns out of the table.

        Parameters
        ----------
        *groups
            Tuples of column names, such as `CONDITION_FEATURES`.

        Returns
        -------
        dict
            An array of shape (n_events,) for each name.
        """
        return {name: self.records[name].copy() for name in chain(*groups)}


class CalibrationScope(NamedTuple):
    """Which results of a calibration are valid for the present instrument, and in which ranges.

    The defaults put no limit on any result. Each range is a pair (minimum, maximum). The *offset*
    is the angle between the fitted direction and the mean pointing.
    """

    #: Whether the calibration applies to this instrument at all.
    applies: bool = True
    #: Whether the gammaness and the other results that depend on details of the images are valid.
    #: They need a calibration for these types of telescope, or a general one.
    classifies: bool = True
    #: Whether the telescopes' optical efficiency is known. The energy needs it.
    has_optical_efficiency: bool = True
    #: Whether the calibration also serves other layouts. True has two effects. ``impact_m`` then
    #: refers to the nearest telescope with an image, and not to ``centre``. And the network
    #: ``direction_spread`` scales the uncertainties even where the calibration does not apply.
    transfers: bool = True
    #: The array's centre in ground coordinates, in metres.
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)
    #: Range of the pointing's zenith angle in which the calibration applies, in degrees.
    zenith_deg: tuple[float, ...] = (0.0, np.inf)
    #: Range of the offset in which the energy is valid, in degrees.
    offset_deg: tuple[float, ...] = (0.0, np.inf)
    #: Range of the impact distance in which the energy is valid, in metres.
    impact_m: tuple[float, ...] = (0.0, np.inf)
    #: Range in which the energy is valid, in TeV.
    energy_tev: tuple[float, ...] = (0.0, np.inf)
    #: The two constants of the extra factor on the uncertainties of events that are unlike the
    #: training sample. The first is the factor's minimum for single images. The second is its
    #: growth for any event, per unit of `neural_network.distance_from_training_range`. The default
    #: 1.5 is a chosen value.
    extrapolation_constants: tuple[float, float] = (1.0, 1.5)
