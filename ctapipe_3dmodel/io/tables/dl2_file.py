"""Write a DL2 file table-wise, with the same DL2 tables that ctapipe's ``DataWriter`` would make.

ctapipe's ``HDF5TableWriter`` creates each table from one dummy row, which fixes the columns with
their types, units and descriptions. The dummy row is removed, and the results are appended as
whole arrays. The other tables are copied from the input while the fit proceeds.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tables
from ctapipe.containers import EventIndexContainer, TelEventIndexContainer, TriggerContainer
from ctapipe.core import Container, QualityQuery
from ctapipe.io import HDF5TableWriter, write_table
from ctapipe.io.tableio import TelListToMaskTransform

from ...core.camera.inputs import Batch
from ...core.status import Status
from ...engine.containers import (
    GEOMETRY_PREFIX,
    IMPACT_PREFIX,
    PARTICLE_TYPE,
    ShowerModel3DTelescopeContainer,
)
from ...engine.results import BatchResults, Columns, split_into_columns
from ..atomic import atomic_output
from ..rules.dl2_layout import ARRAY_RESULT_LAYOUTS, make_array_containers
from ..rules.files import (
    CACHE_BYTES,
    IMAGES_GROUP,
    TRIGGER_TABLE,
    summarise_error,
    telescope_table_path,
)
from ..rules.table_reader import read_in_pieces
from .chunks import make_array_columns
from .copying import OUTPUT_FILTERS, FileCopier
from .data_model import (
    CLASSIFICATION_GROUP,
    PARTICLE_TYPE_GROUP,
    choose_data_model,
    update_file_header,
)
from .dl1_file import DL1File
from .output_selection import OutputSelection

#: One table for each telescope, with the impact distance, pedestal and thresholds of each image.
_IMPACT_GROUP = f"/dl2/event/telescope/impact/{GEOMETRY_PREFIX}"
#: How many images passed each quality criterion.
_QUALITY_STATISTICS_TABLE = f"/dl2/service/tel_event_statistics/{GEOMETRY_PREFIX}"


class OutputError(OSError):
    """The output could not be written."""


class DL2File:
    """An output file that is being written. Create it with `create_dl2`."""

    def __init__(self, writer: HDF5TableWriter, dl1: DL1File, keep_images: bool) -> None:
        self._writer = writer
        self._engine = dl1.context.engine
        self._index = dl1.index
        self._keep_images = keep_images
        self._data_model = choose_data_model(dl1.h5file)
        #: The ids of the dummy rows. They give the id columns the types that the input has.
        self._dummy_ids = {
            "obs_id": dl1.index.obs_id.dtype.type(0),
            "event_id": dl1.index.event_id.dtype.type(0),
        }

        selection = OutputSelection(dl1)
        dropped_columns = set() if keep_images else {"true_image"}
        self._copier = FileCopier(
            dl1.h5file, writer.h5file, self._choose_node_name, dropped_columns, selection
        )
        if selection.changes_subarray:
            self._engine.subarray.to_hdf(writer.h5file)
        if len(dl1.index) == 0 and TRIGGER_TABLE not in writer.h5file:
            self._create_empty_trigger_table()

        self._array_tables = self._create_array_tables()
        #: By telescope id. As with ctapipe's writer, a telescope without events gets no table.
        self._impact_tables: dict[int, tables.Table] = {}

    def write(self, event_rows: np.ndarray, batch: Batch, results: BatchResults) -> None:
        """Append the results of one chunk, and copy a similar fraction of the input's tables.

        Parameters
        ----------
        event_rows
            The indices of the chunk's events in the trigger table of the input.
        batch
            The input of the fit.
        results
            Its results.
        """
        event_ids = {
            "obs_id": self._index.obs_id[event_rows],
            "event_id": self._index.event_id[event_rows],
        }
        for prefix, columns in make_array_columns(self._engine, batch, results).items():
            _append_rows(self._array_tables[prefix], event_ids, prefix, columns)
        self._write_impacts(event_ids, batch, results)
        fraction_done = (event_rows[-1] + 1) / len(self._index)
        self._copier.advance(fraction_done)

    def finish(self, quality_query: QualityQuery) -> dict[str, int]:
        """Complete the file, and return the number of rows of each table, by its path."""
        h5file = self._writer.h5file
        self._copier.advance(1)
        write_table(quality_query.to_table(functions=True), h5file, _QUALITY_STATISTICS_TABLE)
        update_file_header(h5file, self._data_model, self._keep_images)
        return {table._v_pathname: table.nrows for table in h5file.walk_nodes("/", "Table")}

    def _choose_node_name(self, node: tables.Node) -> str | None:
        """Return the name that a node of the input has in the output, or None to leave it out."""
        path = node._v_pathname
        name = node._v_name
        if path == IMAGES_GROUP and not self._keep_images:
            return None
        if path.startswith("/dl2/"):
            if name in (CLASSIFICATION_GROUP, PARTICLE_TYPE_GROUP):
                return self._data_model.particle_group
            # Earlier results of the 3D model are replaced.
            if any(name == layout.prefix for layout in ARRAY_RESULT_LAYOUTS):
                return None
        return name

    def _create_empty_trigger_table(self) -> None:
        """Add the table that ctapipe omits for an empty run, but that its TableLoader needs."""
        # The telescope triggers are a map of containers, which cannot be a column.
        self._writer.exclude(TRIGGER_TABLE.removeprefix("/"), "tel")
        trigger = TriggerContainer(tels_with_trigger=np.zeros(self._engine.subarray.n_tels, bool))
        self._create_table(TRIGGER_TABLE, [EventIndexContainer(**self._dummy_ids), trigger])

    def _create_array_tables(self) -> dict[str, tables.Table]:
        """Create the tables of geometry, energy and particle type, and return them by prefix."""
        self._writer.add_column_transform_regexp(
            "dl2/event/subarray/.*", ".*telescopes", TelListToMaskTransform(self._engine.subarray)
        )
        dummy_results = make_array_containers(
            self._engine, {}, status=Status.OK, paper_status=Status.OK
        )
        array_tables = {}
        for layout in ARRAY_RESULT_LAYOUTS:
            group = layout.group
            if group == PARTICLE_TYPE:
                group = self._data_model.particle_group
            path = f"/dl2/event/subarray/{group}/{layout.prefix}"
            dummy_row = [EventIndexContainer(**self._dummy_ids), dummy_results[layout.prefix]]
            array_tables[layout.prefix] = self._create_table(path, dummy_row)
        return array_tables

    def _create_impact_table(self, tel_id: int) -> tables.Table:
        ids = TelEventIndexContainer(**self._dummy_ids, tel_id=np.int16(tel_id))
        path = telescope_table_path(_IMPACT_GROUP, tel_id)
        return self._create_table(path, [ids, ShowerModel3DTelescopeContainer()])

    def _create_table(self, path: str, dummy_row: list[Container]) -> tables.Table:
        """Let ctapipe's writer create a table from one row, and remove that row again."""
        self._writer.write(path.removeprefix("/"), dummy_row)
        table = self._writer.h5file.get_node(path)
        table.flush()
        table.truncate(0)
        # The copied tables may come from another version of ctapipe. Joining tables whose
        # attributes differ would give every reader a warning.
        del table.attrs["CTAPIPE_VERSION"]
        return table

    def _write_impacts(self, event_ids: Columns, batch: Batch, results: BatchResults) -> None:
        """Append a row to a telescope's table for each event in which it triggered."""
        event_of_image = batch.event_indices()
        tel_id_of_image = self._engine.tel_ids[batch.images["telescope"]]
        for tel_id in np.unique(tel_id_of_image).tolist():
            if tel_id not in self._impact_tables:
                self._impact_tables[tel_id] = self._create_impact_table(tel_id)
            is_of_telescope = tel_id_of_image == tel_id
            events = event_of_image[is_of_telescope]
            image_ids = {
                "obs_id": event_ids["obs_id"][events],
                "event_id": event_ids["event_id"][events],
                "tel_id": tel_id_of_image[is_of_telescope],
            }
            impacts = split_into_columns(results.rows.telescope[is_of_telescope])
            _append_rows(self._impact_tables[tel_id], image_ids, IMPACT_PREFIX, impacts)


@contextmanager
def create_dl2(path: Path, dl1: DL1File, keep_images: bool) -> Iterator[DL2File]:
    """Create a DL2 file, to be filled in a ``with`` block.

    The file gets its name only after the block has succeeded and the file has been read back.

    Parameters
    ----------
    path
        The output. An existing file is replaced at the end, and is kept if there is an error.
    dl1
        The input, whose other tables are copied.
    keep_images
        Whether the measured and the true images are copied too.

    Yields
    ------
    DL2File
        Call its ``write`` for each chunk of the input, in order.

    Raises
    ------
    OutputError
        If the file cannot be written, for example because the disk is full.
    """
    try:
        with atomic_output(path) as temporary_path, warnings.catch_warnings():
            # PyTables warns of each name that is not a Python identifier, as in ctapipe's header.
            warnings.simplefilter("ignore", tables.NaturalNameWarning)
            with HDF5TableWriter(
                temporary_path,
                add_prefix=True,
                filters=OUTPUT_FILTERS,
                chunk_cache_size=CACHE_BYTES,
            ) as writer:
                dl2 = DL2File(writer, dl1, keep_images)
                yield dl2
                expected_lengths = dl2.finish(dl1.context.quality_query)
            _verify_tables(temporary_path, expected_lengths)
    except (tables.HDF5ExtError, tables.NoSuchNodeError, OSError) as error:
        raise OutputError(
            f"Could not write {path} ({summarise_error(error)}). Check that its disk has space "
            "and that its folder is writable. No partial file was left. The input and any earlier "
            "output of that name are unchanged."
        ) from error


def _append_rows(table: tables.Table, ids: Columns, prefix: str, columns: Columns) -> None:
    """Append rows that consist of the id columns and of other columns, which get a prefix."""
    prefixed_columns = {f"{prefix}_{name}": values for name, values in columns.items()}
    all_columns = ids | prefixed_columns
    rows = np.empty(len(ids["obs_id"]), table.dtype)
    for name in table.colnames:
        rows[name] = all_columns[name]
    table.append(rows)


def _verify_tables(path: Path, expected_lengths: dict[str, int]) -> None:
    """Read all rows of a closed file, because PyTables does not report every failed write."""
    with tables.open_file(path, chunk_cache_size=CACHE_BYTES) as h5file:
        for table_path, expected_length in expected_lengths.items():
            table = h5file.get_node(table_path)
            n_rows = sum(len(piece) for piece in read_in_pieces(table))
            if n_rows != expected_length:
                raise OSError(f"{table_path} is incomplete")
