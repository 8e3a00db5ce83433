import math

import astropy.units as u
import joblib
import pytest
from support.events import fit, fresh

from ctapipe_3dmodel import ShowerModel3DReconstructor, Status
from ctapipe_3dmodel.engine.settings import read_settings
from ctapipe_3dmodel.reconstructor import get_engine


def test_a_default_value_differs_from_the_same_value_set_by_the_user(build):
    reconstructor = build(
        boundary_threshold_pe=[("id", 2, 5.0)],
        pedestal_width_pe=[("id", 2, 1.15)],
        optical_efficiency=[("id", 2, 1.0)],
    )
    telescopes = read_settings(reconstructor).telescopes

    assert not telescopes[1].fixed_thresholds
    assert not telescopes[1].efficiency_is_set
    assert math.isnan(telescopes[1].pedestal_width)
    assert telescopes[2].fixed_thresholds
    assert telescopes[2].efficiency_is_set
    assert telescopes[2].pedestal_width == 1.15


def test_quantities_reach_the_core_in_its_units(build):
    reconstructor = build(
        ground_altitude="1.8 km",
        cherenkov_angle="1 deg",
        optical_blur="1 arcmin",
        depth_deep_margin=2000 * u.kg / u.m**2,
    )
    settings = read_settings(reconstructor)

    assert settings.ground_altitude == pytest.approx(1800)
    assert settings.cherenkov_angle == pytest.approx(math.radians(1))
    assert settings.telescopes[1].blur == pytest.approx(math.radians(1 / 60))
    assert settings.cuts.deep_margin == pytest.approx(200)


@pytest.mark.parametrize("field", [[1, 2, 3], "[1, 2, 3]", "1,2,3"])
def test_a_vector_may_be_a_list_or_text(build, field):
    assert build(geomagnetic_field_ut=field).geomagnetic_field_ut == (1, 2, 3)


def test_a_trait_may_be_changed_between_two_events(build, event):
    reconstructor = build()
    assert fit(reconstructor, fresh(event)).is_valid

    reconstructor.max_pixels = 1
    assert fit(reconstructor, event).status == Status.TOO_MANY_PIXELS


def test_the_engine_is_kept_until_the_subarray_changes(build, subarray):
    reconstructor = build()
    assert get_engine(reconstructor) is get_engine(reconstructor)

    reconstructor.subarray = subarray.select_subarray([3, 1])
    assert get_engine(reconstructor).tel_ids.tolist() == [1, 3]


def test_a_pickled_reconstructor_gives_the_same_results(build, model, event, tmp_path):
    original = build(model=model, optical_efficiency=[("id", 2, 0.7)])
    joblib.dump(original, tmp_path / "reconstructor.pkl")
    expected = fit(original, fresh(event))

    restored = ShowerModel3DReconstructor.read(tmp_path / "reconstructor.pkl")
    assert fit(restored, fresh(event)).alt == expected.alt

    # This builds the engine again, from traits that must still know which of them were set.
    restored.n_jobs = 1
    assert fit(restored, event).alt == expected.alt
