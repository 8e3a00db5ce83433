"""Make IRFs from the toy simulations."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from ctapipe_3dmodel.irf.event_selection import EventSelection
from ctapipe_3dmodel.irf.irf_builder import build_irfs
from ctapipe_3dmodel.irf.irf_file import write_irfs
from ctapipe_3dmodel.irf.simulated_sample import read_irf_sample

from .toy import ToySimulation, always, write_cuts

POINT_GAMMAS = ToySimulation(n_showers=20_000)
DIFFUSE_GAMMAS = ToySimulation(cone=(0, 10), centre_offset=0, acceptance_width=1.5)
PROTONS = ToySimulation(
    "proton",
    n_showers=20_000,
    index=-2.2,
    cone=(0, 4),
    centre_offset=0,
    acceptance_width=2,
    efficiency=always,
    energy_bias=-0.7,
    energy_resolution=0.4,
)


@cache
def toy_selection():
    with TemporaryDirectory() as folder:
        return EventSelection(write_cuts(Path(folder) / "cuts.fits"))


def read_toy(simulation, folder):
    path = simulation.write(folder / f"{simulation.particle}.dl2.h5")
    return read_irf_sample(path, toy_selection(), simulation.particle)


def make_irfs(folder, gammas, *cosmic_rays, name="irf.fits.gz"):
    """Write the IRFs of some toy simulations, and return them."""
    samples = [read_toy(simulation, folder) for simulation in (gammas, *cosmic_rays)]
    irfs = build_irfs(folder / name, samples[0], samples[1:], toy_selection())
    write_irfs(irfs)
    return irfs
