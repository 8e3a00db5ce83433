"""The settings of a reconstructor, and the engine that turns images into DL2 rows.

In reading order:

- ``traits``: the trait types in which the user gives the settings.
- ``settings``: the same settings as plain numbers, in the units of the subpackage ``core``.
- ``engine``: the `Engine`, built once from the settings, which reconstructs batches of events.
- ``instrument_description``, ``fit_setup``: two steps of building an engine.
- ``results``, ``containers``: what the engine returns, and the DL2 containers that store it.
- ``config_checks``, ``processor_checks``: errors for mistakes that ctapipe would let pass.
- ``threads``: the number of cores that a job may use.
- ``precompile``: the compilation of ctapipe's own functions.
- ``ctapipe_import``: support for debugging with numba switched off.
"""
