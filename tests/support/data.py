"""Where the test data are, and how tools are run on them."""

import os
from pathlib import Path

import numpy as np
import pytest
import tables
from ctapipe.core import run_tool
from ctapipe.io import TableLoader, read_table
from ctapipe.tools.process import ProcessorTool

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.io.rules.dl2_layout import SETTINGS_KEY
from ctapipe_3dmodel.resources import RESOURCES
from ctapipe_3dmodel.tools.apply import ApplyTool

ROOT = Path(__file__).parents[2]
GAMMAS, PROTONS = RESOURCES / "demo_gamma.dl1.h5", RESOURCES / "demo_proton.dl1.h5"
HESS2 = RESOURCES / "demo_hess2.dl1.h5"
CONFIGS = {"paper": ROOT / "3dmodel.yaml", "refined": ROOT / "3dmodel_refined.yaml"}
GEOMETRY, ENERGY, GAMMANESS = (
    "ShowerModel3DReconstructor",
    "ShowerModel3DEnergy",
    "ShowerModel3DGammaness",
)
SHARED = Path(os.environ.get("CTAPIPE_3DMODEL_SHARED", ROOT.parent / "shared"))

needs_shared = pytest.mark.skipif(
    not (SHARED / "data" / "hess").is_dir(),
    reason="the full simulations are not here; set CTAPIPE_3DMODEL_SHARED to their folder",
)


def hess(name):
    return SHARED / "data" / "hess" / f"{name}.dl1.h5"


def shared(name):
    return SHARED / "data" / f"{name}.dl1.h5"


def reconstruct(path, **traits):
    return ShowerModel3DReconstructor.from_file(path, **traits).reconstruct_file(path)


def run(tool, *args, cwd):
    """Run a tool in this process; its errors are raised."""
    assert run_tool(tool(), [str(arg) for arg in args], cwd=cwd, raises=True) == 0


def process(source, target, model, *args):
    config = CONFIGS.get(model, model)
    run(ProcessorTool, "--config", config, "-i", source, "-o", target, *args, cwd=target.parent)
    return target


def apply(source, target, model, *args):
    config = CONFIGS.get(model, model)
    run(
        ApplyTool,
        "-c",
        config,
        "-i",
        source,
        "-o",
        target,
        "--no-progress",
        *args,
        cwd=target.parent,
    )
    return target


def load(path):
    with TableLoader(path) as loader:
        return loader.read_subarray_events()


def ours(path):
    """Return our three tables side by side, row for row as they are stored."""
    with tables.open_file(path) as h5file:
        found = h5file.walk_nodes("/dl2/event/subarray", "Table")
        paths = {table.name: table._v_pathname for table in found}
    geometry, *others = (read_table(path, paths[name]) for name in (GEOMETRY, ENERGY, GAMMANESS))
    for table in others:
        geometry.add_columns(list(table.itercols())[2:])
    return geometry


def truth(path):
    return read_table(path, "/simulation/event/subarray/shower")


def assert_same_rows(one, other):
    assert one.colnames == other.colnames
    for name in one.colnames:
        np.testing.assert_array_equal(np.asarray(one[name]), np.asarray(other[name]), err_msg=name)
        assert one[name].unit == other[name].unit, name


def table_paths(path, group):
    with tables.open_file(path) as h5file:
        return sorted(table._v_pathname for table in h5file.walk_nodes(group, "Table"))


def assert_same_dl2(one, other):
    """Compare all that we write, with its types and descriptions."""
    names = [[name for name in table_paths(path, "/dl2") if "3D" in name] for path in (one, other)]
    assert names[0] == names[1] != []
    for name in names[0]:
        first, second = read_table(one, name), read_table(other, name)
        assert_same_rows(first, second)
        assert first.dtype == second.dtype
        assert first.meta.get(SETTINGS_KEY) == second.meta.get(SETTINGS_KEY)
        descriptions = [[column.description for column in t.itercols()] for t in (first, second)]
        assert descriptions[0] == descriptions[1]
