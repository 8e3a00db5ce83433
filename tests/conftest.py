import os

# Test processes run side by side, and none of them gains from threads in BLAS.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import logging
from functools import cache

import pytest
from ctapipe.core import provenance
from ctapipe.io import EventSource
from hypothesis import HealthCheck, settings
from support.data import GAMMAS, PROTONS, apply
from support.events import fresh

from ctapipe_3dmodel import ShowerModel3DReconstructor

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def list_installed_packages_once():
    """Save a third of a second in each of the hundreds of tool runs.

    ctapipe's provenance reads the metadata of all installed packages whenever a tool starts. If a
    later ctapipe renames that function, the tests are only slower.
    """
    with pytest.MonkeyPatch.context() as monkeypatch:
        if hasattr(provenance, "_get_python_packages"):
            list_packages = cache(provenance._get_python_packages)
            monkeypatch.setattr(provenance, "_get_python_packages", list_packages)
        yield


@pytest.fixture
def caplog(caplog):
    """Warnings only, whatever level a tool has left the loggers at."""
    caplog.handler.setLevel(logging.WARNING)
    return caplog


@pytest.fixture(scope="session")
def source():
    with EventSource(GAMMAS) as source:
        yield source


@pytest.fixture(scope="session")
def subarray(source):
    return source.subarray


@pytest.fixture(scope="session")
def gammas(source):
    """The demo events. Tests take fresh copies before they change or reconstruct one."""
    return list(source)


@pytest.fixture(scope="session")
def bright(gammas):
    """Events with four good images."""
    return [
        event
        for event in gammas
        if len(event.dl1.tel) == 4
        and all(120 < sim.true_image_sum < 5000 for sim in event.simulation.tel.values())
    ]


@pytest.fixture
def event(bright):
    return fresh(bright[0])


@pytest.fixture(scope="session")
def build(source):
    """Builds a reconstructor, by default for the demo file's array and atmosphere."""

    def build(subarray=source.subarray, **traits):
        return ShowerModel3DReconstructor(subarray, source.atmosphere_density_profile, **traits)

    return build


@pytest.fixture(scope="session", params=["paper", "refined"])
def model(request):
    return request.param


@pytest.fixture(scope="session")
def reconstructor(build, model):
    return build(model=model)


@pytest.fixture(scope="session")
def dl2(tmp_path_factory):
    """The DL2 files of the demo data, by model and particle."""
    folder = tmp_path_factory.mktemp("dl2")
    return {
        (model, particle): apply(path, folder / f"{particle}_{model}.dl2.h5", model)
        for model in ("paper", "refined")
        for particle, path in (("gamma", GAMMAS), ("proton", PROTONS))
    }
