"""Connect the reconstructor to a running ``ctapipe-process``, or to a bare event source.

ctapipe gives a reconstructor only the subarray, the atmosphere and the events. The fit also
needs the geomagnetic field of a simulated site and its altitude (the height above sea level),
which are in the event source's simulation configuration.
"""

from ctapipe.core import Tool
from ctapipe.io import DataLevel, EventSource, HDF5MonitoringSource

from ...engine.engine import InputMetadata
from ...engine.precompile import COMPILE_IMAGE_PARAMETERS
from ...instrument.site import convert_header_field, find_simulated_altitude
from .. import workarounds
from ..rules.drive_log import is_extrapolation_enabled
from .reader import EventReader


def read_source_metadata(source: EventSource) -> InputMetadata:
    """Collect what an event source knows about the site.

    Parameters
    ----------
    source
        Any ctapipe event source.

    Returns
    -------
    InputMetadata
        Its atmosphere, the altitude of its simulation runs, whether it is a simulation, and its
        ``max_events``.
    """
    runs = [run for run in source.simulation_config.values() if run is not None]
    altitude = find_simulated_altitude(run.prod_site_alt for run in runs)
    return InputMetadata(
        source.atmosphere_density_profile, altitude, source.is_simulation, source.max_events
    )


def prepare_event_source(source: EventSource, reader: EventReader) -> None:
    """Apply the workarounds to an event source, and give a reader its geomagnetic fields.

    Parameters
    ----------
    source
        Any ctapipe event source, before its first event is read. Only a simulation has
        geomagnetic fields to give, one for each run.
    reader
        The reader that will get the source's events.
    """
    for obs_id, run in source.simulation_config.items():
        if run is not None:
            reader.simulated_fields[int(obs_id)] = convert_header_field(
                run.prod_site_B_total, run.prod_site_B_inclination, run.prod_site_B_declination
            )

    workarounds.allow_short_drive_log(source)
    source_file = reader.get_source_file(source.input_url)
    if source_file is not None and source_file.has_surplus_images:
        warn = reader.context.engine.warn
        workarounds.correct_image_pairing(source, source_file.correct_images, warn)


class ProcessorIntegration:
    """Prepares ``ctapipe-process`` for the 3D model, before the tool reads its first event.

    It checks the input file, applies the workarounds to the tool's event source and monitoring
    sources, and compiles the fit if no earlier job has.

    Parameters
    ----------
    tool
        The ``ProcessorTool``, during its setup.
    reader
        The reconstructor's reader.

    Attributes
    ----------
    monitoring : list
        The tool's monitoring sources.
    input_is_empty : bool
        Whether the input is a ctapipe HDF5 file without events.
    """

    def __init__(self, tool: Tool, reader: EventReader) -> None:
        engine = reader.context.engine

        source = tool.event_source
        prepare_event_source(source, reader)
        source_file = reader.get_source_file(source.input_url)
        self.input_is_empty = source_file is not None and len(source_file.index) == 0

        self.monitoring = workarounds.get_monitoring_sources(tool, engine.warn)
        for monitoring_source in self.monitoring:
            if isinstance(monitoring_source, HDF5MonitoringSource):
                extrapolate = is_extrapolation_enabled(tool.config)
                _prepare_monitoring_source(monitoring_source, reader, extrapolate)

        # ctapipe would compile its image parameters at the first event, while other cores idle.
        has_parameters = DataLevel.DL1_PARAMETERS in source.datalevels
        computes_parameters = tool.force_recompute_dl1 or not has_parameters
        engine.prepare(COMPILE_IMAGE_PARAMETERS if computes_parameters else None)


def _prepare_monitoring_source(
    source: HDF5MonitoringSource, reader: EventReader, extrapolate: bool
) -> None:
    warn = reader.context.engine.warn
    drive_logs = workarounds.use_cleaned_drive_logs(source, extrapolate, warn)
    if drive_logs:
        reader.has_monitoring_pointing = True
    workarounds.allow_events_outside_monitoring(source, warn)
