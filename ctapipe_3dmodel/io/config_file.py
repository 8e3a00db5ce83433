"""A reader of configuration files that tolerates the encodings of common text editors.

It accepts UTF-8 with or without a byte order mark, and UTF-16 with one. A file in an encoding
such as Latin-1 is accepted too, as long as all its characters beyond ASCII are in comments.
"""

import codecs
import json
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml
from ctapipe.core import ToolConfigurationError

#: The parser for each file suffix.
CONFIG_PARSERS: dict[str, Callable[[str], Any]] = {
    ".toml": tomllib.loads,
    ".json": json.loads,
    ".yaml": yaml.safe_load,
    ".yml": yaml.safe_load,
}


def read_config(path: Path) -> dict[str, Any]:
    """Read a configuration file.

    Parameters
    ----------
    path
        A YAML, TOML or JSON file. A file with an unknown suffix is read as YAML.

    Returns
    -------
    dict
        The nested sections, ready for `traitlets.config.Config`.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the file cannot be parsed, holds no settings, has a setting in an unknown encoding, or
        gives a class a value in place of a section.
    """
    text = decode_text(path.read_bytes())
    parse = CONFIG_PARSERS.get(path.suffix, yaml.safe_load)
    try:
        content = parse(text)
    except (ValueError, yaml.YAMLError) as error:
        raise ToolConfigurationError(
            f"Cannot read {path}: {error}. Correct it, and save it as UTF-8."
        ) from error
    if not content or not isinstance(content, dict):
        raise ToolConfigurationError(
            f"{path} holds no settings. Start from a file that ctapipe-3dmodel-quickstart writes."
        )
    # The parser has dropped the comments, so a replacement character is now part of a setting.
    # The original character cannot be recovered, because the file does not name its encoding.
    if "\N{REPLACEMENT CHARACTER}" in repr(content):
        raise ToolConfigurationError(f"A setting in {path} is not in UTF-8. Save it as UTF-8.")
    return _normalise_sections(content, path)


def decode_text(content: bytes) -> str:
    """Decode UTF-16 or UTF-8. Invalid bytes become the Unicode replacement character."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if is_utf16 else "utf-8-sig"
    return content.decode(encoding, errors="replace")


def _normalise_sections(section: dict[Any, Any], path: Path) -> dict[str, Any]:
    """Return a copy in which every key is a string and every class name holds a dictionary."""
    normalised = {}
    for key, value in section.items():
        name = str(key)
        # traitlets takes a key that starts with a capital letter as the name of a class.
        is_class_name = name[:1].isupper()
        if isinstance(value, dict):
            normalised[name] = _normalise_sections(value, path)
        elif not is_class_name:
            normalised[name] = value
        elif value is None:
            # YAML gives None for a class name that has no settings under it.
            normalised[name] = {}
        else:
            raise ToolConfigurationError(
                f"In {path}, {key} must be a section. Indent its settings."
            )
    return normalised
