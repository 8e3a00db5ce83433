import numpy as np
import pytest
from support.data import GAMMAS

from ctapipe_3dmodel.core.estimates.condition_features import compute_condition_features
from ctapipe_3dmodel.core.estimates.feature_table import CalibrationScope
from ctapipe_3dmodel.core.estimates.fit_features import add_fit_features
from ctapipe_3dmodel.core.pipeline import fit_batch
from ctapipe_3dmodel.io.tables.dl1_file import open_dl1
from ctapipe_3dmodel.reconstructor import get_reader_context


@pytest.fixture(scope="session")
def refined_context(build):
    return get_reader_context(build(model="refined"))


@pytest.fixture(scope="session")
def fitted_gammas(refined_context):
    """The first demo gamma rays, fitted with the refined model. Tests must not change them."""
    with open_dl1(GAMMAS, refined_context) as dl1:
        dl1.event_rows = dl1.event_rows[:60]
        (batch,) = [chunk.complete() for chunk in dl1.chunks()]
    with np.errstate(all="ignore"):
        return fit_batch(refined_context.engine.setup, batch)


@pytest.fixture
def feature_table(fitted_gammas):
    table = compute_condition_features(fitted_gammas.final, CalibrationScope())
    add_fit_features(fitted_gammas, table)
    return table
