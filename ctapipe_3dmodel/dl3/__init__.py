"""Observed runs as a data store in the gamma-astro data formats (GADF), version 0.3.

The modules, in reading order:

One run
    `run` reads a run, finds its good time with the subpackage ``good_time``, and selects its
    events. `irf_choice` gives it the best IRFs, and says how it differs from them.
The store
    `run_file` writes the file of a run, and `store_index` lists the runs of a store.
The quick look
    `significance` searches a run for a source with gammapy. `run_page` and `overview_page` are the
    HTML pages.
For the workflow
    `simulated` groups simulations by their pointing, and `fault_plan` says which IRFs the corrected
    runs need.
"""
