import pytest
import yaml
from ctapipe.core import ToolConfigurationError
from support.data import CONFIGS, GAMMAS, GEOMETRY, apply, ours

from ctapipe_3dmodel.io.config_file import read_config

CONFIG_TEXT = "# Réglages\n" + CONFIGS["refined"].read_text()

with_each_way_of_saving = pytest.mark.parametrize(
    "content",
    [
        CONFIG_TEXT.encode("utf-16"),
        CONFIG_TEXT.encode("utf-8-sig"),
        CONFIG_TEXT.encode("latin-1"),
        (CONFIG_TEXT + "EventSource:\nShowerModel3DReconstructor:\n").encode(),
    ],
    ids=["utf-16", "bom", "latin-1", "empty sections"],
)


@with_each_way_of_saving
def test_the_settings_do_not_depend_on_how_they_were_saved(tmp_path, content):
    path = tmp_path / "mine.yaml"
    path.write_bytes(content)
    expected = yaml.safe_load(CONFIG_TEXT)
    assert read_config(path)["ShowerProcessor"] == expected["ShowerProcessor"]


@pytest.mark.slow
@with_each_way_of_saving
def test_a_tool_reads_its_configuration_however_it_was_saved(tmp_path, content):
    path = tmp_path / "mine.yaml"
    path.write_bytes(content)
    events = ours(apply(GAMMAS, tmp_path / "out.h5", path, "-m", 2))
    assert set(events[f"{GEOMETRY}_model"]) == {"refined"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no settings"),
        (b"# only a comment", "holds no settings"),
        (b"- a list", "holds no settings"),
        (b"a: [", "Correct it"),
        (b"ShowerProcessor: 3", "Indent it"),
        (f"{GEOMETRY}:\n  calibration_file: été.json".encode("latin-1"), "Save it as UTF-8"),
    ],
)
def test_an_error_names_the_file_and_the_remedy(tmp_path, content, message):
    path = tmp_path / "mine.yaml"
    path.write_bytes(content)
    with pytest.raises(ToolConfigurationError, match=rf"(?s)mine\.yaml.*{message}"):
        apply(GAMMAS, tmp_path / "out.h5", path)


def test_only_an_empty_class_name_becomes_a_section(tmp_path):
    path = tmp_path / "mine.yaml"
    path.write_text("Outer:\n  Inner:\n  start_from:\n")
    assert read_config(path) == {"Outer": {"Inner": {}, "start_from": None}}
