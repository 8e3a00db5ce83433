"""The search for one event in an event source, which is then made ready for the fit."""

from collections.abc import Callable

from ctapipe.calib import CameraCalibrator
from ctapipe.containers import ArrayEventContainer
from ctapipe.core import Tool, ToolConfigurationError
from ctapipe.image import ImageProcessor
from ctapipe.io import DataLevel, EventSource


def find_event(
    source: EventSource,
    *,
    parent: Tool,
    obs_id: int | None,
    event_id: int | None,
    needs_image_parameters: bool,
    can_reconstruct: Callable[[ArrayEventContainer], bool],
) -> ArrayEventContainer:
    """Return the event with a given id, or else the first event that can be reconstructed.

    Parameters
    ----------
    source
        Raw events, or DL1 events with images.
    parent
        The tool whose configuration is used to calibrate and to clean the images.
    obs_id
        Only this run is searched. None stands for all runs.
    event_id
        The event to return, whether or not it can be reconstructed. If several runs have this id,
        the first is taken. None stands for the first event that can be reconstructed.
    needs_image_parameters
        Whether the reconstructor reads ctapipe's cleaning mask or image parameters. They are then
        computed if the source has no image parameters.
    can_reconstruct
        Tells whether an event can be reconstructed. It is used only if ``event_id`` is None.

    Returns
    -------
    ctapipe.containers.ArrayEventContainer
        The event, with calibrated images.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the source has no such event.
    """
    missing_steps = []
    if DataLevel.DL1_IMAGES not in source.datalevels:
        missing_steps.append(CameraCalibrator(source.subarray, parent=parent))
    if needs_image_parameters and DataLevel.DL1_PARAMETERS not in source.datalevels:
        missing_steps.append(ImageProcessor(source.subarray, parent=parent))

    for event in source:
        if obs_id is not None and event.index.obs_id != obs_id:
            continue
        if event_id is not None and event.index.event_id != event_id:
            continue
        for step in missing_steps:
            step(event)
        if event_id is not None or can_reconstruct(event):
            return event

    wanted = "that can be reconstructed" if event_id is None else f"with the id {event_id}"
    if obs_id is not None:
        wanted += f" in run {obs_id}"
    raise ToolConfigurationError(
        f"{source.input_url} has no event {wanted}. Check --event-id and --obs-id."
    )
