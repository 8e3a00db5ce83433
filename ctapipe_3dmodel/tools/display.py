"""Draw one event beside its fit: images, model, residuals, times, core and photosphere."""

from ctapipe.calib import CameraCalibrator
from ctapipe.containers import ArrayEventContainer
from ctapipe.core import Provenance, ToolConfigurationError
from ctapipe.core.traits import Int, Path
from ctapipe.image import ImageProcessor
from ctapipe.io import DataLevel, EventSource

from ..io.atomic import atomic_output
from ..reconstructor import ShowerModel3DReconstructor, reconstructor_for_source
from .base import Model3DTool


class DisplayTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-display``."""

    name = "ctapipe-3dmodel-display"
    description = __doc__
    examples = "ctapipe-3dmodel-display -i run.dl1.h5 -c 3dmodel_refined.yaml -e 4707 -o event.png"

    input_url = Path(
        exists=True, directory_ok=False, help="DL1 file with images, or a raw file."
    ).tag(config=True)
    output_path = Path(
        directory_ok=False, help="Picture to write (png, pdf, svg). Without it, a window opens."
    ).tag(config=True)
    event_id = Int(
        None,
        allow_none=True,
        help="The event to show. The default is the first that is reconstructed.",
    ).tag(config=True)
    obs_id = Int(None, allow_none=True, help="The event's run, in a merged file.").tag(config=True)
    max_telescopes = Int(6, min=1, help="How many of the brightest images to draw.").tag(
        config=True
    )

    aliases = {
        ("i", "input"): "DisplayTool.input_url",
        ("o", "output"): "DisplayTool.output_path",
        ("e", "event-id"): "DisplayTool.event_id",
        "obs-id": "DisplayTool.obs_id",
        "max-telescopes": "DisplayTool.max_telescopes",
    }
    classes = [ShowerModel3DReconstructor, EventSource]

    def setup(self) -> None:
        """Open the file."""
        self.require(input=self.input_url)
        self.require_plots()
        from matplotlib.backend_bases import FigureCanvasBase

        if self.output_path is not None:
            self.check_target(self.output_path, [self.input_url])
            if (
                self.output_path.suffix[1:].lower()
                not in FigureCanvasBase.get_supported_filetypes()
            ):
                raise ToolConfigurationError(
                    f"{self.output_path} names no picture format. End it in .png, .pdf or .svg."
                )
        self.source = self.enter_context(EventSource(self.input_url, parent=self))
        if not self.source.has_any_datalevel([DataLevel.DL1_IMAGES, DataLevel.R1, DataLevel.DL0]):
            raise ToolConfigurationError(
                f"{self.input_url} holds no camera images. Give the DL1 file that was written with "
                "--write-images."
            )
        self.reconstructor = reconstructor_for_source(self.source, self)

    def _find_event(self) -> ArrayEventContainer:
        levels, reconstructor, steps = self.source.datalevels, self.reconstructor, []
        if DataLevel.DL1_IMAGES not in levels:
            steps.append(CameraCalibrator(self.source.subarray, parent=self))
        needs_parameters = (
            reconstructor.use_event_mask or reconstructor.quality_query.quality_criteria
        )
        if needs_parameters and DataLevel.DL1_PARAMETERS not in levels:
            steps.append(ImageProcessor(self.source.subarray, parent=self))
        for event in self.source:
            if self.obs_id in (None, event.index.obs_id) and self.event_id in (
                None,
                event.index.event_id,
            ):
                for step in steps:
                    step(event)
                if self.event_id is not None or reconstructor.expected_images(event):
                    return event
        wanted = (
            "that can be reconstructed" if self.event_id is None else f"with the id {self.event_id}"
        )
        run = "" if self.obs_id is None else f" in run {self.obs_id}"
        raise ToolConfigurationError(
            f"{self.input_url} has no event {wanted}{run}. Check --event-id and --obs-id."
        )

    def start(self) -> None:
        """Draw the event."""
        from ..display import plot_event

        event = self._find_event()
        if self.output_path is None:
            from matplotlib import pyplot

            figure = plot_event(event, self.reconstructor, self.max_telescopes, pyplot.figure())
            if figure.canvas.required_interactive_framework is None:
                raise ToolConfigurationError(
                    "No window can be opened here. Write a picture with --output."
                )
            pyplot.show()
            return
        with atomic_output(self.output_path) as partial:
            figure = plot_event(event, self.reconstructor, self.max_telescopes)
            figure.savefig(partial, format=self.output_path.suffix[1:].lower())
        Provenance().add_output_file(self.output_path, role="event display", add_meta=False)

    def finish(self) -> None:
        """Nothing is left to do."""
