"""The manual's table of the paper's model in each camera and under each observing condition.

The valid fraction, the ratio to Hillas, the median ω and the shape efficiency are defined as in
score.py. Events are not weighted.
"""

from common import NO_VALUE, ManualTable
from validation_figures import angular_resolution, cell, omega_median, valid_fraction
from validation_samples import GAMMAS, Reconstructions, peer_results

from ctapipe_3dmodel.performance.event_sample import EventSample
from ctapipe_3dmodel.performance.file_columns import THETA


def _resolution_over_hillas(gammas: EventSample) -> float:
    return angular_resolution(gammas) / angular_resolution(peer_results(gammas))


def _shape_efficiency_of_valid_events(gammas: EventSample) -> float:
    return gammas.where_finite([THETA])["is_gamma_like"].mean()


def _row(label: str, gammas: EventSample, with_peers: EventSample | None = None) -> list[str]:
    """Return the figures of all triggered gamma rays, and of those that Hillas reconstructs."""
    if with_peers is None:
        compared = [NO_VALUE, NO_VALUE]
    else:
        compared = [cell(angular_resolution, with_peers), cell(_resolution_over_hillas, with_peers)]
    return [
        label,
        cell(valid_fraction, gammas),
        cell(angular_resolution, gammas),
        *compared,
        cell(omega_median, gammas),
        cell(_shape_efficiency_of_valid_events, gammas),
    ]


def instruments(results: Reconstructions) -> ManualTable:
    """Give the main figures of the paper's model for the test gamma rays at 20°."""
    rows = [
        _row(
            "H.E.S.S. I, dark",
            results.recorded(GAMMAS, "dark", model="paper"),
            results.recorded_with_peers("hess1", "paper").gammas,
        ),
        _row("H.E.S.S. I, field", results.recorded(GAMMAS, "field", model="paper")),
        _row("H.E.S.S. I, moon", results.recorded(GAMMAS, "moon", model="paper")),
        _row(
            "H.E.S.S. I, dark, pulse-height trigger",
            results.recorded(GAMMAS, "dark", "hess1pulse", "paper"),
        ),
        _row(
            "Ideal camera",
            results.ideal(GAMMAS, "paper"),
            results.ideal_with_peers("paper").gammas,
        ),
        _row(
            "VERITAS, 130 MHz",
            results.veritas_paper_model(GAMMAS),
            results.veritas_paper_model_with_peers().gammas,
        ),
        _row("VERITAS, 400 MHz", results.veritas_paper_model(f"{GAMMAS}_bright")),
    ]
    header = [
        "Instrument",
        "Valid fraction",
        "Angular resolution / deg",
        "… on Hillas's events",
        "… relative to Hillas",
        "Median ω × 10³",
        "Shape efficiency",
    ]
    return ManualTable(header, rows)
