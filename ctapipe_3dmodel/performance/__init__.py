"""The performance report and the event classes, both made from simulated DL2 files.

"The paper" is Lemoine-Goumard, Degrange and Tluczykont (2006), which introduced the 3D model.
The report repeats its main figures for any instrument. All modules use these terms:

- *The paper's cuts*, or *shape cuts*, are its conditions on the depth and the width of a shower
  (see `shower_shape`). The DL2 column ``is_gamma_like`` tells whether an event passes them.
- The *multiplicity* of an event is its number of triggered telescopes.
- A *throw* is one use of a simulated shower, at one core position. A throw that triggers is an
  event, so one shower can give several events.

The modules, in reading order:

- `file_columns` reads one file, `spectral_weights` weights its events to a power law, and
  `event_sample` joins the files into one sample of gamma rays and one of protons.
- `statistics` has the figures of merit, and the bootstrap that gives their errors.
- `binning` groups the events, `section` defines one part of the report, and `curves` draws
  statistics in bins.
- `shower_shape`, `angular_resolution`, `gamma_hadron_separation`, `energy_resolution` and
  `event_classes` make the sections.
- `report` joins the sections into an HTML page and ECSV tables, and `report_folder` writes them.
- `class_limits` splits the events into classes by the uncertainty of their direction, and
  `class_configs` writes an IRF configuration for each class.

The training uses `event_sample` and `statistics` too. These two, `class_limits` and
`class_configs` must be importable without the optional libraries matplotlib and pyirf.
"""
