"""The summary at the end of a run, and the warnings about the run as a whole."""

import re

import pytest
import tables
from support.data import GAMMAS, GEOMETRY, apply, process
from support.misaligned import editable_copy

N_EVENTS = 20
SHORT_RUN = ("-m", N_EVENTS, "--log-file=run.log")


def log_of_short_run(source, folder, *traits):
    options = [f"--{GEOMETRY}.{trait}" for trait in traits]
    apply(source, folder / "out.h5", "refined", *SHORT_RUN, *options)
    return (folder / "run.log").read_text()


@pytest.mark.parametrize("tool", [process, apply])
def test_a_run_ends_with_its_summary_and_no_warning(tool, model, tmp_path, capsys):
    tool(GAMMAS, tmp_path / "out.h5", model, *SHORT_RUN)
    printed = capsys.readouterr().err
    assert "20 events by status: OK" in printed
    assert len(re.findall(r"Telescope \d: pedestal -?0.0\d ± 0.8", printed)) == 4
    assert f"from hess1_{model}.json" in printed
    assert "WARNING" not in (tmp_path / "run.log").read_text()


@pytest.mark.parametrize(
    ("trait", "message"),
    [
        ("picture_threshold_pe=900", "Most fits failed"),
        ("pedestal_width_pe=3", "its images show"),
        ("pedestal_level_pe=1", "its images show"),
    ],
)
def test_a_doubtful_run_gets_a_warning(tmp_path, trait, message):
    assert message in log_of_short_run(GAMMAS, tmp_path, trait)


@pytest.mark.parametrize(("traits", "warns"), [((), False), (("use_times=False",), True)])
def test_a_raised_pedestal_without_times_gets_a_warning(tmp_path, traits, warns):
    raised = editable_copy(GAMMAS, tmp_path / "raised.h5")
    with tables.open_file(raised, "a") as h5file:
        for table in h5file.root.dl1.event.telescope.images:
            # The charges are stored in tenths of a photoelectron.
            rows = table[:N_EVENTS]
            rows["image"] += 15
            table[:N_EVENTS] = rows
    log = log_of_short_run(raised, tmp_path, *traits)
    assert ("how its charges were extracted" in log) == warns
