"""Our part in a run of ``ctapipe-process``."""

from typing import Any

from ctapipe.io import HDF5MonitoringSource

from ...core.numerics.compiled import COMPILE_NOTICE
from ...engine.engine import InputMetadata
from ...instrument.site import simulated_altitude, simulated_field
from .. import workarounds
from ..rules.drive_log import extrapolates
from .reader import EventReader


def read_source_metadata(source: Any) -> InputMetadata:
    """Return what an event source says besides its subarray."""
    runs = [run for run in source.simulation_config.values() if run is not None]
    altitude = simulated_altitude(run.prod_site_alt for run in runs)
    return InputMetadata(source.atmosphere_density_profile, altitude, source.is_simulation)


def pass_geomagnetic_fields(reader: EventReader, source: Any) -> None:
    """Give a reader the geomagnetic fields of an event source's simulation runs."""
    for obs_id, run in source.simulation_config.items():
        if run is not None:
            parts = run.prod_site_B_total, run.prod_site_B_inclination, run.prod_site_B_declination
            reader.fields[int(obs_id)] = simulated_field(*parts)


class ProcessorIntegration:
    """Prepares the tool's event source and monitoring sources."""

    def __init__(self, tool: Any, reader: EventReader) -> None:
        engine, source = reader.context.engine, tool.event_source
        pass_geomagnetic_fields(reader, source)
        workarounds.allow_short_drive_log(source)
        origin = reader.origin_file(source.input_url)
        if origin is not None and origin.has_surplus_images:
            workarounds.pair_images(source, origin.mend_images, engine.warn)
        self.monitoring = workarounds.monitoring_sources(tool, engine.warn)
        for one in self.monitoring:
            if isinstance(one, HDF5MonitoringSource):
                logs = workarounds.tidy_drive_logs(one, extrapolates(tool.config), engine.warn)
                reader.trusts_pointing |= bool(logs)
                workarounds.allow_any_time(one, engine.warn)
        if tool.quiet:
            COMPILE_NOTICE.clear()
        engine.prepare()
        self.input_is_empty = origin is not None and not len(origin.index)
