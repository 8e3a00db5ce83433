import astropy.units as u
import pytest
from ctapipe.instrument import SubarrayDescription
from support.data import ENERGY, GAMMAS, HESS2
from support.events import fit, fresh, miss

from ctapipe_3dmodel import ShowerModel3DReconstructor, hess1_subarray, hess2_subarray


@pytest.mark.parametrize(
    ("make_subarray", "simulation"), [(hess1_subarray, GAMMAS), (hess2_subarray, HESS2)]
)
def test_built_in_arrays_are_those_of_the_simulations(make_subarray, simulation):
    built_in = make_subarray()
    simulated = SubarrayDescription.from_hdf(simulation)

    assert u.allclose(built_in.tel_coords.cartesian.xyz, simulated.tel_coords.cartesian.xyz)
    for tel_id, simulated_telescope in simulated.tel.items():
        telescope = built_in.tel[tel_id]
        for name in ("pix_x", "pix_y", "pix_area"):
            values = getattr(telescope.camera.geometry, name)
            expected = getattr(simulated_telescope.camera.geometry, name)
            assert u.allclose(values, expected, atol=1e-9 * values.unit)
        for name in ("mirror_area", "effective_focal_length"):
            assert getattr(telescope.optics, name) == getattr(simulated_telescope.optics, name)


def test_built_in_array_and_atmosphere_reconstruct_silently(reconstructor, model, event, caplog):
    shower = fit(ShowerModel3DReconstructor(hess1_subarray(), model=model), event)
    expected = fit(reconstructor, fresh(event))

    assert miss(shower, expected) < 1e-3
    assert abs(shower.omega / expected.omega - 1) < 1e-3
    assert event.dl2.stereo.energy[ENERGY].is_valid
    assert caplog.text == ""
