"""The core's intermediate results for one event."""

from types import SimpleNamespace

from ctapipe_3dmodel.core.camera.fit_pixels import collect_fit_pixels
from ctapipe_3dmodel.core.fitting.objective import evaluate_all
from ctapipe_3dmodel.core.pipeline import fit_batch
from ctapipe_3dmodel.io.events.reader import EventReader
from ctapipe_3dmodel.reconstructor import get_reader_context


def inside(reconstructor, event, non_triggered=()):
    context = get_reader_context(reconstructor)
    setup, batch = context.engine.setup, EventReader(context)(event)
    batch.non_triggered[0, list(non_triggered)] = True
    final, model = fit_batch(setup, batch).final, setup.refined or setup.paper
    pixels = collect_fit_pixels(final.prepared, model.region, final.fits["parameters"]).widened()

    def point(parameters):
        return evaluate_all(model, final.prepared.fit_frames.events, pixels, parameters[None])[0]

    return SimpleNamespace(
        **final.prepared._asdict(), model=model, pixels=pixels, fit=final.fits[0], point=point
    )
