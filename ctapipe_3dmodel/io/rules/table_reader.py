"""A table's rows, straight from its compressed chunks.

HDF5's own way from the chunks to the rows takes three times as long. A table whose filters
are not Blosc alone, or a chunk that fails its checksum, is left to PyTables, which then reads
it or names the damage.
"""

from functools import cache
from struct import error as ShortData
from struct import unpack
from weakref import WeakKeyDictionary

import numpy as np
import tables

_MODULUS = 65535
#: Up to this many words, Fletcher's sums are exact in floating point.
_MOST_WORDS = 2**18
_PLAIN: WeakKeyDictionary[tables.Table, bool] = WeakKeyDictionary()


@cache
def _countdown() -> np.ndarray:
    return np.arange(_MOST_WORDS, 0, -1.0)


def _is_intact(data: memoryview, stored: bytes) -> bool:
    """Check HDF5's Fletcher-32 sum, which is over big-endian words."""
    words = np.zeros((len(data) + 1) // 2)
    words[: len(data) // 2] = np.frombuffer(data, ">u2", len(data) // 2)
    words[-1] += 256 * data[-1] * (len(data) % 2)
    sums = words.sum(), np.einsum("i,i", words, _countdown()[-len(words) :])
    return all(
        a % _MODULUS == b % _MODULUS for a, b in zip(sums, unpack("<2H", stored), strict=True)
    )


def _is_plain(table: tables.Table) -> bool:
    """Tell whether our way gives HDF5's first chunk. PyTables does not list every filter."""
    if table not in _PLAIN:
        _PLAIN[table] = False
        if hasattr(table, "read_chunk") and str(table.filters.complib).split(":")[0] == "blosc":
            ours = np.empty(int(table.chunkshape[0]), table.dtype)
            theirs = table.read(0, min(len(ours), table.nrows)).tobytes()
            _PLAIN[table] = _unpack(table, 0, ours) and ours.tobytes().startswith(theirs)
    return _PLAIN[table]


def _unpack(table: tables.Table, first: int, out: np.ndarray) -> bool:
    """Fill an array with the chunk that starts at a row, and tell whether that went well."""
    import blosc2  # slow to import, and not needed for raw data

    try:
        data = memoryview(table.read_chunk((first,)))
        if table.filters.fletcher32:
            data, stored = data[:-4], bytes(data[-4:])
            if len(data) > 2 * _MOST_WORDS or not _is_intact(data, stored):
                return False
        # Blosc's header holds the sizes before and after compression. A chunk that HDF5
        # has stored without it fails here.
        if unpack("<4I", data[:16])[1::2] != (out.nbytes, len(data)):
            return False
        blosc2.decompress2(data, dst=out.view(np.uint8), nthreads=1)
    except (
        tables.ChunkError,
        tables.HDF5ExtError,
        ValueError,
        RuntimeError,
        IndexError,
        ShortData,
    ):
        return False
    return True


def read_rows(table: tables.Table, start: int, stop: int) -> np.ndarray:
    """Return what ``table.read(start, stop)`` does."""
    stop = min(stop, table.nrows)
    if start >= stop or not _is_plain(table):
        return table.read(start, max(start, stop))
    size = int(table.chunkshape[0])
    firsts = range(start - start % size, stop, size)
    chunks = np.empty((len(firsts), size), table.dtype)
    if all(_unpack(table, first, chunk) for first, chunk in zip(firsts, chunks, strict=True)):
        return chunks.ravel()[start - firsts[0] : stop - firsts[0]]
    return table.read(start, stop)
