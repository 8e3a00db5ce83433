import json

import pytest
import yaml
from ctapipe.core import ToolConfigurationError
from ctapipe.core.traits import TraitError
from ctapipe.tools.process import ProcessorTool
from support.data import CONFIGS, GAMMAS, GEOMETRY, apply, load, process, run
from traitlets.config import Config

from ctapipe_3dmodel import ShowerModel3DReconstructor

FEW_EVENTS = "--max-events=3"
TOML = """
[ShowerProcessor]
reconstructor_types = ["ShowerModel3DReconstructor"]
[ShowerProcessor.ShowerModel3DReconstructor]
model = "refined"
optical_blur = "0.3 mrad"
optical_efficiency = [["type", "*", 0.8], ["id", 2, 0.7]]
broken_pixels = [["id", 2, [17, 18]]]
omega_max = 3e-3
[DataWriter]
write_dl2 = true
"""
YAML = """
ShowerProcessor:
  reconstructor_types: [ShowerModel3DReconstructor]
  ShowerModel3DReconstructor:
    model: Refined
    optical_blur: 0.3 mrad
    optical_efficiency: [[type, "*", 0.8], [id, 2, 0.7]]
    broken_pixels: [[id, 2, [17, 18]]]
    omega_max: 3e-3
DataWriter: {write_dl2: true}
"""


def test_yaml_toml_and_json_say_the_same(tmp_path):
    def fit_altitudes(config, output_name):
        output = process(GAMMAS, tmp_path / output_name, config, FEW_EVENTS)
        return load(output)[f"{GEOMETRY}_alt"].tolist()

    texts = {"toml": TOML, "yaml": YAML, "json": json.dumps(yaml.safe_load(YAML))}
    altitudes = {}
    for suffix, text in texts.items():
        config = tmp_path / f"config.{suffix}"
        config.write_text(text)
        altitudes[suffix] = fit_altitudes(config, f"{suffix}.h5")

    assert altitudes["toml"] == altitudes["yaml"] == altitudes["json"]
    assert altitudes["json"] != fit_altitudes("refined", "default.h5")


@pytest.mark.parametrize(
    ("traits", "message"),
    [
        ({"cherenkov_angle": 15}, "cherenkov_angle needs a number with a unit"),
        ({"optical_blur": [["id", 1, "0.3"]]}, "optical_blur needs a number with a unit"),
        ({"optical_blur": "3 m"}, "optical_blur needs a number with a unit"),
        ({"cherenkov_angle": "15 deg"}, "cherenkov_angle must lie from"),
        ({"optical_efficiency": 0}, "optical_efficiency must be a number from"),
        ({"optical_efficiency": [0.8, 0.7]}, "optical_efficiency takes one value, or patterns"),
        ({"charge_width_pe": float("nan")}, "charge_width_pe must be"),
        ({"picture_threshold_pe": "7 pe"}, "picture_threshold_pe must be .* no unit"),
        ({"picture_threshold_pe": 4}, "boundary_threshold_pe .* <= picture_threshold_pe"),
        ({"omega_min": 0.003}, "must be less than omega_max"),
        ({"omega_max": 2}, "omega_max must be"),
        ({"broken_pixels": [["id", 2, [960]]]}, "pixel 960 of telescope 2"),
        ({"broken_pixels": [["id", 2, [-1]]]}, "broken_pixels needs lists"),
        ({"broken_pixels": [["id", 2, [1.5]]]}, "broken_pixels needs lists"),
        ({"broken_pixels": [["id", 2, [float("inf")]]]}, "broken_pixels needs lists"),
        ({"broken_pixels": [["id", 2, [True, False]]]}, "broken_pixels needs lists"),
        ({"optical_efficiency": True}, "optical_efficiency must be a number"),
        ({"saturation_level_pe": 7}, "picture_threshold_pe .* < saturation_level_pe"),
        ({"min_images": 0}, "min_images"),
        ({"geomagnetic_field_ut": [12.5, 25.9]}, "geomagnetic_field_ut"),
        ({"geomagnetic_field_ut": [12500, 0, 25900]}, "geomagnetic_field_ut"),
        ({"ground_altitude": 1800}, "ground_altitude needs a number with a unit"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"model": "impact"}, "model"),
        ({"picture_treshold_pe": 8}, "picture_threshold_pe"),
    ],
)
def test_an_impossible_setting_is_named(subarray, traits, message):
    with pytest.raises((TraitError, ToolConfigurationError), match=message):
        ShowerModel3DReconstructor(subarray, config=Config({GEOMETRY: traits}))


@pytest.mark.parametrize("tool", [process, apply])
@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("    model: paper", "    modle: paper", "model"),
        (
            "  ShowerModel3DReconstructor:",
            "  ShowerModel3dReconstructor:",
            f"Did you mean {GEOMETRY}",
        ),
    ],
)
def test_a_misspelling_stops_the_run_before_any_output(tmp_path, tool, right, wrong, message):
    config = tmp_path / "typo.yaml"
    config.write_text(CONFIGS["paper"].read_text().replace(right, wrong))
    with pytest.raises((TraitError, ToolConfigurationError), match=message):
        tool(GAMMAS, tmp_path / "out.h5", config)
    assert not (tmp_path / "out.h5").exists()


def test_process_does_not_finish_without_running_the_reconstructor(tmp_path):
    with pytest.raises(ToolConfigurationError, match="would never run"):
        run(ProcessorTool, "-i", GAMMAS, "-o", "out.h5", "--reconstructor", GEOMETRY, cwd=tmp_path)


def test_start_from_must_run_first(tmp_path):
    option = f"--{GEOMETRY}.start_from=HillasReconstructor"
    with pytest.raises(ToolConfigurationError, match="does not run first"):
        process(GAMMAS, tmp_path / "out.h5", "paper", option)


@pytest.fixture(scope="module")
def file_without_images(tmp_path_factory):
    folder = tmp_path_factory.mktemp("without_images")
    return process(GAMMAS, folder / "parameters.h5", "paper", FEW_EVENTS)


@pytest.mark.parametrize("tool", [process, apply])
def test_a_file_without_images_is_refused_before_any_output(tmp_path, file_without_images, tool):
    with pytest.raises(ToolConfigurationError, match=r"no camera images.*--write-images"):
        tool(file_without_images, tmp_path / "out.h5", "paper")
    assert not (tmp_path / "out.h5").exists()


def test_the_command_line_wins_over_the_file(tmp_path):
    option = f"--{GEOMETRY}.model=refined"
    events = load(process(GAMMAS, tmp_path / "out.h5", "paper", FEW_EVENTS, option))
    assert set(events[f"{GEOMETRY}_model"]) == {"refined"}


def test_a_configuration_for_process_also_serves_the_python_api(subarray):
    config = Config(yaml.safe_load(CONFIGS["refined"].read_text()))
    assert ShowerModel3DReconstructor(subarray, config=config).model == "refined"


def test_every_trait_has_help():
    for name, trait in ShowerModel3DReconstructor.class_traits(config=True).items():
        assert trait.help.strip(". "), name
