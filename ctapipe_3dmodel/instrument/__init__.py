"""ctapipe's descriptions of telescopes and atmospheres, converted for the subpackage ``core``.

``core`` holds the fit, and reads only plain arrays. In this subpackage, an altitude is a height
above sea level, unless it is called an angle.

In reading order:

- ``telescope_settings``: the user's settings for one telescope.
- ``array``: the telescopes, and the lines of sight and the neighbours of their pixels.
- ``site``: the altitude of the ground, the geomagnetic field, and offline sky coordinates.
- ``atmosphere``, ``atmosphere_file``: the choice of a density profile, and the reader of a table.
- ``hess``: built-in descriptions of the two H.E.S.S. arrays.
- ``throughput``: a telescope's optical efficiency, computed from its mirrors and photosensors.
"""
