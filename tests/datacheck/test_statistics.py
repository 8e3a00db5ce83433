"""The statistical methods of the data check, on toy data whose truth is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support.data import GAMMAS

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.datacheck.fault_selection import FaultKind, select_faults
from ctapipe_3dmodel.datacheck.image_sample import (
    SAMPLE_IMAGE_DTYPE,
    SAMPLE_PIXEL_DTYPE,
    ImageSample,
    ThinningSampler,
    concatenate_ranges,
)
from ctapipe_3dmodel.datacheck.relative_efficiency import (
    build_light_ratio_equations,
    check_relative_efficiency,
)
from ctapipe_3dmodel.datacheck.robust_fit import build_robust_equations
from ctapipe_3dmodel.datacheck.stereo_agreement import check_stereo_agreement
from ctapipe_3dmodel.datacheck.timing import check_time_scale
from ctapipe_3dmodel.io.tables.chunks import reconstruct_to_table
from ctapipe_3dmodel.reconstructor import get_reader_context

N_PAIRS = 1000
TOY_FAULT = FaultKind(n_parameters=1, prior_width=10, systematic_error=0, min_size=0.1)


def compare_in_pairs(true_values, seed=0, n_copies=1):
    """Fit noisy differences between random telescopes. An event may repeat its measurement."""
    rng = np.random.default_rng(seed)
    n_telescopes = len(true_values)
    first = rng.integers(n_telescopes, size=N_PAIRS)
    second = (first + rng.integers(1, n_telescopes, N_PAIRS)) % n_telescopes
    design = np.eye(n_telescopes)[first] - np.eye(n_telescopes)[second]
    measured = design @ true_values + 0.2 * rng.standard_t(2, N_PAIRS)
    events = np.repeat(np.arange(N_PAIRS), n_copies)
    prior_widths = np.full(n_telescopes, 10.0)
    return build_robust_equations(
        sparse.csr_array(design[events]), measured[events], events, prior_widths
    )


def toy_stereo_images():
    """Return four images of each shower, a point source of light 10 km in front of the array."""
    rng = np.random.default_rng(0)
    positions = 85 * np.array([-1, 1j, 1, -1j])
    showers = rng.normal(0, 150, 300) + 1j * rng.normal(0, 150, 300)
    images = toy_images(len(showers), len(positions))
    images["position"][..., 0] = positions.real
    images["position"][..., 1] = positions.imag
    images["centroid"] = (showers[:, None] - positions) / 10_000
    return images


def toy_images(n_events, n_telescopes):
    """Return empty images of shape (n_events, n_telescopes), in which every telescope triggers."""
    images = np.zeros((n_events, n_telescopes), SAMPLE_IMAGE_DTYPE)
    images["event"] = np.arange(n_events)[:, None]
    images["telescope"] = np.arange(n_telescopes)
    images["intensity"] = 200
    return images


@given(st.integers(0, 4), st.floats(0.3, 2), st.integers(0, 100))
def test_one_faulty_telescope_is_singled_out_despite_outliers(faulty, size, seed):
    true_values = size * np.eye(5)[faulty]
    estimates = select_faults(compare_in_pairs(true_values, seed), [TOY_FAULT])
    errors = estimates.errors.ravel()
    assert estimates.flagged.ravel().tolist() == (true_values > 0).tolist()
    assert (np.abs(estimates.values.ravel() - true_values) < 4.5 * errors).all()
    assert (errors < 0.03).all()


def test_the_errors_are_the_scatter_of_repeated_fits():
    fits = [select_faults(compare_in_pairs(np.eye(4)[0], seed), [TOY_FAULT]) for seed in range(80)]
    values = [fit.values[0, 0] for fit in fits]
    errors = [fit.errors[0, 0] for fit in fits]
    assert np.mean(errors) == pytest.approx(np.std(values), rel=0.15)


def test_copies_of_a_measurement_within_its_event_do_not_reduce_the_errors():
    single = select_faults(compare_in_pairs(np.zeros(4)), [TOY_FAULT])
    repeated = select_faults(compare_in_pairs(np.zeros(4), n_copies=4), [TOY_FAULT])
    np.testing.assert_allclose(repeated.errors, single.errors, rtol=0.01)


@pytest.mark.parametrize("change", [{"min_size": 0.6}, {"systematic_error": 0.15}])
def test_a_fault_must_be_both_large_and_significant(change):
    equations = compare_in_pairs(np.array([0.5, 0, 0, 0]))
    assert select_faults(equations, [TOY_FAULT]).flagged.any()
    assert not select_faults(equations, [TOY_FAULT._replace(**change)]).flagged.any()


def test_two_telescopes_share_a_fault():
    estimates = select_faults(compare_in_pairs(np.array([0.15, 0])), [TOY_FAULT])
    assert estimates.flagged.all()
    np.testing.assert_allclose(estimates.values.ravel(), [0.075, -0.075], atol=0.015)


@pytest.mark.parametrize(
    ("cause", "distort"),
    [
        (None, lambda centroids: centroids),
        ("mirrored", np.conj),
        ("turned", lambda centroids: 1j * centroids),
        ("misplaced", lambda centroids: centroids - 0.03),
        ("wrong_events", lambda centroids: np.roll(centroids, 1)),
    ],
)
def test_the_cause_of_a_low_stereo_agreement_is_named(cause, distort):
    images = toy_stereo_images()
    n_telescopes = images.shape[1]
    images["centroid"][:, 0] = distort(images["centroid"][:, 0])

    sample = ImageSample(images.ravel(), np.zeros(0, SAMPLE_PIXEL_DTYPE))
    with np.errstate(invalid="ignore"):  # An excluded telescope's means are NaN.
        findings = check_stereo_agreement(sample, n_telescopes)
    flagged = [(finding.telescope, finding.quantity) for finding in findings if finding.flagged]
    assert flagged == ([(0, "agreement"), (0, cause)] if cause else [])


def test_scrambled_pixels_in_one_telescope_do_not_hide_the_fault_of_another():
    images = toy_stereo_images()
    n_events, n_telescopes = images.shape
    images["centroid"][:, 1] = images["centroid"][:, 1].conj()
    # Telescope 0 has the right centroids, but half the neighbours of its bright pixels are dark.
    pixels = np.zeros(n_events, SAMPLE_PIXEL_DTYPE)
    pixels["image"] = n_telescopes * np.arange(n_events)
    pixels["charge"] = pixels["signal_to_noise"] = 1000
    pixels["n_neighbours"] = 6
    pixels["n_dark_neighbours"] = 3

    with np.errstate(invalid="ignore"):  # An excluded telescope's means are NaN.
        findings = check_stereo_agreement(ImageSample(images.ravel(), pixels), n_telescopes)
    flagged = [(finding.telescope, finding.quantity) for finding in findings if finding.flagged]
    assert flagged == [(0, "scrambled"), (1, "agreement"), (1, "mirrored")]


def test_the_efficiency_allows_for_sensitivity_nominal_ratio_and_applied_correction():
    true_efficiencies = np.array([0.6, 1, 1, 1])
    applied = np.array([0.8, 1, 1, 1])
    sensitivity = 0.5
    telescope_types = np.array([0, 0, 0, 1])
    nominal_log_ratios = np.array([0, 0, 0, 0.3])
    images = toy_images(500, 4)
    mean_log_ratios = sensitivity * np.log(true_efficiencies / applied) + nominal_log_ratios
    images["log_light_ratio"] = np.random.default_rng(0).normal(mean_log_ratios, 0.1, (500, 4))

    def measure(nominal):
        equations = build_light_ratio_equations(images.ravel(), telescope_types, nominal)
        findings = check_relative_efficiency(equations, sensitivity, applied)
        return [finding.value for finding in findings]

    np.testing.assert_allclose(measure(nominal_log_ratios), true_efficiencies, rtol=0.03)
    # Without nominal ratios, the only telescope of its type cannot be compared with the others.
    np.testing.assert_allclose(measure(np.full(4, np.nan)), [0.6, 1, 1, np.nan], rtol=0.03)


@pytest.mark.parametrize(
    ("gradient_scale", "time_spread", "expected", "flagged"),
    [
        (1.0, 13.0, 1.0, False),
        (1.9, 26.0, 2.0, True),  # The gradients confirm the more precise time spread.
        (1.0, 26.0, 1.0, False),  # A longer readout window is not a wrong time scale.
        (0.5, 1.0, np.nan, False),  # Nor is one integration window for the whole camera.
    ],
)
def test_the_time_spread_counts_only_if_the_gradients_confirm_it(
    gradient_scale, time_spread, expected, flagged
):
    images = toy_images(100, 1).ravel()
    images["centroid"] = -0.01
    images["length"] = 0.003
    images["impact"] = 200
    images["time_spread"] = time_spread
    images["expected_time_gradient"] = 200
    # psi = 0 points towards the source, and showers have 0.88 of the expected gradient.
    images["time_gradient"] = -0.88 * 200 * gradient_scale
    (finding,) = check_time_scale(images, nominal_time_spread=np.array([13.0]))
    assert finding.value == pytest.approx(expected, nan_ok=True)
    assert finding.flagged == flagged


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 5)), min_size=1))
def test_ranges_follow_one_another(ranges):
    expected = []
    for start, count in ranges:
        expected += range(start, start + count)
    starts, counts = np.transpose(ranges)
    assert concatenate_ranges(starts, counts).tolist() == expected


def test_the_sample_of_a_growing_run_stays_small_and_even():
    context = get_reader_context(ShowerModel3DReconstructor.from_file(GAMMAS))
    batches = []
    reconstruct_to_table(context, GAMMAS, 1, lambda _, results: batches.append(results))
    sampler = ThinningSampler(context.engine.setup.air, max_images=500)
    for results in 3 * batches:
        sampler.add(results.prepared, results.paper)

    sample = sampler.sample()
    assert 250 < len(sample.images) <= 500
    events_per_third, _ = np.histogram(np.unique(sample.images["event"]), bins=3, range=(0, 1200))
    assert np.ptp(events_per_third) <= 1
    # Each pixel still belongs to its image: their charges add up to the image's intensity.
    charge = np.bincount(sample.pixels["image"], sample.pixels["charge"], len(sample.images))
    has_pixels = charge > 0
    assert has_pixels.mean() > 0.3
    np.testing.assert_allclose(
        charge[has_pixels], sample.images["intensity"][has_pixels], rtol=0.01
    )
