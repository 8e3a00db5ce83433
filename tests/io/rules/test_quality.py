import astropy.units as u
import pytest
from astropy.table import Table
from ctapipe.core import QualityQuery, ToolConfigurationError

from ctapipe_3dmodel.io.rules.quality import apply_quality_query

PARAMETERS = Table({"camera_frame_hillas_length": [0.02, 0.04] * u.m, "intensity_max": [30, 10]})


def apply_criterion(criterion):
    return apply_quality_query(QualityQuery(quality_criteria=[("cut", criterion)]), PARAMETERS)


def test_container_fields_are_found_under_their_column_names():
    assert apply_criterion("parameters.hillas.length > 3 * u.cm").tolist() == [False, True]
    assert apply_criterion("parameters.intensity_statistics.max > 20").tolist() == [True, False]


@pytest.mark.parametrize(
    ("criterion", "message"),
    [
        ("parameters.hillas.width > 0", "It has: camera_frame_hillas_length"),
        ("parameters.hillas.length > 0.1 * u.deg", "--camera-frame"),
    ],
)
def test_a_missing_column_or_a_wrong_unit_is_explained(criterion, message):
    with pytest.raises(ToolConfigurationError, match=message):
        apply_criterion(criterion)
