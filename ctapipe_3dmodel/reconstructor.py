"""The ctapipe plugin."""

from pathlib import Path as FilePath
from typing import Any, cast

import astropy.units as u
import numpy as np
from astropy.table import Table
from ctapipe.atmosphere import AtmosphereDensityProfile
from ctapipe.containers import ArrayEventContainer
from ctapipe.core.traits import Bool, CaselessStrEnum, Int, List, Path, TraitError, Unicode
from ctapipe.instrument import SubarrayDescription
from ctapipe.reco import Reconstructor
from ctapipe.reco.reconstructor import StereoQualityQuery
from traitlets import All, observe
from traitlets.config import Config

from .config_checks import check_processor, check_spelling, heed_command_line, hoisted
from .core.paper.light import CHERENKOV_ANGLE
from .core.paper.likelihood import CHARGE_WIDTH
from .core.paper.selection import Cuts
from .engine import Engine
from .io.events.reader import EventReader
from .io.events.second_pass import SecondPass
from .io.events.writer import reconstruct_into
from .settings import Settings, TelescopeSettings
from .traits import Measure, Number, PerTelescope, PixelList

_CUTS = Cuts()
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
        help="A file from ctapipe-3dmodel-calibrate. The default is the shipped one, which "
        "rests on a parametrised H.E.S.S. I telescope.",
    ).tag(config=True)
    atmosphere_file = Path(
        exists=True,
        directory_ok=False,
        help="An ECSV or FITS table of height and density, with units, to be used in place of "
        "the input's atmosphere. With neither, a built-in Namibian profile is used.",
    ).tag(config=True)
    start_from = Unicode(
        None,
        allow_none=True,
        help="Name of a reconstructor that ran earlier, whose geometry is a further start.",
    ).tag(config=True)

    use_event_mask = Bool(
        False, help="Take the event's own image_mask in place of the two-level cleaning."
    ).tag(config=True)
    picture_threshold_pe = PerTelescope(
        Number(7.0, 0.01, 1e6), help="Upper threshold of the cleaning."
    ).tag(config=True)
    boundary_threshold_pe = PerTelescope(
        Number(5.0, 0.01, 1e6), help="Lower threshold of the cleaning."
    ).tag(config=True)
    stray_pair_distance = PerTelescope(
        Measure(1.0 * u.deg, 0, 180),
        help="The cleaning drops an island of two pixels that lies this far from every larger "
        "one. 180 deg keeps them all.",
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
        "(for the shipped one and the paper's depth condition, to H.E.S.S. I).",
    ).tag(config=True)

    charge_width_pe = PerTelescope(
        Number(CHARGE_WIDTH, 0.05, 4), help="Paper's model: width of the phototube's response."
    ).tag(config=True)
    cherenkov_angle = Measure(
        1e3 * CHERENKOV_ANGLE * u.mrad, 1, 100, help="Paper's model: eta at the zenith."
    ).tag(config=True)
    pedestal_width_pe = PerTelescope(
        Number(1.15, 0.05, 100),
        help="Refined model: pedestal width, where the monitoring gives none.",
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
        if kwargs.get("config") is not None:
            kwargs["config"] = hoisted(Config(kwargs["config"]))
        super().__init__(subarray=subarray, atmosphere_profile=atmosphere_profile, **kwargs)
        self.quality_query = ShowerModel3DQualityQuery(parent=self)
        self._second_pass = SecondPass()
        check_spelling(self)
        heed_command_line(self)
        check_processor(self)
        self._prepared()

    @property
    def needs_atmosphere_profile(self) -> bool:
        """False: there is a trait for the atmosphere, and a built-in profile."""
        return False

    @observe(All)
    def _reconfigure(self, _change: Any) -> None:
        self._parts = None

    def _settings(self) -> Settings:
        """Return the traits as plain values."""

        def each(name: str) -> list[Any]:
            return cast(PerTelescope, self.traits()[name]).values(self)

        telescopes = tuple(
            TelescopeSettings(*values)
            for values in zip(
                each("picture_threshold_pe"),
                each("boundary_threshold_pe"),
                [angle.to_value(u.rad) for angle in each("stray_pair_distance")],
                each("saturation_level_pe"),
                each("charge_width_pe"),
                each("pedestal_width_pe"),
                each("single_pe_width_pe"),
                [blur.to_value(u.rad) for blur in each("optical_blur")],
                each("optical_blur_growth"),
                each("optical_efficiency"),
                each("broken_pixels"),
                strict=True,
            )
        )
        for tel_id, own in zip(self.subarray.tel_ids, telescopes, strict=True):
            if not own.boundary_threshold <= own.picture_threshold < own.saturation_level:
                raise TraitError(
                    f"Telescope {tel_id} needs boundary_threshold_pe ({own.boundary_threshold:g}) "
                    f"<= picture_threshold_pe ({own.picture_threshold:g}) "
                    f"< saturation_level_pe ({own.saturation_level:g}). Correct one of them."
                )
        if self.omega_min >= self.omega_max:
            raise TraitError(
                f"omega_min ({self.omega_min:g}) must be less than omega_max ({self.omega_max:g})."
            )
        return Settings(
            model=self.model,
            minimizer=self.minimizer,
            calibration_file=self.calibration_file,
            atmosphere_file=self.atmosphere_file,
            start_from=self.start_from,
            use_event_mask=self.use_event_mask,
            quality_criteria=tuple(self.quality_query.expressions),
            cherenkov_angle=float(self.cherenkov_angle.to_value(u.rad)),
            cuts=Cuts(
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
            telescopes=telescopes,
        )

    def _prepared(self) -> tuple[Engine, EventReader]:
        """Return what is built once from the traits, and again after one has changed."""
        if self._parts is None or self._parts[0].subarray is not self.subarray:
            engine = Engine.build(
                self.subarray, self.atmosphere_profile, self._settings(), self.log
            )
            self._parts = engine, EventReader(engine, self.quality_query)
        return self._parts

    def __call__(self, event: ArrayEventContainer) -> None:
        """Reconstruct an event, and store the results in ``event.dl2``.

        An event that cannot be reconstructed gets invalid containers, and the
        geometry's ``status`` says why.
        """
        engine, read = self._prepared()
        self._second_pass.mend(event, self.subarray)
        reconstruct_into(event, engine, read(event))

    def expected_images(self, event: ArrayEventContainer) -> dict[int, np.ndarray]:
        """Fit an event, and return the photoelectrons that the model expects in each pixel.

        The keys are the ids of the event's telescopes. If the event cannot be
        reconstructed, the result is empty. The event is left as it is.
        """
        engine, read = self._prepared()
        return engine.expected_images(read(event, count=False))

    def reconstruct_file(self, path: str | FilePath) -> Table:
        """Reconstruct all events of a DL1 file table-wise, on ``n_jobs`` threads.

        Returns one row for each array event, with ``obs_id``, ``event_id`` and the
        columns that ``ctapipe-process`` writes for the three prefixes. The file must
        hold the subarray that this reconstructor was built for; `from_file` sees to that.
        """
        from .io.tables.chunks import reconstruct_to_table

        return reconstruct_to_table(self, engine_of(self), FilePath(path))

    @classmethod
    def from_file(cls, path: str | FilePath, **kwargs: Any) -> "ShowerModel3DReconstructor":
        """Build a reconstructor for the subarray and the atmosphere of a DL1 file.

        Further arguments are traits, or ``config`` or ``parent``.
        """
        from .io.tables.dl1_file import read_instrument

        config = kwargs["parent"].config if kwargs.get("parent") else kwargs.get("config")
        return cls(*read_instrument(FilePath(path), config), **kwargs)


def engine_of(reconstructor: ShowerModel3DReconstructor) -> Engine:
    """Return a reconstructor's engine, for the package's own tools."""
    return reconstructor._prepared()[0]
