"""Make IRFs that gammapy can use for maps and spectra, from DL2 simulations at one pointing.

The cuts come from ctapipe-optimize-event-selection. The IRFs are smoothed as far as the size of
the sample needs, and a warning gives the flux error that a small sample causes. The IRF file also
holds the cuts, so that ctapipe-3dmodel-dl3 can apply the same ones.
"""

from ctapipe.core import Provenance
from ctapipe.core.traits import Path

from .base import Model3DTool


class IrfTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-irf``."""

    name = "ctapipe-3dmodel-irf"
    examples = (
        "ctapipe-3dmodel-irf --gamma-file gamma.dl2.h5 --proton-file proton.dl2.h5 \\\n"
        "    --cuts cuts.fits -o irf.fits.gz"
    )

    gamma_file = Path(
        exists=True,
        directory_ok=False,
        help="DL2 file of simulated gamma rays, point-like or diffuse.",
    ).tag(config=True)
    proton_file = Path(
        None,
        allow_none=True,
        exists=True,
        directory_ok=False,
        help="DL2 file of simulated protons, for the background model.",
    ).tag(config=True)
    electron_file = Path(
        None,
        allow_none=True,
        exists=True,
        directory_ok=False,
        help="DL2 file of simulated electrons, for the background model.",
    ).tag(config=True)
    cuts_file = Path(
        exists=True,
        directory_ok=False,
        help="The cuts, as written by ctapipe-optimize-event-selection.",
    ).tag(config=True)
    output_path = Path(directory_ok=False, help="FITS file to write.").tag(config=True)

    aliases = {
        ("g", "gamma", "gamma-file"): "IrfTool.gamma_file",
        ("p", "proton", "proton-file"): "IrfTool.proton_file",
        "electron-file": "IrfTool.electron_file",
        "cuts": "IrfTool.cuts_file",
        ("o", "output"): "IrfTool.output_path",
    }

    def setup(self) -> None:
        """Check the options."""
        self.require_options(
            gamma_file=self.gamma_file, cuts=self.cuts_file, output=self.output_path
        )
        self.require_plot_libraries()
        possible_inputs = [self.gamma_file, self.proton_file, self.electron_file, self.cuts_file]
        inputs = [path for path in possible_inputs if path is not None]
        self.check_output_path(self.output_path, inputs)
        for path in inputs:
            Provenance().add_input_file(path, role="simulation or cuts", add_meta=False)

    def start(self) -> None:
        """Read the simulations, and write the IRFs."""
        # These modules need pyirf, which is an optional dependency.
        from ..irf.event_selection import EventSelection
        from ..irf.irf_builder import build_irfs
        from ..irf.irf_file import write_irfs
        from ..irf.simulated_sample import read_irf_sample

        selection = EventSelection(self.cuts_file)
        gammas = read_irf_sample(self.gamma_file, selection, "gamma")
        cosmic_ray_files = {"proton": self.proton_file, "electron": self.electron_file}
        cosmic_rays = [
            read_irf_sample(path, selection, particle)
            for particle, path in cosmic_ray_files.items()
            if path is not None
        ]
        irfs = build_irfs(self.output_path, gammas, cosmic_rays, selection)
        write_irfs(irfs)
        for warning in irfs.warnings:
            self.log.warning("%s", warning)

    def finish(self) -> None:
        """Record the IRF file in the provenance log."""
        Provenance().add_output_file(self.output_path, role="IRF", add_meta=False)
