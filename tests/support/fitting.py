"""The core's intermediate results for one event."""

from types import SimpleNamespace

from ctapipe_3dmodel.core.camera.pixels import gather
from ctapipe_3dmodel.core.fitting.migrad import Likelihood
from ctapipe_3dmodel.core.pipeline import fit_batch, look
from ctapipe_3dmodel.io.events.reader import EventReader
from ctapipe_3dmodel.reconstructor import engine_of


def inside(reconstructor, event):
    engine = engine_of(reconstructor)
    setup, batch = engine.setup, EventReader(engine, reconstructor.quality_query)(event)
    cleaned, scenes = look(setup, batch)
    model = setup.refined or setup.paper
    pixels = gather(setup.array, batch, cleaned, scenes, model.region)
    return SimpleNamespace(
        **locals(),
        fit=fit_batch(setup, batch).final.fits[0],
        likelihood=Likelihood(model, scenes, pixels, 0),
    )
