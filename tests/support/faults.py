"""Ways to spoil a file that write_observed has made."""

import shutil

import numpy as np
import tables

LOGS, IMAGES = "/dl0/monitoring/telescope/pointing", "/dl1/event/telescope/images"


def spoilt(path, target, *faults):
    with tables.open_file(shutil.copyfile(path, target), "a") as h5file:
        for fault in faults:
            fault(h5file)
    return target


def replace_rows(table, rows):
    table.truncate(0)
    table.append(rows)
    table.flush()


def lost_reading(h5file):
    for log in h5file.get_node(LOGS):
        log.cols.azimuth[11] = np.nan


def gap_in_log(h5file):
    log = h5file.get_node(LOGS, "tel_003")
    replace_rows(log, np.delete(log[:], np.s_[12:25]))


def short_log(h5file):
    for log in h5file.get_node(LOGS):
        replace_rows(log, log[:30])


def no_log(h5file):
    h5file.remove_node("/dl0", recursive=True)


def short_table(h5file):
    table = h5file.get_node(IMAGES, "tel_002")
    replace_rows(table, table[:-5])


def surplus_image(h5file):
    """Telescope 1 also stores an image in each event whose trigger does not list it."""
    table, trigger = h5file.get_node(IMAGES, "tel_001"), h5file.root.dl1.event.subarray.trigger
    column = h5file.root.configuration.instrument.subarray.layout.col("tel_id").tolist().index(1)
    absent = trigger.col("event_id")[~trigger.col("tels_with_trigger")[:, column]]
    rows = np.concatenate([table[:], table[:1].repeat(len(absent))])
    rows["event_id"][table.nrows :] = absent
    assert len(absent)
    replace_rows(table, rows[np.argsort(rows["event_id"], kind="stable")])


def repeated_ids(h5file):
    for table in h5file.walk_nodes("/", "Table"):
        if "event_id" in table.colnames:
            table.cols.event_id[:] = table.col("event_id") % 7


def no_events(h5file):
    h5file.remove_node("/dl1", recursive=True)


def no_effective_focal_length(h5file):
    optics = h5file.root.configuration.instrument.telescope.optics
    optics.cols.effective_focal_length[:] = np.full(optics.nrows, np.nan)


def no_location(h5file):
    attributes = h5file.root.configuration.instrument.subarray.layout.attrs
    for axis, value in zip("xyz", (6378137.0, 0.0, 0.0), strict=True):
        for name in attributes._v_attrnamesuser:
            if name.lower() == f"reference_itrs_{axis}":
                attributes[name] = value
