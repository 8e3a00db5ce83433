"""The rules for reading and writing that the event loop and the table-wise tool share.

The two must give the same DL2 rows, so the decisions that both need are made once, here.

context
    What a reconstructor gives to the readers in ``io.events`` and ``io.tables``.
files
    The paths of the tables in a ctapipe file, its simulated site, and the errors for a file that
    cannot be read.
table_reader
    A fast way to read rows of a compressed table.
event_index
    The array events of a file, and the pairing of telescope rows with them.
presence
    Which telescopes were observing when they did not trigger.
drive_log
    The telescope pointing, from a drive log or from a fixed position.
pixel_state
    Broken and saturated pixels, and pedestals.
flat_buffer
    The flat arrays in which a batch stores the pixels of all its images.
validity, quality
    Which images may enter the fit: the flag ``is_valid``, and the user's quality criteria.
dl2_layout
    The DL2 tables and containers that hold the results.
"""
