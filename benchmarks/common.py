"""What the benchmarks share: their output, and their use of the package's tools."""

import logging
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

# One thread unless a benchmark asks for more. This must come before numpy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import tables
from ctapipe.core import Tool, run_tool

from ctapipe_3dmodel.io.tables.copying import Copier
from ctapipe_3dmodel.tools.apply import ApplyTool

ROOT = Path(__file__).resolve().parents[1]
MANUAL = ROOT / "docs"
CONFIGS = {"paper": ROOT / "3dmodel.yaml", "refined": ROOT / "3dmodel_refined.yaml"}

warnings.simplefilter("ignore")
logging.disable(logging.WARNING)


def run(tool: Tool, folder: Path, *args: object) -> None:
    """Run a tool in this process."""
    run_tool(tool, ["-q", "--overwrite", *map(str, args)], cwd=folder, raises=True)


def reconstruct(source: Path, output: Path, *options: object, **traits: object) -> Path:
    """Write a DL2 file of the refined model, and return its path."""
    settings = (f"--ShowerModel3DReconstructor.{name}={value}" for name, value in traits.items())
    run(
        ApplyTool(),
        output.parent,
        "-i",
        source,
        "-o",
        output,
        "-c",
        CONFIGS["refined"],
        *settings,
        *options,
    )
    return output


def copy(source: Path, target: Path) -> None:
    """Copy a file with light compression, so that the copy is quick to change."""
    with tables.open_file(source) as old, tables.open_file(target, "w") as new:
        Copier(old, new, lambda node: node._v_name, set()).advance(1)


def publish(
    folder: Path, name: str, header: Sequence[str], rows: Iterable[Sequence[object]], note: str = ""
) -> None:
    """Print a Markdown table, and write it between its marks in the folder's pages.

    If no page has the marks, it gets a file of its own.
    """
    lines = [header, ["---"] * len(header), *rows]
    text = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    text += note and f"\n{note}\n"
    print(f"{name}\n{text}", flush=True)
    marks, placed = re.compile(rf"(<!-- table {name} -->\n).*?(<!-- end -->)", re.DOTALL), False
    for page in [*folder.glob("*.md"), *[ROOT / "README.md"] * (folder.resolve() == MANUAL)]:
        content, count = marks.subn(lambda m: f"{m[1]}\n{text}\n{m[2]}", page.read_text("utf-8"))
        if count:
            page.write_text(content, encoding="utf-8")
            placed = True
    if not placed:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.md").write_text(text, encoding="utf-8")
