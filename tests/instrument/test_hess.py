import astropy.units as u
import pytest
from ctapipe.instrument import SubarrayDescription
from support.data import ENERGY, GAMMAS, HESS2
from support.events import fit, fresh, miss

from ctapipe_3dmodel import ShowerModel3DReconstructor, hess1_subarray, hess2_subarray


@pytest.mark.parametrize(("make", "path"), [(hess1_subarray, GAMMAS), (hess2_subarray, HESS2)])
def test_built_in_arrays_are_those_of_the_simulations(make, path):
    ours, theirs = make(), SubarrayDescription.from_hdf(path)
    assert u.allclose(ours.tel_coords.cartesian.xyz, theirs.tel_coords.cartesian.xyz)
    for tel_id, telescope in theirs.tel.items():
        one, other = ours.tel[tel_id].camera.geometry, telescope.camera.geometry
        for name in ("pix_x", "pix_y", "pix_area"):
            assert u.allclose(
                getattr(one, name), getattr(other, name), atol=1e-9 * getattr(one, name).unit
            )
        for name in ("mirror_area", "effective_focal_length"):
            assert getattr(ours.tel[tel_id].optics, name) == getattr(telescope.optics, name)


def test_built_in_array_and_atmosphere_reconstruct_silently(reconstructor, model, event, caplog):
    ours = fit(ShowerModel3DReconstructor(hess1_subarray(), model=model), event)
    expected = fit(reconstructor, fresh(event))
    assert miss(ours, expected) < 1e-3
    assert abs(ours.omega / expected.omega - 1) < 1e-3
    assert event.dl2.stereo.energy[ENERGY].is_valid
    assert caplog.text == ""
