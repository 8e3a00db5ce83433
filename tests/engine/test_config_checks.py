from types import SimpleNamespace

import pytest
from ctapipe.core import ToolConfigurationError
from ctapipe.io import DataLevel
from support.data import GEOMETRY
from traitlets.config import Config

from ctapipe_3dmodel.engine.config_checks import get_configured_value
from ctapipe_3dmodel.engine.processor_checks import check_processor_tool

QUERY = {
    "StereoQualityQuery": {"quality_criteria": [("bright", "parameters.hillas.intensity > 50")]}
}


def check_run(data_levels, recompute_dl1=False, start_from=None, running_order=()):
    tool = SimpleNamespace(
        config=Config({"DataWriter": {"write_dl2": "True"}}),
        event_source=SimpleNamespace(datalevels=data_levels, input_url="run.h5"),
        force_recompute_dl1=recompute_dl1,
        force_recompute_dl2=False,
    )
    processor = SimpleNamespace(reconstructor_types=running_order or [GEOMETRY])
    # The check finds the reconstructor in that list by the name of its class.
    reconstructor = type(GEOMETRY, (), {"parent": processor, "start_from": start_from})()
    check_processor_tool(tool, reconstructor)


def test_a_nested_value_takes_precedence():
    config = {
        "DataWriter": {"write_dl2": True, "overwrite": True},
        "ProcessorTool": {"DataWriter": {"write_dl2": False}},
    }
    assert get_configured_value(config, "DataWriter", "write_dl2") is False
    assert get_configured_value(config, "DataWriter", "overwrite") is True
    assert get_configured_value(config, "DataWriter", "compression_level", 5) == 5


def test_a_section_that_is_nested_twice_reaches_the_reconstructor(build):
    config = Config({"ProcessorTool": {"ShowerProcessor": {GEOMETRY: {"max_pixels": 7}}}})
    assert build(config=config).max_pixels == 7


def test_a_quality_query_counts_only_where_ctapipe_would_use_it(build, caplog):
    under_reconstructor = build(config=Config({GEOMETRY: QUERY}))
    assert len(under_reconstructor.quality_query.quality_criteria) == 1
    assert caplog.text == ""

    under_processor = build(config=Config({"ShowerProcessor": QUERY}))
    assert under_processor.quality_query.quality_criteria == []
    assert "ShowerProcessor.StereoQualityQuery" in caplog.text


def test_a_misspelt_parent_is_refused_but_a_users_tool_is_not(build):
    section = {GEOMETRY: {"model": "refined"}}
    build(config=Config({"MyAnalysis": section}))
    with pytest.raises(ToolConfigurationError, match="Did you mean ShowerProcessor"):
        build(config=Config({"ShowerProcesor": section}))


def test_waveforms_count_as_images_only_if_ctapipe_will_extract_them():
    check_run([DataLevel.R1])
    check_run([DataLevel.DL0, DataLevel.DL1_PARAMETERS], recompute_dl1=True)
    with pytest.raises(ToolConfigurationError, match="no camera images"):
        check_run([DataLevel.R1, DataLevel.DL1_PARAMETERS])


def test_start_from_may_run_earlier_or_be_stored_in_the_input():
    hillas = "HillasReconstructor"
    check_run([DataLevel.DL1_IMAGES], start_from=hillas, running_order=[hillas, GEOMETRY])
    check_run([DataLevel.DL1_IMAGES, DataLevel.DL2], start_from=hillas)
    with pytest.raises(ToolConfigurationError, match="does not run first"):
        check_run([DataLevel.DL1_IMAGES], start_from=hillas, running_order=[GEOMETRY, hillas])
