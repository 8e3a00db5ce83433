"""Instrument response functions (IRFs), made from Monte Carlo simulations.

The IRFs are full-enclosure and radially symmetric. The *offset* of a direction is its angle to the
pointing. A *throw* is one use of a simulated shower, at one core position. The modules, in reading
order:

Events
    `event_selection` applies the cuts, and `dl2_events` reads a DL2 file with them. Simulations and
    observed runs go through both. `provenance` records what made the events, and `array_state`
    records the telescopes. Each also compares a run with its IRFs.
Simulated samples
    `thrown_showers` counts what was simulated, `view_cone` says in which directions, and
    `completeness` refuses a file that lacks some of its events. `simulated_sample` joins the three.
Responses
    `binning` chooses the bins, and `smoothing` estimates a rate from few counts. With those,
    `effective_area`, `resolution` (PSF and energy dispersion) and `background` make the IRFs.
    `sample_warnings` says what the sample is too small for.
The file
    `irf_builder` makes all IRFs of one pointing, and `irf_file` writes and reads them.
"""
