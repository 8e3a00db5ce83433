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

project, release = "ctapipe_3dmodel", ctapipe_3dmodel.__version__
copyright = "The ctapipe_3dmodel developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 900, True
nb_output_stderr = "remove"
html_theme = "furo"
default_role = "literal"
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_typehints = "description"


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines
    )


def _default(trait: Any) -> str:
    value = trait.default()
    value = value[0][2] if isinstance(trait, TelescopeParameter) else value
    return "" if str(value) in ("None", "", "[]", "()") else f"`{value}`"


def _meaning(trait: Any) -> str:
    choices = (
        f" One of {', '.join(f'`{v}`' for v in trait.values)}." if isinstance(trait, Enum) else ""
    )
    return (
        trait.help.strip() + choices + " *Per telescope.*" * isinstance(trait, TelescopeParameter)
    )


def _own_traits(cls: type) -> dict[str, Any]:
    return {
        name: trait for name, trait in vars(cls).items() if name in cls.class_traits(config=True)
    }


def _traits() -> str:
    traits = _own_traits(ctapipe_3dmodel.ShowerModel3DReconstructor)
    rows = [[f"`{name}`", _default(trait), _meaning(trait)] for name, trait in traits.items()]
    return "# Traits of the reconstructor\n\n" + _table(["Trait", "Default", "Meaning"], rows)


def _options(tool: Any, name: str) -> str:
    found = []
    for keys, target in tool.aliases.items():
        if target == f"{tool.__name__}.{name}":
            found += [keys] if isinstance(keys, str) else keys
    found += [
        key for key, (config, _) in tool.flags.items() if name in config.get(tool.__name__, {})
    ]
    return ", ".join(
        f"`{'-' * min(len(key), 2)}{key}`" for key in found or [f"{tool.__name__}.{name}"]
    )


def _tools() -> str:
    text = (
        "# Tools\n\nEvery tool also takes `-c`/`--config`, `--overwrite`, `--quiet`, `--log-level` "
        "and `--provenance-log`. `--help-all` lists everything.\n"
    )
    for entry in distribution(project).entry_points.select(group="console_scripts"):
        tool = entry.load().__self__
        rows = [
            [_options(tool, name), _default(trait), _meaning(trait)]
            for name, trait in _own_traits(tool).items()
        ]
        text += f"\n## {tool.name}\n\n{tool.description}\n\n```bash\n{tool.examples}\n```\n\n"
        text += _table(["Option", "Default", "Meaning"], rows)
    return text


def _columns() -> str:
    text = "# Columns\n\nA column's name is its prefix, an underscore, and its field.\n"
    for prefix, container in {
        containers.GEOMETRY_PREFIX: containers.ShowerModel3DContainer,
        containers.ENERGY_PREFIX: ReconstructedEnergyContainer,
        containers.GAMMANESS_PREFIX: ParticleClassificationContainer,
        containers.IMPACT_PREFIX: containers.ShowerModel3DTelescopeContainer,
    }.items():
        rows = [
            [f"`{name}`", str(field.unit or ""), " ".join(field.description.split())]
            for name, field in container.fields.items()
        ]
        text += f"\n## {prefix}\n\n" + _table(["Field", "Unit", "Meaning"], rows)
    return text


# Sphinx reads only its own folder. The notebooks are stored without outputs, and run here.
_NOTEBOOKS = Path(__file__).parent / "notebooks"
shutil.copytree(_NOTEBOOKS.parents[1] / "notebooks", _NOTEBOOKS, dirs_exist_ok=True)

_REFERENCE = Path(__file__).parent / "reference"
_REFERENCE.mkdir(exist_ok=True)
for _name, _page in {"traits": _traits, "tools": _tools, "columns": _columns}.items():
    (_REFERENCE / f"{_name}.md").write_text(_page(), encoding="utf-8")
