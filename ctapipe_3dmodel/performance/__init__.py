"""The performance report and the event classes, both made from simulated DL2 files.

"The paper" is Lemoine-Goumard, Degrange and Tluczykont (2006), which introduced the 3D model.
The report repeats its figures and tables for any instrument. In reading order:

- `event_columns` reads one file, `spectral_weights` weights its events to a power law, and
  `event_sample` joins the files into one sample of gamma rays and one of protons.
- `statistics` has the figures of merit, and the bootstrap that gives their errors.
- `binning` groups the events, `section` defines one part of the report, and `curves` draws
  statistics in bins.
- `shower_shape`, `angular_resolution`, `gamma_hadron_separation`, `energy_resolution` and
  `event_classes` make the sections.
- `report` joins the sections into an HTML page and ECSV tables, and `report_folder` writes them.
- `class_limits` splits the events into classes by the uncertainty of their direction, and
  `class_configs` writes an IRF configuration for each class.

The training uses `event_sample` and `statistics` too. These two and the modules for the classes
must be importable without the optional libraries matplotlib and pyirf.
"""
