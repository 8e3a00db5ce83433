import json
from dataclasses import replace

import pytest
from ctapipe.core import ToolConfigurationError

from ctapipe_3dmodel.calibration.calibration_file import dump_calibration, read_calibration
from ctapipe_3dmodel.calibration.choice import SHIPPED_CALIBRATIONS, shipped_calibration


def test_a_file_is_written_back_as_it_was_read(model):
    path = shipped_calibration(model)
    text = path.read_text("utf-8")
    if json.loads(text)["version"] == 3:
        # It is written in the present format, which says what its cleaning is.
        text = text.replace('"version": 3', '"version": 4')
        text = text.replace('\n "range"', '\n "scaled_thresholds": false,\n "range"')
    assert dump_calibration(read_calibration(path, model)) == text


@pytest.mark.parametrize("note", ["runs [1-5]", "telescopes [1,2]", "[\n1]"])
def test_a_note_that_looks_like_a_list_is_written_unchanged(note):
    calibration = read_calibration(shipped_calibration("paper"), "paper")
    text = dump_calibration(replace(calibration, description=note))
    assert json.loads(text)["description"] == note


@pytest.mark.parametrize("array", SHIPPED_CALIBRATIONS)
def test_shipped_files_say_what_they_rest_on(model, array):
    calibration = read_calibration(shipped_calibration(model, array), model)
    assert "parametrised" in calibration.description
    assert all(entry["file"].startswith("train_") for entry in calibration.inputs)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_are_read(tmp_path, encoding):
    original = shipped_calibration("paper")
    (path := tmp_path / "windows.json").write_text(original.read_text(), encoding, newline="\r\n")
    assert dump_calibration(read_calibration(path, "paper")) == original.read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.update(version=5), "format version 5.*upgrade"),
        (lambda c: c.update(version=4, scaled_thresholds="no"), "must be true or false"),
        (lambda c: c.pop("format"), "is no calibration"),
        (lambda c: c.update(model="paper"), "is for the model 'paper'"),
        (lambda c: c.pop("range"), "lacks the entry 'range'"),
        (lambda c: c["networks"].pop("energy"), "lacks the entry 'energy'"),
        (lambda c: c["networks"]["energy"]["hidden"].pop(), "energy.output must be"),
        (lambda c: c["networks"]["energy"]["inputs"].append("true_energy"), "may only read"),
        (
            lambda c: c["light"]["prior"][0].__setitem__(0, float("nan")),
            "light.prior must be 3 x 4 finite",
        ),
        (lambda c: c["light"]["noise"].update(tail=-1), "tail must be positive"),
        (lambda c: c.update(light=None), "entry 'light' is empty"),
        (lambda c: c["light"].pop("delay"), "lacks the entry 'delay'"),
        (lambda c: c["single_networks"]["head"]["output"].clear(), "head.output must be"),
        (
            lambda c: c["instrument"]["telescopes"][0]["response"].update(light_yield=0),
            "light_yield must be positive",
        ),
        (lambda c: c["pixel_networks"]["single"]["last"].pop(), "last must be 4 x 17"),
        (lambda c: c["pixel_networks"]["stereo"]["inputs"].reverse(), "names other inputs"),
        (lambda c: c["instrument"].update(telescopes=[]), "no telescopes"),
    ],
)
def test_damage_is_named(build, tmp_path, change, message):
    content = json.loads(shipped_calibration("refined").read_text())
    change(content)
    (path := tmp_path / "damaged.json").write_text(json.dumps(content))
    with pytest.raises(ToolConfigurationError, match=message):
        build(model="refined", calibration_file=path)


@pytest.mark.parametrize("length", [0, 900])
def test_a_truncated_file_is_refused(build, tmp_path, length):
    (path := tmp_path / "cut.json").write_bytes(shipped_calibration("paper").read_bytes()[:length])
    with pytest.raises(ToolConfigurationError, match=r"damaged.*ctapipe-3dmodel-calibrate"):
        build(calibration_file=path)
