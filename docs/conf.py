"""Sphinx settings. The reference of traits, tools and columns is generated from the code."""

import shutil
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from ctapipe.containers import ParticleClassificationContainer, ReconstructedEnergyContainer
from ctapipe.core.telescope_component import TelescopeParameter
from traitlets import Enum

import ctapipe_3dmodel
from ctapipe_3dmodel.engine import containers

project = "ctapipe_3dmodel"
release = ctapipe_3dmodel.__version__
copyright = "The ctapipe_3dmodel developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
nb_execution_mode = "force"
nb_execution_timeout = 900  # In seconds for each cell. The first fit includes the compilation.
nb_execution_raise_on_error = True
nb_output_stderr = "remove"
html_theme = "furo"
default_role = "literal"
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_typehints = "description"

_DOCS_FOLDER = Path(__file__).parent


def _format_table(header: list[str], rows: list[list[str]]) -> str:
    """Return a Markdown table."""
    separator = ["---"] * len(header)
    text = ""
    for row in [header, separator, *rows]:
        cells = [cell.replace("|", r"\|") for cell in row]
        text += f"| {' | '.join(cells)} |\n"
    return text


def _format_default(trait: Any) -> str:
    value = trait.default()
    if isinstance(trait, TelescopeParameter):
        _command, _pattern, value = value[0]
    is_empty = str(value) in ("None", "", "[]", "()")
    return "" if is_empty else f"`{value}`"


def _format_help(trait: Any) -> str:
    text = trait.help.strip()
    if isinstance(trait, Enum):
        choices = ", ".join(f"`{value}`" for value in trait.values)
        text += f" One of {choices}."
    if isinstance(trait, TelescopeParameter):
        text += " *Per telescope.*"
    return text


def _find_declared_traits(cls: type) -> dict[str, Any]:
    """Return the configurable traits of a class, without the inherited ones."""
    configurable = cls.class_traits(config=True)
    return {name: trait for name, trait in vars(cls).items() if name in configurable}


def _format_options(tool: Any, trait_name: str) -> str:
    """Return the command-line options that set one trait of a tool."""
    full_name = f"{tool.__name__}.{trait_name}"
    names = []
    for aliases, target in tool.aliases.items():
        if target == full_name:
            names += [aliases] if isinstance(aliases, str) else aliases
    for flag, (config, _help) in tool.flags.items():
        if trait_name in config.get(tool.__name__, {}):
            names.append(flag)
    options = [f"`-{name}`" if len(name) == 1 else f"`--{name}`" for name in names or [full_name]]
    return ", ".join(options)


def _make_traits_page() -> str:
    traits = _find_declared_traits(ctapipe_3dmodel.ShowerModel3DReconstructor)
    rows = [
        [f"`{name}`", _format_default(trait), _format_help(trait)] for name, trait in traits.items()
    ]
    table = _format_table(["Trait", "Default", "Meaning"], rows)
    return f"# Traits of the reconstructor\n\n{table}"


def _make_tools_page() -> str:
    text = (
        "# Tools\n\nEvery tool also takes `-c`/`--config`, `--overwrite`, `--quiet`, `--log-level` "
        "and `--provenance-log`. `--help-all` lists everything.\n"
    )
    for entry_point in distribution(project).entry_points.select(group="console_scripts"):
        # Each entry point is a class method, which is bound to the tool's class.
        tool = entry_point.load().__self__
        rows = [
            [_format_options(tool, name), _format_default(trait), _format_help(trait)]
            for name, trait in _find_declared_traits(tool).items()
        ]
        text += f"\n## {tool.name}\n\n{tool.description}\n\n```bash\n{tool.examples}\n```\n\n"
        text += _format_table(["Option", "Default", "Meaning"], rows)
    return text


def _make_columns_page() -> str:
    container_by_prefix = {
        containers.GEOMETRY_PREFIX: containers.ShowerModel3DContainer,
        containers.ENERGY_PREFIX: ReconstructedEnergyContainer,
        containers.GAMMANESS_PREFIX: ParticleClassificationContainer,
        containers.IMPACT_PREFIX: containers.ShowerModel3DTelescopeContainer,
    }
    text = "# Columns\n\nA column's name is its prefix, an underscore, and its field.\n"
    for prefix, container in container_by_prefix.items():
        rows = [
            [f"`{name}`", str(field.unit or ""), " ".join(field.description.split())]
            for name, field in container.fields.items()
        ]
        text += f"\n## {prefix}\n\n" + _format_table(["Field", "Unit", "Meaning"], rows)
    return text


def _write_reference_pages() -> None:
    folder = _DOCS_FOLDER / "reference"
    folder.mkdir(exist_ok=True)
    (folder / "traits.md").write_text(_make_traits_page(), encoding="utf-8")
    (folder / "tools.md").write_text(_make_tools_page(), encoding="utf-8")
    (folder / "columns.md").write_text(_make_columns_page(), encoding="utf-8")


_write_reference_pages()
# Sphinx reads only its own folder. The notebooks are stored without outputs, and run here.
shutil.copytree(_DOCS_FOLDER.parent / "notebooks", _DOCS_FOLDER / "notebooks", dirs_exist_ok=True)
