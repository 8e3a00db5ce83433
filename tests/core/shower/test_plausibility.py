"""The limits are those of the table of statuses in docs/output.md."""

import math
from types import SimpleNamespace

import pytest

from ctapipe_3dmodel.core.shower.plausibility import check_plausibility
from ctapipe_3dmodel.core.status import Status


def find_status(offset_deg=0.0, radius_deg=2.5, n_images=2, cos_zenith=0.9, altitude=10_000.0):
    atmosphere = SimpleNamespace(ground=1800.0)
    fit_frame = SimpleNamespace(radius=math.radians(radius_deg), n_used_images=n_images)
    return check_plausibility(atmosphere, fit_frame, math.radians(offset_deg), cos_zenith, altitude)


@pytest.mark.parametrize(
    ("radius_deg", "n_images", "max_offset_deg"),
    [(2.0, 2, 2.7 * 2.0), (4.0, 2, 4.0 + 5), (4.0, 1, 4.0 + 1)],
)
def test_a_direction_far_beyond_the_cameras_is_refused(radius_deg, n_images, max_offset_deg):
    assert find_status(max_offset_deg - 0.01, radius_deg, n_images) == Status.OK
    assert find_status(max_offset_deg + 0.01, radius_deg, n_images) == Status.OUTSIDE_FIELD


def test_a_direction_far_from_the_pointing_or_at_the_horizon_is_unphysical():
    assert find_status(offset_deg=29.9) == Status.OUTSIDE_FIELD
    assert find_status(offset_deg=30.1) == Status.UNPHYSICAL
    assert find_status(cos_zenith=0.01) == Status.UNPHYSICAL


@pytest.mark.parametrize(
    ("altitude", "status"),
    [
        (1790.0, Status.OUTSIDE_ATMOSPHERE),
        (1810.0, Status.OK),
        (29_990.0, Status.OK),
        (30_010.0, Status.OUTSIDE_ATMOSPHERE),
        (math.nan, Status.OUTSIDE_ATMOSPHERE),
    ],
)
def test_the_maximum_must_lie_between_the_ground_and_30_km(altitude, status):
    assert find_status(altitude=altitude) == status
