import numpy as np
import pytest
import yaml
from ctapipe.core import QualityQuery, ToolConfigurationError
from support.data import ENERGY, GEOMETRY, load, run

from ctapipe_3dmodel.resources import RESOURCES
from ctapipe_3dmodel.tools.classes import ClassesTool

IRF_CONFIG = RESOURCES / "workflow" / "irf.yaml"


def write_classes(gamma_path, irf_config, folder):
    run(ClassesTool, "-g", gamma_path, "--irf-config", irf_config, "-o", "out", cwd=folder)
    return sorted(folder.glob("out/class_*/irf.yaml"))


def select_class(events, config_path):
    criteria = yaml.safe_load(config_path.read_text())["DL2EventQualityQuery"]["quality_criteria"]
    query = QualityQuery(quality_criteria=[tuple(criterion) for criterion in criteria])
    return query.get_table_mask(events)


def test_the_classes_share_the_events_equally_at_each_energy(dl2, tmp_path):
    config_paths = write_classes(dl2["refined", "gamma"], IRF_CONFIG, tmp_path)
    events = load(dl2["refined", "gamma"])
    in_class = np.array([select_class(events, path) for path in config_paths])
    np.testing.assert_array_equal(in_class.sum(axis=0), events[f"{ENERGY}_is_valid"])

    energy = events[f"{ENERGY}_energy"]
    for in_range in (energy < 0.3, energy > 0.3):
        np.testing.assert_allclose(in_class[:, in_range].mean(axis=1), 1 / 3, atol=0.07)

    uncertainty = events[f"{GEOMETRY}_ang_distance_uncert"]
    median_uncertainties = [np.median(uncertainty[mask]) for mask in in_class]
    assert median_uncertainties == sorted(median_uncertainties)


def test_nested_criteria_are_extended_too(dl2, tmp_path):
    config = tmp_path / "irf.yaml"
    config.write_text("IrfTool: {DL2EventQualityQuery: {quality_criteria: [[mine, 'True']]}}")
    config_paths = write_classes(dl2["refined", "gamma"], config, tmp_path)
    query = yaml.safe_load(config_paths[0].read_text())["IrfTool"]["DL2EventQualityQuery"]
    assert [name for name, _ in query["quality_criteria"]] == ["mine", "upper limit of class 1"]


def test_a_configuration_without_criteria_is_refused(dl2, tmp_path):
    config = tmp_path / "irf.yaml"
    config.write_text("IrfTool: {}")
    with pytest.raises(ToolConfigurationError, match="quality_criteria"):
        write_classes(dl2["refined", "gamma"], config, tmp_path)
