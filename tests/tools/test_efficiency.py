import shutil

import astropy.units as u
import pytest
import tables
import yaml
from ctapipe.core import ToolConfigurationError
from support.data import GAMMAS, needs_shared, run, shared

from ctapipe_3dmodel import optical_efficiency
from ctapipe_3dmodel.tools.efficiency import EfficiencyTool


def fitted_efficiency(path, capsys, folder, *args):
    run(EfficiencyTool, "--gamma", path, *args, cwd=folder)
    (pattern,) = yaml.safe_load(capsys.readouterr().out)["optical_efficiency"]
    _kind, _telescope_type, efficiency = pattern
    return efficiency


def test_the_parts_of_the_reference_telescope_give_1():
    assert optical_efficiency(0.449, 0.27) == pytest.approx(1)


def test_simulations_of_the_reference_telescope_give_1(capsys, tmp_path):
    assert fitted_efficiency(GAMMAS, capsys, tmp_path) == pytest.approx(1, abs=0.05)


def test_the_refined_model_is_used_whatever_the_command_line_says(capsys, tmp_path):
    few_events = "--EventSource.max_events=40"
    paper_model = "--ShowerModel3DReconstructor.model=paper"
    expected = fitted_efficiency(GAMMAS, capsys, tmp_path, few_events)
    assert fitted_efficiency(GAMMAS, capsys, tmp_path, few_events, paper_model) == expected


def test_the_same_images_from_showers_of_twice_the_energy_give_a_half(capsys, tmp_path):
    path = shutil.copyfile(GAMMAS, tmp_path / "dim.h5")
    with tables.open_file(path, "a") as h5file:
        true_energy = h5file.root.simulation.event.subarray.shower.cols.true_energy
        true_energy[:] = 2 * true_energy[:]
    efficiency = fitted_efficiency(path, capsys, tmp_path, "--EventSource.max_events=40")
    assert efficiency == pytest.approx(0.5, rel=0.2)


@needs_shared
@pytest.mark.slow
def test_three_showers_with_consecutive_event_ids_give_a_large_error(capsys, tmp_path):
    run(EfficiencyTool, "--gamma", shared("real/lst1_gamma"), cwd=tmp_path)
    comment = capsys.readouterr().out.splitlines()[0]
    efficiency, error = map(float, comment.rpartition(":")[2].split("±"))
    assert 0.08 < error / efficiency < 0.5


def test_the_efficiencies_of_the_parts_multiply(capsys, tmp_path):
    arguments = ["--reflectivity", 0.9, "--quantum-efficiency", 0.27, "--transmission", 0.5]
    run(EfficiencyTool, *arguments, cwd=tmp_path)
    assert yaml.safe_load(capsys.readouterr().out) == {"optical_efficiency": 1.0}


def test_curves_are_weighted_to_the_blue():
    blue = optical_efficiency(0.8, [0.3, 0.3], wavelength=[350, 450] * u.nm)
    red = optical_efficiency(0.8, [0.3, 0.3], wavelength=[600, 700] * u.nm)
    assert blue > 1.5 * red > 0


def test_mistakes_are_explained(tmp_path):
    with pytest.raises(ValueError, match="percentage"):
        optical_efficiency(85, 0.3)
    with pytest.raises(ToolConfigurationError, match="either --gamma"):
        run(EfficiencyTool, "--reflectivity", 0.9, cwd=tmp_path)
    with pytest.raises(ToolConfigurationError, match="either --gamma"):
        run(EfficiencyTool, "--gamma", GAMMAS, "--transmission", 1, cwd=tmp_path)
