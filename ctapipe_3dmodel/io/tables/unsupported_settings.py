"""The settings of ``ctapipe-process`` that the table-wise tool cannot follow.

``ctapipe-process`` and ``ctapipe-3dmodel-apply`` read the same configuration files and must give
the same DL2 rows. So the table-wise tool must not silently ignore a setting that changes the result
of ``ctapipe-process``.
"""

import logging

import numpy as np
from ctapipe.core import ToolConfigurationError
from traitlets.config import Config

from ...engine.config_checks import get_configured_value
from ...engine.containers import GEOMETRY_PREFIX

#: The section and the trait of each setting with which ``ctapipe-process`` drops or changes
#: events before they reach the reconstructor.
_EVENT_LOOP_SETTINGS = (
    ("EventTypeFilter", "allowed_types"),
    ("SoftwareTrigger", "min_telescopes"),
    ("SoftwareTrigger", "min_telescopes_of_type"),
    ("SoftwareTrigger", "allowed_telescope_event_types"),
    ("ImageProcessor", "apply_image_modifier"),
    ("ProcessorTool", "force_recompute_dl1"),
)


def check_table_wise_config(config: Config, log: logging.Logger) -> None:
    """Refuse settings that need the event loop, and warn of reconstructors that will not run.

    Parameters
    ----------
    config
        The configuration of the tool.
    log
        The logger that takes the warning.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If a setting in `_EVENT_LOOP_SETTINGS` is given, and is not false, zero or empty. It does
        not matter whether it would affect any event of this input.
    """
    for section, trait in _EVENT_LOOP_SETTINGS:
        if get_configured_value(config, section, trait):
            raise ToolConfigurationError(
                f"{section}.{trait} works only in the event loop. Remove it, or "
                "reconstruct with ctapipe-process and this configuration."
            )

    # The setting may be a single name or a list of names.
    configured = get_configured_value(config, "ShowerProcessor", "reconstructor_types", [])
    reconstructors = set(np.atleast_1d(configured).tolist())
    other_reconstructors = sorted(reconstructors - {GEOMETRY_PREFIX})
    if other_reconstructors:
        log.warning(
            "Only the 3D model runs table-wise. Use ctapipe-process for %s.", other_reconstructors
        )
