import astropy.units as u
import pytest
import yaml
from ctapipe.core import ToolConfigurationError
from support.data import GAMMAS, run

from ctapipe_3dmodel import optical_efficiency
from ctapipe_3dmodel.tools.efficiency import EfficiencyTool


def test_the_reference_telescope_has_1(capsys, tmp_path):
    assert optical_efficiency(0.449, 0.27) == pytest.approx(1)
    run(EfficiencyTool, "--gamma", GAMMAS, cwd=tmp_path)
    ((_, _, value),) = yaml.safe_load(capsys.readouterr().out)["optical_efficiency"]
    assert value == pytest.approx(1, abs=0.05)


def test_parts_multiply_and_curves_are_weighted_to_the_blue(capsys, tmp_path):
    run(
        EfficiencyTool,
        "--reflectivity",
        0.9,
        "--quantum-efficiency",
        0.27,
        "--transmission",
        0.5,
        cwd=tmp_path,
    )
    assert yaml.safe_load(capsys.readouterr().out) == {"optical_efficiency": 1.0}
    blue, red = (
        optical_efficiency(0.8, [0.3, 0.3], wavelength=nm * u.nm) for nm in ([350, 450], [600, 700])
    )
    assert blue > 1.5 * red > 0


def test_mistakes_are_explained(tmp_path):
    with pytest.raises(ValueError, match="percentage"):
        optical_efficiency(85, 0.3)
    with pytest.raises(ToolConfigurationError, match="either --gamma"):
        run(EfficiencyTool, "--reflectivity", 0.9, cwd=tmp_path)
