"""Our part in a run of ``ctapipe-process``, which offers a plugin no hooks of its own."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ctapipe.containers import ArrayEventContainer
from ctapipe.core import Component
from ctapipe.io import HDF5MonitoringSource

from ...config_checks import processor_tool
from ...core.camera.images import Batch
from ...core.numerics.compiled import NOTICE
from ...engine import Surroundings
from ...instrument.site import simulated_altitude, simulated_field
from ...results import Results
from ...summary import Summary
from ..rules.monitoring import tame
from ..rules.pointing import extrapolates
from .reader import EventReader


def surroundings_of(source: Any) -> Surroundings:
    """Return what an event source says besides its subarray."""
    runs = [run for run in source.simulation_config.values() if run is not None]
    altitude = simulated_altitude(run.prod_site_alt for run in runs)
    return Surroundings(source.atmosphere_density_profile, altitude, source.is_simulation)


def tell_fields(reader: EventReader, source: Any) -> None:
    """Give a reader the geomagnetic fields of an event source's simulation runs."""
    for obs_id, run in source.simulation_config.items():
        if run is not None:
            parts = run.prod_site_B_total, run.prod_site_B_inclination, run.prod_site_B_declination
            reader.fields[int(obs_id)] = simulated_field(*parts)


class Processor:
    """Checks the tool's input, completes its events, and sums the run up at its end."""

    def __init__(self, tool: Any) -> None:
        self._tool = tool
        self._sources = list(getattr(tool, "_monitoring_sources", []))
        self._filled: ArrayEventContainer | None = None
        self._summary: Summary | None = None

    @classmethod
    def around(cls, reconstructor: Component) -> "Processor | None":
        """Return the run that a reconstructor is part of, if it is."""
        tool = processor_tool(reconstructor)
        return None if tool is None else cls(tool)

    def surroundings(self) -> Surroundings:
        """Return what the tool's input says besides its subarray."""
        return surroundings_of(self._tool.event_source)

    def attach(self, reader: EventReader) -> None:
        """Prepare the tool, before its first event."""
        tool, engine = self._tool, reader.entrance.engine
        source = tool.event_source
        tell_fields(reader, source)
        # An event beyond its drive log gets an invalid row, and does not end the run.
        source.config.PointingInterpolator.bounds_error = False
        if (origin := reader.origin_file(Path(source.input_url))) is not None:
            events = source._generator

            def mended() -> Iterator[ArrayEventContainer]:
                for event in events() if len(origin.index) else ():
                    origin.mend_images(event)
                    yield event

            source._generator = mended
        for monitoring in self._sources:
            if isinstance(monitoring, HDF5MonitoringSource):
                logs = tame(monitoring, extrapolates(tool.config), engine.warn)
                reader.trusts_pointing |= bool(logs)
            self._watch(monitoring)
        self._summary, start = (summary := Summary(engine)), tool.start

        def summed_up() -> None:
            if tool.quiet:
                NOTICE.clear()
            engine.prepare()
            start()
            summary.report(None if tool.quiet else sys.stderr)

        tool.start = summed_up

    def _watch(self, monitoring: Any) -> None:
        fill = monitoring.fill_monitoring_container

        def watched(event: ArrayEventContainer) -> None:
            fill(event)
            self._filled = event

        monitoring.fill_monitoring_container = watched

    def complete(self, event: ArrayEventContainer) -> None:
        """Fill in the monitoring, which some releases of ctapipe do only for raw data."""
        if self._filled is not event:
            for monitoring in self._sources:
                monitoring.fill_monitoring_container(event)

    def count(self, batch: Batch, results: Results | None) -> None:
        """Add an event to the summary."""
        if self._summary is not None:
            self._summary.add(batch, results)
