import h5py
import hdf5plugin
import numpy as np
import pytest
import tables
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.recfunctions import repack_fields

from ctapipe_3dmodel.io.rules import table_reader
from ctapipe_3dmodel.io.rules.table_reader import read_columns, read_rows

ROWS = np.zeros(50, [("id", "i8"), ("flag", "?"), ("image", "i2", 30)])
ROWS["id"] = np.arange(50)
ROWS["image"] = np.random.default_rng(0).integers(-3, 3, (50, 30))
CTAPIPE_FILTERS = {"complib": "blosc:zstd", "complevel": 5, "fletcher32": True}


def write_and_reopen(path, rows_per_chunk=7, byteorder="little", **filters):
    with tables.open_file(path, "w") as h5file:
        table = h5file.create_table(
            "/",
            "rows",
            ROWS.dtype,
            filters=tables.Filters(**filters),
            chunkshape=rows_per_chunk,
            byteorder=byteorder,
        )
        table.append(ROWS)
    return tables.open_file(path)


@settings(max_examples=40)
@given(
    complib=st.sampled_from(["blosc:zstd", "blosc:zstd", "blosc", "blosc2:zstd", "zlib"]),
    complevel=st.sampled_from([0, 1, 7]),
    fletcher32=st.booleans(),
    byteorder=st.sampled_from(["little", "little", "big"]),
    rows_per_chunk=st.integers(1, 60),
    start=st.integers(0, 50),
    length=st.integers(0, 60),
)
def test_rows_are_those_that_were_written(tmp_path, start, length, **options):
    with write_and_reopen(tmp_path / "rows.h5", **options) as h5file:
        rows = read_rows(h5file.root.rows, start, start + length)
    assert np.array_equal(rows, ROWS[start : start + length])


# Several chunk sizes give compressed chunks of both even and odd length.
@pytest.mark.parametrize("rows_per_chunk", [11, 13, 17, 20])
def test_ctapipes_compression_is_read_without_hdf5(tmp_path, monkeypatch, rows_per_chunk):
    with write_and_reopen(tmp_path / "rows.h5", rows_per_chunk, **CTAPIPE_FILTERS) as h5file:
        table = h5file.root.rows
        # The first call compares the two ways of reading.
        read_rows(table, 0, 1)
        monkeypatch.delattr(tables.Table, "read")
        assert np.array_equal(read_rows(table, 3, 45), ROWS[3:45])


@pytest.mark.parametrize("fletcher32", [False, True])
@pytest.mark.parametrize("shuffle", [False, True])
def test_rows_that_h5py_wrote_through_further_filters(tmp_path, shuffle, fletcher32):
    with h5py.File(tmp_path / "rows.h5", "w") as h5file:
        h5file.create_dataset(
            "rows",
            data=repack_fields(ROWS[["id", "image"]]),
            chunks=(20,),
            shuffle=shuffle,
            fletcher32=fletcher32,
            **hdf5plugin.Blosc("zstd"),
        )
    with tables.open_file(tmp_path / "rows.h5") as h5file:
        assert np.array_equal(read_rows(h5file.root.rows, 3, 45)["image"], ROWS["image"][3:45])


@pytest.mark.parametrize("position_in_chunk", [0.0, 0.5, 0.97, 0.9999])
def test_a_flipped_bit_is_noticed(tmp_path, position_in_chunk):
    path = tmp_path / "rows.h5"
    with write_and_reopen(path, 20, **CTAPIPE_FILTERS) as h5file:
        chunk = h5file.root.rows.chunk_info((20,))
    content = bytearray(path.read_bytes())
    content[chunk.offset + int(position_in_chunk * chunk.size)] ^= 1
    path.write_bytes(content)
    with tables.open_file(path) as h5file, pytest.raises(tables.HDF5ExtError):
        read_rows(h5file.root.rows, 0, 50)


def test_columns_are_joined_from_several_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(table_reader, "_PIECE_BYTES", 12 * ROWS.itemsize)
    with write_and_reopen(tmp_path / "rows.h5", **CTAPIPE_FILTERS) as h5file:
        columns = read_columns(h5file.root.rows, "id", "image")
    assert np.array_equal(columns["id"], ROWS["id"])
    assert np.array_equal(columns["image"], ROWS["image"])
