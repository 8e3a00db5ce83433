import sys

import pytest
from support.toy_irfs import POINT_GAMMAS, PROTONS, make_irfs

from ctapipe_3dmodel.dl3.run import RunOptions, read_run
from ctapipe_3dmodel.instrument.site import offline_sky_transforms


@pytest.fixture(scope="session")
def toy_irfs(tmp_path_factory):
    return make_irfs(tmp_path_factory.mktemp("toy_irfs"), POINT_GAMMAS, PROTONS.but(n_showers=3000))


@pytest.fixture
def read_toy_run(toy_irfs, tmp_path):
    """Writes a `ToyRun`, and reads it as the DL3 tool does."""

    def read_toy_run(toy, irfs=(toy_irfs,), user_intervals=None, **options):
        path = toy.write(tmp_path / "run.dl2.h5")
        with offline_sky_transforms():
            return read_run(toy.obs_id, [path], irfs, RunOptions(user_intervals or {}, **options))

    return read_toy_run


@pytest.fixture
def without_gammapy(monkeypatch):
    """The search for a source takes most of the tool's time."""
    monkeypatch.setitem(sys.modules, "ctapipe_3dmodel.dl3.significance", None)
