"""Draw one event together with its fit.

The figure shows the measured images, the model's images, the residuals and any fitted peak times.
It also shows the array with the shower's core, and the cloud that emits the Cherenkov light.
"""

from ctapipe.containers import ArrayEventContainer
from ctapipe.core import Provenance, ToolConfigurationError
from ctapipe.core.traits import Int, Path
from ctapipe.io import DataLevel, EventSource

from ..io.atomic import atomic_output
from ..io.events.event_search import find_event
from ..reconstructor import ShowerModel3DReconstructor, build_reconstructor_for_source
from .base import Model3DTool


class DisplayTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-display``."""

    name = "ctapipe-3dmodel-display"
    examples = "ctapipe-3dmodel-display -i run.dl1.h5 -c 3dmodel_refined.yaml -e 4707 -o event.png"

    input_url = Path(
        exists=True,
        directory_ok=False,
        help="DL1 file with images, or a raw file.",
    ).tag(config=True)
    output_path = Path(
        directory_ok=False,
        help="Picture to write (png, pdf, svg). Without it, a window opens.",
    ).tag(config=True)
    event_id = Int(
        None,
        allow_none=True,
        help="The event to show. The default is the first that can be reconstructed.",
    ).tag(config=True)
    obs_id = Int(
        None,
        allow_none=True,
        help="The run of the event, if the file holds several runs.",
    ).tag(config=True)
    max_telescopes = Int(
        6,
        min=1,
        help="Maximum number of images to draw. The brightest are chosen.",
    ).tag(config=True)

    aliases = {
        ("i", "input"): "DisplayTool.input_url",
        ("o", "output"): "DisplayTool.output_path",
        ("e", "event-id"): "DisplayTool.event_id",
        "obs-id": "DisplayTool.obs_id",
        "max-telescopes": "DisplayTool.max_telescopes",
    }
    classes = [ShowerModel3DReconstructor, EventSource]

    def setup(self) -> None:
        """Check the options, and open the input."""
        self.require_options(input=self.input_url)
        self.require_plot_libraries()
        if self.output_path is not None:
            self.check_output_path(self.output_path, [self.input_url])
            self._check_picture_format()
        self.source = self.enter_context(EventSource(self.input_url, parent=self))
        if not self.source.has_any_datalevel([DataLevel.DL1_IMAGES, DataLevel.R1, DataLevel.DL0]):
            raise ToolConfigurationError(
                f"{self.input_url} holds no camera images. Give the DL1 file that was written with "
                "--write-images."
            )
        self.reconstructor = build_reconstructor_for_source(self.source, self)

    def start(self) -> None:
        """Find the event, and draw it."""
        reconstructor = self.reconstructor
        has_quality_criteria = bool(reconstructor.quality_query.quality_criteria)
        event = find_event(
            self.source,
            parent=self,
            obs_id=self.obs_id,
            event_id=self.event_id,
            needs_image_parameters=reconstructor.use_event_mask or has_quality_criteria,
            # An event that cannot be reconstructed has no expected images.
            can_reconstruct=lambda event: bool(reconstructor.expected_images(event)),
        )
        if self.output_path is None:
            self._show_in_window(event)
        else:
            self._write_picture(event)

    def finish(self) -> None:
        """Record the picture in the provenance log."""
        if self.output_path is not None:
            Provenance().add_output_file(self.output_path, role="event display", add_meta=False)

    def _picture_format(self) -> str:
        return self.output_path.suffix.removeprefix(".").lower()

    def _check_picture_format(self) -> None:
        from matplotlib.backend_bases import FigureCanvasBase

        if self._picture_format() not in FigureCanvasBase.get_supported_filetypes():
            raise ToolConfigurationError(
                f"{self.output_path} names no picture format. End it in .png, .pdf or .svg."
            )

    def _show_in_window(self, event: ArrayEventContainer) -> None:
        from matplotlib import pyplot

        from ..display import plot_event

        figure = plot_event(event, self.reconstructor, self.max_telescopes, pyplot.figure())
        if figure.canvas.required_interactive_framework is None:
            raise ToolConfigurationError(
                "No window can be opened here. Write a picture with --output."
            )
        pyplot.show()

    def _write_picture(self, event: ArrayEventContainer) -> None:
        from ..display import plot_event

        with atomic_output(self.output_path) as partial_path:
            figure = plot_event(event, self.reconstructor, self.max_telescopes)
            # matplotlib cannot tell the format from the name of the partial file.
            figure.savefig(partial_path, format=self._picture_format())
