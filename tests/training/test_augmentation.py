import copy

import numpy as np
import pytest
from support.data import GAMMAS

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.core.status import SKIPPED
from ctapipe_3dmodel.reconstructor import get_reader_context
from ctapipe_3dmodel.training.augmentation import MISALIGNED_VARIANT, augment_batch
from ctapipe_3dmodel.training.camera_augmentation import _draw_effects
from ctapipe_3dmodel.training.training_events import TrainingFile


@pytest.fixture(scope="module")
def training_file():
    context = get_reader_context(ShowerModel3DReconstructor.from_file(GAMMAS, model="refined"))
    return TrainingFile(GAMMAS, context, gammas=True)


@pytest.fixture(scope="module")
def original(training_file):
    batches = [batch for batch, _ in training_file.batches()]
    return batches[0]


@pytest.fixture(scope="module")
def variants(training_file, original):
    setup = training_file.context.engine.setup
    return augment_batch(setup, copy.deepcopy(original), np.random.default_rng(0))


def images_of(batch, values):
    """Return (n_images, n_pixels) for the H.E.S.S. I camera."""
    return values[batch.images["first_charge"][:, None] + np.arange(960)]


def test_the_first_variant_is_unchanged(original, variants):
    for before, after in zip(original, variants[0], strict=True):
        assert before.tobytes() == after.tobytes()


def test_a_subarray_keeps_stereo_events_stereo(original, variants):
    before = original.events["n_images"]
    after = variants[1].events["n_images"]
    assert np.any(after < before)
    assert np.all(after >= np.minimum(before, 2))


def test_the_single_image_is_one_of_its_event(original, variants):
    single = variants[2]
    assert np.all(single.events["n_images"] == 1)
    assert not single.non_triggered.any()
    is_kept = np.isin(original.images["first_charge"], single.images["first_charge"])
    np.testing.assert_array_equal(original.event_indices()[is_kept], np.arange(len(single.events)))


def test_zero_suppression_keeps_the_shower(original, variants):
    varied = variants[1]
    before = images_of(varied, original.charge)
    after = images_of(varied, varied.charge)
    is_suppressed = np.mean(after == 0, axis=1) > 0.5
    assert 0.1 < is_suppressed.mean() < 0.4
    is_bright = is_suppressed & (before.max(axis=1) > 50)
    np.testing.assert_array_equal(after[is_bright].max(axis=1), before[is_bright].max(axis=1))


def test_misalignment_spreads_the_light_and_conserves_it(original, variants):
    misaligned = variants[MISALIGNED_VARIANT]
    is_used = misaligned.events["status"][misaligned.event_indices()] != SKIPPED
    before = images_of(original, original.charge)
    after = images_of(misaligned, misaligned.charge)
    is_bright = is_used & (before.max(axis=1) > 30)
    sum_ratios = after[is_bright].sum(axis=1) / before[is_bright].sum(axis=1)
    peak_ratios = after[is_bright].max(axis=1) / before[is_bright].max(axis=1)
    assert np.median(sum_ratios) == pytest.approx(1, abs=0.02)
    assert np.median(peak_ratios) < 0.96


@pytest.mark.parametrize("probability_factor", [1, 0.5])
def test_each_camera_effect_is_given_to_a_minority_of_the_events(original, probability_factor):
    many_events = original._replace(events=np.resize(original.events, 5000))
    effects = _draw_effects(many_events, np.random.default_rng(0), probability_factor)
    fractions = np.mean([effects.loses_times, effects.has_offset, effects.has_spot], axis=1)
    assert fractions == pytest.approx(probability_factor * np.array([0.3, 0.25, 0.45]), abs=0.02)
