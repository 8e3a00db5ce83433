import numpy as np
import pytest
import yaml
from ctapipe.core import QualityQuery, ToolConfigurationError
from support.data import ENERGY, GEOMETRY, load, run

from ctapipe_3dmodel.resources import RESOURCES
from ctapipe_3dmodel.tools.classes import ClassesTool

IRF = RESOURCES / "workflow" / "irf.yaml"


def test_the_classes_share_the_events_equally_at_each_energy(dl2, tmp_path):
    run(ClassesTool, "-g", dl2["refined", "gamma"], "--irf-config", IRF, "-o", "out", cwd=tmp_path)
    events, masks = load(dl2["refined", "gamma"]), []
    for path in sorted(tmp_path.glob("out/class_*/irf.yaml")):
        criteria = yaml.safe_load(path.read_text())["DL2EventQualityQuery"]["quality_criteria"]
        masks.append(
            QualityQuery(quality_criteria=list(map(tuple, criteria))).get_table_mask(events)
        )
    np.testing.assert_array_equal(np.sum(masks, axis=0), events[f"{ENERGY}_is_valid"])
    for half in (events[f"{ENERGY}_energy"] < 0.3, events[f"{ENERGY}_energy"] > 0.3):
        np.testing.assert_allclose(np.array(masks)[:, half].mean(axis=1), 1 / 3, atol=0.07)
    radii = [np.median(events[f"{GEOMETRY}_ang_distance_uncert"][mask]) for mask in masks]
    assert radii == sorted(radii)


def test_a_configuration_without_criteria_is_refused(dl2, tmp_path):
    (config := tmp_path / "irf.yaml").write_text("IrfTool: {}")
    with pytest.raises(ToolConfigurationError, match="quality_criteria"):
        run(
            ClassesTool,
            "-g",
            dl2["refined", "gamma"],
            "--irf-config",
            config,
            "-o",
            "out",
            cwd=tmp_path,
        )
