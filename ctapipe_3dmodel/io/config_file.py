"""Configuration files, however an editor has saved them."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

import yaml
from ctapipe.core import ToolConfigurationError

PARSERS: dict[str, Any] = {".toml": tomllib.loads, ".json": json.loads}
PARSERS |= dict.fromkeys((".yaml", ".yml"), yaml.safe_load)


def _filled(section: dict[Any, Any], path: Path) -> dict[str, Any]:
    """Return a section in which a class's name with nothing under it is an empty section."""
    out = {}
    for key, value in section.items():
        if str(key)[:1].isupper() and not isinstance(value, dict | None):
            raise ToolConfigurationError(
                f"In {path}, {key} must be a section. Indent its settings."
            )
        value = value or {} if str(key)[:1].isupper() else value
        out[str(key)] = _filled(value, path) if isinstance(value, dict) else value
    return out


def read_config(path: Path) -> dict[str, Any]:
    """Return the sections of a YAML, TOML or JSON file."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
        content = PARSERS.get(path.suffix, yaml.safe_load)(text)
    except (ValueError, yaml.YAMLError) as error:
        raise ToolConfigurationError(
            f"Cannot read {path}: {error}. Correct it, and save it as UTF-8."
        ) from error
    if not content or not isinstance(content, dict):
        raise ToolConfigurationError(
            f"{path} holds no settings. Start from a file that ctapipe-3dmodel-quickstart writes."
        )
    # In a comment such characters do no harm. In a value, their code page cannot be known.
    if "\N{REPLACEMENT CHARACTER}" in repr(content):
        raise ToolConfigurationError(f"A setting in {path} is not in UTF-8. Save it as UTF-8.")
    return _filled(content, path)
