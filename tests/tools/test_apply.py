"""Nothing is lost, and nothing unfinished looks finished."""

import resource
import shutil
import signal
import subprocess
import sys

import pytest
from ctapipe.core import ToolConfigurationError
from support.data import CONFIGS, GAMMAS, apply

#: Runs the tool, and sends it a signal once it has written its first chunk.
INTERRUPTED = """
import os, sys
from ctapipe_3dmodel.io.tables.dl2_file import DL2File
from ctapipe_3dmodel.tools.apply import ApplyTool
write, number = DL2File.write, int(sys.argv.pop())
DL2File.write = lambda *args: (write(*args), number and os.kill(os.getpid(), number))
ApplyTool.main()
"""


def run_program(folder, signal_number=0, **options):
    arguments = (
        "-i",
        GAMMAS,
        "-o",
        folder / "out.h5",
        "-c",
        CONFIGS["paper"],
        "--overwrite",
        str(signal_number),
    )
    return subprocess.run(
        [sys.executable, "-c", INTERRUPTED, *arguments],
        cwd=folder,
        capture_output=True,
        text=True,
        **options,
    )


def test_a_run_reports_its_progress_counts_and_provenance(tmp_path):
    before, result = GAMMAS.read_bytes(), run_program(tmp_path)
    assert result.returncode == 0
    assert "400/400" in result.stderr
    assert "400 events by status: OK 3" in result.stderr
    assert "Telescope 4: pedestal" in result.stderr
    assert "WARNING" not in result.stderr
    provenance = (tmp_path / "ctapipe-3dmodel-apply.provenance.log").read_text()
    assert all(
        name in provenance
        for name in (GAMMAS.name, "out.h5", "hess1_paper.json", "picture_threshold_pe")
    )
    assert GAMMAS.read_bytes() == before


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_kill_leaves_the_earlier_output(tmp_path, number):
    (tmp_path / "out.h5").write_text("earlier")
    assert run_program(tmp_path, int(number)).returncode != 0
    assert [path.read_text() for path in tmp_path.glob("*.h5")] == ["earlier"]
    assert len(list(tmp_path.glob(".*.partial"))) == (number == signal.SIGKILL)


@pytest.mark.parametrize("share", [0.1, 0.97])
def test_a_full_disk_leaves_no_output(tmp_path, dl2, share):
    limit = int(share * dl2["paper", "gamma"].stat().st_size)
    result = run_program(
        tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    )
    assert result.returncode != 0
    assert "Check that its disk has space" in result.stderr
    assert not [path for path in tmp_path.iterdir() if "out.h5" in path.name]


@pytest.mark.parametrize("damage", ["empty", "truncated", "overwritten"])
def test_a_damaged_input_leaves_no_output(tmp_path, damage):
    whole = GAMMAS.read_bytes()
    middle = len(whole) * 3 // 4
    content = {
        "empty": b"",
        "truncated": whole[:middle],
        "overwritten": whole[:middle] + bytes(9000) + whole[middle + 9000 :],
    }
    (tmp_path / "in.h5").write_bytes(content[damage])
    with pytest.raises(ToolConfigurationError, match=r"Cannot read .*in.h5.*truncated"):
        apply(tmp_path / "in.h5", tmp_path / "out.h5", "paper")
    assert not [path for path in tmp_path.iterdir() if "out.h5" in path.name]


def test_an_output_is_replaced_only_when_asked(tmp_path):
    (target := tmp_path / "out.h5").write_text("earlier")
    with pytest.raises(ToolConfigurationError, match="--overwrite"):
        apply(GAMMAS, target, "paper")
    assert target.read_text() == "earlier"


def test_the_input_is_never_the_output(tmp_path):
    (tmp_path / "link.h5").symlink_to(source := shutil.copyfile(GAMMAS, tmp_path / "in.h5"))
    with pytest.raises(ToolConfigurationError, match="also an input"):
        apply(tmp_path / "link.h5", source, "paper", "--overwrite")


def test_settings_of_the_event_loop_are_not_ignored(tmp_path):
    (config := tmp_path / "config.yaml").write_text("SoftwareTrigger:\n  min_telescopes: 3\n")
    with pytest.raises(ToolConfigurationError, match="min_telescopes works only in the event loop"):
        apply(GAMMAS, tmp_path / "out.h5", config)
