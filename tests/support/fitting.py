"""The core's intermediate results for one event."""

from types import SimpleNamespace

import numpy as np

from ctapipe_3dmodel.core.camera.fit_pixels import collect_fit_pixels
from ctapipe_3dmodel.core.fitting.objective import evaluate_points
from ctapipe_3dmodel.core.pipeline import fit_batch
from ctapipe_3dmodel.io.events.reader import EventReader
from ctapipe_3dmodel.reconstructor import get_reader_context


def inside(reconstructor, event, non_triggered=()):
    """Fit an event in the core, and return what the last stage of the fit has worked with.

    ``non_triggered`` lists the indices of telescopes that observed and did not trigger. The result
    has the fields of ``PreparedBatch``, and

    - ``prepared``: that ``PreparedBatch`` itself;
    - ``model``: the light model;
    - ``pixels``: the fitted pixels;
    - ``fit``: the record of ``FIT_DTYPE``;
    - ``point(parameters)``: a function that evaluates -ln L and its derivatives on these pixels.
    """
    context = get_reader_context(reconstructor)
    setup = context.engine.setup
    model = setup.refined or setup.paper
    batch = EventReader(context)(event)
    batch.non_triggered[0, list(non_triggered)] = True
    final = fit_batch(setup, batch).final
    prepared = final.prepared
    pixels = collect_fit_pixels(prepared, model.region, final.fits["parameters"])

    def evaluate_point(parameters):
        return evaluate_points(model, prepared.fit_frames.events, pixels, parameters[np.newaxis])[0]

    return SimpleNamespace(
        **prepared._asdict(),
        prepared=prepared,
        model=model,
        pixels=pixels,
        fit=final.fits[0],
        point=evaluate_point,
    )


def zero_record(dtype):
    """Return a record whose fields are attributes, so that a subroutine can run on it as Python."""
    return np.zeros(1, dtype).view(np.recarray)[0]
