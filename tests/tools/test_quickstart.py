import pytest
from ctapipe.core import ToolConfigurationError
from support.data import CONFIGS, GEOMETRY, load, process, run

from ctapipe_3dmodel.tools.quickstart import QuickstartTool


def test_the_demo_runs_from_what_is_written(tmp_path):
    run(QuickstartTool, cwd=tmp_path)
    config = tmp_path / "3dmodel.yaml"
    assert config.read_bytes() == CONFIGS["paper"].read_bytes()
    output = process(tmp_path / "demo_gamma.dl1.h5", tmp_path / "out.h5", config, "-m", 5)
    assert load(output)[f"{GEOMETRY}_is_valid"].any()


def test_a_users_changes_are_overwritten_only_when_asked(tmp_path):
    # Unchanged files do not stop a second run.
    for _ in range(2):
        run(QuickstartTool, "--workdir", "demo", cwd=tmp_path)

    config = tmp_path / "demo" / "3dmodel.yaml"
    config.write_text("mine")
    with pytest.raises(ToolConfigurationError, match="--overwrite"):
        run(QuickstartTool, "--workdir", "demo", cwd=tmp_path)
    assert config.read_text() == "mine"

    run(QuickstartTool, "--workdir", "demo", "--overwrite", cwd=tmp_path)
    assert config.read_bytes() == CONFIGS["paper"].read_bytes()
