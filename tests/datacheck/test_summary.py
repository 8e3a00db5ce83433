import re
import shutil

import pytest
import tables
from support.data import GAMMAS, GEOMETRY, apply, process


@pytest.mark.parametrize("tool", [process, apply])
def test_a_run_ends_with_its_summary_and_no_warning(tool, model, tmp_path, capsys):
    tool(GAMMAS, tmp_path / "out.h5", model, "-m", 20, "--log-file=run.log")
    printed = capsys.readouterr().err
    assert "20 events by status: OK" in printed
    assert len(re.findall(r"Telescope \d: pedestal -?0.0\d ± 0.8", printed)) == 4
    assert f"from hess1_{model}.json" in printed
    assert "WARNING" not in (tmp_path / "run.log").read_text()


@pytest.mark.parametrize(
    ("option", "message"),
    [("picture_threshold_pe=900", "Most fits failed"), ("pedestal_width_pe=3", "its images show")],
)
def test_a_doubtful_run_gets_a_warning(tmp_path, option, message):
    apply(
        GAMMAS,
        tmp_path / "out.h5",
        "refined",
        "-m",
        20,
        "--log-file=run.log",
        f"--{GEOMETRY}.{option}",
    )
    assert message in (tmp_path / "run.log").read_text()


@pytest.mark.parametrize(("options", "warns"), [((), False), (("use_times=False",), True)])
def test_a_raised_pedestal_without_times_gets_a_warning(tmp_path, options, warns):
    shutil.copyfile(GAMMAS, raised := tmp_path / "raised.h5")
    with tables.open_file(raised, "a") as h5file:
        for table in h5file.root.dl1.event.telescope.images:
            table.modify_column(colname="image", column=table.col("image") + 15)  # tenths of a p.e.
    traits = [f"--{GEOMETRY}.{option}" for option in options]
    apply(raised, tmp_path / "out.h5", "refined", "-m", 20, "--log-file=run.log", *traits)
    assert ("how its charges were extracted" in (tmp_path / "run.log").read_text()) == warns
