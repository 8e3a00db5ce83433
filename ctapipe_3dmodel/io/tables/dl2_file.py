"""A DL2 file written table-wise, with the very tables that ctapipe's writer would make."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tables
from ctapipe.containers import EventIndexContainer, TelEventIndexContainer
from ctapipe.core import Container, Provenance, QualityQuery
from ctapipe.io import HDF5TableWriter, metadata, write_table
from ctapipe.io.tableio import TelListToMaskTransform

from ...containers import GEOMETRY_PREFIX, IMPACT_PREFIX
from ...engine import Engine
from ...results import Columns, Results
from ..atomic import whole_or_nothing
from ..rules.layout import TABLES, invalid_containers, invalid_impact
from .batch_builder import IMAGES
from .chunks import array_columns, image_owners
from .copying import FILTERS, Copier, rows_per_piece
from .dl1_file import CACHE_BYTES, TRIGGER, Chunk

_STATISTICS = f"/dl2/service/tel_event_statistics/{GEOMETRY_PREFIX}"
_LEVELS = "CTA PRODUCT DATA LEVELS"


class OutputError(OSError):
    """The output could not be written."""


class DL2File:
    """Holds a copy of the input's tables, and takes our rows chunk by chunk."""

    def __init__(
        self, writer: HDF5TableWriter, source: tables.File, engine: Engine, keep_images: bool
    ) -> None:
        self._writer, self._engine, self._keep_images = writer, engine, keep_images
        self._tables: dict[str, tables.Table] = {}
        trigger = source.get_node(TRIGGER)
        self._n_events = trigger.nrows
        self._index = {name: trigger.coldtypes[name].type(0) for name in ("obs_id", "event_id")}
        self._copier = Copier(
            source, writer.h5file, self._skip, set() if keep_images else {"true_image"}
        )

        writer.add_column_transform_regexp(
            "dl2/event/subarray/.*", ".*telescopes", TelListToMaskTransform(engine.subarray)
        )
        for table, container in zip(TABLES, invalid_containers(engine, 0), strict=True):
            path = f"dl2/event/subarray/{table.group}/{container.prefix}"
            self._tables[container.prefix] = self._create(
                path, EventIndexContainer(**self._index), container
            )

    def _skip(self, path: str) -> bool:
        """Tell what is not copied: images, and our own results of an earlier run."""
        ours = path.startswith("/dl2/") and path.rpartition("/")[2] in [t.prefix for t in TABLES]
        return ours or (path == IMAGES and not self._keep_images)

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
            self._tables[path] = self._create(path, index, invalid_impact())
        return self._tables[path]

    @staticmethod
    def _append(table: tables.Table, index: Columns, prefix: str, columns: Columns) -> None:
        named = index | {f"{prefix}_{name}": values for name, values in columns.items()}
        rows = np.empty(len(index["obs_id"]), table.dtype)
        for name in table.colnames:
            rows[name] = named[name]
        table.append(rows)

    def write(self, chunk: Chunk, results: Results) -> None:
        """Append a chunk's rows, and the same share of the input's tables."""
        index = {name: np.asarray(chunk.events[name]) for name in self._index}
        for prefix, columns in array_columns(self._engine, chunk.batch, results).items():
            self._append(self._tables[prefix], index, prefix, columns)
        owners = image_owners(chunk.batch)
        tel_ids = self._engine.subarray.tel_ids[chunk.batch.images["telescope"]]
        for tel_id in np.unique(tel_ids).tolist():
            own = tel_ids == tel_id
            keys = {name: values[owners[own]] for name, values in index.items()} | {
                "tel_id": tel_ids[own]
            }
            impacts = {name: values[own] for name, values in results.impact.items()}
            self._append(self._impact_table(tel_id), keys, IMPACT_PREFIX, impacts)
        self._copier.advance((chunk.start + len(chunk.events)) / self._n_events)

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
                sum(len(table.read(row, row + piece)) for row in range(0, table.nrows, piece))
                != length
            ):
                raise OSError(f"{name} is incomplete")


@contextmanager
def create_dl2(
    path: Path, source: tables.File, engine: Engine, quality_query: QualityQuery, keep_images: bool
) -> Iterator[DL2File]:
    """Yield a file to write to, which takes its name once it is complete and reads back."""
    try:
        with whole_or_nothing(path) as partial, warnings.catch_warnings():
            warnings.simplefilter("ignore", tables.NaturalNameWarning)
            with HDF5TableWriter(
                partial, add_prefix=True, filters=FILTERS, chunk_cache_size=CACHE_BYTES
            ) as writer:
                dl2 = DL2File(writer, source, engine, keep_images)
                yield dl2
                lengths = dl2.finish(quality_query)
            _verify(partial, lengths)
    except (tables.HDF5ExtError, tables.NoSuchNodeError, OSError) as error:
        raise OutputError(
            f"Could not write {path} ({str(error).strip().splitlines()[-1]}). Check that its disk "
            "has "
            "space and that its folder is writable. No output was left, and the input is unchanged."
        ) from error
