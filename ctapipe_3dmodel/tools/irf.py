"""Make IRFs that gammapy can use for maps and spectra, from DL2 simulations at one pointing.

The cuts come from ctapipe-optimize-event-selection. The bins suit the sample, and a warning says
where it is too small. The file also holds the cuts, for ctapipe-3dmodel-dl3.
"""

from ctapipe.core import Provenance
from ctapipe.core.traits import Path

from .base import Model3DTool


class IrfTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-irf``."""

    name = "ctapipe-3dmodel-irf"
    description = __doc__
    examples = (
        "ctapipe-3dmodel-irf --gamma-file gamma.dl2.h5 --proton-file proton.dl2.h5 \\\n"
        "    --cuts cuts.fits -o irf.fits.gz"
    )

    gamma_file = Path(
        exists=True, directory_ok=False, help="Point-like or diffuse gamma rays."
    ).tag(config=True)
    proton_file = Path(
        None, allow_none=True, exists=True, directory_ok=False, help="Protons, for the background."
    ).tag(config=True)
    electron_file = Path(
        None,
        allow_none=True,
        exists=True,
        directory_ok=False,
        help="Electrons, for the background.",
    ).tag(config=True)
    cuts_file = Path(
        exists=True, directory_ok=False, help="From ctapipe-optimize-event-selection."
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
        self.require(gamma_file=self.gamma_file, cuts=self.cuts_file, output=self.output_path)
        self.require_plots()
        given = self.gamma_file, self.proton_file, self.electron_file, self.cuts_file
        self.check_target(self.output_path, inputs := [path for path in given if path])
        for path in inputs:
            Provenance().add_input_file(path, role="simulation or cuts", add_meta=False)

    def start(self) -> None:
        """Read the samples, and write the IRFs."""
        from ctapipe.irf import Spectra

        from ..irf.event_selection import EventSelection
        from ..irf.irf_file import write_irfs
        from ..irf.simulated_sample import read_irf_sample

        selection = EventSelection(self.cuts_file)
        cosmic_rays = {
            name: read_irf_sample(path, selection, spectrum)
            for name, path, spectrum in (
                ("proton", self.proton_file, Spectra.IRFDOC_PROTON_SPECTRUM),
                ("electron", self.electron_file, Spectra.IRFDOC_ELECTRON_SPECTRUM),
            )
            if path
        }
        gammas = read_irf_sample(self.gamma_file, selection)
        for text in write_irfs(self.output_path, gammas, cosmic_rays, selection):
            self.log.warning(text)

    def finish(self) -> None:
        """Record the file."""
        Provenance().add_output_file(self.output_path, role="IRF", add_meta=False)
