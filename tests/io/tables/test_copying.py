import astropy.units as u
import numpy as np
import tables
from astropy.table import Table
from ctapipe.io import read_table, write_table
from support.data import GAMMAS, apply

from ctapipe_3dmodel.io.rules import table_reader
from ctapipe_3dmodel.io.tables.copying import FileCopier


def test_units_stay_with_their_columns_when_one_is_dropped(tmp_path, monkeypatch):
    # A piece is then ten rows of three float64 columns.
    monkeypatch.setattr(table_reader, "_PIECE_BYTES", 240)
    values = np.arange(25.0)
    table = Table({"energy": values * u.TeV, "height": values * u.m, "time": values * u.ns})
    write_table(table, tmp_path / "in.h5", "/events/rows")
    with (
        tables.open_file(tmp_path / "in.h5") as source,
        tables.open_file(tmp_path / "out.h5", "w") as target,
    ):
        copier = FileCopier(source, target, lambda node: node._v_name, {"energy"})
        copier.advance(0.5)
        assert target.root.events.rows.nrows == 10
        copier.advance(1)
    copy = read_table(tmp_path / "out.h5", "/events/rows")
    assert copy.colnames == ["height", "time"]
    assert (copy["height"].quantity == values * u.m).all()
    assert (copy["time"].quantity == values * u.ns).all()


def test_the_copy_has_only_the_allowed_telescopes_and_the_first_events(tmp_path, monkeypatch):
    # The selected events then span several pieces of the trigger tables.
    monkeypatch.setattr(table_reader, "_PIECE_BYTES", 400)
    output = apply(GAMMAS, tmp_path / "out.h5", "paper", "-t", 2, "-t", 4, "-m", 25)

    trigger = read_table(GAMMAS, "/dl1/event/subarray/trigger")
    masks = trigger["tels_with_trigger"][:, [1, 3]]
    event_rows = np.flatnonzero(masks.any(axis=1))[:25]
    copied_trigger = read_table(output, "/dl1/event/subarray/trigger")
    assert copied_trigger["event_id"].tolist() == trigger["event_id"][event_rows].tolist()
    assert copied_trigger["tels_with_trigger"].tolist() == masks[event_rows].tolist()

    tel_triggers = read_table(output, "/dl1/event/telescope/trigger")
    events, columns = np.nonzero(masks[event_rows])
    assert tel_triggers["event_id"].tolist() == copied_trigger["event_id"][events].tolist()
    assert tel_triggers["tel_id"].tolist() == np.array([2, 4])[columns].tolist()
    with tables.open_file(output) as h5file:
        true_images = h5file.get_node("/simulation/event/telescope/images")
        assert [table.name for table in true_images] == ["tel_002", "tel_004"]
