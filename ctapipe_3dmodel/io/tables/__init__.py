"""The table-wise reader and writer: from a DL1 file to a DL2 file, many events at a time.

This way never builds an ``ArrayEventContainer``, which makes it much faster than the event loop.
It works on *chunks*: groups of successive events that are read, fitted and written together.

Start here:

dl1_to_dl2
    The main loop of ``ctapipe-3dmodel-apply``: read a chunk, fit it, write its DL2 rows.

Reading:

unsupported_settings
    Refuses the settings of ``ctapipe-process`` that work only in the event loop.
input_metadata
    The subarray, the atmosphere and the simulated site, from which the reconstructor is built.
dl1_file
    Checks the input, and divides its events into chunks.
batch_builder
    Makes the batch of one chunk, with the help of the next three modules.
aligned
    Reads the rows of a telescope's table that belong to given events.
event_pointing
    The pointing of the array and of each telescope.
monitoring
    Pointing, outlier masks and pedestals from monitoring files.

Fitting:

chunks
    Fits the chunks on several threads, and converts the results to columns.

Writing:

dl2_file
    Writes the results, with the help of the next three modules.
copying
    Copies the other tables of the input.
output_selection
    Restricts the copy to ``allowed_tels`` and ``max_events``.
data_model
    The version of the data model, and the other attributes of the output file.
"""
