"""The command-line tools ``ctapipe-3dmodel-NAME``, one in each module NAME.

A tool checks its options, calls the subpackage that does the work, and prints a message.
The module `base` is no tool; it has what all tools share.

In the order in which a user meets them:

- `quickstart` writes example files, and `compile` compiles the fit ahead of a production.
- `efficiency` and `calibrate` adapt the reconstruction to an instrument.
- `apply` reconstructs a DL1 file, and `display` draws one event.
- `check` looks for instrument faults in observed runs, and `performance` evaluates simulations.
- `classes`, `irf` and `dl3` lead from DL2 files to a data store for gammapy.

matplotlib and pyirf are optional. Modules that need them are imported inside a tool's methods,
after the tool has checked that they are installed.
"""
