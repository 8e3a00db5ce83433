import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from astropy.table import QTable
from ctapipe.atmosphere import ExponentialAtmosphereDensityProfile
from ctapipe.core import ToolConfigurationError
from support.events import fit, rebuilt

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.core.geometry.atmosphere_table import ALTITUDES
from ctapipe_3dmodel.reconstructor import get_engine

HEIGHTS = np.arange(1.0, 40) * u.km
PROFILE = ExponentialAtmosphereDensityProfile(8 * u.km, 0.00125 * u.g / u.cm**3)


@pytest.fixture
def table():
    return QTable({"height": HEIGHTS, "density": PROFILE(HEIGHTS).to(u.kg / u.m**3)})


@pytest.mark.parametrize(
    ("file_name", "encoding"),
    [("air.fits", None), ("air.ecsv", "utf-8-sig"), ("air.ecsv", "utf-16")],
)
def test_a_users_table_replaces_the_inputs(build, event, table, tmp_path, file_name, encoding):
    path = tmp_path / file_name
    table[::-1].write(path)
    if encoding:
        path.write_text(path.read_text(), encoding, newline="\r\n")

    shower = fit(build(atmosphere_file=path), event)

    true_depth = PROFILE.integral(shower.h_max) / np.sin(shower.alt)
    assert u.isclose(shower.slant_depth, true_depth, rtol=1e-3)


def test_a_short_table_is_extrapolated_exponentially(build, table, tmp_path):
    from_5_to_20_km = table[4:20]
    from_5_to_20_km.write(tmp_path / "air.ecsv")

    atmosphere = get_engine(build(atmosphere_file=tmp_path / "air.ecsv")).setup.air

    true_depth = PROFILE.integral(ALTITUDES * u.m).to_value(u.g / u.cm**2)
    true_density = PROFILE(ALTITUDES * u.m).to_value(u.g / u.cm**2 / u.m)
    np.testing.assert_allclose(np.exp(atmosphere.log_depth), true_depth, rtol=1e-6)
    np.testing.assert_allclose(np.exp(atmosphere.log_density), true_density, rtol=1e-6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.rename_column("density", "rho"), "no column 'density'"),
        (
            lambda table: table.replace_column("height", table["height"].value),
            "'height' needs a unit",
        ),
        (
            lambda table: table.replace_column("density", table["density"].value * u.g / u.cm**3),
            "check the units",
        ),
        (lambda table: table.replace_column("density", table["density"][::-1]), "must fall"),
        (lambda table: table.replace_column("density", table["density"] * np.nan), "not finite"),
        (lambda table: table.remove_rows(slice(10, None)), "20000 m"),
        (lambda table: table.remove_rows(slice(0, 5)), "5000 m"),
    ],
)
def test_a_bad_table_is_explained(build, table, tmp_path, spoil, message):
    spoil(table)
    table.write(tmp_path / "air.ecsv")
    with pytest.raises(ToolConfigurationError, match=message):
        build(atmosphere_file=tmp_path / "air.ecsv")


@pytest.mark.parametrize("missing_profile", [None, []])
def test_built_in_profile_is_not_used_silently_elsewhere(subarray, caplog, missing_profile):
    la_palma = EarthLocation(lon=-17.89 * u.deg, lat=28.76 * u.deg, height=2200 * u.m)
    moved_subarray = rebuilt(subarray, location=la_palma)

    ShowerModel3DReconstructor(moved_subarray, PROFILE)
    assert caplog.text == ""

    ShowerModel3DReconstructor(moved_subarray, missing_profile)
    assert "Set atmosphere_file" in caplog.text
