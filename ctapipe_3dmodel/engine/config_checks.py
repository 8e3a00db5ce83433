"""Read a configuration as ``ctapipe-process`` does, and find the mistakes that ctapipe ignores.

A traitlets configuration is a tree of sections, each named after a class. A nested section
reaches its component only if that component is a child of the one around it, and a section that
reaches nothing is ignored in silence. The functions here make one file work for
``ctapipe-process``, for this package's tools and in Python, and they report misspelt names.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from difflib import get_close_matches
from typing import Any, NamedTuple

from ctapipe.core import Component, ToolConfigurationError
from traitlets.config import Config
from traitlets.config.loader import DeferredConfig

from .containers import GEOMETRY_PREFIX

#: The name of the reconstructor's section.
_RECONSTRUCTOR_SECTION = GEOMETRY_PREFIX
#: The usual sections around the reconstructor's. A name that only resembles one is a misspelling.
_PARENT_SECTIONS = ("ShowerProcessor", "ProcessorTool", "ApplyTool", "CalibrateTool")
#: The sections that configure the reconstructor's quality query: its class and its base classes.
_QUALITY_QUERY_SECTIONS = ("ShowerModel3DQualityQuery", "StereoQualityQuery", "QualityQuery")
#: For two sections of ``ctapipe-process``, the subsections that have no effect there, because
#: their components are not direct children.
_IGNORED_SUBSECTIONS = {
    "ProcessorTool": (
        *_QUALITY_QUERY_SECTIONS,
        _RECONSTRUCTOR_SECTION,
        "Reconstructor",
        "PointingInterpolator",
    ),
    "ShowerProcessor": _QUALITY_QUERY_SECTIONS,
}
#: A name counts as a misspelling of the reconstructor's section from this similarity on, on
#: difflib's scale of 0 to 1. It is a chosen value: a lower one finds more typing errors, but
#: may refuse the section of another component.
_MIN_SIMILARITY_TO_RECONSTRUCTOR = 0.85
#: The same limit for a misspelling of one of the parent sections.
_MIN_SIMILARITY_TO_PARENT = 0.8


class _Entry(NamedTuple):
    """The place of a section or of a value in a configuration."""

    #: The sections around it, from the top level inwards.
    sections: tuple[str, ...]
    name: str

    @property
    def parent(self) -> str | None:
        """The section directly around it; None at the top level."""
        return self.sections[-1] if self.sections else None

    @property
    def dotted_name(self) -> str:
        return ".".join([*self.sections, self.name])


def get_configured_value(
    config: Mapping[str, Any], section: str, name: str, default: Any = None
) -> Any:
    """Look up one trait in a configuration for ``ctapipe-process``, without building its component.

    Parameters
    ----------
    config
        The whole configuration.
    section
        The class name of the component, such as ``"DataWriter"``. Its section may stand at the
        top level or under ``ProcessorTool``. The nested one takes precedence.
    name
        The name of the trait.
    default
        What to return if the configuration does not set the trait.

    Returns
    -------
    Any
        The value, not yet validated. One from the command line may still be text.
    """
    nested_section = config.get("ProcessorTool", {}).get(section, {})
    if name in nested_section:
        return nested_section[name]
    return config.get(section, {}).get(name, default)


def flatten_config(config: Config) -> Config:
    """Make a configuration for ``ctapipe-process`` work outside that tool.

    Outside it, the reconstructor has no ``ProcessorTool`` or ``ShowerProcessor`` as its parent, so
    their subsections would be ignored. They are copied to the top level, except those that have
    no effect in ``ctapipe-process`` either, such as a quality query under ``ShowerProcessor``.

    Parameters
    ----------
    config
        The configuration. It is not modified.

    Returns
    -------
    traitlets.config.Config
        A copy, in which the nested values have replaced those of the top level.
    """
    flattened = deepcopy(config)
    # ProcessorTool comes first, since it may hold the section ShowerProcessor.
    for section, ignored_subsections in _IGNORED_SUBSECTIONS.items():
        subsections = {
            name: deepcopy(value)
            for name, value in flattened.get(section, {}).items()
            if isinstance(value, Config) and name not in ignored_subsections
        }
        flattened.merge(Config(subsections))
    return flattened


def apply_command_line(reconstructor: Component) -> None:
    """Give options such as ``--ShowerModel3DReconstructor.model`` precedence over a config file.

    traitlets prefers the more deeply nested value, and a file usually nests the reconstructor
    under ``ShowerProcessor``. Without this step, the file would override the command line.
    The options also replace the values that were given to the reconstructor as keywords.

    Parameters
    ----------
    reconstructor
        The reconstructor whose traits are set. Nothing happens unless it is part of a tool.
    """
    tool = reconstructor
    while tool.parent is not None:
        tool = tool.parent
    options = getattr(tool, "cli_config", {}).get(_RECONSTRUCTOR_SECTION, {})
    traits = reconstructor.traits(config=True)
    for name, value in options.items():
        if name not in traits:
            continue
        if isinstance(value, DeferredConfig):
            # traitlets keeps an option as text until it knows the type of the trait.
            value = value.get_value(traits[name])
        setattr(reconstructor, name, value)


def check_spelling(reconstructor: Component) -> None:
    """Refuse settings that were meant for the reconstructor, but would not reach it.

    A correctly spelt section gets a warning if it stands directly under ``ProcessorTool`` or
    ``ShowerProcessor`` and has no effect there. Other wrong places are not noticed.

    Parameters
    ----------
    reconstructor
        The reconstructor whose configuration is checked.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If a trait, the reconstructor's section or the section around it is misspelt.
    """
    trait_names = reconstructor.trait_names(config=True)
    for entry in _walk_config(reconstructor.config):
        _refuse_unknown_trait(entry, trait_names)
        _refuse_misspelt_section(entry)
        _warn_of_ignored_section(entry, reconstructor.log)
        _refuse_misspelt_parent(entry)


def _walk_config(config: Mapping[str, Any], sections: tuple[str, ...] = ()) -> Iterator[_Entry]:
    """Yield every section and every value of a configuration, at any depth."""
    for name, value in config.items():
        is_section = isinstance(value, Mapping)
        if is_section and not value:
            continue  # traitlets creates an empty section whenever it looks one up.
        yield _Entry(sections, str(name))
        if is_section:
            yield from _walk_config(value, (*sections, str(name)))


def _refuse_unknown_trait(entry: _Entry, trait_names: Sequence[str]) -> None:
    if entry.parent != _RECONSTRUCTOR_SECTION:
        return
    if entry.name in trait_names or entry.name in _QUALITY_QUERY_SECTIONS:
        return
    similar_names = get_close_matches(entry.name.lower(), trait_names, n=1)
    if similar_names:
        remedy = f"Did you mean {similar_names[0]}?"
    else:
        remedy = f"Its settings are: {', '.join(trait_names)}."
    raise ToolConfigurationError(
        f"{entry.dotted_name} is not a setting of the reconstructor. {remedy}"
    )


def _refuse_misspelt_section(entry: _Entry) -> None:
    if entry.name == _RECONSTRUCTOR_SECTION:
        return
    similar_names = get_close_matches(
        entry.name.lower(),
        [_RECONSTRUCTOR_SECTION.lower()],
        cutoff=_MIN_SIMILARITY_TO_RECONSTRUCTOR,
    )
    if similar_names:
        raise ToolConfigurationError(
            f"The config section {entry.dotted_name} would be ignored. Did you mean "
            f"{_RECONSTRUCTOR_SECTION}?"
        )


def _warn_of_ignored_section(entry: _Entry, log: logging.Logger) -> None:
    if entry.parent is not None and entry.name in _IGNORED_SUBSECTIONS.get(entry.parent, ()):
        log.warning(
            "ctapipe ignores the config section %s, and so does the 3D model. Move it to the top "
            "level, or under the component that it belongs to.",
            entry.dotted_name,
        )


def _refuse_misspelt_parent(entry: _Entry) -> None:
    """Refuse the reconstructor's section under a name that only resembles a known parent's."""
    if entry.name != _RECONSTRUCTOR_SECTION:
        return
    if entry.parent is None or entry.parent in _PARENT_SECTIONS:
        return
    # A name that resembles none is accepted, since it may be the user's own tool.
    similar_names = get_close_matches(
        entry.parent, _PARENT_SECTIONS, n=1, cutoff=_MIN_SIMILARITY_TO_PARENT
    )
    if similar_names:
        raise ToolConfigurationError(
            f"The config section {entry.dotted_name} would be ignored. Did you mean "
            f"{similar_names[0]}?"
        )
