"""The numbers of the report's sections, on toy samples for which the answer is known."""

import numpy as np
import pytest
from scipy.stats import rayleigh

from ctapipe_3dmodel.performance.angular_resolution import (
    containment_radius_68,
    make_core_map_section,
    make_point_spread_section,
)
from ctapipe_3dmodel.performance.binning import group_by_multiplicity, split_into_bins
from ctapipe_3dmodel.performance.class_limits import find_class_limits
from ctapipe_3dmodel.performance.energy_resolution import energy_bias_and_resolution
from ctapipe_3dmodel.performance.event_classes import make_event_class_section
from ctapipe_3dmodel.performance.event_sample import EventSample
from ctapipe_3dmodel.performance.file_columns import RECO_ENERGY, THETA
from ctapipe_3dmodel.performance.gamma_hadron_separation import (
    compute_cut_performance,
    compute_roc_curve,
)
from ctapipe_3dmodel.performance.section import ReportInputs


def toy_sample(n_events, columns):
    """Return independent events at 1 TeV with equal weights. A column may be one value."""
    columns = {"shower": np.arange(n_events), "true_energy": 1.0, "weight": 1.0} | columns
    return EventSample({name: np.full(n_events, values) for name, values in columns.items()})


def report_inputs(gammas):
    protons = toy_sample(0, {})
    return ReportInputs(gammas, protons, gamma_index=2, proton_index=2, n_draws=1, n_classes=2)


def test_the_containment_radius_of_a_gaussian_is_that_of_the_rayleigh_distribution():
    theta = np.random.default_rng(0).rayleigh(0.1, 20_000)
    radius = containment_radius_68(toy_sample(20_000, {THETA: theta}), THETA)
    assert radius == pytest.approx(rayleigh.ppf(0.68, scale=0.1), rel=0.015)


def test_the_energy_bias_and_resolution_are_those_of_the_logarithm():
    energy = np.random.default_rng(0).lognormal(0.5, 0.3, 20_000)
    sample = toy_sample(20_000, {RECO_ENERGY: energy})
    assert energy_bias_and_resolution(sample, RECO_ENERGY) == pytest.approx((0.5, 0.3), abs=0.01)


def test_reconstructors_are_compared_on_the_selected_events_that_all_of_them_have():
    theta = np.random.default_rng(0).rayleigh(0.1, 100)
    columns = {
        "theta:Another": np.where(np.arange(100) < 60, theta, np.nan),
        THETA: theta,
        "selected": np.arange(100) >= 10,
        "multiplicity": 2,
    }
    section = make_point_spread_section(report_inputs(toy_sample(100, columns)))
    table = section.tables["point_spread"]
    assert list(table["reconstructor"][:2]) == ["ShowerModel3DReconstructor", "Another"]
    assert set(table["n_events"]) == {50}


def test_the_drawn_double_gaussian_follows_the_histogram():
    rng = np.random.default_rng(0)
    theta = rng.rayleigh(np.where(rng.random(20_000) < 0.5, 0.04, 0.2))
    columns = {THETA: theta, "selected": True, "multiplicity": 2}
    panel = make_point_spread_section(report_inputs(toy_sample(20_000, columns))).figure.axes[0]
    counts = panel.patches[0].get_data().values
    curve = panel.lines[0].get_ydata()
    assert np.mean((counts - curve) ** 2 / curve) < 2


def test_the_core_map_has_east_where_ctapipes_y_is_negative():
    core_x, core_y = np.random.default_rng(0).uniform(-200, 200, (2, 400))
    is_north_east = (core_x > 0) & (core_y < 0)
    theta = np.where(is_north_east, 0.09, 0.11)
    gammas = toy_sample(400, {"core_x": core_x, "core_y": core_y, "theta:toy": theta})
    table = make_core_map_section(report_inputs(gammas)).tables["core_map"]
    assert len(table) == 16
    np.testing.assert_array_equal(table["toy"], (table["north"] > 0) & (table["east"] > 0))


def test_the_rejection_is_that_of_counting_protons_around_the_source():
    rng = np.random.default_rng(0)
    # At a zenith angle of 60°, the θ cut is at 0.2°.
    gammas = toy_sample(
        4,
        {
            "zenith": 60.0,
            "true_offset": 2.0,
            "weight": [1.0, 2.0, 3.0, 4.0],
            "is_gamma_like": [False, True, True, True],
            THETA: [0.01, 0.21, 0.19, 0.01],
        },
    )
    # The protons fill a field of 3° radius evenly, and one in four passes the shape cuts.
    n_protons = 100_000
    protons = toy_sample(
        n_protons,
        {
            "offset": 3 * np.sqrt(rng.random(n_protons)),
            "is_gamma_like": np.arange(n_protons) % 4 == 0,
        },
    )
    result = compute_cut_performance(gammas, protons)
    assert result.efficiency_shape == pytest.approx(0.9)
    assert result.efficiency_global == pytest.approx(0.7)
    assert result.rejection_shape == pytest.approx(4)
    assert result.rejection_global == pytest.approx(4 * (3 / 0.2) ** 2, rel=0.03)


def test_a_yes_or_no_score_gives_a_straight_roc_curve():
    gammas = toy_sample(10, {"score": np.where(np.arange(10) < 8, 1.0, 0.0)})
    protons = toy_sample(10, {"score": np.where(np.arange(10) < 2, 1.0, 0.0)})
    proton_efficiency = compute_roc_curve(gammas, protons, "score")
    # These are the gamma efficiencies 0.4, 0.8 and 0.9.
    assert proton_efficiency[[19, 39, 44]] == pytest.approx([0.1, 0.2, 0.6])


def test_the_roc_curve_uses_the_weights():
    gammas = toy_sample(2, {"score": [1.0, 0.0], "weight": [4.0, 1.0]})
    protons = toy_sample(2, {"score": [1.0, 0.0], "weight": [1.0, 9.0]})
    assert compute_roc_curve(gammas, protons, "score")[39] == pytest.approx(0.1)


def test_classes_are_equal_at_each_energy_although_the_uncertainty_falls():
    rng = np.random.default_rng(0)
    energy = 10 ** rng.uniform(-1, 1, 90_000)
    uncertainty = rng.lognormal(0, 0.5, 90_000) / np.sqrt(energy)
    limits = find_class_limits(energy, uncertainty, n_classes=3)
    class_of_event = limits.classify(energy, uncertainty)
    for in_range in (energy < 0.3, energy > 3):
        fractions = np.bincount(class_of_event[in_range]) / in_range.sum()
        assert fractions == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3], abs=0.02)


def test_a_true_68_percent_uncertainty_has_that_coverage_in_each_class():
    rng = np.random.default_rng(0)
    energy = np.repeat([1.0, 10.0], 4000)
    sigma = rng.uniform(0.02, 0.2, 8000)
    columns = {
        "true_energy": energy,
        RECO_ENERGY: energy,
        THETA: rng.rayleigh(sigma),
        "radius": sigma * rayleigh.ppf(0.68),
    }
    section = make_event_class_section(report_inputs(toy_sample(8000, columns)))
    coverage = section.tables["classes_by_true_energy"]["covered"]
    assert list(coverage) == pytest.approx([0.68] * 4, abs=0.03)


def test_rounding_does_not_split_a_point_source_between_two_bins():
    sample = toy_sample(100, {"true_offset": np.tile([0.49999, 0.50001], 50)})
    assert [len(events) for events in split_into_bins(sample, "true_offset")] == [100]


def test_large_multiplicities_share_a_group_and_small_groups_are_left_out():
    sample = toy_sample(65, {"multiplicity": np.repeat([2, 3, 4, 7], [20, 5, 20, 20])})
    sizes = {group.label: len(group.sample) for group in group_by_multiplicity(sample)}
    assert sizes == {"2 telescopes": 20, "4 or more": 40}
