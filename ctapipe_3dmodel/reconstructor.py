"""`ShowerModel3DReconstructor`, the ctapipe plugin.

The reconstructor describes an air shower as a three-dimensional cloud that emits Cherenkov light.
From such a *light model* it predicts the charge in every pixel, and it fits the direction, the
position, the size and the brightness of the cloud to all images of an event by maximum likelihood.
A *calibration*, a file that was trained on Monte Carlo simulations, turns the fitted shower into
an energy and a gammaness. There are two light models:

- The *paper's model* is the method as published by Lemoine-Goumard, Degrange and Tluczykont
  (2006, astro-ph/0601373), here called the paper (docs/method.md).
- The *refined model* starts from the result of the paper's, and describes the light, the noise
  and the arrival times in more detail (docs/refined.md).

This module holds the traits and the public methods, and none of the physics::

    traits ── Settings ──┐
                         v
    event ── Batch ──> Engine ──> BatchResults ── DL2 containers

A ``Batch`` holds the pixels of one or more events as plain arrays. To follow an event from here,
read ``engine/engine.py`` and then ``core/pipeline.py``.
"""

import dataclasses
import logging
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from ctapipe.atmosphere import AtmosphereDensityProfile
from ctapipe.containers import ArrayEventContainer
from ctapipe.core import Component, Tool, traits
from ctapipe.instrument import SubarrayDescription
from ctapipe.io import EventSource
from ctapipe.reco import Reconstructor
from ctapipe.reco.reconstructor import StereoQualityQuery
from traitlets import All, default, observe
from traitlets.config import Config

from .core.paper.gamma_cuts import GammaCuts
from .core.paper.likelihood import CHARGE_WIDTH
from .core.paper.photosphere import CHERENKOV_ANGLE
from .core.shower.expected_images import ExpectedCamera
from .datacheck.run_summary import RunSummary, report_when_tool_ends
from .engine.config_checks import apply_command_line, check_spelling, flatten_config
from .engine.containers import DEPTH_UNIT
from .engine.engine import Engine, InputMetadata
from .engine.processor_checks import check_processor_tool, find_processor_tool
from .engine.settings import read_settings
from .engine.threads import single_threaded_libraries
from .engine.traits import BoundedNumber, BoundedQuantity, BoundedVector, PerTelescope, PixelList
from .io import workarounds
from .io.events.processor import ProcessorIntegration, prepare_event_source, read_source_metadata
from .io.events.reader import EventReader
from .io.events.writer import reconstruct_into
from .io.rules.context import ReaderContext

#: The published constants of the gamma/hadron separation, which are the defaults of its traits.
_PAPER_CUTS = GammaCuts()


class ShowerModel3DQualityQuery(StereoQualityQuery):
    """The cuts that an image must pass to enter the fit.

    Unlike ctapipe's query it is empty by default, because the paper uses every cleaned image.
    """

    quality_criteria = traits.List(
        default_value=[],
        help=StereoQualityQuery.quality_criteria.help,
    ).tag(config=True)


class ShowerModel3DReconstructor(Reconstructor):
    """Fit a 3D model of the shower's Cherenkov light to all images of an event at once.

    The method is that of Lemoine-Goumard, Degrange and Tluczykont (2006, astro-ph/0601373),
    optionally followed by a refined model. It needs calibrated images and the pointing, but no
    cleaning, no image parameters and no other reconstructor.

    Calling it on an event stores the geometry under ``ShowerModel3DReconstructor``, the energy
    under ``ShowerModel3DEnergy`` and the gammaness under ``ShowerModel3DGammaness``. Traits may
    be changed between two events.

    Parameters
    ----------
    subarray
        The telescopes.
    atmosphere_profile
        The density profile of the atmosphere, usually that of the event source. The trait
        ``atmosphere_file`` takes precedence.
    **kwargs
        Values of traits, or ``config`` or ``parent`` as for any ctapipe component.

    Examples
    --------
    >>> with EventSource("demo_gamma.dl1.h5") as source:
    ...     reconstructor = ShowerModel3DReconstructor(
    ...         source.subarray, source.atmosphere_density_profile, model="refined"
    ...     )
    ...     for event in source:
    ...         reconstructor(event)
    ...         shower = event.dl2.stereo.geometry["ShowerModel3DReconstructor"]
    """

    # The minimum and maximum of a trait are wide. They catch mistakes such as a wrong unit, and do
    # not say which values are sensible.

    # The method, and the files that it uses.

    model = traits.CaselessStrEnum(
        ["paper", "refined"],
        default_value="paper",
        help="The light model: the published method alone, or followed by the refined model.",
    ).tag(config=True)

    minimizer = traits.CaselessStrEnum(
        ["scoring", "migrad"],
        default_value="scoring",
        help="The minimiser: compiled Fisher scoring, or iminuit's MIGRAD as a slow reference.",
    ).tag(config=True)

    calibration_file = traits.Path(
        exists=True,
        directory_ok=False,
        help=(
            "A calibration from ctapipe-3dmodel-calibrate. The default is the shipped calibration "
            "that suits the array best. The shipped ones were trained on parametrised telescopes, "
            "such as those of H.E.S.S."
        ),
    ).tag(config=True)

    atmosphere_file = traits.Path(
        exists=True,
        directory_ok=False,
        help=(
            "An ECSV or FITS table of height and density, with units, which replaces the "
            "atmosphere of the input. Without either, the atmosphere of calibration_file is used, "
            "if that file was made for the same ground altitude. The last resort is a built-in "
            "profile for Namibia."
        ),
    ).tag(config=True)

    corrections_file = traits.Path(
        default_value=None,
        allow_none=True,
        exists=True,
        directory_ok=False,
        help=(
            "The corrections.json of ctapipe-3dmodel-check, which corrects the instrument faults "
            "that the check has measured."
        ),
    ).tag(config=True)

    simulated_faults_file = traits.Path(
        default_value=None,
        allow_none=True,
        exists=True,
        directory_ok=False,
        help=(
            "For simulations only: the corrections.json of an observed run. Its faults are added "
            "to the simulated images and then corrected, so that the IRFs describe that run."
        ),
    ).tag(config=True)

    # The site.

    ground_altitude = BoundedQuantity(
        1800 * u.m,  # This is only the example that error messages show.
        minimum=-500,
        maximum=7000,
        default_value=None,
        allow_none=True,
        help=(
            "The altitude of the ground frame's z = 0 above sea level. The default is the height "
            "of the subarray's reference location, or else the simulation's observation level."
        ),
    ).tag(config=True)

    geomagnetic_field_ut = BoundedVector(
        max_norm=100,
        help=(
            "Refined model: the geomagnetic field towards north, west and up, in microtesla. The "
            "default is the field of the simulation, or else that of a known site."
        ),
    ).tag(config=True)

    # What the fit uses of an event.

    min_images = traits.Int(
        default_value=2,
        min=1,
        help=(
            "The minimum number of images for a fit. 1 needs the refined model, and is the "
            "default for a subarray of one telescope."
        ),
    ).tag(config=True)

    use_times = traits.Bool(
        default_value=True,
        help="Use the peak times of the pixels, if the input has them.",
    ).tag(config=True)

    start_from = traits.Unicode(
        default_value=None,
        allow_none=True,
        help=(
            "The name of a reconstructor that runs earlier, or whose results are in the input. Its "
            "geometry is an additional starting point for the fit."
        ),
    ).tag(config=True)

    # The image cleaning. The default thresholds are the paper's.

    use_event_mask = traits.Bool(
        default_value=False,
        help="Use the event's image_mask in place of the reconstructor's own two-level cleaning.",
    ).tag(config=True)

    picture_threshold_pe = PerTelescope(
        BoundedNumber(7.0, minimum=0.01, maximum=1e6),
        help=(
            "The upper threshold of the cleaning. If neither threshold is set, both follow the "
            "noise of each image. With the paper's model, the defaults are then lower limits in "
            "true photoelectrons, which are converted to the scale of the charge extractor. If you "
            "set a threshold, both are compared with the extracted charges as they are."
        ),
    ).tag(config=True)

    boundary_threshold_pe = PerTelescope(
        BoundedNumber(5.0, minimum=0.01, maximum=1e6),
        help="The lower threshold of the cleaning.",
    ).tag(config=True)

    stray_pair_distance = PerTelescope(
        BoundedQuantity(1.0 * u.deg, minimum=0, maximum=180),
        help=(
            "The cleaning drops an island of a few pixels if it lies farther than this from every "
            "larger island. The refined model uses half of this distance. 180 deg keeps all "
            "islands."
        ),
    ).tag(config=True)

    # The properties of the telescopes. The defaults of charge_width_pe and cherenkov_angle are the
    # paper's. The others describe the parametrised H.E.S.S. I of the shipped calibrations.

    broken_pixels = PerTelescope(
        PixelList(),
        help=(
            "Pixels to leave out of every event. For example, [[id, 2, [17, 18]]] names two "
            "pixels of telescope 2."
        ),
    ).tag(config=True)

    saturation_level_pe = PerTelescope(
        BoundedNumber(2000.0, minimum=1),
        help="A pixel with this charge or more is saturated, and counts only as a lower limit.",
    ).tag(config=True)

    optical_efficiency = PerTelescope(
        BoundedNumber(1.0, minimum=0.001, maximum=100),
        help=(
            "Photoelectrons per photon on the mirror, relative to the calibration's telescopes "
            "(for the shipped calibrations, 1 is 0.088 between 290 and 600 nm). With it, the "
            "refined model gives a rough energy for telescopes that have no calibration. "
            "ctapipe-3dmodel-efficiency computes it."
        ),
    ).tag(config=True)

    charge_width_pe = PerTelescope(
        BoundedNumber(CHARGE_WIDTH, minimum=0.05, maximum=4),
        help=(
            "Paper's model: the standard deviation of a pixel's measured charge around its true "
            "number of photoelectrons."
        ),
    ).tag(config=True)

    cherenkov_angle = BoundedQuantity(
        1e3 * CHERENKOV_ANGLE * u.mrad,
        minimum=1,
        maximum=100,
        help=(
            "Paper's model: the angle eta for a vertical shower. The emission is uniform up to "
            "this angle from the shower axis, and falls beyond it."
        ),
    ).tag(config=True)

    pedestal_level_pe = PerTelescope(
        BoundedNumber(0.0, minimum=-100, maximum=100),
        help=(
            "The mean charge of a pixel without signal, used where the monitoring data give none. "
            "If it is not set, it is measured in each image."
        ),
    ).tag(config=True)

    pedestal_width_pe = PerTelescope(
        BoundedNumber(1.15, minimum=0.05, maximum=100),
        help=(
            "The standard deviation of the charge of a pixel without signal, used where the "
            "monitoring data give none. If it is not set, it is measured in each image."
        ),
    ).tag(config=True)

    single_pe_width_pe = PerTelescope(
        BoundedNumber(0.4, minimum=0, maximum=5),
        help="Refined model: the standard deviation of the single-photoelectron peak.",
    ).tag(config=True)

    # The next two defaults are an 80 % containment radius of 0.42 mrad on axis, to which 0.71 mrad
    # are added in quadrature for each degree off axis.
    optical_blur = PerTelescope(
        BoundedQuantity(0.234 * u.mrad, minimum=0, maximum=20),
        help=(
            "Refined model: the standard deviation of the optical PSF on axis. It is the "
            "80 percent containment radius divided by 1.79."
        ),
    ).tag(config=True)

    optical_blur_growth = PerTelescope(
        BoundedNumber(0.0227, minimum=0, maximum=1),
        help=(
            "Refined model: the growth of the optical PSF. This fraction of the angle off axis is "
            "added in quadrature to optical_blur."
        ),
    ).tag(config=True)

    # The paper's gamma/hadron separation (its equations 2 and 3). The reduced width omega is the
    # transverse width of the shower, times the density of the air at the shower maximum, over the
    # slant depth of that maximum. A gamma ray has an omega between two limits, and a slant depth
    # that suits its number of Cherenkov photons N_c:
    #
    #   x = ln N_c + depth_zenith_shift * (1 - cos(zenith))
    #   slant_depth >= depth_slope * (x - depth_shallow_log_photons)
    #   slant_depth <= depth_slope * (x - depth_deep_log_photons) + depth_deep_margin

    omega_min = BoundedNumber(
        _PAPER_CUTS.omega_min,
        minimum=0,
        maximum=1,
        help="The lower limit on the reduced width omega of a gamma-like event.",
    ).tag(config=True)

    omega_max = BoundedNumber(
        _PAPER_CUTS.omega_max,
        minimum=0,
        maximum=1,
        help="The upper limit on the reduced width omega of a gamma-like event.",
    ).tag(config=True)

    depth_slope = BoundedQuantity(
        _PAPER_CUTS.depth_slope * DEPTH_UNIT,
        minimum=0,
        maximum=1e4,
        help=(
            "Cut on the slant depth: the growth of both limits with ln N_c, where N_c is the "
            "number of Cherenkov photons."
        ),
    ).tag(config=True)

    depth_shallow_log_photons = BoundedNumber(
        _PAPER_CUTS.shallow_log_photons,
        minimum=-100,
        maximum=100,
        help="Cut on the slant depth: the value that is subtracted from ln N_c in the lower limit.",
    ).tag(config=True)

    depth_deep_log_photons = BoundedNumber(
        _PAPER_CUTS.deep_log_photons,
        minimum=-100,
        maximum=100,
        help="Cut on the slant depth: the value that is subtracted from ln N_c in the upper limit.",
    ).tag(config=True)

    depth_deep_margin = BoundedQuantity(
        _PAPER_CUTS.deep_margin * DEPTH_UNIT,
        minimum=0,
        maximum=1e5,
        help="Cut on the slant depth: the depth that is added to the upper limit.",
    ).tag(config=True)

    depth_zenith_shift = BoundedNumber(
        _PAPER_CUTS.zenith_shift,
        minimum=-100,
        maximum=100,
        help="Cut on the slant depth: this factor times 1 - cos(zenith) is added to ln N_c.",
    ).tag(config=True)

    # Limits on the time that one event can take.

    max_pixels = traits.Int(
        default_value=50_000,
        min=1,
        help="An event is not fitted if it has more pixels than this in and around its images.",
    ).tag(config=True)

    max_iterations = traits.Int(
        default_value=200,
        min=1,
        help=(
            "The maximum number of steps that the minimiser takes from one starting point. For "
            "MIGRAD, it sets a proportional limit on the evaluations of the likelihood."
        ),
    ).tag(config=True)

    def __init__(
        self,
        subarray: SubarrayDescription,
        atmosphere_profile: AtmosphereDensityProfile | None = None,
        **kwargs: Any,
    ) -> None:
        # Converts events to batches, and holds the engine. See _get_reader.
        self._reader: EventReader | None = None
        # What else is known of the input. This package's own callers pass it as a private keyword.
        self._input_metadata: InputMetadata = kwargs.pop("_input_metadata", InputMetadata(None))
        # These two exist only within ctapipe-process.
        self._processor: ProcessorIntegration | None = None
        self._summary: RunSummary | None = None

        if kwargs.get("config") is not None:
            kwargs["config"] = flatten_config(Config(kwargs["config"]))
        super().__init__(subarray=subarray, atmosphere_profile=atmosphere_profile, **kwargs)
        self.quality_query = ShowerModel3DQualityQuery(parent=self)
        check_spelling(self)
        apply_command_line(self)

        tool = find_processor_tool(self)
        if tool is None:
            # The engine is built now, so that a wrong setting fails before the first event.
            self._get_reader()
        else:
            self._join_processor_tool(tool)

    @classmethod
    def from_file(cls, path: str | Path, **kwargs: Any) -> "ShowerModel3DReconstructor":
        """Build a reconstructor for the subarray and the atmosphere of a DL1 file.

        Parameters
        ----------
        path
            An HDF5 file in ctapipe's format.
        **kwargs
            Values of traits, or ``config`` or ``parent`` as for any ctapipe component.

        Returns
        -------
        ShowerModel3DReconstructor
        """
        # The table-wise reader is imported only when needed, since the event loop does not use it.
        from .io.tables.input_metadata import read_instrument

        parent = kwargs.get("parent")
        if parent is None:
            config = kwargs.get("config")
            log = logging.getLogger(__name__)
        else:
            config = parent.config
            log = parent.log
        # The configuration can select telescopes and their focal length, so the reader needs it.
        config = flatten_config(Config(config or {}))
        subarray, input_metadata = read_instrument(Path(path), config, log)
        return cls(subarray, input_metadata.atmosphere, _input_metadata=input_metadata, **kwargs)

    def __call__(self, event: ArrayEventContainer) -> None:
        """Reconstruct an event, and store the results in ``event.dl2``.

        Parameters
        ----------
        event
            An event with images in photoelectrons. If it cannot be reconstructed, it gets
            invalid containers, and the ``status`` of its geometry gives the reason.
        """
        reader = self._get_reader()
        # Two gaps in ctapipe's handling of input files; io/workarounds.py explains them.
        workarounds.convert_masks_to_ids(event, self.subarray)
        if self._processor is not None:
            workarounds.fill_monitoring(event, self._processor.monitoring)

        batch = reader(event)
        results = reconstruct_into(event, reader.context.engine, batch)
        if self._summary is not None:
            self._summary.add(batch, results)

    def reconstruct_file(self, path: str | Path) -> Table:
        """Reconstruct all events of a DL1 file.

        This reads the file in chunks and fits them on ``n_jobs`` threads, by default one for each
        CPU core of the job. The results are the same as those of a loop over the events, but they
        come much faster.

        Parameters
        ----------
        path
            A file with images of this reconstructor's telescopes. Other telescopes are ignored.

        Returns
        -------
        astropy.table.Table
            One row for each array event. It has ``obs_id``, ``event_id``, and the columns of the
            geometry, the energy and the gammaness, named as ``ctapipe-process`` writes them and
            with their units.
        """
        from .io.tables.chunks import reconstruct_to_table

        context = get_reader_context(self)
        summary = RunSummary(context.engine)
        with single_threaded_libraries():
            table = reconstruct_to_table(context, Path(path), self.n_jobs, summary.add)
            # Without a stream, the summary goes only to the log.
            summary.report(None)
        return table

    def expected_images(self, event: ArrayEventContainer) -> dict[int, np.ndarray]:
        """Fit an event, and compute the images that the fitted model predicts.

        Parameters
        ----------
        event
            An event with images in photoelectrons. No results are stored in it.

        Returns
        -------
        dict
            The expected photoelectrons of the shower, with shape (n_pixels,), by the id of each
            triggered telescope that has a pointing. It is empty if the event cannot be
            reconstructed.
        """
        cameras = compute_expected_cameras(self, event)
        return {tel_id: camera.charge for tel_id, camera in cameras.items()}

    @property
    def needs_atmosphere_profile(self) -> bool:
        """False, because ``atmosphere_file`` or a built-in profile can stand in for it."""
        return False

    @default("min_images")
    def _default_min_images(self) -> int:
        # traitlets may ask for the default before the subarray is set.
        subarray = getattr(self, "subarray", None)
        if subarray is not None and subarray.n_tels == 1:
            return 1
        return 2

    @observe(All)
    def _discard_engine(self, _change: Any) -> None:
        """Have the engine built again at its next use. traitlets calls this if a trait changes."""
        self._reader = None

    def _get_reader(self) -> EventReader:
        """Return the event reader with its engine, after building both if they are out of date."""
        # The subarray is not a trait, so a new one must be noticed here.
        if self._reader is None or self._reader.context.engine.subarray is not self.subarray:
            metadata = dataclasses.replace(self._input_metadata, atmosphere=self.atmosphere_profile)
            engine = Engine.build(self.subarray, metadata, read_settings(self), self.log)
            engine.n_jobs = self.n_jobs
            engine.is_quiet = _is_in_quiet_tool(self)
            self._reader = EventReader(ReaderContext(engine, self.quality_query, self))
        return self._reader

    def _join_processor_tool(self, tool: Tool) -> None:
        """Set up a run of ``ctapipe-process``, which ends with a summary of the reconstruction."""
        check_processor_tool(tool, self)
        self._input_metadata = read_source_metadata(tool.event_source)
        reader = self._get_reader()
        self._processor = ProcessorIntegration(tool, reader)
        self._summary = RunSummary(reader.context.engine)
        report_when_tool_ends(self._summary, tool, self._processor.input_is_empty)


def _is_in_quiet_tool(component: Component) -> bool:
    """Tell whether a component belongs to a tool that runs with ``--quiet``."""
    ancestor = component.parent
    while ancestor is not None and not isinstance(ancestor, Tool):
        ancestor = ancestor.parent
    return ancestor is not None and ancestor.quiet


# The functions below give this package's tools access to a reconstructor's inner parts. They are
# not methods, so that the class shows only its public interface.


def get_engine(reconstructor: ShowerModel3DReconstructor) -> Engine:
    """Get the engine of a reconstructor.

    Parameters
    ----------
    reconstructor
        The reconstructor.

    Returns
    -------
    Engine
        The engine for its present traits and subarray.
    """
    return get_reader_context(reconstructor).engine


def get_reader_context(reconstructor: ShowerModel3DReconstructor) -> ReaderContext:
    """Get what the table-wise readers need of a reconstructor.

    Parameters
    ----------
    reconstructor
        The reconstructor.

    Returns
    -------
    ReaderContext
        Its engine, its quality query, and the reconstructor itself for its configuration.
    """
    return reconstructor._get_reader().context


def build_reconstructor_for_source(
    source: EventSource, parent: Component
) -> ShowerModel3DReconstructor:
    """Build a reconstructor that knows as much of an event source as within ``ctapipe-process``.

    Parameters
    ----------
    source
        The event source. It gives the subarray and the atmosphere. A simulation also gives its
        observation level and its geomagnetic field. The source gets the same workarounds as in
        ``ctapipe-process``.
    parent
        The tool whose configuration and logger are used.

    Returns
    -------
    ShowerModel3DReconstructor
    """
    input_metadata = read_source_metadata(source)
    reconstructor = ShowerModel3DReconstructor(
        source.subarray,
        input_metadata.atmosphere,
        parent=parent,
        _input_metadata=input_metadata,
    )
    prepare_event_source(source, reconstructor._get_reader())
    return reconstructor


def compute_expected_cameras(
    reconstructor: ShowerModel3DReconstructor, event: ArrayEventContainer
) -> dict[int, ExpectedCamera]:
    """Fit an event, and compute the charges, pedestals and times that the fitted model predicts.

    Parameters
    ----------
    reconstructor
        The reconstructor whose model is fitted.
    event
        An event with images in photoelectrons. No results are stored in it.

    Returns
    -------
    dict
        The prediction for each triggered telescope that has a pointing, by telescope id. It is
        empty if the fit has failed.
    """
    reader = reconstructor._get_reader()
    # The event is usually reconstructed as well, and must not enter the quality statistics twice.
    batch = reader(event, count=False)
    return reader.context.engine.compute_expected_cameras(batch)
