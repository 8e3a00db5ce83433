"""Where the test data are, and how tools are run on them."""

import os
from pathlib import Path

import numpy as np
import pytest
from ctapipe.core import run_tool
from ctapipe.io import TableLoader, read_table
from ctapipe.tools.process import ProcessorTool

from ctapipe_3dmodel.resources import RESOURCES
from ctapipe_3dmodel.tools.apply import ApplyTool

ROOT = Path(__file__).parents[2]
GAMMAS, PROTONS = RESOURCES / "demo_gamma.dl1.h5", RESOURCES / "demo_proton.dl1.h5"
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


def truth(path):
    return read_table(path, "/simulation/event/subarray/shower")


def assert_same_rows(one, other):
    assert one.colnames == other.colnames
    for name in one.colnames:
        np.testing.assert_array_equal(np.asarray(one[name]), np.asarray(other[name]), err_msg=name)
        assert one[name].unit == other[name].unit, name
