"""With CORSIKA showers, a disturbed or a faulty instrument still gives the right flux.

The benchmarks do the work. They run in a process of their own, since they switch off all warnings.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support.data import ROOT, SHARED, needs_shared

pytestmark = [pytest.mark.slow, needs_shared]
pytest.importorskip("gammapy", reason="needs gammapy")


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("recorded")


def run_benchmark(script, table, cache, folder, *options):
    """Return the cells of a benchmark's table, by the first cell of each row."""
    command = [sys.executable, ROOT / "benchmarks" / script, SHARED, "--cache", cache, *options]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run([*command, "--output", folder], check=True, env=os.environ | {"PATH": path})
    lines = (folder / f"{table}.md").read_text("utf-8").splitlines()
    rows = [line.strip("| ").split(" | ") for line in lines[2:] if line.startswith("|")]
    return {row[0].strip("`"): row[1:] for row in rows}


def value_of(cell):
    return float(cell.partition("±")[0])


def test_each_problem_gives_the_clean_rate_with_a_warning(cache, tmp_path):
    rows = run_benchmark("disturbed_runs.py", "disturbed", cache, tmp_path)
    _description, live_time, _ratio, n_warnings = rows.pop("none")
    assert value_of(live_time) > 0.99 * 60
    assert n_warnings == "0"
    assert len(rows) == 8
    for problem, (_description, _live_time, ratio, n_warnings) in rows.items():
        assert value_of(ratio) == pytest.approx(1, abs=0.08), problem
        assert int(n_warnings) > 0, problem


def test_a_corrected_run_gives_the_true_spectrum(cache, tmp_path):
    pytest.importorskip("snakemake", reason="needs the extra [workflow]")
    (row,) = run_benchmark("spectrum.py", "spectrum", cache, tmp_path, "--only-faults").values()
    for flux_ratio, index_bias in (row[0:2], row[2:4]):
        assert value_of(flux_ratio) == pytest.approx(1, abs=0.08)
        assert value_of(index_bias) == pytest.approx(0, abs=0.1)
