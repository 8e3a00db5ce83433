"""The refined model: several Gaussians on one axis, whose shape follows the air around them.

In reading order, with the section of ``docs/refined.md`` that each module implements:

- `equations` has the model in plain NumPy, one function an equation.
- `shape` gives the properties of each Gaussian component from the shower's features ("Light").
- `component_charge` sums the charge that the components leave in a pixel ("Light").
- `geomagnetism` corrects it for the stretch by the geomagnetic field ("Light").
- `arrival_times` predicts the pulse times, and holds their likelihood ("Times").
- `likelihood` compares the charges and the triggers, and `prior` adds what is known of gamma rays
  ("Likelihood and prior").
- `model` joins these into the -ln L that a minimiser needs, and `starts` gives it starting values.
- `goodness` measures how well the fitted model describes an event ("After the fit").
- `shape_derivatives` gives the derivatives by the model's own constants ("Training").
"""
