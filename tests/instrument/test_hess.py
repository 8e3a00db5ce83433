import astropy.units as u
from support.data import ENERGY
from support.events import fit, fresh, miss

from ctapipe_3dmodel import ShowerModel3DReconstructor, hess1_subarray


def test_built_in_array_is_that_of_the_simulations(subarray):
    ours = hess1_subarray()
    one, other = ours.tel[1].camera.geometry, subarray.tel[1].camera.geometry
    for name in ("pix_x", "pix_y", "pix_area"):
        assert u.allclose(
            getattr(one, name), getattr(other, name), atol=1e-9 * getattr(one, name).unit
        )
    assert ours.tel[1].optics == subarray.tel[1].optics
    assert u.allclose(ours.tel_coords.cartesian.xyz, subarray.tel_coords.cartesian.xyz)


def test_built_in_array_and_atmosphere_reconstruct_silently(reconstructor, model, event, caplog):
    ours, expected = (
        fit(ShowerModel3DReconstructor(hess1_subarray(), model=model), event),
        fit(reconstructor, fresh(event)),
    )
    assert miss(ours, expected) < 1e-3
    assert abs(ours.omega / expected.omega - 1) < 1e-3
    assert event.dl2.stereo.energy[ENERGY].is_valid
    assert caplog.text == ""
