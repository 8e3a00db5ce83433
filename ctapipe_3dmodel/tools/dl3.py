"""Turn observed DL2 runs and IRFs into a DL3 data store in the GADF format, for gammapy.

Each run gets the IRFs that suit it best, and exactly the event selection that these IRFs were made
with. The times at which the instrument was not as the IRFs assume are cut, with a warning. The runs
are added to those that the store holds already. The page index.html leads to a quick look at each.
"""

import math
import pathlib
import sys
from typing import TYPE_CHECKING, Any

import astropy.units as u
from astropy.coordinates import SkyCoord
from ctapipe.core import Provenance, ToolConfigurationError
from ctapipe.core.traits import Bool, List, Path, Unicode, flag
from traitlets import validate

from ..engine.traits import BoundedQuantity
from ..good_time.run_record import UnusableRunError, group_files_by_run
from ..good_time.user_intervals import UserInterval, read_user_intervals
from ..instrument.site import offline_sky_transforms
from ..io.atomic import write_text
from .base import Model3DTool

if TYPE_CHECKING:
    from ..dl3.run import Run
    from ..dl3.significance import SourceSearch
    from ..dl3.store_index import StoredRun
    from ..irf.irf_file import IrfSet


class DL3Tool(Model3DTool):
    """The tool ``ctapipe-3dmodel-dl3``."""

    name = "ctapipe-3dmodel-dl3"
    examples = 'ctapipe-3dmodel-dl3 -i *.dl2.h5 --irf irf.fits.gz --source "83.63 22.01" -o dl3'

    input_files = List(
        Path(exists=True, directory_ok=False),
        help="DL2 files of observed runs.",
    ).tag(config=True)
    irf_files = List(
        Path(exists=True, directory_ok=False),
        help="IRF files from ctapipe-3dmodel-irf: one for each simulated pointing, set of "
        "telescopes and corrections.",
    ).tag(config=True)
    cuts_files = List(
        Path(exists=True, directory_ok=False),
        help="One cuts file for each IRF file, to check that the two belong together. They are "
        "optional, since an IRF file holds its cuts.",
    ).tag(config=True)
    output_path = Path(file_ok=False, help="Folder of the data store.").tag(config=True)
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
    good_time_file = Path(
        None,
        allow_none=True,
        exists=True,
        directory_ok=False,
        help="Text file of your own good time intervals, with one row 'obs_id, start, stop' for "
        "each. Times are in seconds after the start of the run, or dates with times in UTC. A run "
        "that is not listed is accepted whole. The automatic cuts apply within the intervals.",
    ).tag(config=True)
    automatic_cuts = Bool(
        True,
        help="Cut pauses, and times with another pointing, other telescopes or another rate. "
        "If false, they are only reported.",
    ).tag(config=True)
    monitoring_files = List(
        Path(exists=True, directory_ok=False),
        help="ctapipe files with the drive logs, if the DL2 files lack them. The output of "
        "ctapipe-process lacks them; its input may be given here.",
    ).tag(config=True)
    skip_unusable = Bool(
        False,
        help="Leave out a run without usable times, pointing or good time, with a warning.",
    ).tag(config=True)

    aliases = {
        ("i", "input"): "DL3Tool.input_files",
        "irf": "DL3Tool.irf_files",
        "cuts": "DL3Tool.cuts_files",
        ("o", "output"): "DL3Tool.output_path",
        "source": "DL3Tool.source",
        "dead-time": "DL3Tool.dead_time",
        "good-time": "DL3Tool.good_time_file",
        "monitoring": "DL3Tool.monitoring_files",
    }
    flags = {
        **flag(
            "skip-unusable",
            "DL3Tool.skip_unusable",
            "Leave out unusable runs.",
            "Stop at an unusable run.",
        ),
        **flag(
            "automatic-cuts",
            "DL3Tool.automatic_cuts",
            "Cut the times at which a run has a problem.",
            "Keep those times, and only report them.",
        ),
    }
    multi_value_options = ("-i", "--input", "--irf", "--cuts", "--monitoring")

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
        # The subpackages irf and dl3 need those libraries, so they are imported only now.
        from ..dl3.run import RunOptions

        self.paths_by_run = group_files_by_run(self.input_files)
        self._check_output_files()
        self.irfs = self._read_irf_files()
        self.options = RunOptions(
            user_intervals=self._read_user_intervals(),
            automatic_cuts=self.automatic_cuts,
            dead_time=None if self.dead_time is None else self.dead_time.to_value(u.s),
            monitoring_paths=self.monitoring_files,
            source=_parse_sky_position(self.source) if self.source else None,
        )
        for path in (*self.input_files, *self.irf_files):
            Provenance().add_input_file(path, role="DL2/Event or IRF", add_meta=False)
        for path in self.monitoring_files:
            Provenance().add_input_file(path, role="Drive logs", add_meta=False)

    def start(self) -> None:
        """Write the runs with their pages, and then the index of the store."""
        from ..dl3.overview_page import OVERVIEW_PAGE, render_overview_page
        from ..dl3.store_index import write_indices

        with offline_sky_transforms():
            # All runs are read first, so that an unusable one stops the tool before it writes.
            self.runs, skip_reasons = self._read_runs()
            self.stored_runs = self._read_existing_store()
            for run in self.runs:
                for warning in run.warnings:
                    self.log.warning("Run %s: %s", run.obs_id, warning)
                self.stored_runs[run.obs_id] = self._store_run(run)
        self._warn_of_missing_backgrounds()
        write_indices(self.output_path, self.stored_runs)
        self.overview_path = self.output_path / OVERVIEW_PAGE
        write_text(self.overview_path, render_overview_page(self.stored_runs, skip_reasons))

    def finish(self) -> None:
        """Say what was written."""
        Provenance().add_output_file(self.output_path, role="DL3", add_meta=False)
        if not self.quiet:
            n_events = sum(len(run.events) for run in self.runs)
            live_time = sum(run.good_time.live_time for run in self.runs)
            print(
                f"Runs written: {len(self.runs)}, with {n_events} events in {live_time:.0f} s of "
                f"live time. Runs in the store: {len(self.stored_runs)}. See {self.overview_path}.",
                file=sys.stderr,
            )

    def _check_output_files(self) -> None:
        """Refuse to replace files by accident. The index of a store is only extended."""
        from ..dl3.overview_page import OVERVIEW_PAGE
        from ..dl3.run_file import get_run_file_name
        from ..dl3.store_index import HDU_INDEX_FILE, OBSERVATION_INDEX_FILE

        replaced_files = [get_run_file_name(obs_id) for obs_id in self.paths_by_run]
        is_store = (self.output_path / OBSERVATION_INDEX_FILE).exists()
        if not is_store:
            replaced_files += [HDU_INDEX_FILE, OVERVIEW_PAGE]
        for name in replaced_files:
            self.check_output_path(self.output_path / name, [])

    def _read_existing_store(self) -> dict[int, "StoredRun"]:
        """Return the runs that stay in the store as they are."""
        from ..dl3.store_index import read_store

        replaced_ids = {run.obs_id for run in self.runs}
        stored_runs, missing_ids = read_store(self.output_path, ignored_ids=replaced_ids)
        for obs_id in stored_runs.keys() & self.paths_by_run.keys():
            self.log.warning("Run %s is left out, so the store keeps its earlier version.", obs_id)
        if missing_ids:
            self.log.warning(
                "The files of the runs %s are no longer in the store, so its index drops them.",
                missing_ids,
            )
        return stored_runs

    def _warn_of_missing_backgrounds(self) -> None:
        lacking_ids = [obs_id for obs_id, run in self.stored_runs.items() if not run.has_background]
        if 0 < len(lacking_ids) < len(self.stored_runs):
            self.log.warning(
                "The IRFs of the runs %s have no background, unlike those of the other runs. By "
                "default gammapy skips these runs. Make their IRFs with protons.",
                sorted(lacking_ids),
            )

    def _read_irf_files(self) -> list["IrfSet"]:
        from ..dl3.irf_choice import require_distinct_irfs
        from ..irf.irf_file import read_irfs

        if self.cuts_files and len(self.cuts_files) != len(self.irf_files):
            raise ToolConfigurationError("Give one --cuts file for each --irf file, or none.")
        cuts_files = self.cuts_files or [None] * len(self.irf_files)
        all_irfs = [
            read_irfs(irf_file, cuts_file)
            for irf_file, cuts_file in zip(self.irf_files, cuts_files, strict=True)
        ]
        require_distinct_irfs(all_irfs)
        return all_irfs

    def _read_user_intervals(self) -> dict[int, list[UserInterval]]:
        if self.good_time_file is None:
            return {}
        intervals_by_run = read_user_intervals(self.good_time_file)
        Provenance().add_input_file(self.good_time_file, role="Good time", add_meta=False)
        unknown_ids = intervals_by_run.keys() - self.paths_by_run.keys()
        if unknown_ids:
            self.log.warning(
                "%s has intervals for the runs %s, which are ignored: those are not inputs.",
                self.good_time_file,
                sorted(unknown_ids),
            )
        return intervals_by_run

    def _read_runs(self) -> tuple[list["Run"], list[str]]:
        """Return the usable runs, and the reason for each run that was left out."""
        from ..dl3.run import read_run

        runs = []
        skip_reasons = []
        for obs_id, paths in self.paths_by_run.items():
            try:
                runs.append(read_run(obs_id, paths, self.irfs, self.options))
            except UnusableRunError as error:
                if not self.skip_unusable:
                    raise
                self.log.warning("Left out: %s", error)
                skip_reasons.append(str(error))
        return runs, skip_reasons

    def _store_run(self, run: "Run") -> "StoredRun":
        """Write the file and the page of a run."""
        from ..dl3.run_file import write_run_file
        from ..dl3.run_page import get_run_page_name, render_run_page
        from ..dl3.store_index import read_stored_run

        path = write_run_file(self.output_path, run)
        search = self._search_for_source(run, path)
        page = render_run_page(run, search, self.options.source)
        write_text(self.output_path / get_run_page_name(run.obs_id), page)
        significance = math.nan
        # The brightest spot must not be listed in place of a source that lies outside the map.
        if not isinstance(search, str) and search.is_given_source == bool(self.source):
            significance = search.significance
        return read_stored_run(path, significance)

    def _search_for_source(self, run: "Run", path: pathlib.Path) -> "SourceSearch | str":
        """Return the θ² distribution and the map of a stored run, or the reason for their lack."""
        if len(run.events) == 0:
            return "No event is selected, so there is no θ² plot and no map."
        try:
            from ..dl3.significance import search_for_source
        except ImportError as error:
            return (
                f"The θ² plot and the map need gammapy ({error}). Install ctapipe_3dmodel with its "
                "extra [quicklook]."
            )
        return search_for_source(path, self.options.source)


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
