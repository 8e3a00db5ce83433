import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tables
import yaml
from astropy.io import fits
from support.data import run
from support.misaligned import with_faults

from ctapipe_3dmodel.mock_run import mock_run
from ctapipe_3dmodel.tools.quickstart import QuickstartTool

pytest.importorskip("snakemake", reason="needs the extra [workflow]")


@pytest.fixture
def chain(tmp_path):
    run(QuickstartTool, "-q", "-d", "my demo", cwd=tmp_path)
    return tmp_path / "my demo" / "workflow"


def snakemake(folder, *args, **settings):
    config = folder / "config.yaml"
    config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | settings))
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.run(
        [sys.executable, "-m", "snakemake", *args], cwd=folder, env=environment, **options
    )


@pytest.mark.slow
def test_a_broken_chain_resumes_without_redoing_finished_files(chain):
    good, protons = (chain.parent / "demo_proton.dl1.h5").read_bytes(), chain / "protons.h5"
    protons.write_bytes(good[:100_000])
    assert snakemake(chain, observations=["protons.h5"]).returncode != 0
    finished = {
        path: path.stat().st_mtime_ns
        for path in (chain / "results").rglob("*.*")
        if "logs" not in path.parts
    }
    assert [path.name.split("-")[0] for path in (chain / "results" / "dl2").iterdir()] == [
        "demo_gamma"
    ]

    protons.write_bytes(good)
    result = snakemake(chain)
    assert result.returncode == 0, result.stdout
    assert len(list((chain / "results" / "dl2").iterdir())) == 2
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    irfs = pytest.importorskip("gammapy.irf").load_irf_dict_from_file(
        chain / "results" / "irf.fits.gz"
    )
    assert {"aeff", "edisp", "psf"} <= set(irfs)
    with fits.open(chain / "results" / "irf.fits.gz") as irf:
        assert {"ENERGY DISPERSION", "PSF"} <= {hdu.name for hdu in irf}
        area = irf["EFFECTIVE AREA"].data[0]
        assert 5e4 < area["EFFAREA"][0, np.searchsorted(area["ENERG_HI"], 1.0)] < 6e5


def test_raw_files_and_a_calibration_add_their_jobs(chain):
    (chain / "run1.simtel.zst").touch()
    result = snakemake(chain, "--dry-run", "-p", calibration_gammas=["*.simtel.zst"])
    assert result.returncode == 0, result.stdout
    assert re.search(
        "ctapipe-process -i run1.simtel.zst .* -c ../3dmodel_refined.yaml", result.stdout
    )
    assert "ctapipe-3dmodel-compile" in result.stdout
    assert "calibration_file=results/calibration.json" in result.stdout


@pytest.mark.parametrize("on_cluster", [False, True])
def test_only_local_jobs_are_held_to_this_hosts_cores(chain, on_cluster):
    profile = ["--profile", "profiles/slurm", "--executor", "dryrun"] * on_cluster
    result = snakemake(chain, "--dry-run", "-p", *profile, threads=4096)
    assert result.returncode == 0, result.stdout
    n_jobs = re.search(r"ctapipe-3dmodel-apply .*--n-jobs (\d+)", result.stdout)[1]
    assert (n_jobs == "4096") == on_cluster


@pytest.mark.slow
def test_event_classes_get_irfs_of_their_own(chain):
    result = snakemake(chain, event_classes=2)
    assert result.returncode == 0, result.stdout
    parts = [chain / "results" / part for part in ("", "class_1", "class_2")]
    areas = [
        fits.getdata(part / "irf.fits.gz", "EFFECTIVE AREA")["EFFAREA"].sum() for part in parts
    ]
    assert areas[1] + areas[2] == pytest.approx(areas[0], rel=0.25)
    radii = [np.nanmedian(fits.getdata(p / "cuts.fits", "RAD_MAX")["cut"][1:4]) for p in parts[1:]]
    assert radii[0] < radii[1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gamas": []}, "Did you mean gammas?"),
        # These two are checked by the DL3 tool's code, which takes long to import.
        pytest.param({"source": "Crab"}, "no position", marks=pytest.mark.slow),
        pytest.param({"dead_time": 3}, "dead_time", marks=pytest.mark.slow),
        ({"apply_corrections": "perhaps"}, "true or false"),
        ({"automatic_cuts": "seldom"}, "true or false"),
        pytest.param({"good_time_file": "irf.yaml"}, "good_time_file", marks=pytest.mark.slow),
        ({"threads": "many"}, "threads must be a whole number"),
        ({"protons": ["none_*.h5"]}, "No file matches"),
        ({"calibration_gammas": ["../demo_gamma*"]}, "listed under both"),
    ],
)
def test_mistakes_are_named(chain, settings, message):
    result = snakemake(chain, "--dry-run", **settings)
    assert result.returncode != 0
    assert message in result.stdout


@pytest.mark.slow
def test_an_observed_run_ends_in_a_store_with_the_irfs_of_its_zenith(chain):
    demo = [chain.parent / f"demo_{name}.dl1.h5" for name in ("gamma", "proton")]
    faulty = [with_faults(path, chain, "time_unit")[0] for path in demo]
    source = mock_run(faulty, chain / "run.h5")
    (chain / "good_time.csv").write_text("7, 0, 50\n")
    shutil.copyfile(demo[0], chain / "lower.h5")
    with tables.open_file(chain / "lower.h5", "a") as h5file:  # the same showers, said to be lower
        for table in h5file.walk_nodes("/", "Table"):
            for name in {"subarray_pointing_lat", "telescope_pointing_altitude", "true_alt"} & set(
                table.colnames
            ):
                step = 10 if name != "telescope_pointing_altitude" else np.radians(10)
                table.modify_column(column=table.col(name) - step, colname=name)
    result = snakemake(
        chain,
        gammas=[str(demo[0]), "lower.h5"],
        protons=[str(demo[1])],
        observations=["run.h5"],
        apply_corrections=True,
        source=[float(source["ra_deg"]), float(source["dec_deg"])],
        dead_time="1 ms",
        good_time_file="good_time.csv",
        automatic_cuts=False,
    )
    assert result.returncode == 0, result.stdout
    assert "more showers" in result.stdout
    assert len(list((chain / "results").glob("zenith_*/irf.fits.gz"))) == 2
    assert len(list((chain / "results").glob("check/*/index.html"))) == 1
    # The corrected run has IRFs of its own, and only at its pointing.
    (with_faults_irfs,) = (chain / "results").glob("faults_*/zenith_*/irf.fits.gz")
    with fits.open(chain / "results" / "dl3" / "run_7.fits.gz") as run:
        header = run["EVENTS"].header
        assert fits.getval(with_faults_irfs, "RECCORRS") == f"simulated {header['RECCORRS']}"
        assert (header["ONTIME"], header["AUTOCUTS"], header["N_WARN"]) == (50, False, 0)
        assert run["EVENTS"].header["DEADC"] == pytest.approx(0.99, abs=0.001)
        assert "BACKGROUND" in run  # only the run's own zenith has protons
