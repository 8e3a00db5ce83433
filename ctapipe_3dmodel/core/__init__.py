"""The physics of the reconstruction, on plain NumPy arrays.

Start reading at `pipeline`, which takes a batch of camera images through the fit. An event
passes the subpackages in this order:

- `camera` measures the pedestals, finds bad pixels and stars, and cleans the images.
- `fitting` finds start values and minimises the negative log-likelihood, -ln L.
- `paper` and `refined` are the two light models, each with its likelihood.
- `shower` turns the fitted parameters into direction, core position and depth.
- `estimates` applies the neural networks of a calibration, and fills the DL2 columns.

All of them use `geometry` (frames and atmosphere), `numerics` (compilation with numba) and
`status` (why an event has no reconstruction).

"The paper" is M. Lemoine-Goumard, B. Degrange and M. Tluczykont (2006), astro-ph/0601373.

Unless a name or a docstring says otherwise, the units are metres, radians, nanoseconds,
photoelectrons (p.e.), g/cm² and TeV. This subpackage imports neither ctapipe nor astropy.
Apart from ``Status``, it is not part of the public API.
"""
