"""The report in a calibration file: its performance, and warnings about its simulations.

The performance is measured by hold-out validation, split by shower. Trial networks are trained on
three quarters of the showers, and are evaluated on the other quarter. The stored networks are then
trained on all showers. The statistical errors come from a bootstrap over showers.
"""

from typing import Any

import numpy as np

from ..core.estimates import paper_energy
from ..core.numerics.neural_network import Features
from ..core.shower.quantities import CONTAINMENT
from ..performance.event_sample import EventSample
from ..performance.statistics import bootstrap, half_central_68, has_enough_events, one_minus_auc
from .augmentation import ORIGINAL_VARIANT
from .estimator_training import has_single_image, train_networks
from .event_columns import EventColumns, count_events, count_showers, is_held_out, select_rows
from .paper_training import train_paper
from .trained_networks import TrainedNetworks
from .training_options import TrainingOptions

# The numbers below are chosen values.

#: Bootstrap samples for each statistical error.
_N_BOOTSTRAP_SAMPLES = 100
#: The energy bias and resolution leave out this fraction of the events, at the lowest energies.
#: There the trigger selects showers that are brighter than most.
_LOW_ENERGY_FRACTION = 0.4
#: Minimum number of held-out protons for a figure of the gamma/hadron separation.
_MIN_PROTON_EVENTS = 20
#: If more than this fraction of the events has a single image, the report is about those events.
_SINGLE_IMAGE_FRACTION = 0.9

#: With fewer gamma-ray showers, the performance falls clearly short of that of a large sample.
_RECOMMENDED_GAMMA_SHOWERS = 150
#: The same for proton showers.
_RECOMMENDED_PROTON_SHOWERS = 250
#: The quantiles that count as the lowest and the highest simulated energy.
_ENERGY_RANGE_QUANTILES = (0.005, 0.995)
#: A sample gets a warning if the ratio of these energies is smaller than this.
_MIN_ENERGY_RATIO = 30.0
#: It also gets one if its offsets in the field of view span less than this, in degrees.
_MIN_OFFSET_SPAN_DEG = 0.5

#: The columns of the gamma rays from which the direction's and the energy's figures are computed.
_FIGURE_COLUMNS = (
    "shower",
    "true_log_energy",
    "theta",
    "radius",
    "energy_residual",
    "energy_spread",
)


def validate_paper(gammas: Features) -> dict[str, Any]:
    """Measure the performance of the paper's model on held-out showers that pass its cuts.

    Parameters
    ----------
    gammas
        All simulated gamma rays.

    Returns
    -------
    dict
        The report's entry ``held_out``.
    """
    held_out = is_held_out(gammas["shower"])
    trial_networks = train_paper(select_rows(gammas, ~held_out))
    test_events = select_rows(gammas, held_out & gammas["gamma_like"])
    test_events |= paper_energy.predict_paper_estimates(trial_networks, test_events)
    test_events["theta"] = test_events["fit_theta"]
    test_events["energy_residual"] = test_events["true_log_energy"] - test_events["log_energy"]
    return {"held_out": held_out_figures(test_events, None)}


def is_mostly_single_image(gammas: Features) -> bool:
    """Tell whether the simulations are, in effect, those of a telescope that observes alone."""
    is_original = gammas["variant"] == ORIGINAL_VARIANT
    return bool(np.mean(has_single_image(gammas)[is_original]) > _SINGLE_IMAGE_FRACTION)


def validate_refined(
    gammas: EventColumns, protons: EventColumns | None, single_image: bool, options: TrainingOptions
) -> dict[str, Any]:
    """Measure the performance of the refined model on held-out showers, as they were simulated.

    Parameters
    ----------
    gammas, protons
        All simulated events, with their variants.
    single_image
        Whether to measure on events with a single image, or else on stereo events.
    options
        How the stored networks will be trained. The trial networks get no new pixel network.

    Returns
    -------
    dict
        The report's entry ``held_out`` and, for a fine-tuning, ``held_out_at_start`` with the
        figures of the pretrained networks. An entry is missing if there are no such networks, or
        if no gamma ray of the chosen kind is held out.
    """

    def select_training_events(events: EventColumns) -> EventColumns:
        return select_rows(events, ~is_held_out(events["shower"]))

    def predict_test_events(
        events: EventColumns | None, trained: TrainedNetworks
    ) -> EventColumns | None:
        if events is None:
            return None
        is_test_event = is_held_out(events["shower"]) & (events["variant"] == ORIGINAL_VARIANT)
        is_test_event &= has_single_image(events) == single_image
        test_events = select_rows(events, is_test_event)
        return trained.predict(test_events) if count_events(test_events) else None

    trial_networks = train_networks(
        select_training_events(gammas),
        None if protons is None else select_training_events(protons),
        single_image,
        options._replace(pixels=False),
    )
    report = {}
    for entry, trained in (("held_out", trial_networks), ("held_out_at_start", options.pretrained)):
        if not trained.networks:
            continue
        test_gammas = predict_test_events(gammas, trained)
        if test_gammas is not None:
            report[entry] = held_out_figures(test_gammas, predict_test_events(protons, trained))
    return report


def held_out_figures(gammas: Features, protons: Features | None) -> dict[str, Any]:
    """Compute the figures of merit, with their statistical errors.

    Parameters
    ----------
    gammas, protons
        Events that the networks were not trained on, from `TrainedNetworks.predict`.

    Returns
    -------
    dict
        ``showers``, the number of gamma-ray showers; ``energies_from_tev``, the threshold of the
        energy bias and resolution; and [value, error] for each of ``r68_deg``,
        ``direction_coverage``, ``energy_resolution``, ``energy_bias``, ``energy_coverage`` and,
        with enough protons, ``one_minus_auc``. Bias and resolution are those of ln E. The
        dictionary is empty if there are too few gamma rays.
    """
    sample = EventSample({name: gammas[name] for name in _FIGURE_COLUMNS})
    if not has_enough_events(sample):
        return {}
    min_log_energy = np.quantile(sample["true_log_energy"], _LOW_ENERGY_FRACTION)

    def energy_errors(events: EventSample) -> np.ndarray:
        """Return ln of the reconstructed over the true energy, above the threshold."""
        return -events["energy_residual"][events["true_log_energy"] >= min_log_energy]

    statistics = {
        "r68_deg": lambda events: np.degrees(np.quantile(events["theta"], CONTAINMENT)),
        "direction_coverage": lambda events: np.mean(events["theta"] < events["radius"]),
        "energy_resolution": lambda events: half_central_68(energy_errors(events)),
        "energy_bias": lambda events: np.median(energy_errors(events)),
        "energy_coverage": _energy_coverage,
    }
    estimates = {
        name: bootstrap(statistic, [sample], _N_BOOTSTRAP_SAMPLES)
        for name, statistic in statistics.items()
    }
    if protons is not None and np.isfinite(protons["gammaness"]).sum() >= _MIN_PROTON_EVENTS:
        samples = [
            EventSample({"shower": events["shower"], "gammaness": events["gammaness"]})
            for events in (gammas, protons)
        ]
        estimates["one_minus_auc"] = bootstrap(_one_minus_auc, samples, _N_BOOTSTRAP_SAMPLES)

    figures: dict[str, Any] = {
        "showers": count_showers(gammas),
        "energies_from_tev": float(np.exp(min_log_energy)),
    }
    for name, value_and_error in estimates.items():
        figures[name] = np.nan_to_num(value_and_error).tolist()  # JSON has no NaN.
    return figures


def _energy_coverage(events: EventSample) -> float:
    return float(np.mean(np.abs(events["energy_residual"]) < events["energy_spread"]))


def _one_minus_auc(gammas: EventSample, protons: EventSample) -> float:
    return one_minus_auc(gammas["gammaness"], protons["gammaness"])


def statistics_warnings(gammas: Features, protons: Features | None, model: str) -> list[str]:
    """Return a warning for each way in which the simulations are too few or too narrow.

    Parameters
    ----------
    gammas, protons
        The reconstructed training events.
    model
        ``"paper"`` or ``"refined"``. Only the refined model needs protons.
    """
    warnings = []
    n_gammas = count_showers(gammas)
    if n_gammas < _RECOMMENDED_GAMMA_SHOWERS:
        warnings.append(
            f"Only {n_gammas} gamma-ray showers were reconstructed, so the performance figures are "
            "rough, and a fine-tuned calibration stays close to the one that it started from. "
            f"Give at least {_RECOMMENDED_GAMMA_SHOWERS - n_gammas} more showers."
        )
    n_protons = count_showers(protons)
    if model == "refined" and n_protons < _RECOMMENDED_PROTON_SHOWERS:
        warnings.append(
            f"With {n_protons} proton showers, the gamma/hadron separation rests mostly on the "
            "calibration that this one started from, if any. Give at least "
            f"{_RECOMMENDED_PROTON_SHOWERS - n_protons} more showers with --proton."
        )
    lowest, highest = np.exp(np.quantile(gammas["true_log_energy"], _ENERGY_RANGE_QUANTILES))
    if highest < _MIN_ENERGY_RATIO * lowest:
        warnings.append(
            f"The gamma rays span only {lowest:.3g} to {highest:.3g} TeV, and reconstructed "
            "energies will be biased towards that range. Simulate a power law over two decades "
            "or more."
        )
    if np.degrees(np.ptp(gammas["true_offset"])) < _MIN_OFFSET_SPAN_DEG:
        warnings.append(
            "All gamma rays lie at one offset in the field of view, and the calibration may not "
            "be valid for sources at other offsets. Simulate diffuse gamma rays."
        )
    return warnings
