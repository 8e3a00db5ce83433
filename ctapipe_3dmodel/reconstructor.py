"""The ctapipe plugin."""

import logging
import math
from dataclasses import replace
from pathlib import Path as FilePath
from typing import Any, cast

import astropy.units as u
import numpy as np
from astropy.table import Table
from ctapipe.atmosphere import AtmosphereDensityProfile
from ctapipe.containers import ArrayEventContainer
from ctapipe.core import Component
from ctapipe.core.traits import Bool, CaselessStrEnum, Int, List, Path, TraitError, Unicode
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
from .engine.config_checks import (
    apply_command_line,
    check_processor,
    check_spelling,
    flatten_config,
    processor_tool,
)
from .engine.engine import Engine, InputMetadata
from .engine.settings import Settings
from .engine.traits import Measure, Number, PerTelescope, PixelList, Unset, Vector
from .instrument.telescope_settings import TelescopeSettings
from .io import workarounds
from .io.events.processor import ProcessorIntegration, pass_geomagnetic_fields, read_source_metadata
from .io.events.reader import EventReader
from .io.events.writer import reconstruct_into
from .io.rules.context import ReaderContext

_CUTS = GammaCuts()
_DEPTH = u.g / u.cm**2


class ShowerModel3DQualityQuery(StereoQualityQuery):
    """Cuts on the images that enter the fit. The paper makes none beyond the cleaning."""

    quality_criteria = List(default_value=[], help=StereoQualityQuery.quality_criteria.help).tag(
        config=True
    )


class ShowerModel3DReconstructor(Reconstructor):
    """Fit a 3D model of the shower's Cherenkov light to all images of an event at once.

    The method is that of Lemoine-Goumard, Degrange and Tluczykont (2006,
    astro-ph/0601373), optionally followed by a refined model. Calling it on an event
    stores the geometry under ``ShowerModel3DReconstructor``, the energy under
    ``ShowerModel3DEnergy`` and the particle type under ``ShowerModel3DGammaness``.

    Parameters
    ----------
    subarray
        The telescopes.
    atmosphere_profile
        The air above them. The trait ``atmosphere_file`` wins over it.
    **kwargs
        Traits, or ``config`` or ``parent``.
    """

    model = CaselessStrEnum(
        ["paper", "refined"],
        default_value="paper",
        help="The published method alone, or the refined model as a second stage.",
    ).tag(config=True)
    minimizer = CaselessStrEnum(
        ["scoring", "migrad"],
        default_value="scoring",
        help="Compiled Fisher scoring, or iminuit's MIGRAD, the slow reference.",
    ).tag(config=True)
    calibration_file = Path(
        exists=True,
        directory_ok=False,
        help="A file from ctapipe-3dmodel-calibrate. The default is the shipped one that "
        "fits the array best; they rest on parametrised H.E.S.S. telescopes.",
    ).tag(config=True)
    atmosphere_file = Path(
        exists=True,
        directory_ok=False,
        help="An ECSV or FITS table of height and density, with units, to be used in place of "
        "the input's atmosphere. With neither, it is the calibration's, or a Namibian one.",
    ).tag(config=True)
    corrections_file = Path(
        None,
        allow_none=True,
        exists=True,
        directory_ok=False,
        help="The corrections.json of ctapipe-3dmodel-check, for the faults that it measured.",
    ).tag(config=True)
    ground_altitude = Measure(
        1800 * u.m,
        -500,
        7000,
        default_value=None,
        allow_none=True,
        help="Altitude of the ground's z = 0. The default is the subarray's, or the simulation's.",
    ).tag(config=True)
    geomagnetic_field_ut = Vector(
        100,
        help="Refined model: the Earth's field towards north, west and up, in microtesla. The "
        "default is the simulation's, or that of a known site.",
    ).tag(config=True)
    min_images = Int(
        2,
        min=1,
        help="Fewest images for a fit; 1 needs the refined model. The default is 1 for a "
        "subarray of one telescope.",
    ).tag(config=True)
    use_times = Bool(True, help="Read the pixels' peak times, where there are any.").tag(
        config=True
    )
    start_from = Unicode(
        None,
        allow_none=True,
        help="Name of a reconstructor that ran earlier, whose geometry is a further start.",
    ).tag(config=True)

    use_event_mask = Bool(
        False, help="Take the event's own image_mask in place of the two-level cleaning."
    ).tag(config=True)
    picture_threshold_pe = PerTelescope(
        Number(7.0, 0.01, 1e6),
        help="Upper threshold of the cleaning. Unless either is set, both follow the noise.",
    ).tag(config=True)
    boundary_threshold_pe = PerTelescope(
        Number(5.0, 0.01, 1e6), help="Lower threshold of the cleaning."
    ).tag(config=True)
    stray_pair_distance = PerTelescope(
        Measure(1.0 * u.deg, 0, 180),
        help="The cleaning drops an island of a few pixels that lies this far (refined model: half "
        "as far) from every larger one. 180 deg keeps them all.",
    ).tag(config=True)
    broken_pixels = PerTelescope(
        PixelList(), help="Pixels to leave out of every event, such as [[id, 2, [17, 18]]]."
    ).tag(config=True)
    saturation_level_pe = PerTelescope(
        Number(2000.0, 1), help="A pixel at or above this charge counts as a lower limit."
    ).tag(config=True)
    optical_efficiency = PerTelescope(
        Number(1.0, 0.001, 100),
        help="Photoelectrons per photon on the mirror, relative to the calibration's telescopes "
        "(for the shipped ones, 0.088 between 290 and 600 nm). It gives other telescopes a first "
        "look at the refined energy; ctapipe-3dmodel-efficiency finds it.",
    ).tag(config=True)

    charge_width_pe = PerTelescope(
        Number(CHARGE_WIDTH, 0.05, 4), help="Paper's model: width of the phototube's response."
    ).tag(config=True)
    cherenkov_angle = Measure(
        1e3 * CHERENKOV_ANGLE * u.mrad, 1, 100, help="Paper's model: eta at the zenith."
    ).tag(config=True)
    pedestal_level_pe = PerTelescope(
        Number(0.0, -100, 100),
        help="Mean charge of an empty pixel, where the monitoring gives none. Unless it is set, "
        "it is measured in each image.",
    ).tag(config=True)
    pedestal_width_pe = PerTelescope(
        Number(1.15, 0.05, 100),
        help="Pedestal width, where the monitoring gives none. Unless it is set, it is measured "
        "in each image.",
    ).tag(config=True)
    single_pe_width_pe = PerTelescope(
        Number(0.4, 0, 5), help="Refined model: width of the single-photoelectron peak."
    ).tag(config=True)
    optical_blur = PerTelescope(
        Measure(0.234 * u.mrad, 0, 20),
        help="Refined model: standard deviation of a star's image on axis, which is its "
        "80 percent radius divided by 1.79.",
    ).tag(config=True)
    optical_blur_growth = PerTelescope(
        Number(0.0227, 0, 1),
        help="Refined model: blur added in quadrature, as a fraction of the angle off axis.",
    ).tag(config=True)

    omega_min = Number(_CUTS.omega_min, 0, 1, help="Least omega of a gamma ray.").tag(config=True)
    omega_max = Number(_CUTS.omega_max, 0, 1, help="Largest omega of a gamma ray.").tag(config=True)
    depth_slope = Measure(
        _CUTS.depth_slope * _DEPTH,
        0,
        1e4,
        help="Depth condition: growth of both limits with ln N_c.",
    ).tag(config=True)
    depth_shallow_log_photons = Number(
        _CUTS.shallow_log_photons, -100, 100, help="Depth condition: ln N_c in the lower limit."
    ).tag(config=True)
    depth_deep_log_photons = Number(
        _CUTS.deep_log_photons, -100, 100, help="Depth condition: ln N_c in the upper limit."
    ).tag(config=True)
    depth_deep_margin = Measure(
        _CUTS.deep_margin * _DEPTH, 0, 1e5, help="Depth condition: added to the upper limit."
    ).tag(config=True)
    depth_zenith_shift = Number(
        _CUTS.zenith_shift, -100, 100, help="Depth condition: added to ln N_c per 1 - cos(zenith)."
    ).tag(config=True)

    max_pixels = Int(
        50_000, min=1, help="An event with more pixels in and around its images is not fitted."
    ).tag(config=True)
    max_iterations = Int(200, min=1, help="Most steps of the minimiser from one start.").tag(
        config=True
    )

    def __init__(
        self,
        subarray: SubarrayDescription,
        atmosphere_profile: AtmosphereDensityProfile | None = None,
        **kwargs: Any,
    ) -> None:
        self._parts: tuple[Engine, EventReader] | None = None
        self._input_metadata: InputMetadata | None = kwargs.pop("_input_metadata", None)
        if kwargs.get("config") is not None:
            kwargs["config"] = flatten_config(Config(kwargs["config"]))
        super().__init__(subarray=subarray, atmosphere_profile=atmosphere_profile, **kwargs)
        self.quality_query = ShowerModel3DQualityQuery(parent=self)
        check_spelling(self)
        apply_command_line(self)
        check_processor(self)
        if (tool := processor_tool(self)) is not None:
            self._input_metadata = read_source_metadata(tool.event_source)
        reader = self._prepared()[1]
        self._processor: ProcessorIntegration | None = None
        self._summary: RunSummary | None = None
        if tool is not None:
            self._processor = ProcessorIntegration(tool, reader)
            self._summary = RunSummary(reader.context.engine)
            report_when_tool_ends(self._summary, tool, self._processor.input_is_empty)

    @default("min_images")
    def _two_unless_alone(self) -> int:
        subarray = getattr(self, "subarray", None)
        return 1 if subarray is not None and subarray.n_tels == 1 else 2

    @property
    def needs_atmosphere_profile(self) -> bool:
        """False: there is a trait for the atmosphere, and a built-in profile."""
        return False

    @observe(All)
    def _reconfigure(self, _change: Any) -> None:
        self._parts = None

    def _telescope_settings(self, tel_id: int) -> TelescopeSettings:
        def own(name: str) -> Any:
            return cast(PerTelescope, getattr(type(self), name)).value(self, tel_id)

        def if_set(name: str) -> float:
            return math.nan if isinstance(own(name), Unset) else own(name)

        picture, boundary = own("picture_threshold_pe"), own("boundary_threshold_pe")
        saturation = own("saturation_level_pe")
        if not boundary <= picture < saturation:
            raise TraitError(
                f"Telescope {tel_id} needs boundary_threshold_pe ({boundary:g}) <= "
                f"picture_threshold_pe ({picture:g}) < saturation_level_pe ({saturation:g}). "
                "Correct one of them."
            )
        return TelescopeSettings(
            picture_threshold=picture,
            boundary_threshold=boundary,
            fixed_thresholds=not (isinstance(picture, Unset) and isinstance(boundary, Unset)),
            stray_distance=own("stray_pair_distance").to_value(u.rad),
            saturation_level=saturation,
            charge_width=own("charge_width_pe"),
            pedestal_level=if_set("pedestal_level_pe"),
            pedestal_width=if_set("pedestal_width_pe"),
            single_pe_width=own("single_pe_width_pe"),
            blur=own("optical_blur").to_value(u.rad),
            blur_growth=own("optical_blur_growth"),
            efficiency=own("optical_efficiency"),
            stated_efficiency=not isinstance(own("optical_efficiency"), Unset),
            broken_pixels=own("broken_pixels"),
        )

    def _settings(self) -> Settings:
        """Return the traits as plain values."""
        for name, trait in self.traits().items():
            if isinstance(trait, PerTelescope):
                getattr(self, name).attach_subarray(self.subarray)
        ground, tel_ids = self.ground_altitude, sorted(self.subarray.tel_ids.tolist())
        if self.omega_min >= self.omega_max:
            raise TraitError(
                f"omega_min ({self.omega_min:g}) must be less than omega_max ({self.omega_max:g})."
            )
        return Settings(
            model=self.model,
            minimizer=self.minimizer,
            calibration_file=self.calibration_file,
            atmosphere_file=self.atmosphere_file,
            corrections_file=self.corrections_file,
            ground_altitude=None if ground is None else float(ground.to_value(u.m)),
            geomagnetic_field=self.geomagnetic_field_ut,
            start_from=self.start_from,
            use_times=self.use_times,
            min_images=self.min_images,
            use_event_mask=self.use_event_mask,
            quality_criteria=tuple(self.quality_query.expressions),
            cherenkov_angle=float(self.cherenkov_angle.to_value(u.rad)),
            cuts=GammaCuts(
                depth_slope=self.depth_slope.to_value(_DEPTH),
                shallow_log_photons=self.depth_shallow_log_photons,
                deep_log_photons=self.depth_deep_log_photons,
                deep_margin=self.depth_deep_margin.to_value(_DEPTH),
                zenith_shift=self.depth_zenith_shift,
                omega_min=self.omega_min,
                omega_max=self.omega_max,
            ),
            max_pixels=self.max_pixels,
            max_iterations=self.max_iterations,
            telescopes={tel_id: self._telescope_settings(tel_id) for tel_id in tel_ids},
        )

    def _prepared(self) -> tuple[Engine, EventReader]:
        """Return what is built once from the traits, and again after one has changed."""
        if self._parts is None or self._parts[0].subarray is not self.subarray:
            known = self._input_metadata or InputMetadata(None)
            input_metadata = replace(known, atmosphere=self.atmosphere_profile)
            engine = Engine.build(self.subarray, input_metadata, self._settings(), self.log)
            self._parts = engine, EventReader(ReaderContext(engine, self.quality_query, self))
        return self._parts

    def __call__(self, event: ArrayEventContainer) -> None:
        """Reconstruct an event, and store the results in ``event.dl2``.

        Parameters
        ----------
        event
            An event with images in photoelectrons. If it cannot be reconstructed, it gets
            invalid containers, and the geometry's ``status`` says why.
        """
        engine, read = self._prepared()
        workarounds.masks_to_ids(event, self.subarray)
        if self._processor is not None:
            workarounds.fill_monitoring(event, self._processor.monitoring)
        batch = read(event)
        results = reconstruct_into(event, engine, batch)
        if self._summary is not None:
            self._summary.add(batch, results)

    def expected_images(self, event: ArrayEventContainer) -> dict[int, np.ndarray]:
        """Fit an event, and return the photoelectrons that the model expects in each pixel.

        Parameters
        ----------
        event
            An event with images. It is left as it is.

        Returns
        -------
        dict
            An image by telescope id; nothing if the event cannot be reconstructed.
        """
        return {tel_id: camera.charge for tel_id, camera in expected_cameras(self, event).items()}

    def reconstruct_file(self, path: str | FilePath) -> Table:
        """Reconstruct all events of a DL1 file table-wise, on ``n_jobs`` threads.

        Parameters
        ----------
        path
            A file with images of this reconstructor's telescopes. Any others are left out.

        Returns
        -------
        astropy.table.Table
            One row for each array event, with ``obs_id``, ``event_id`` and the columns that
            ``ctapipe-process`` writes for the three prefixes, with their units.
        """
        from .io.tables.chunks import reconstruct_to_table

        context = get_reader_context(self)
        summary = RunSummary(context.engine)
        table = reconstruct_to_table(context, FilePath(path), self.n_jobs, summary.add)
        summary.report(None)
        return table

    @classmethod
    def from_file(cls, path: str | FilePath, **kwargs: Any) -> "ShowerModel3DReconstructor":
        """Build a reconstructor for the subarray and the atmosphere of a DL1 file.

        Parameters
        ----------
        path
            A ctapipe HDF5 file.
        **kwargs
            Traits, or ``config`` or ``parent``.

        Returns
        -------
        ShowerModel3DReconstructor
        """
        from .io.tables.input_metadata import read_instrument

        parent = kwargs.get("parent")
        config = flatten_config(Config((parent.config if parent else kwargs.get("config")) or {}))
        log = parent.log if parent else logging.getLogger(__name__)
        subarray, input_metadata = read_instrument(FilePath(path), config, log)
        return cls(subarray, input_metadata.atmosphere, _input_metadata=input_metadata, **kwargs)


def get_reader_context(reconstructor: ShowerModel3DReconstructor) -> ReaderContext:
    """Return what a reconstructor gives its readers, for the package's own tools."""
    return reconstructor._prepared()[1].context


def reconstructor_for_source(source: EventSource, parent: Component) -> ShowerModel3DReconstructor:
    """Return a reconstructor that knows all that an event source does, for our own tools."""
    known = read_source_metadata(source)
    out = ShowerModel3DReconstructor(
        source.subarray, known.atmosphere, parent=parent, _input_metadata=known
    )
    pass_geomagnetic_fields(out._prepared()[1], source)
    return out


def expected_cameras(
    reconstructor: ShowerModel3DReconstructor, event: ArrayEventContainer
) -> dict[int, ExpectedCamera]:
    """Return an event's cameras as its fit has them, for the display."""
    engine, read = reconstructor._prepared()
    return engine.expected_cameras(read(event, count=False))


def get_engine(reconstructor: ShowerModel3DReconstructor) -> Engine:
    """Return a reconstructor's engine, for the package's own tools."""
    return reconstructor._prepared()[0]
