"""Settings, and mistakes in them, that ctapipe would ignore."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from difflib import get_close_matches
from typing import Any

from ctapipe.core import Component, ToolConfigurationError
from traitlets.config import Config
from traitlets.config.loader import DeferredConfig

from .containers import GEOMETRY_PREFIX

#: The sections in which traitlets looks for ours.
_PARENTS = ("ShowerProcessor", "ProcessorTool", "ApplyTool", "CalibrateTool")
_QUERIES = ("ShowerModel3DQualityQuery", "StereoQualityQuery", "QualityQuery")
#: For each section of ``ctapipe-process``, those that are not its children's.
_OUT_OF_REACH = {
    "ProcessorTool": (*_QUERIES, GEOMETRY_PREFIX, "Reconstructor", "PointingInterpolator"),
    "ShowerProcessor": _QUERIES,
}


def _entries(section: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Yield the path of every section and value of a configuration."""
    for key, value in section.items():
        if isinstance(value, Mapping) and not value:
            continue  # traitlets makes these by looking
        yield (*path, str(key))
        if isinstance(value, Mapping):
            yield from _entries(value, (*path, str(key)))


def check_spelling(reconstructor: Component) -> None:
    """Refuse settings that were meant for the reconstructor and would not reach it."""
    traits = reconstructor.trait_names(config=True)
    for *above, key in _entries(reconstructor.config):
        place = ".".join([*above, key])
        inside = above[-1:] == [GEOMETRY_PREFIX]
        if inside and key not in (*traits, *_QUERIES):
            guess = get_close_matches(key.lower(), traits, n=1)
            remedy = f"Did you mean {guess[0]}?" if guess else f"There are: {', '.join(traits)}."
            raise ToolConfigurationError(f"{place} is no setting of the reconstructor. {remedy}")
        if key != GEOMETRY_PREFIX and get_close_matches(
            key.lower(), [GEOMETRY_PREFIX.lower()], 1, 0.85
        ):
            raise ToolConfigurationError(
                f"The config section {place} would be ignored. Did you mean {GEOMETRY_PREFIX}?"
            )
        if above and key in _OUT_OF_REACH.get(above[-1], ()):
            reconstructor.log.warning(
                "ctapipe ignores the config section %s, and so do we. Move it to the top level, or "
                "under the component that it belongs to.",
                place,
            )
        strange_parent = key == GEOMETRY_PREFIX and above and above[-1] not in _PARENTS
        if strange_parent and (guess := get_close_matches(above[-1], _PARENTS, n=1, cutoff=0.8)):
            raise ToolConfigurationError(
                f"The config section {place} would be ignored. Did you mean {guess[0]}?"
            )


def configured_value(
    config: Mapping[str, Any], section: str, name: str, default: Any = None
) -> Any:
    """Return what a configuration for ``ctapipe-process`` says of one trait."""
    nested = config.get("ProcessorTool", {}).get(section, {})
    return nested.get(name, config.get(section, {}).get(name, default))


def flatten_config(config: Config) -> Config:
    """Return a configuration whose nested sections count as they do in ``ctapipe-process``.

    There a nested section reaches the component that it names only if that is a child
    of the one around it. A quality query under ``ShowerProcessor`` reaches nobody.
    """
    out = deepcopy(config)
    for section, skipped in _OUT_OF_REACH.items():
        nested = out.get(section, {}).items()
        children = {k: deepcopy(v) for k, v in nested if isinstance(v, Config) and k not in skipped}
        out.merge(Config(children))
    return out


def apply_command_line(reconstructor: Component) -> None:
    """Let ``--ShowerModel3DReconstructor.trait`` win over a file, which nests it deeper."""
    root = reconstructor
    while root.parent is not None:
        root = root.parent
    traits = reconstructor.traits(config=True)
    for name, value in getattr(root, "cli_config", {}).get(GEOMETRY_PREFIX, {}).items():
        if name in traits:
            deferred = isinstance(value, DeferredConfig)
            setattr(reconstructor, name, value.get_value(traits[name]) if deferred else value)


def processor_tool(reconstructor: Component) -> Any:
    """Return the ``ctapipe-process`` that a reconstructor is part of, or None."""
    tool = getattr(reconstructor.parent, "parent", None)
    return tool if hasattr(tool, "force_recompute_dl2") else None


def check_processor(reconstructor: Component) -> None:
    """Within ``ctapipe-process``, refuse a run that has no images or would not call us."""
    processor, tool = reconstructor.parent, processor_tool(reconstructor)
    if tool is None:
        return
    write_dl2 = str(configured_value(tool.config, "DataWriter", "write_dl2")).lower() in (
        "true",
        "1",
    )
    if not (write_dl2 or tool.force_recompute_dl2):
        raise ToolConfigurationError(
            f"{GEOMETRY_PREFIX} is configured but would never run. Add --write-showers, or set "
            "DataWriter.write_dl2 to true."
        )

    levels = {level.name for level in tool.event_source.datalevels}
    calibrates = "DL1_PARAMETERS" not in levels or tool.force_recompute_dl1
    if "DL1_IMAGES" not in levels and not (levels & {"R1", "DL0"} and calibrates):
        raise ToolConfigurationError(
            f"{tool.event_source.input_url} holds no camera images, which the 3D model is fitted "
            "to. Make the DL1 file again with --write-images, or start from the raw file."
        )

    order, earlier = list(processor.reconstructor_types), reconstructor.start_from
    if earlier is not None and "DL2" not in levels:
        position = order.index(type(reconstructor).__name__)
        if earlier not in order[:position]:
            raise ToolConfigurationError(
                f"start_from names {earlier}, which does not run first. List it before "
                f"{GEOMETRY_PREFIX} in ShowerProcessor.reconstructor_types."
            )
