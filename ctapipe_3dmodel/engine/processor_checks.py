"""Checks that a run of ``ctapipe-process`` can produce results of the 3D model.

They are made while the tool sets itself up, so a mistake stops the run before any event is read.
"""

from ctapipe.core import Component, Tool, ToolConfigurationError

from .config_checks import get_configured_value
from .containers import GEOMETRY_PREFIX


def find_processor_tool(reconstructor: Component) -> Tool | None:
    """Find the ``ctapipe-process`` tool that a reconstructor is part of.

    Parameters
    ----------
    reconstructor
        Within that tool its parent is the ``ShowerProcessor``, whose parent is the tool.

    Returns
    -------
    ctapipe.core.Tool or None
        The tool, recognised by one of its traits; None if the reconstructor is used elsewhere.
    """
    grandparent = getattr(reconstructor.parent, "parent", None)
    return grandparent if hasattr(grandparent, "force_recompute_dl2") else None


def check_processor_tool(tool: Tool, reconstructor: Component) -> None:
    """Refuse a run of ``ctapipe-process`` in which the reconstructor cannot work.

    Parameters
    ----------
    tool
        The tool, whose event source is open.
    reconstructor
        The tool's reconstructor.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the tool would never call the reconstructor, if the input provides no images, or if
        ``start_from`` names a reconstructor whose results will not be there.
    """
    data_levels = {level.name for level in tool.event_source.datalevels}
    _require_dl2_processing(tool)
    _require_images(tool, data_levels)
    # An input with DL2 data may hold the stored results of the other reconstructor.
    if reconstructor.start_from is not None and "DL2" not in data_levels:
        _require_seed_reconstructor_first(reconstructor)


def _require_dl2_processing(tool: Tool) -> None:
    # The tool has not built its DataWriter yet, so the configuration must be asked.
    write_dl2 = get_configured_value(tool.config, "DataWriter", "write_dl2")
    writes_dl2 = str(write_dl2).lower() in ("true", "1")
    if not (writes_dl2 or tool.force_recompute_dl2):
        raise ToolConfigurationError(
            f"{GEOMETRY_PREFIX} is configured but would never run. Add --write-showers, or set "
            "DataWriter.write_dl2 to true."
        )


def _require_images(tool: Tool, data_levels: set[str]) -> None:
    has_images = "DL1_IMAGES" in data_levels
    has_waveforms = "R1" in data_levels or "DL0" in data_levels
    # If the input has image parameters already, ctapipe extracts no images unless it is forced to.
    extracts_images = "DL1_PARAMETERS" not in data_levels or tool.force_recompute_dl1
    if not (has_images or (has_waveforms and extracts_images)):
        raise ToolConfigurationError(
            f"{tool.event_source.input_url} holds no camera images, which the 3D model is fitted "
            "to. Make the DL1 file again with --write-images, or start from the raw file."
        )


def _require_seed_reconstructor_first(reconstructor: Component) -> None:
    running_order = list(reconstructor.parent.reconstructor_types)
    position = running_order.index(type(reconstructor).__name__)
    if reconstructor.start_from not in running_order[:position]:
        raise ToolConfigurationError(
            f"start_from names {reconstructor.start_from}, which does not run first. List it "
            f"before {GEOMETRY_PREFIX} in ShowerProcessor.reconstructor_types."
        )
