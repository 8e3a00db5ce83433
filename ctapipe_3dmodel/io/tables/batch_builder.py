"""Join the rows of a DL1 file's tables into batches, the input of the fit.

This is the table-wise counterpart of ``io.events.reader``. Both must make the same batch of the
same event, apart from the layout of the flat pixel arrays. Here the pixels are stored telescope by
telescope, because each telescope has its own table. The pixels of an image that must not be fitted
are stored too, but its record in ``Batch.images`` does not point to them.

A batch is made in two steps. `BatchBuilder.read` accesses the file, which only one thread may do.
`PendingBatch.complete` converts the stored images to float32, which any thread may do.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import astropy.units as u
import numpy as np
import tables
from astropy.table import Table
from ctapipe.io import read_table

from ...core.camera.inputs import EVENT_DTYPE, FLAG_IN_MASK, IMAGE_DTYPE, Batch
from ...core.status import Status
from ...instrument.site import UNKNOWN_FIELD
from ..rules.context import ReaderContext
from ..rules.drive_log import NO_POINTING_WARNING, is_extrapolation_enabled
from ..rules.event_index import EventIndex
from ..rules.files import (
    GEOMETRY_GROUP,
    IMAGES_GROUP,
    PARAMETERS_GROUP,
    WAVEFORMS_GROUP,
    read_simulated_fields,
    telescope_table_path,
)
from ..rules.flat_buffer import NO_VALUES, FlatBuffer
from ..rules.pixel_state import flags_from_pixel_status
from ..rules.quality import apply_quality_query
from ..rules.validity import IS_VALID_UNSET_WARNING, file_sets_is_valid
from .aligned import AlignedTable, describe_missing_rows
from .event_pointing import PointingReader, look_up_by_run
from .monitoring import open_monitoring

#: The columns of another reconstructor's geometry that make a starting point for the fit, in the
#: order and the units of the batch's field ``hint``.
_START_GEOMETRY_UNITS = {"alt": u.rad, "az": u.rad, "core_x": u.m, "core_y": u.m}


class _RawImages(NamedTuple):
    """The images of one telescope in one batch, as they are stored in the file."""

    table: AlignedTable
    rows: np.ndarray
    #: Where their pixels belong in the batch's flat arrays.
    pixels: slice


@dataclass
class PendingBatch:
    """A batch while it is being filled. Its images are decoded last, by `complete`."""

    #: ``Batch.events``.
    events: np.ndarray
    #: Whether each telescope triggered, shape (n_events, n_telescopes).
    triggered: np.ndarray
    #: ``Batch.non_triggered``, of the same shape.
    non_triggered: np.ndarray
    #: An image record for each event and telescope. ``Batch.images`` gets those that triggered.
    image_grid: np.ndarray
    #: ``Batch.flags``, with room for the pixels of all triggered telescopes.
    flags: np.ndarray
    #: Whether the peak times are wanted.
    use_times: bool
    pedestals: FlatBuffer = field(default_factory=lambda: FlatBuffer(np.float32))
    raw_images: list[_RawImages] = field(default_factory=list)

    def add_raw_images(self, table: AlignedTable, rows: np.ndarray, n_pixels: int) -> slice:
        """Keep one telescope's images, and return the place of their pixels in the flat arrays."""
        start = self.raw_images[-1].pixels.stop if self.raw_images else 0
        pixels = slice(start, start + len(rows) * n_pixels)
        self.raw_images.append(_RawImages(table, rows, pixels))
        return pixels

    def complete(self) -> Batch:
        """Decode the images, and return the batch. Any thread may call this, but only once."""
        charge = np.empty(len(self.flags), np.float32)
        # Constant peak times tell the fit that an image has none.
        time = np.zeros(len(self.flags), np.float32)
        while self.raw_images:
            # Removing the raw images from the list frees their memory before the fit starts.
            table, rows, pixels = self.raw_images.pop()
            shape = rows["image"].shape
            table.decode_column(rows, "image", out=charge[pixels].reshape(shape))
            has_times = "peak_time" in table.column_names and rows["peak_time"].shape == shape
            if has_times and self.use_times:
                table.decode_column(rows, "peak_time", out=time[pixels].reshape(shape))
        return Batch(
            events=self.events,
            images=self.image_grid[self.triggered],
            charge=charge,
            time=time,
            flags=self.flags,
            pedestal=self.pedestals.to_array(),
            non_triggered=self.non_triggered,
        )


class BatchBuilder:
    """Reads, for many events at once, all that the event loop would give to the reconstructor.

    Parameters
    ----------
    h5file
        The open DL1 file. It must have all of the reconstructor's telescopes in its subarray.
    index
        The events of that file.
    context
        The reconstructor's engine, quality criteria and configuration.
    """

    def __init__(self, h5file: tables.File, index: EventIndex, context: ReaderContext) -> None:
        self._h5file = h5file
        self._index = index
        self._engine = context.engine
        self._quality_query = context.quality_query
        self._tel_ids = self._engine.tel_ids.tolist()
        self._mask_columns = index.mask_columns(self._tel_ids)
        self._n_pixels = self._engine.setup.array.telescopes["n_pixels"]

        extrapolate = is_extrapolation_enabled(context.component.config)
        self._pointing = PointingReader(h5file, index, extrapolate)
        self._monitoring = open_monitoring(context)
        self._requires_is_valid = file_sets_is_valid(h5file)
        if not self._requires_is_valid:
            self._engine.warn("is_valid", IS_VALID_UNSET_WARNING)
        simulated_fields = read_simulated_fields(h5file)
        self._geomagnetic_fields = {
            obs_id: np.array(
                self._engine.choose_geomagnetic_field(simulated_fields.get(obs_id, UNKNOWN_FIELD))
            )
            for obs_id in np.unique(index.obs_id).tolist()
        }

        self._image_tables = self._open_telescope_tables(IMAGES_GROUP)
        self._waveform_tables = self._open_telescope_tables(WAVEFORMS_GROUP)
        self._parameter_tables = {}
        if self._quality_query.quality_criteria:
            self._parameter_tables = self._open_telescope_tables(PARAMETERS_GROUP)

    def count_pixels(self, event_rows: np.ndarray) -> np.ndarray:
        """Return for each event the number of camera pixels that it adds to a batch."""
        triggered = self._index.triggered[event_rows][:, self._mask_columns]
        return triggered @ self._n_pixels

    def read(self, event_rows: np.ndarray) -> PendingBatch:
        """Read the events in the given rows of the trigger table, which must be ascending."""
        triggered = self._index.triggered[event_rows][:, self._mask_columns]
        non_triggered = np.zeros(triggered.shape, bool)
        if self._engine.setup.refined is not None:
            non_triggered[:] = self._index.non_triggered[event_rows][:, self._mask_columns]
        image_grid = np.zeros(triggered.shape, IMAGE_DTYPE)
        image_grid["telescope"] = np.arange(len(self._tel_ids))
        image_grid["first_charge"] = NO_VALUES
        image_grid["first_pedestal"] = NO_VALUES

        batch = PendingBatch(
            events=self._make_event_records(event_rows, n_triggered=triggered.sum(axis=1)),
            triggered=triggered,
            non_triggered=non_triggered,
            image_grid=image_grid,
            flags=np.zeros(self.count_pixels(event_rows).sum(), np.uint8),
            use_times=self._engine.settings.use_times,
        )
        for telescope in np.flatnonzero(triggered.any(axis=0)).tolist():
            self._add_pointing(batch, telescope, event_rows)
            self._add_images(batch, telescope, event_rows)
        return batch

    def _open_telescope_tables(self, group: str) -> dict[int, AlignedTable]:
        """Return a group's tables by telescope id, and warn of triggered telescopes without one."""
        if group not in self._h5file:
            return {}
        warn = self._engine.warn
        aligned_tables = {}
        for tel_id in self._tel_ids:
            path = telescope_table_path(group, tel_id)
            if path in self._h5file:
                table = self._h5file.get_node(path)
                aligned_tables[tel_id] = AlignedTable(table, self._index, tel_id, warn)
            elif n_events := len(self._index.events_with_telescope(tel_id)):
                warn(path, describe_missing_rows(tel_id, path, n_events, n_events))
        return aligned_tables

    def _make_event_records(self, event_rows: np.ndarray, n_triggered: np.ndarray) -> np.ndarray:
        """Return ``Batch.events``."""
        obs_id = self._index.obs_id[event_rows]
        events = np.zeros(len(event_rows), EVENT_DTYPE)
        events["first_image"] = np.cumsum(n_triggered) - n_triggered
        events["n_images"] = n_triggered
        events["n_triggered"] = n_triggered
        events["status"] = np.where(
            self._index.is_shower[event_rows], Status.OK, Status.NOT_A_SHOWER
        )
        events["altitude"], events["azimuth"] = self._pointing.read_array_pointing(event_rows).T
        events["field"] = look_up_by_run(self._geomagnetic_fields, obs_id, n_values=3)
        events["hint"] = np.nan
        if self._engine.settings.start_from is not None:
            events["hint"] = self._read_start_geometry(event_rows, self._engine.settings.start_from)
        return events

    def _read_start_geometry(self, event_rows: np.ndarray, prefix: str) -> np.ndarray:
        """Return another reconstructor's geometry, shape (n_events, 4); NaN where it is invalid."""
        # An array-level DL2 table has one row for each row of the trigger table.
        start = event_rows[0]
        stop = event_rows[-1] + 1
        geometry = read_table(self._h5file, f"{GEOMETRY_GROUP}/{prefix}", start=start, stop=stop)
        geometry = geometry[event_rows - start]
        columns = [
            geometry[f"{prefix}_{name}"].quantity.to_value(unit)
            for name, unit in _START_GEOMETRY_UNITS.items()
        ]
        is_valid = np.asarray(geometry[f"{prefix}_is_valid"])
        return np.where(is_valid, columns, np.nan).T

    def _add_pointing(self, batch: PendingBatch, telescope: int, event_rows: np.ndarray) -> None:
        """Fill in the pointing of the telescope with the given index."""
        tel_id = self._tel_ids[telescope]
        triggered = batch.triggered[:, telescope]
        if self._monitoring is not None and tel_id in self._monitoring.drive_logs:
            times = self._pointing.event_times[event_rows[triggered]]
            pointing = self._monitoring.drive_logs[tel_id](times)
        else:
            pointing = self._pointing.read_telescope_pointing(tel_id, event_rows[triggered])
        if np.isnan(pointing).any():
            self._engine.warn("pointing", NO_POINTING_WARNING)
        altitude, azimuth = pointing.T
        batch.image_grid["altitude"][triggered, telescope] = altitude
        batch.image_grid["azimuth"][triggered, telescope] = azimuth

    def _add_images(self, batch: PendingBatch, telescope: int, event_rows: np.ndarray) -> None:
        """Add the images, pixel flags and pedestals of the telescope with the given index."""
        tel_id = self._tel_ids[telescope]
        table = self._image_tables.get(tel_id)
        if table is None:
            return
        # A "position" is an event's index in the batch. An "event row" is its index in the file.
        triggered_positions = np.flatnonzero(batch.triggered[:, telescope])
        images, has_image = table.read_raw(event_rows[triggered_positions])
        positions = triggered_positions[has_image]
        image_event_rows = event_rows[positions]
        n_pixels = self._n_pixels[telescope]
        pixels = batch.add_raw_images(table, images, n_pixels)

        # This is a view of the batch's flags, with one row for each image.
        flags = batch.flags[pixels].reshape(-1, n_pixels)
        if self._engine.setup.use_mask:
            flags[images["image_mask"]] = FLAG_IN_MASK
        gain = self._apply_pixel_status(tel_id, image_event_rows, flags)
        if self._monitoring is not None and len(images) > 0:
            times = self._pointing.event_times[image_event_rows]
            first_pedestal = self._monitoring.apply(tel_id, times, gain, flags, batch.pedestals)
            batch.image_grid["first_pedestal"][positions, telescope] = first_pedestal

        is_usable = batch.events["status"][positions] == Status.OK
        if self._requires_is_valid and "is_valid" in table.column_names:
            is_usable &= images["is_valid"].astype(bool)
        # As in the event loop, only the images that remain count in the quality statistics.
        is_usable[is_usable] = self._apply_quality_criteria(tel_id, image_event_rows[is_usable])
        first_charge = np.arange(pixels.start, pixels.stop, n_pixels)
        batch.image_grid["first_charge"][positions[is_usable], telescope] = first_charge[is_usable]

    def _apply_pixel_status(
        self, tel_id: int, event_rows: np.ndarray, flags: np.ndarray
    ) -> np.ndarray | None:
        """Add the R1 pixel status to the flags, and return the selected gains if they are known."""
        table = self._waveform_tables.get(tel_id)
        if table is None:
            return None
        rows, has_row = table.read_raw(event_rows)
        gain = None
        if "selected_gain_channel" in table.column_names:
            # An image without a row of R1 data counts as high gain.
            gain = np.zeros(flags.shape, np.int8)
            gain[has_row] = rows["selected_gain_channel"]
        if "pixel_status" in table.column_names:
            gain_of_rows = None if gain is None else gain[has_row]
            flags[has_row] |= flags_from_pixel_status(rows["pixel_status"], gain_of_rows)
        return gain

    def _apply_quality_criteria(self, tel_id: int, event_rows: np.ndarray) -> np.ndarray:
        """Tell which of a telescope's images pass. One without stored parameters fails."""
        passes = np.zeros(len(event_rows), bool)
        if not self._quality_query.quality_criteria:
            # The query still counts the images, for which any table of the right length serves.
            parameters = Table({"event_row": event_rows})
            has_parameters = np.ones(len(event_rows), bool)
        elif tel_id in self._parameter_tables:
            parameters, has_parameters = self._parameter_tables[tel_id].read_with_units(event_rows)
        else:
            return passes
        if has_parameters.any():
            passes[has_parameters] = apply_quality_query(self._quality_query, parameters)
        return passes
