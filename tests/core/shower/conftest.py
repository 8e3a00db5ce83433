from types import SimpleNamespace

import pytest
from support.events import fresh

from ctapipe_3dmodel.core.pipeline import fit_batch
from ctapipe_3dmodel.io.events.reader import EventReader
from ctapipe_3dmodel.reconstructor import get_reader_context


@pytest.fixture(scope="session")
def fitted_event(reconstructor, bright):
    """A bright event with four images, as a batch of one, fitted with each model in turn."""
    context = get_reader_context(reconstructor)
    setup = context.engine.setup
    fitted = fit_batch(setup, EventReader(context)(fresh(bright[0])))
    assert fitted.valid().all()
    return SimpleNamespace(
        prepared=fitted.final.prepared,
        fits=fitted.final.fits,
        showers=fitted.final.showers,
        model=setup.refined or setup.paper,
        atmosphere=setup.refined.air if setup.refined else setup.air,
    )
