"""Turn observed DL2 runs and IRFs into a GADF data store for gammapy.

Each run gets the IRFs nearest to its zenith angle, and exactly the selection that they were made
with. index.html leads to a quick look at each run.
"""

import sys
from typing import TYPE_CHECKING, Any

import astropy.units as u
from astropy.coordinates import SkyCoord
from ctapipe.core import Provenance, ToolConfigurationError
from ctapipe.core.traits import Bool, List, Path, Unicode, flag
from traitlets import validate

from ..engine.traits import Measure
from ..instrument.site import offline_sky
from ..io.atomic import write_text
from .base import Model3DTool

if TYPE_CHECKING:
    from ..dl3.run import Run


def _position(text: str) -> SkyCoord:
    """Return the place that "83.63 22.01" or "5h34m31s +22d01m" stands for."""
    try:
        unit = u.hourangle if ":" in text else u.deg
        return SkyCoord(text.replace(",", " "), unit=(unit, u.deg))
    except (ValueError, u.UnitsError):
        raise ToolConfigurationError(
            f"The source {text!r} is no position. Give right ascension and declination in ICRS, "
            'as in "83.633 22.014" or "5h34m32s +22d00m52s".'
        ) from None


class DL3Tool(Model3DTool):
    """The tool ``ctapipe-3dmodel-dl3``."""

    name = "ctapipe-3dmodel-dl3"
    description = __doc__
    examples = 'ctapipe-3dmodel-dl3 -i *.dl2.h5 --irf irf.fits.gz --source "83.63 22.01" -o dl3'

    input_files = List(Path(exists=True, directory_ok=False), help="Observed DL2 files.").tag(
        config=True
    )
    irf_files = List(
        Path(exists=True, directory_ok=False),
        help="From ctapipe-3dmodel-irf; one for each pointing.",
    ).tag(config=True)
    cuts_files = List(
        Path(exists=True, directory_ok=False),
        help="Optional, since IRF files hold their cuts. One for each, to check it against.",
    ).tag(config=True)
    output_path = Path(file_ok=False, help="Folder to write into.").tag(config=True)
    source = Unicode(
        "", help="Right ascension and declination in degrees, for the quick look."
    ).tag(config=True)
    dead_time = Measure(
        0 * u.s,
        0,
        10,
        default_value=None,
        allow_none=True,
        help="Dead time after each event, such as '0.3 ms'. The default is an estimate from "
        "the intervals between events.",
    ).tag(config=True)
    skip_unusable = Bool(
        False, help="Leave out a run without usable times or pointing, with a warning."
    ).tag(config=True)

    aliases = {
        ("i", "input"): "DL3Tool.input_files",
        "irf": "DL3Tool.irf_files",
        "cuts": "DL3Tool.cuts_files",
        ("o", "output"): "DL3Tool.output_path",
        "source": "DL3Tool.source",
        "dead-time": "DL3Tool.dead_time",
    }
    flags = flag(
        "skip-unusable", "DL3Tool.skip_unusable", "Leave unusable runs out.", "Refuse them."
    )
    listing_options = ("-i", "--input", "--irf", "--cuts")

    @validate("source")
    def _is_a_position(self, proposal: Any) -> str:
        if proposal["value"]:
            _position(proposal["value"])
        return str(proposal["value"])

    def setup(self) -> None:
        """Read the IRFs."""
        self.require(input=self.input_files, irf=self.irf_files, output=self.output_path)
        self.require_plots()
        from ..dl3.store import INDICES
        from ..irf.irf_file import read_irfs

        for name in (*INDICES, "index.html"):
            self.check_target(self.output_path / name, [])
        if len(self.cuts_files) not in (0, len(self.irf_files)):
            raise ToolConfigurationError("Give one --cuts file for each --irf file, or none.")
        self.position = _position(self.source) if self.source else None
        cuts = self.cuts_files or [None] * len(self.irf_files)
        self.irfs = [read_irfs(*pair) for pair in zip(self.irf_files, cuts, strict=True)]
        if len({(round(own.zenith), round(own.azimuth)) for own in self.irfs}) < len(self.irfs):
            raise ToolConfigurationError(
                "Two IRF files are for one pointing. Make one store for each event class."
            )
        for path in (*self.input_files, *self.irf_files):
            Provenance().add_input_file(path, role="DL2/Event or IRF", add_meta=False)

    def _check_offset(self, run: "Run") -> None:
        simulated = run.irfs.hdus["aeff"].header.get("SRC_OFFS")
        if simulated is not None and self.position is not None:
            offset = run.pointing.separation(self.position).deg
            if abs(offset**2 - simulated**2) > 0.6:
                run.warnings.append(
                    f"The source is {offset:.1f}° off axis, and the IRFs hold for "
                    f"{simulated:.1f}°. Make them from diffuse gamma rays."
                )

    def start(self) -> None:
        """Read all runs, and only then write the store."""
        from ..dl3 import quick_look, store
        from ..dl3.run import UnusableRunError, files_by_run, read_run

        dead_time = None if self.dead_time is None else self.dead_time.to_value(u.s)
        self.runs, skipped, rows = [], [], []
        with offline_sky():
            for obs_id, paths in sorted(files_by_run(self.input_files).items()):
                try:
                    self.runs.append(read_run(obs_id, paths, self.irfs, dead_time))
                except UnusableRunError as error:
                    if not self.skip_unusable:
                        raise
                    self.log.warning("Left out: %s", error)
                    skipped.append(str(error))
        for run in self.runs:
            self._check_offset(run)
            for text in run.warnings:
                self.log.warning("Run %s: %s", run.obs_id, text)
            store.write_run(self.output_path, run)
            page, row = quick_look.page_of(run, self.position)
            write_text(self.output_path / f"run_{run.obs_id}.html", page)
            rows.append(row)
        write_text(self.output_path / "index.html", quick_look.overview(rows, skipped))
        store.write_indices(self.output_path, self.runs)

    def finish(self) -> None:
        """Say what was written."""
        Provenance().add_output_file(self.output_path, role="DL3", add_meta=False)
        if not self.quiet:
            n_events, live = (
                sum(len(r.events) for r in self.runs),
                sum(r.live_time for r in self.runs),
            )
            print(
                f"{len(self.runs)} runs with {n_events} events in {live:.0f} s of live time. See "
                f"{self.output_path / 'index.html'}.",
                file=sys.stderr,
            )
