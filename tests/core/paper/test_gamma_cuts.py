from types import SimpleNamespace

import numpy as np
import pytest

from ctapipe_3dmodel import Status
from ctapipe_3dmodel.core.paper.gamma_cuts import GammaCuts, select_gamma_rays

GOOD_FIT = SimpleNamespace(status=Status.OK.value, on_bound=0)
FIT_ON_BOUND = SimpleNamespace(status=Status.OK.value, on_bound=1)
FAILED_FIT = SimpleNamespace(status=Status.NOT_CONVERGED.value, on_bound=0)


def shower_at_60_degrees(slant_depth=400.0, omega=1.5e-3):
    return SimpleNamespace(
        n_cherenkov=np.exp(15), alt=np.radians(30), slant_depth=slant_depth, omega=omega
    )


# For this shower T = 1.64, and equation 2 reads 193.11 ≤ D_s ≤ 708.36.
@pytest.mark.parametrize(
    ("slant_depth", "omega", "is_physical", "is_gamma_like"),
    [
        (193.0, 1.5e-3, False, False),
        (193.2, 1.5e-3, True, True),
        (708.3, 1.5e-3, True, True),
        (708.4, 1.5e-3, False, False),
        (400.0, 0.79e-3, True, False),
        (400.0, 0.81e-3, True, True),
        (400.0, 1.99e-3, True, True),
        (400.0, 2.01e-3, True, False),
    ],
)
def test_the_limits_are_those_of_equations_2_and_3(slant_depth, omega, is_physical, is_gamma_like):
    shower = shower_at_60_degrees(slant_depth, omega)
    selected = select_gamma_rays(GammaCuts(), GOOD_FIT, shower, GOOD_FIT)
    assert selected == (is_physical, is_gamma_like)


@pytest.mark.parametrize(
    ("paper_fit", "final_fit"),
    [(FAILED_FIT, GOOD_FIT), (FIT_ON_BOUND, GOOD_FIT), (GOOD_FIT, FIT_ON_BOUND)],
)
def test_a_fit_that_failed_or_lies_on_a_bound_is_not_selected(paper_fit, final_fit):
    assert not any(select_gamma_rays(GammaCuts(), paper_fit, shower_at_60_degrees(), final_fit))
