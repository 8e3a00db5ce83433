"""A fast reader of table rows, which decompresses the stored HDF5 chunks itself.

HDF5 stores a table in chunks of a fixed number of rows. (They are unrelated to the chunks of events
in ``io.tables``.) ctapipe compresses each chunk with Blosc and appends a Fletcher-32 checksum.
Reading the raw chunks and calling Blosc directly takes about a third of the time that HDF5's filter
pipeline needs.

The direct way is only a short cut. A table with other filters, or a chunk that fails a check, is
left to PyTables, which then reads it or reports the damage.
"""

import struct
from collections.abc import Iterator
from functools import cache
from weakref import WeakKeyDictionary

import numpy as np
import tables

#: A large table is processed in pieces of this many bytes. The chosen value trades memory
#: against the number of reads.
_PIECE_BYTES = 4_000_000

#: The two sums of the Fletcher-32 checksum are taken modulo 2**16 - 1.
_FLETCHER_MODULUS = 65535
#: The stored checksum: the plain sum and the weighted sum, as little-endian 16-bit integers.
_FLETCHER_CHECKSUM = struct.Struct("<2H")
#: The maximum number of 16-bit words in a chunk whose checksum is verified here. The weighted sum
#: then stays below 2**52, so that it is exact in double precision.
_MAX_CHECKSUM_WORDS = 2**18

#: The header of a Blosc buffer: four bytes that describe the format, and then the uncompressed
#: size, the block size and the compressed size, in bytes.
_BLOSC_HEADER = struct.Struct("<4I")

#: For each open table that has been tested, whether its chunks can be read directly.
_direct_reading_works: WeakKeyDictionary[tables.Table, bool] = WeakKeyDictionary()


def read_rows(table: tables.Table, start: int, stop: int) -> np.ndarray:
    """Read consecutive rows. The result is that of ``table.read(start, stop)``.

    Parameters
    ----------
    table
        A table in an open file.
    start
        The first row.
    stop
        The row after the last one. It may lie beyond the end of the table.

    Returns
    -------
    numpy.ndarray
        A structured array with the stored values, without units or column transforms.
    """
    stop = min(stop, table.nrows)
    if start >= stop or not _can_read_directly(table):
        return table.read(start, max(start, stop))

    rows_per_chunk = int(table.chunkshape[0])
    first_row = start - start % rows_per_chunk
    chunk_starts = range(first_row, stop, rows_per_chunk)
    chunks = np.empty((len(chunk_starts), rows_per_chunk), table.dtype)
    for chunk_start, chunk in zip(chunk_starts, chunks, strict=True):
        if not _decompress_chunk(table, chunk_start, out=chunk):
            return table.read(start, stop)
    return chunks.ravel()[start - first_row : stop - first_row]


def rows_per_piece(table: tables.Table) -> int:
    """Return the number of rows in a "piece": the part of a table that is in memory at once."""
    return max(_PIECE_BYTES // int(table.rowsize), 1)


def read_in_pieces(table: tables.Table) -> Iterator[np.ndarray]:
    """Yield all rows of a table, a piece at a time. An empty table gives one empty piece."""
    n_rows = rows_per_piece(table)
    for start in range(0, max(table.nrows, 1), n_rows):
        yield read_rows(table, start, start + n_rows)


def read_columns(table: tables.Table, *names: str) -> dict[str, np.ndarray]:
    """Read whole columns, in one pass over the table and with little memory.

    Parameters
    ----------
    table
        A table in an open file.
    *names
        The names of the columns.

    Returns
    -------
    dict
        The stored values of each column by its name, without units or column transforms.
    """
    parts: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for piece in read_in_pieces(table):
        for name in names:
            # A view would keep the other columns of the piece in memory.
            parts[name].append(piece[name].copy())
    return {name: np.concatenate(parts[name]) for name in names}


def _can_read_directly(table: tables.Table) -> bool:
    if table not in _direct_reading_works:
        # Old versions of PyTables have no access to raw chunks.
        has_raw_access = hasattr(table, "read_chunk")
        uses_blosc = str(table.filters.complib).split(":")[0] == "blosc"
        _direct_reading_works[table] = has_raw_access and uses_blosc and _first_chunk_agrees(table)
    return _direct_reading_works[table]


def _first_chunk_agrees(table: tables.Table) -> bool:
    """Read the first chunk in both ways, because PyTables does not list all filters of a table."""
    chunk = np.empty(int(table.chunkshape[0]), table.dtype)
    expected_rows = table.read(0, min(len(chunk), table.nrows))
    if not _decompress_chunk(table, 0, out=chunk):
        return False
    # A short table fills only the beginning of its chunk.
    return chunk.tobytes().startswith(expected_rows.tobytes())


def _decompress_chunk(table: tables.Table, first_row: int, out: np.ndarray) -> bool:
    """Fill ``out`` with the chunk that starts at a row, and tell whether that succeeded."""
    # blosc2 is slow to import, and a job on raw data never needs it.
    import blosc2

    try:
        compressed = memoryview(table.read_chunk((first_row,)))
        if table.filters.fletcher32:
            checksum = bytes(compressed[-_FLETCHER_CHECKSUM.size :])
            compressed = compressed[: -_FLETCHER_CHECKSUM.size]
            if not _verify_checksum(compressed, checksum):
                return False
        # HDF5 stores a chunk uncompressed if compression gains nothing. Such a chunk has no
        # Blosc header, so it fails this comparison of the sizes.
        _, uncompressed_size, _, compressed_size = _BLOSC_HEADER.unpack_from(compressed)
        if uncompressed_size != out.nbytes or compressed_size != len(compressed):
            return False
        blosc2.decompress2(compressed, dst=out.view(np.uint8), nthreads=1)
    except (
        tables.ChunkError,
        tables.HDF5ExtError,
        ValueError,
        RuntimeError,
        IndexError,
        struct.error,
    ):
        # The chunk is missing or malformed.
        return False
    return True


def _verify_checksum(data: memoryview, checksum: bytes) -> bool:
    """Tell whether data have the given Fletcher-32 checksum. Data that are too long fail.

    HDF5 reads the data as n big-endian 16-bit words. The checksum consists of their plain sum
    and of their sum with the weights n, n - 1, ..., 1.
    """
    n_whole_words = len(data) // 2
    n_words = (len(data) + 1) // 2
    if n_words > _MAX_CHECKSUM_WORDS:
        return False
    words = np.zeros(n_words)
    words[:n_whole_words] = np.frombuffer(data, ">u2", n_whole_words)
    if n_words > n_whole_words:
        # A last single byte is the high byte of a word.
        words[-1] = data[-1] << 8

    plain_sum = words.sum()
    weighted_sum = np.einsum("i,i", words, _descending_weights()[-n_words:])
    stored_plain_sum, stored_weighted_sum = _FLETCHER_CHECKSUM.unpack(checksum)
    return (
        plain_sum % _FLETCHER_MODULUS == stored_plain_sum % _FLETCHER_MODULUS
        and weighted_sum % _FLETCHER_MODULUS == stored_weighted_sum % _FLETCHER_MODULUS
    )


@cache
def _descending_weights() -> np.ndarray:
    return np.arange(_MAX_CHECKSUM_WORDS, 0, -1.0)
