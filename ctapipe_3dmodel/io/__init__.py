"""Reading and writing: from ctapipe's events and files to the fit, and back to DL2.

There are two ways to reconstruct a file: the event loop and the table-wise tool. For a file that
both accept, they give the same DL2 rows, bit for bit. (The first job, which compiles the fit, can
differ from later ones by rounding.) Both hand the images to the fit as a ``Batch``: plain arrays
that hold any number of events, as defined in ``core.camera.inputs``.

rules
    What both ways share: pairing of table rows, pointing, pixel flags and the DL2 layout.
events
    The event loop, as in ``ctapipe-process``: one ``ArrayEventContainer`` at a time.
tables
    The table-wise tool, ``ctapipe-3dmodel-apply``: many rows of a DL1 file at a time.
workarounds
    Every change that this package makes to the behaviour of ctapipe's objects.

The other modules serve the tools.

simulated_events
    The Monte Carlo truth of a file, for the training, the IRFs and the performance report.
shower_identity
    Which simulated events come from the same shower.
config_file
    Configuration files in YAML, TOML or JSON.
atomic
    Output files that are either complete or absent.
html_page
    The building blocks of the HTML reports.

Terms in all of ``io``:

- The *trigger table* is ``/dl1/event/subarray/trigger``. An *event row* is the index of an event
  in that table.
- A *run* is all events with the same ``obs_id``.
- The *altitude* of a pointing or of a direction is its angle above the horizon.
"""
