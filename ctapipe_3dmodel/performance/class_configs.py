"""One configuration of ctapipe's IRF tools for each event class.

Each is a copy of the user's configuration, with the quality criteria added that select the
class. The cuts and the IRFs that are made with it then hold for that class alone.
"""

from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import yaml
from ctapipe.core import ToolConfigurationError

from ..io.atomic import write_text
from ..io.config_file import read_config
from .class_limits import MIN_EVENTS_PER_CLASS, ClassLimits, find_class_limits
from .event_sample import read_weighted_samples
from .file_columns import RECO_ENERGY

#: The section with which ctapipe's IRF tools preselect DL2 events.
_QUALITY_QUERY_SECTION = "DL2EventQualityQuery"
#: A line width, in characters, at which YAML does not break the long criteria.
_YAML_LINE_WIDTH = 10_000


def write_class_configs(
    gamma_paths: Sequence[Path], irf_config_path: Path, output_paths: Sequence[Path]
) -> None:
    """Find the class limits from simulated gamma rays, and write each class's configuration.

    Parameters
    ----------
    gamma_paths
        DL2 files of simulated gamma rays, with results of the 3D model.
    irf_config_path
        The configuration of the IRF tools. It must have a list of DL2 quality criteria.
    output_paths
        The YAML file to write for each class, starting with class 1.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the configuration has no quality criteria, or if there are too few gamma rays.
    """
    irf_config = read_config(irf_config_path)
    if not _find_criteria_lists(irf_config):
        raise ToolConfigurationError(
            f"{irf_config_path} has no list {_QUALITY_QUERY_SECTION}.quality_criteria to add to. "
            "Start from the irf.yaml that ctapipe-3dmodel-quickstart writes."
        )
    limits = _find_limits_from_files(gamma_paths, n_classes=len(output_paths))
    for class_number, output_path in enumerate(output_paths, start=1):
        class_config = deepcopy(irf_config)
        for criteria in _find_criteria_lists(class_config):
            criteria.extend(limits.quality_criteria(class_number))
        text = yaml.safe_dump(class_config, sort_keys=False, width=_YAML_LINE_WIDTH)
        write_text(output_path, text)


def _find_limits_from_files(gamma_paths: Sequence[Path], n_classes: int) -> ClassLimits:
    # The limits do not use the weights, so the spectral indices do not matter.
    all_gammas, _ = read_weighted_samples(
        gamma_paths, proton_paths=[], gamma_index=0, proton_index=0
    )
    gammas = all_gammas.where_finite([RECO_ENERGY, "radius"])
    min_events = MIN_EVENTS_PER_CLASS * n_classes
    if len(gammas) < min_events:
        raise ToolConfigurationError(
            f"Only {len(gammas)} gamma rays have an energy, and {n_classes} classes need "
            f"{min_events}. Give more simulations, or ask for fewer classes."
        )
    return find_class_limits(gammas[RECO_ENERGY], gammas["radius"], n_classes)


def _find_criteria_lists(section: dict[str, Any]) -> list[list[Any]]:
    """Return every list of DL2 quality criteria in a configuration, at any depth of nesting."""
    criteria_lists = []
    quality_query = section.get(_QUALITY_QUERY_SECTION) or {}
    criteria = quality_query.get("quality_criteria")
    if isinstance(criteria, list):
        criteria_lists.append(criteria)
    for value in section.values():
        if isinstance(value, dict):
            criteria_lists += _find_criteria_lists(value)
    return criteria_lists
