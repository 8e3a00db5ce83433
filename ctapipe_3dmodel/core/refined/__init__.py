"""The refined model: several Gaussians on one axis, whose shape follows the air around them.

In reading order, with the section of ``docs/refined.md`` that each module implements:

- `equations` has the model in plain NumPy, one function an equation.
- `shape` gives the properties of each Gaussian component from the shower's features ("Light").
- `component_charge` sums the charge that the components leave in a pixel ("Light").
- `geomagnetism` corrects it for the stretch by the geomagnetic field ("Light").
- `arrival_times` predicts the pixels' peak times, and holds their likelihood ("Times").
- `likelihood` compares the charges and the triggers, and `prior` adds what is known of gamma rays
  ("Likelihood and prior").
- `model` joins these into the -ln L that a minimiser needs, and `starts` gives it starting values.
- `goodness` measures how well the fitted model describes an event ("After the fit").
- `shape_derivatives` gives the derivatives by the model's own constants ("Training").

The model has the paper's five parameters for the axis and the barycentre, which is taken as the
shower maximum. Its other three parameters have no unit:

- The *length* and the *width* (``LOG_LENGTH`` and ``LOG_WIDTH``) say how much longer and wider the
  shower is than the mean gamma ray, in standard deviations. Here they are not logarithms.
- The *size* (``LOG_SIZE``) is about 15 + ln(E / TeV). It is not the Hillas size.

μ is the expected number of photoelectrons in a pixel, and ε the angle between its line of sight and
the axis. L is the likelihood of an event, and ℓ that of one pixel. A *pull* is a residual in
standard deviations. The *twin* of a compiled function is the plain function in `equations` with
which the tests compare it. The subpackage `fitting` explains blocks, rows and workspaces.
"""
