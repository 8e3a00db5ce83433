import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from astropy.table import QTable
from ctapipe.atmosphere import ExponentialAtmosphereDensityProfile
from ctapipe.core import ToolConfigurationError
from support.events import fit, rebuilt

from ctapipe_3dmodel import ShowerModel3DReconstructor

HEIGHT = np.arange(1.0, 40) * u.km
PROFILE = ExponentialAtmosphereDensityProfile(8 * u.km, 0.00125 * u.g / u.cm**3)


@pytest.fixture
def table():
    return QTable({"height": HEIGHT, "density": PROFILE(HEIGHT).to(u.kg / u.m**3)})


@pytest.mark.parametrize(
    ("name", "encoding"), [("air.fits", None), ("air.ecsv", "utf-8-sig"), ("air.ecsv", "utf-16")]
)
def test_a_users_table_replaces_the_inputs(build, event, table, tmp_path, name, encoding):
    table[::-1].write(path := tmp_path / name)
    if encoding:
        path.write_text(path.read_text(), encoding, newline="\r\n")
    shower = fit(build(atmosphere_file=path), event)
    assert u.isclose(
        shower.slant_depth, PROFILE.integral(shower.h_max) / np.sin(shower.alt), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.rename_column("density", "rho"), "no column 'density'"),
        (lambda t: t.replace_column("height", t["height"].value), "'height' needs a unit"),
        (
            lambda t: t.replace_column("density", t["density"].value * u.g / u.cm**3),
            "check the units",
        ),
        (lambda t: t.replace_column("density", t["density"][::-1]), "must fall"),
        (lambda t: t.replace_column("density", t["density"] * np.nan), "not finite"),
        (lambda t: t.remove_rows(slice(10, None)), "20000 m"),
    ],
)
def test_a_bad_table_is_explained(build, table, tmp_path, change, message):
    change(table)
    table.write(tmp_path / "air.ecsv")
    with pytest.raises(ToolConfigurationError, match=message):
        build(atmosphere_file=tmp_path / "air.ecsv")


@pytest.mark.parametrize("missing", [None, []])
def test_built_in_profile_is_not_used_silently_elsewhere(subarray, caplog, missing):
    la_palma = EarthLocation(lon=-17.89 * u.deg, lat=28.76 * u.deg, height=2200 * u.m)
    ShowerModel3DReconstructor(rebuilt(subarray, location=la_palma), PROFILE)
    assert caplog.text == ""
    ShowerModel3DReconstructor(rebuilt(subarray, location=la_palma), missing)
    assert "Set atmosphere_file" in caplog.text
