"""The training labels: how each fitted event compares with its Monte Carlo truth.

Training events have the input features of `core.estimates.feature_table`, and the columns below.
Angles are in radians, lengths in metres, and energies in TeV. A residual is the true minus the
reconstructed value. Vectors in the x-y plane of the fit frame are complex numbers, x + iy. That
plane is perpendicular to the pointing, so a residual of the shower core is not measured on the
ground. "Altitude" is always the angle above the horizon.

``shower``, ``throw``
    The id of the shower, and which of its throws the event is.
``variant``
    Which version of the event the data augmentation has made; 0 is the original.
``true_log_energy``, ``true_offset``, ``true_impact``
    ln E, the angle between source and pointing, and the distance of the axis from the array's
    centre.
``pointing_zenith``, ``pointing_azimuth``
    The pointing of the event: the mean over the fitted telescopes, or that of the array for
    events that are read from DL2 tables.
``physical``, ``gamma_like``
    Whether the event passes the paper's depth condition with no fit parameter on a bound, and
    whether it also passes the paper's cut on the reduced width.
``fit_theta``
    Angle between the fitted and the true direction.
``fit_direction_residual``, ``fit_core_residual``
    Residuals of the likelihood fit, before any neural network has corrected it. Complex.
``direction_per_shift``, ``core_per_shift``
    How far direction and core move if the fitted direction is shifted by one standard deviation
    along the major axis of its error ellipse, away from the shower maximum. Complex.
``direction_std``, ``core_std``, ``size_std``
    Standard deviations from the covariance of the fit, the first two for one coordinate. The
    size is the fit parameter ``LOG_SIZE``, not the Hillas size.
``omega``, ``radius``
    Only for the paper's model: the reduced width ω, and the 68 % uncertainty of the direction.
``pixel_inputs``, ``pixel_levers``
    Only for the refined model: see `pixel_sample`.
"""

from types import SimpleNamespace

import numpy as np
from astropy.coordinates import angular_separation

from ..core.geometry.parameters import SOURCE_X, SOURCE_Y
from ..core.numerics.neural_network import Features
from ..core.paper.gamma_cuts import select_gamma_rays
from ..core.pipeline import FittedBatch
from ..core.shower.quantities import distance_to_axis
from ..engine.engine import Engine
from .event_columns import EventColumns, select_rows
from .pixel_sample import Target, TargetCovariance, collect_pixel_columns, propagate_covariance

#: Columns that need the true shower core. Some simulations do not record it. Their events are
#: still useful, since of all neural networks only the pixel network is trained on it.
_CORE_COLUMNS = ("true_impact", "fit_core_residual")


def label_fitted_events(
    engine: Engine,
    fitted: FittedBatch,
    truth: Features,
    keep_pixels: np.ndarray,
    are_gammas: bool,
) -> EventColumns:
    """Return the features and labels of all events of a batch, valid or not.

    Parameters
    ----------
    engine
        The engine that has fitted the batch.
    fitted
        The result of the fit.
    truth
        The true shower of each event, as in `TrainingFile.truth`.
    keep_pixels
        For each event, whether its pixels are stored for the pixel network.
    are_gammas
        Whether the events are gamma rays. Only these train corrections to the fit.
    """
    fit_frames = fitted.final.prepared.fit_frames.events
    showers = fitted.final.showers.events
    refined_model = engine.setup.refined

    events = engine.estimator.features(fitted)
    events |= label_showers(
        showers, truth, fit_frames["altitude"], fit_frames["azimuth"], engine.estimator.match.centre
    )
    events["physical"], events["gamma_like"] = select_gamma_rays(
        engine.settings.cuts,
        fitted.paper.fits.view(np.recarray),
        fitted.paper.showers.events.view(np.recarray),
        fitted.final.fits.view(np.recarray),
    )
    events |= _fit_residuals(showers, truth, fit_frames)
    covariance = propagate_covariance(fitted.final.fits)
    events |= _uncertainty_columns(events, covariance)

    if refined_model is None:
        events["omega"] = showers["omega"]
        events["radius"] = showers["ang_distance_uncert"]
    else:
        lever_covariance = covariance if are_gammas else None
        events |= collect_pixel_columns(refined_model, fitted, keep_pixels, lever_covariance)
    return events


def label_showers(
    showers: np.ndarray,
    truth: Features,
    pointing_altitude: np.ndarray,
    pointing_azimuth: np.ndarray,
    array_centre: np.ndarray,
) -> EventColumns:
    """Return the labels that need no images, and so can be made from a DL2 file too.

    Parameters
    ----------
    showers
        The reconstructed showers, as records of ``SHOWER_DTYPE``.
    truth
        The true shower of each event, as in `TrainingFile.truth`.
    pointing_altitude, pointing_azimuth
        The pointing of each event, in radians.
    array_centre
        Position in the ground frame, in metres, shape (3,).
    """
    true_az = truth["az"]
    true_alt = truth["alt"]
    return {
        "shower": truth["shower"],
        "throw": truth["throw"],
        "true_log_energy": np.log(truth["energy"]),
        "true_offset": angular_separation(pointing_azimuth, pointing_altitude, true_az, true_alt),
        "true_impact": distance_to_axis(SimpleNamespace(**truth), array_centre),
        "pointing_zenith": np.abs(np.pi / 2 - pointing_altitude),
        "pointing_azimuth": pointing_azimuth,
        "fit_theta": angular_separation(showers["az"], showers["alt"], true_az, true_alt),
    }


def select_usable_events(events: Features, is_valid: np.ndarray) -> EventColumns:
    """Return the valid events whose features and labels are finite, except `_CORE_COLUMNS`."""
    is_usable = is_valid.copy()
    for name, values in events.items():
        if values.dtype != object and name not in _CORE_COLUMNS:
            is_usable &= np.isfinite(values)
    return select_rows(events, is_usable)


def _fit_residuals(showers: np.ndarray, truth: Features, fit_frames: np.ndarray) -> EventColumns:
    """Return the true minus the fitted direction and core, in the fit frame."""
    true_direction = _project_direction(truth["alt"], truth["az"], fit_frames)
    fitted_direction = _project_direction(showers["alt"], showers["az"], fit_frames)

    north = truth["core_x"] - showers["core_x"]
    west = truth["core_y"] - showers["core_y"]
    # After this rotation the real axis lies along the pointing's azimuth. Seen from the
    # pointing direction, distances along that axis are foreshortened.
    on_ground = (north + 1j * west) * np.exp(1j * fit_frames["azimuth"])
    core_residual = on_ground.real * np.sin(fit_frames["altitude"]) + 1j * on_ground.imag
    return {
        "fit_direction_residual": true_direction - fitted_direction,
        "fit_core_residual": core_residual,
    }


def _project_direction(
    altitude: np.ndarray, azimuth: np.ndarray, fit_frames: np.ndarray
) -> np.ndarray:
    """Return directions as (x + iy) / z in their fit frames: a gnomonic projection."""
    relative_azimuth = azimuth - fit_frames["azimuth"]
    frame_altitude = fit_frames["altitude"]
    forward = np.cos(altitude) * np.cos(relative_azimuth)
    upward = np.sin(altitude)

    x = np.sin(frame_altitude) * forward - np.cos(frame_altitude) * upward
    y = -np.cos(altitude) * np.sin(relative_azimuth)
    z = np.cos(frame_altitude) * forward + np.sin(frame_altitude) * upward
    return (x + 1j * y) / z


def _uncertainty_columns(features: Features, covariance: TargetCovariance) -> EventColumns:
    """Return the fit's standard deviations, and the effect of a shift of the direction."""
    # The features away_x and away_y are the unit vector along the major axis of the direction's
    # error ellipse, and away_error is the standard deviation along it. If the direction moves by
    # away_error along that axis, a correlated quantity moves by their covariance over away_error.
    with_source_x = covariance.with_parameters[:, :, SOURCE_X].T
    with_source_y = covariance.with_parameters[:, :, SOURCE_Y].T
    change = with_source_x * features["away_x"] + with_source_y * features["away_y"]
    change /= features["away_error"]
    return {
        "direction_per_shift": change[Target.DIRECTION_X] + 1j * change[Target.DIRECTION_Y],
        "core_per_shift": change[Target.CORE_X] + 1j * change[Target.CORE_Y],
        "direction_std": covariance.std[:, Target.DIRECTION_X],
        "core_std": covariance.std[:, Target.CORE_X],
        "size_std": covariance.std[:, Target.SIZE],
    }
