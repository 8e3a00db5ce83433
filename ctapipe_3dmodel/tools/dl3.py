"""Turn observed DL2 runs and IRFs into a DL3 data store in the GADF format, for gammapy.

Each run gets the IRFs that are nearest to its zenith angle, and exactly the event selection that
these IRFs were made with. The page index.html leads to a quick look at each run.
"""

import sys
from typing import TYPE_CHECKING, Any

import astropy.units as u
from astropy.coordinates import SkyCoord
from ctapipe.core import Provenance, ToolConfigurationError
from ctapipe.core.traits import Bool, List, Path, Unicode, flag
from traitlets import validate

from ..engine.traits import BoundedQuantity
from ..instrument.site import offline_sky_transforms
from ..io.atomic import write_text
from .base import Model3DTool

if TYPE_CHECKING:
    from ..dl3.run import Run
    from ..irf.irf_file import Irfs

#: The page that lists all runs of the data store.
_OVERVIEW_PAGE = "index.html"
#: A run gets a warning if the squared offset of the source from the pointing differs by more
#: than this from that of the point source in the IRFs, in deg². A chosen value. Comparing squares
#: allows a larger difference near the centre of the camera than far from it.
_MAX_SQUARED_OFFSET_DIFFERENCE = 0.6


class DL3Tool(Model3DTool):
    """The tool ``ctapipe-3dmodel-dl3``."""

    name = "ctapipe-3dmodel-dl3"
    description = __doc__
    examples = 'ctapipe-3dmodel-dl3 -i *.dl2.h5 --irf irf.fits.gz --source "83.63 22.01" -o dl3'

    input_files = List(
        Path(exists=True, directory_ok=False),
        help="DL2 files of observed runs.",
    ).tag(config=True)
    irf_files = List(
        Path(exists=True, directory_ok=False),
        help="IRF files from ctapipe-3dmodel-irf, one for each simulated pointing.",
    ).tag(config=True)
    cuts_files = List(
        Path(exists=True, directory_ok=False),
        help="One cuts file for each IRF file, to check that the two belong together. They are "
        "optional, since an IRF file holds its cuts.",
    ).tag(config=True)
    output_path = Path(file_ok=False, help="Folder to write to.").tag(config=True)
    source = Unicode(
        "",
        help="Right ascension and declination of the source in degrees, for the quick look.",
    ).tag(config=True)
    # The first argument gives the unit, and the next two give the allowed range in that unit.
    dead_time = BoundedQuantity(
        0 * u.s,
        0,
        10,
        default_value=None,
        allow_none=True,
        help="Dead time after each event, such as '0.3 ms'. The default is an estimate from "
        "the intervals between events.",
    ).tag(config=True)
    skip_unusable = Bool(
        False,
        help="Leave out a run without usable times or pointing, with a warning.",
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
        "skip-unusable",
        "DL3Tool.skip_unusable",
        "Leave out unusable runs.",
        "Stop at an unusable run.",
    )
    multi_value_options = ("-i", "--input", "--irf", "--cuts")

    @validate("source")
    def _validate_source(self, proposal: Any) -> str:
        # The workflow relies on this check to find a wrong position before it starts any job.
        text = proposal["value"]
        if text:
            _parse_sky_position(text)
        return str(text)

    def setup(self) -> None:
        """Check the options, and read the IRFs."""
        self.require_options(input=self.input_files, irf=self.irf_files, output=self.output_path)
        self.require_plot_libraries()
        from ..dl3.store import INDICES

        for name in (*INDICES, _OVERVIEW_PAGE):
            self.check_output_path(self.output_path / name, [])
        self.source_position = _parse_sky_position(self.source) if self.source else None
        self.irfs = self._read_irf_files()
        for path in (*self.input_files, *self.irf_files):
            Provenance().add_input_file(path, role="DL2/Event or IRF", add_meta=False)

    def start(self) -> None:
        """Write the data store and the quick looks."""
        from ..dl3 import quick_look, store

        # All runs are read first, so that an unusable one stops the tool before it writes.
        self.runs, skip_reasons = self._read_runs()
        overview_rows = []
        for run in self.runs:
            self._check_source_offset(run)
            for warning in run.warnings:
                self.log.warning("Run %s: %s", run.obs_id, warning)
            store.write_run(self.output_path, run)
            page, overview_row = quick_look.page_of(run, self.source_position)
            write_text(self.output_path / f"run_{run.obs_id}.html", page)
            overview_rows.append(overview_row)
        overview_page = quick_look.overview(overview_rows, skip_reasons)
        write_text(self.output_path / _OVERVIEW_PAGE, overview_page)
        store.write_indices(self.output_path, self.runs)

    def finish(self) -> None:
        """Say what was written."""
        Provenance().add_output_file(self.output_path, role="DL3", add_meta=False)
        if not self.quiet:
            n_events = sum(len(run.events) for run in self.runs)
            live_time = sum(run.live_time for run in self.runs)
            print(
                f"{len(self.runs)} runs with {n_events} events in {live_time:.0f} s of live time. "
                f"See {self.output_path / _OVERVIEW_PAGE}.",
                file=sys.stderr,
            )

    def _read_irf_files(self) -> list["Irfs"]:
        from ..irf.irf_file import read_irfs

        if self.cuts_files and len(self.cuts_files) != len(self.irf_files):
            raise ToolConfigurationError("Give one --cuts file for each --irf file, or none.")
        cuts_files = self.cuts_files or [None] * len(self.irf_files)
        all_irfs = [
            read_irfs(irf_file, cuts_file)
            for irf_file, cuts_file in zip(self.irf_files, cuts_files, strict=True)
        ]
        pointings = {(round(irfs.zenith), round(irfs.azimuth)) for irfs in all_irfs}
        if len(pointings) < len(all_irfs):
            raise ToolConfigurationError(
                "Two IRF files are for the same pointing. Make one store for each event class."
            )
        return all_irfs

    def _read_runs(self) -> tuple[list["Run"], list[str]]:
        """Return the usable runs, and the reason for each run that was left out."""
        from ..dl3.run import UnusableRunError, files_by_run, read_run

        dead_time = None if self.dead_time is None else self.dead_time.to_value(u.s)
        runs = []
        skip_reasons = []
        with offline_sky_transforms():
            for obs_id, paths in sorted(files_by_run(self.input_files).items()):
                try:
                    runs.append(read_run(obs_id, paths, self.irfs, dead_time))
                except UnusableRunError as error:
                    if not self.skip_unusable:
                        raise
                    self.log.warning("Left out: %s", error)
                    skip_reasons.append(str(error))
        return runs, skip_reasons

    def _check_source_offset(self, run: "Run") -> None:
        """Add a warning to a run whose IRFs are for a point source at another offset."""
        # IRFs from diffuse gamma rays hold at all offsets, and lack this header card.
        simulated_offset = run.irfs.hdus["aeff"].header.get("SRC_OFFS")
        if simulated_offset is None or self.source_position is None:
            return
        offset = run.pointing.separation(self.source_position).deg
        if abs(offset**2 - simulated_offset**2) > _MAX_SQUARED_OFFSET_DIFFERENCE:
            run.warnings.append(
                f"The source is {offset:.1f}° off axis, and the IRFs hold for "
                f"{simulated_offset:.1f}°. Make them from diffuse gamma rays."
            )


def _parse_sky_position(text: str) -> SkyCoord:
    """Read ICRS coordinates such as "83.63 22.01", "5h34m31s +22d01m" or "05:34:31 +22:01:00"."""
    right_ascension_unit = u.hourangle if ":" in text else u.deg
    try:
        return SkyCoord(text.replace(",", " "), unit=(right_ascension_unit, u.deg))
    except (ValueError, u.UnitsError):
        raise ToolConfigurationError(
            f"The source {text!r} is no position. Give right ascension and declination in ICRS, "
            'as in "83.633 22.014" or "5h34m32s +22d00m52s".'
        ) from None
