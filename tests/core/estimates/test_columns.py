import astropy.units as u
import numpy as np
import pytest

from ctapipe_3dmodel.core.estimates import dl2_columns
from ctapipe_3dmodel.core.estimates.feature_table import CalibrationScope
from ctapipe_3dmodel.core.paper.gamma_cuts import GammaCuts
from ctapipe_3dmodel.core.status import Status
from ctapipe_3dmodel.engine.containers import (
    ShowerModel3DContainer,
    ShowerModel3DTelescopeContainer,
)
from ctapipe_3dmodel.engine.results import ReconstructionProvenance
from ctapipe_3dmodel.io.rules.dl2_layout import ARRAY_RESULT_LAYOUTS

CONTAINERS = [*(table.container for table in ARRAY_RESULT_LAYOUTS), ShowerModel3DTelescopeContainer]
ROW_DTYPES = [
    dl2_columns.GEOMETRY_ROW_DTYPE,
    dl2_columns.ENERGY_ROW_DTYPE,
    dl2_columns.PARTICLE_ROW_DTYPE,
    dl2_columns.TELESCOPE_ROW_DTYPE,
]


@pytest.fixture
def make_rows(fitted_gammas, feature_table):
    """Returns a function that makes the DL2 rows, with the same given estimates for all events."""

    def make_rows(scope=None, **estimates):
        defaults = {"widening": 1, "log_energy": 0, "energy_spread": 0.1, "goodness": 0}
        for name, value in (defaults | estimates).items():
            feature_table.records[name] = value
        return dl2_columns.make_dl2_rows(
            fitted_gammas.paper,
            fitted_gammas.final,
            feature_table.records,
            GammaCuts(),
            scope or CalibrationScope(),
            False,
        )

    return make_rows


@pytest.mark.parametrize(("container", "dtype"), list(zip(CONTAINERS, ROW_DTYPES, strict=True)))
def test_every_field_has_its_column(container, dtype):
    added_elsewhere = {"telescopes", *ReconstructionProvenance._fields}
    assert set(dtype.names) == set(container.fields) - added_elsewhere


def test_the_columns_in_degrees_are_those_of_the_container():
    factors = zip(dl2_columns.GEOMETRY_ROW_DTYPE.names, dl2_columns._UNIT_FACTORS, strict=False)
    converted = {name for name, factor in factors if factor > 1}
    fields = ShowerModel3DContainer.fields
    assert converted == {name for name, field in fields.items() if field.unit == u.deg}


def test_widening_scales_the_uncertainties_of_the_axis_and_nothing_else(make_rows):
    plain = make_rows()
    widened = make_rows(widening=2)
    is_valid = plain.geometry["is_valid"]
    assert is_valid.sum() > 40
    for name in plain.geometry.dtype.names:
        is_of_axis = "uncert" in name and name.startswith(("alt", "az", "ang", "core"))
        expected = (2 if is_of_axis else 1) * plain.geometry[name][is_valid]
        np.testing.assert_allclose(widened.geometry[name][is_valid], expected, err_msg=name)
    np.testing.assert_allclose(
        widened.telescope["distance_uncert"], 2 * plain.telescope["distance_uncert"]
    )


def test_the_azimuths_uncertainty_stops_at_180_degrees(make_rows):
    assert np.nanmin(make_rows(widening=1e9).geometry["az_uncert"]) == 180


@pytest.mark.parametrize("estimate", ["goodness", "widening"])
def test_an_estimate_of_nan_makes_the_event_not_converged(make_rows, fitted_gammas, estimate):
    rows = make_rows(**{estimate: np.nan})
    assert set(rows.geometry["status"][fitted_gammas.valid()]) == {Status.NOT_CONVERGED}
    assert not any(table["is_valid"].any() for table in rows.array_level_tables())
    assert np.isnan(rows.geometry["alt"]).all()
    assert np.isnan(rows.telescope["distance"]).all()
    assert not rows.used.any()


def test_the_energy_is_valid_only_within_the_calibrations_ranges(make_rows, fitted_gammas):
    showers = fitted_gammas.final.showers.events
    is_near = fitted_gammas.valid() & (showers["nearest_impact"] <= 80)
    assert 0 < is_near.sum() < fitted_gammas.valid().sum()
    energy = make_rows(CalibrationScope(impact_m=(0.0, 80.0)), log_energy=np.log(2)).energy
    np.testing.assert_array_equal(energy["is_valid"], is_near)
    np.testing.assert_allclose(energy["energy"], np.where(is_near, 2, np.nan))
    np.testing.assert_allclose(energy["energy_uncert"], np.where(is_near, 0.2, np.nan))

    for scope in (
        CalibrationScope(energy_tev=(1.1, 100.0)),
        CalibrationScope(offset_deg=(20.0, 30.0)),
        CalibrationScope(has_optical_efficiency=False),
    ):
        assert not make_rows(scope).energy["is_valid"].any()
