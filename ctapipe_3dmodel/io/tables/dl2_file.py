"""A DL2 file written table-wise, with the very tables that ctapipe's writer would make."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tables
from ctapipe.containers import EventIndexContainer, TelEventIndexContainer, TriggerContainer
from ctapipe.core import Container, Provenance, QualityQuery
from ctapipe.io import HDF5TableWriter, metadata, write_table
from ctapipe.io.tableio import TelListToMaskTransform

from ...core.camera.inputs import Batch
from ...engine.containers import (
    GEOMETRY_PREFIX,
    IMPACT_PREFIX,
    PARTICLE_TYPE,
    ShowerModel3DTelescopeContainer,
)
from ...engine.results import Columns, Results, columns_by_name
from ..atomic import atomic_output
from ..rules.dl2_layout import TABLES, containers_with
from ..rules.files import CACHE_BYTES, IMAGES_GROUP, TRIGGER_TABLE
from ..rules.table_reader import read_rows
from .chunks import array_columns
from .copying import FILTERS, Copier, rows_per_piece
from .data_model import NEW_GROUP, OLD_GROUP, VERSION_KEY, data_model_for
from .dl1_file import DL1File
from .output_selection import OutputSelection

_STATISTICS = f"/dl2/service/tel_event_statistics/{GEOMETRY_PREFIX}"
_LEVELS = "CTA PRODUCT DATA LEVELS"


class OutputError(OSError):
    """The output could not be written."""


class DL2File:
    """Holds a copy of the input's tables, and takes our rows chunk by chunk."""

    def __init__(self, writer: HDF5TableWriter, dl1: DL1File, keep_images: bool) -> None:
        engine = self._engine = dl1.context.engine
        self._writer, self._keep_images = writer, keep_images
        self._tables: dict[str, tables.Table] = {}
        self._ids = {"obs_id": dl1.index.obs_id, "event_id": dl1.index.event_id}
        self._index = {name: values.dtype.type(0) for name, values in self._ids.items()}
        self._model, selection = data_model_for(dl1.h5file), OutputSelection(dl1)
        dropped = set() if keep_images else {"true_image"}
        self._copier = Copier(dl1.h5file, writer.h5file, self._name_of, dropped, selection)
        if selection.other_subarray:
            engine.subarray.to_hdf(writer.h5file)
        if not len(dl1.index):
            # ctapipe writes none for an empty run, and its TableLoader then cannot read it.
            writer.exclude(TRIGGER_TABLE[1:], "tel")
            trigger = TriggerContainer(tels_with_trigger=np.zeros(engine.subarray.n_tels, bool))
            if TRIGGER_TABLE not in writer.h5file:
                self._create(TRIGGER_TABLE[1:], EventIndexContainer(**self._index), trigger)

        writer.add_column_transform_regexp(
            "dl2/event/subarray/.*", ".*telescopes", TelListToMaskTransform(engine.subarray)
        )
        for table, container in zip(TABLES, containers_with(engine, (0, 0)), strict=True):
            group = self._model.particle_group if table.group == PARTICLE_TYPE else table.group
            path = f"dl2/event/subarray/{group}/{container.prefix}"
            self._tables[container.prefix] = self._create(
                path, EventIndexContainer(**self._index), container
            )

    def _name_of(self, node: tables.Node) -> str | None:
        """Return a node's name in the copy. Images and our own earlier results have none."""
        path, name = node._v_pathname, node._v_name
        if path.startswith("/dl2/") and name in (OLD_GROUP, NEW_GROUP):
            return self._model.particle_group
        ours = path.startswith("/dl2/") and name in [table.prefix for table in TABLES]
        return None if ours or (path == IMAGES_GROUP and not self._keep_images) else name

    def _create(self, path: str, *containers: Container) -> tables.Table:
        """Let ctapipe lay out a table from one row, and empty it again."""
        self._writer.write(path, list(containers))
        table = self._writer.h5file.get_node(f"/{path}")
        table.flush()
        table.truncate(0)
        # If it differed from that of the copied tables, every reader would warn.
        del table.attrs["CTAPIPE_VERSION"]
        return table

    def _impact_table(self, tel_id: int) -> tables.Table:
        path = f"dl2/event/telescope/impact/{GEOMETRY_PREFIX}/tel_{tel_id:03d}"
        if path not in self._tables:
            index = TelEventIndexContainer(**self._index, tel_id=np.int16(tel_id))
            self._tables[path] = self._create(path, index, ShowerModel3DTelescopeContainer())
        return self._tables[path]

    @staticmethod
    def _append(table: tables.Table, index: Columns, prefix: str, columns: Columns) -> None:
        named = index | {f"{prefix}_{name}": values for name, values in columns.items()}
        rows = np.empty(len(index["obs_id"]), table.dtype)
        for name in table.colnames:
            rows[name] = named[name]
        table.append(rows)

    def write(self, rows: np.ndarray, batch: Batch, results: Results) -> None:
        """Append the results of some events, and the same share of the input's tables."""
        index = {name: values[rows] for name, values in self._ids.items()}
        for prefix, columns in array_columns(self._engine, batch, results).items():
            self._append(self._tables[prefix], index, prefix, columns)
        owners, tel_ids = batch.event_indices(), self._engine.tel_ids[batch.images["telescope"]]
        for tel_id in np.unique(tel_ids).tolist():
            own = tel_ids == tel_id
            keys = {name: values[owners[own]] for name, values in index.items()} | {
                "tel_id": tel_ids[own]
            }
            impacts = columns_by_name(results.rows.telescope[own])
            self._append(self._impact_table(tel_id), keys, IMPACT_PREFIX, impacts)
        self._copier.advance((rows[-1] + 1) / len(self._ids["obs_id"]))

    def finish(self, quality_query: QualityQuery) -> dict[str, int]:
        """Complete the file, and return the rows that each of its tables must have."""
        self._copier.advance(1)
        h5file = self._writer.h5file
        write_table(quality_query.to_table(functions=True), h5file, _STATISTICS)

        attributes = h5file.root._v_attrs
        levels = set(str(getattr(attributes, _LEVELS, "")).split(",")) - {""} | {"DL2"}
        product = metadata.Product()
        headers = {
            _LEVELS: ",".join(sorted(levels if self._keep_images else levels - {"DL1_IMAGES"})),
            VERSION_KEY: self._model.version,
            "CTA PRODUCT ID": product.id_,
            "CTA PRODUCT CREATION TIME": product.creation_time.iso,
        }
        if (running := Provenance().current_activity) is not None:
            activity = metadata.Activity.from_provenance(running.provenance)
            reference = metadata.Reference(
                contact=metadata.Contact(),
                product=product,
                process=metadata.Process(),
                activity=activity,
                instrument=metadata.Instrument(),
            )
            headers |= {
                k: v for k, v in reference.to_dict().items() if k.startswith("CTA ACTIVITY")
            }
        metadata.write_to_hdf5(headers, h5file)
        return {table._v_pathname: table.nrows for table in h5file.walk_nodes("/", "Table")}


def _verify(path: Path, lengths: dict[str, int]) -> None:
    """Read a closed file back: PyTables does not report every write that failed."""
    with tables.open_file(path, chunk_cache_size=CACHE_BYTES) as h5file:
        for name, length in lengths.items():
            table = h5file.get_node(name)
            piece = rows_per_piece(table)
            if (
                sum(len(read_rows(table, row, row + piece)) for row in range(0, table.nrows, piece))
                != length
            ):
                raise OSError(f"{name} is incomplete")


@contextmanager
def create_dl2(path: Path, dl1: DL1File, keep_images: bool) -> Iterator[DL2File]:
    """Yield a file to write to, which takes its name once it is complete and reads back."""
    try:
        with atomic_output(path) as partial, warnings.catch_warnings():
            warnings.simplefilter("ignore", tables.NaturalNameWarning)
            with HDF5TableWriter(
                partial, add_prefix=True, filters=FILTERS, chunk_cache_size=CACHE_BYTES
            ) as writer:
                dl2 = DL2File(writer, dl1, keep_images)
                yield dl2
                lengths = dl2.finish(dl1.context.quality_query)
            _verify(partial, lengths)
    except (tables.HDF5ExtError, tables.NoSuchNodeError, OSError) as error:
        raise OutputError(
            f"Could not write {path} ({str(error).strip().splitlines()[-1]}). Check that its disk "
            "has space and that its folder is writable. No output was left, and the input is "
            "unchanged."
        ) from error
