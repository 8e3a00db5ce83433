"""What the benchmarks share: running the package's tools, and writing tables into the manual.

Import this module before NumPy, because it limits the number of threads. Importing it also
switches off all warnings.
"""

import logging
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

# Timings are comparable only if the linear algebra uses one thread. The environment may set more.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import tables
from ctapipe.core import Tool, run_tool

from ctapipe_3dmodel.io.tables.copying import FileCopier
from ctapipe_3dmodel.tools.apply import ApplyTool

ROOT = Path(__file__).resolve().parents[1]
MANUAL = ROOT / "docs"
#: The shipped configuration of each model.
CONFIGS = {"paper": ROOT / "3dmodel.yaml", "refined": ROOT / "3dmodel_refined.yaml"}
#: Stands in a table's cell that has no value.
NO_VALUE = "–"

# Several benchmarks use faulty or unknown instruments, about which the package would warn.
warnings.simplefilter("ignore")
logging.disable(logging.WARNING)


class ManualTable(NamedTuple):
    """A table of the manual."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    #: A sentence that follows the table.
    note: str = ""

    def markdown(self) -> str:
        """Return the table and its note as Markdown."""
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        text = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
        if self.note:
            text += f"\n{self.note}\n"
        return text


def run(tool: Tool, folder: Path, *arguments: object) -> None:
    """Run a tool quietly in this process, in the working directory ``folder``. It may overwrite."""
    run_tool(tool, ["-q", "--overwrite", *map(str, arguments)], cwd=folder, raises=True)


def reconstruct(source: Path, output: Path, *options: object, **traits: object) -> Path:
    """Write a DL2 file with the refined model, and return its path.

    ``options`` go to ctapipe-3dmodel-apply, and ``traits`` to the reconstructor.
    """
    arguments = [f"--input={source}", f"--output={output}", f"--config={CONFIGS['refined']}"]
    arguments += [f"--ShowerModel3DReconstructor.{name}={value}" for name, value in traits.items()]
    run(ApplyTool(), output.parent, *arguments, *options)
    return output


def copy_file(source: Path, target: Path) -> None:
    """Copy an HDF5 file with light compression, so that the copy is quick to change."""
    with tables.open_file(source) as original, tables.open_file(target, "w") as copy:
        FileCopier(original, copy, lambda node: node._v_name, set()).advance(1)


def publish(folder: Path, name: str, table: ManualTable) -> None:
    """Print a table, and write it into the pages of a folder.

    It replaces the text between ``<!-- table NAME -->`` and ``<!-- end -->``. If the folder is
    `MANUAL`, README.md counts as one of its pages. If no page has these marks, the table is written
    to ``NAME.md`` in the folder.
    """
    text = table.markdown()
    print(f"{name}\n{text}", flush=True)

    pages = list(folder.glob("*.md"))
    if folder.resolve() == MANUAL:
        pages.append(ROOT / "README.md")
    marked_text = re.compile(rf"(<!-- table {name} -->\n).*?(<!-- end -->)", re.DOTALL)

    def insert_table(match: re.Match[str]) -> str:
        start_mark, end_mark = match.groups()
        return f"{start_mark}\n{text}\n{end_mark}"

    marked_pages = [page for page in pages if marked_text.search(page.read_text("utf-8"))]
    for page in marked_pages:
        page.write_text(marked_text.sub(insert_table, page.read_text("utf-8")), encoding="utf-8")
    if not marked_pages:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.md").write_text(text, encoding="utf-8")
