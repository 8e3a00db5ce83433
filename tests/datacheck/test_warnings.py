"""Every run warns of the faults of its instrument, and a nominal instrument gets no warning."""

from functools import cache

import pytest
from support.data import GAMMAS, HESS2, PROTONS, process, reconstruct
from support.misaligned import faulty_run

from ctapipe_3dmodel.datacheck.fault_messages import describe_faults
from ctapipe_3dmodel.datacheck.findings import Finding

#: For each fault of benchmarks/misalign.py, a part of the warning.
WARNINGS = {
    "time_unit": "in samples",
    "delays": "cables",
    "pointing": "Telescope 4 has a mispointing",
    "mirrored": "Telescope 4 sees the mirror image",
    "scrambled": "Telescope 4 has fragmented images",
    "wrong_events": "Telescope 1 has images that do not belong",
}
UNCORRECTABLE = ("mirrored", "scrambled", "wrong_events")
#: The checks read the same stereo fit with either model, so the quick suite tries only one.
MODELS = ["paper", pytest.param("refined", marks=pytest.mark.slow)]


@pytest.fixture(scope="module")
def run_with_fault(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faulty_runs")

    @cache
    def run_with_fault(fault):
        path, _ = faulty_run(folder, fault)
        return path

    return run_with_fault


@pytest.mark.parametrize("model_name", MODELS)
@pytest.mark.parametrize("fault", WARNINGS)
def test_a_fault_is_named_and_nothing_else(fault, model_name, run_with_fault, caplog):
    reconstruct(run_with_fault(fault), model=model_name)
    (message,) = (message for message in caplog.messages if "ctapipe-3dmodel-check" in message)
    assert WARNINGS[fault] in message
    assert ("--allowed-tels" if fault in UNCORRECTABLE else "corrections_file") in message


def test_the_event_loop_warns_too(run_with_fault, tmp_path, capsys):
    process(run_with_fault("mirrored"), tmp_path / "out.h5", "paper", "-m", 200)
    assert WARNINGS["mirrored"] in capsys.readouterr().err


@pytest.mark.parametrize("path", [GAMMAS, PROTONS, HESS2], ids=lambda path: path.name)
def test_a_nominal_run_gets_no_warning(path, model, caplog):
    reconstruct(path, model=model)
    assert not caplog.records


def test_a_description_gives_the_tel_ids_and_the_total_mispointing():
    findings = [
        Finding(0, "pointing_altitude", 0.3, 0.01, True),
        Finding(0, "pointing_azimuth", -0.4, 0.01, True),
        Finding(0, "rotation", 0.5, 0.2, False),
        Finding(0, "delay_rms", 1.0, 0.1, True),
        Finding(1, "delay_rms", 2.0, 0.1, True),
    ]
    descriptions = describe_faults(findings, tel_ids=[7, 9])
    assert list(descriptions) == ["pointing", "delay_rms"]
    assert "Telescope 7 has a mispointing of 0.50°" in descriptions["pointing"]
    assert "telescopes 7 and 9 has pixel delays of 1.5 ns" in descriptions["delay_rms"]
