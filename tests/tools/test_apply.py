"""The apply tool loses no file, and leaves no unfinished output that looks finished."""

import logging
import resource
import shutil
import signal
import subprocess
import sys

import pytest
from ctapipe.core import ToolConfigurationError
from support.data import CONFIGS, GAMMAS, GEOMETRY, apply
from traitlets.config import Config

from ctapipe_3dmodel.io.tables.unsupported_settings import check_table_wise_config

#: Runs the tool. Unless the last argument is 0, the tool gets that signal after its first chunk.
PROGRAM = """
import os
import signal
import sys

from ctapipe_3dmodel.io.tables.dl2_file import DL2File
from ctapipe_3dmodel.tools.apply import ApplyTool

# A shell makes its background jobs ignore SIGINT, and the tests may run as such a job.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal_number = int(sys.argv.pop())
write = DL2File.write

def write_and_send_signal(*args):
    write(*args)
    if signal_number:
        os.kill(os.getpid(), signal_number)

DL2File.write = write_and_send_signal
ApplyTool.main()
"""


def run_program(folder, signal_number=0, **options):
    arguments = ["-i", GAMMAS, "-o", folder / "out.h5", "-c", CONFIGS["paper"], "--overwrite"]
    command = [sys.executable, "-c", PROGRAM, *arguments, str(signal_number)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, **options)


def complete_and_partial_outputs(folder):
    return [path for path in folder.iterdir() if "out.h5" in path.name]


def test_a_run_reports_its_progress_counts_and_provenance(tmp_path):
    input_before = GAMMAS.read_bytes()
    result = run_program(tmp_path)
    assert result.returncode == 0
    assert "400/400" in result.stderr
    assert "400 events by status: OK 3" in result.stderr
    assert "Telescope 4: pedestal" in result.stderr
    assert "WARNING" not in result.stderr
    provenance = (tmp_path / "ctapipe-3dmodel-apply.provenance.log").read_text()
    for name in (GAMMAS.name, "out.h5", "hess1_paper.json", "picture_threshold_pe"):
        assert name in provenance
    assert GAMMAS.read_bytes() == input_before


# Each case starts a new Python process, so the quick suite has only one of them.
@pytest.mark.parametrize(
    "signal_number",
    [
        pytest.param(signal.SIGKILL, marks=pytest.mark.slow),
        signal.SIGTERM,
        pytest.param(signal.SIGINT, marks=pytest.mark.slow),
    ],
)
def test_a_kill_leaves_the_earlier_output(tmp_path, signal_number):
    (tmp_path / "out.h5").write_text("earlier")
    assert run_program(tmp_path, int(signal_number)).returncode != 0
    assert [path.read_text() for path in tmp_path.glob("*.h5")] == ["earlier"]
    # Only SIGKILL gives the tool no chance to remove its partial file.
    n_partial_files = 1 if signal_number == signal.SIGKILL else 0
    assert len(list(tmp_path.glob(".*.partial"))) == n_partial_files


@pytest.mark.parametrize("fraction_that_fits", [pytest.param(0.1, marks=pytest.mark.slow), 0.97])
def test_a_full_disk_leaves_no_output(tmp_path, dl2, fraction_that_fits):
    max_bytes = int(fraction_that_fits * dl2["paper", "gamma"].stat().st_size)

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (max_bytes, max_bytes))

    result = run_program(tmp_path, preexec_fn=limit_file_size)
    assert result.returncode != 0
    assert "Check that its disk has space" in result.stderr
    assert not complete_and_partial_outputs(tmp_path)


@pytest.mark.parametrize("damage", ["empty", "truncated", "overwritten"])
def test_a_damaged_input_leaves_no_output(tmp_path, damage):
    intact = GAMMAS.read_bytes()
    position = len(intact) * 3 // 4
    damaged = {
        "empty": b"",
        "truncated": intact[:position],
        "overwritten": intact[:position] + bytes(9000) + intact[position + 9000 :],
    }
    (tmp_path / "in.h5").write_bytes(damaged[damage])
    with pytest.raises(ToolConfigurationError, match=r"Cannot read .*in.h5.*truncated"):
        apply(tmp_path / "in.h5", tmp_path / "out.h5", "paper")
    assert not complete_and_partial_outputs(tmp_path)


def test_an_output_is_replaced_only_when_asked(tmp_path):
    output = tmp_path / "out.h5"
    output.write_text("earlier")
    with pytest.raises(ToolConfigurationError, match="--overwrite"):
        apply(GAMMAS, output, "paper")
    assert output.read_text() == "earlier"


def test_the_input_is_never_the_output(tmp_path):
    dl1 = shutil.copyfile(GAMMAS, tmp_path / "in.h5")
    link = tmp_path / "link.h5"
    link.symlink_to(dl1)
    with pytest.raises(ToolConfigurationError, match="also an input"):
        apply(link, dl1, "paper", "--overwrite")


def test_settings_of_the_event_loop_are_not_ignored(tmp_path):
    config = tmp_path / "config.yaml"
    config.write_text("SoftwareTrigger:\n  min_telescopes: 3\n")
    with pytest.raises(ToolConfigurationError, match="min_telescopes works only in the event loop"):
        apply(GAMMAS, tmp_path / "out.h5", config)


def test_a_warning_names_the_reconstructors_that_will_not_run(caplog):
    config = Config({"ShowerProcessor": {"reconstructor_types": ["HillasReconstructor", GEOMETRY]}})
    check_table_wise_config(config, logging.getLogger("test"))
    assert "Use ctapipe-process for ['HillasReconstructor']" in caplog.text
