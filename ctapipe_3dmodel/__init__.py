"""Air-shower reconstruction with a 3D model of the Cherenkov photosphere, for ctapipe.

These terms are used throughout the package:

- *The paper* is Lemoine-Goumard, Degrange and Tluczykont (2006), astro-ph/0601373.
- The *photosphere* is the cloud of the points at which a shower emits its Cherenkov photons.
  A *light model* describes this cloud, and predicts the charge in each pixel from it.
- The *paper's model* is the published light model and its fit (docs/method.md).
- The *refined model* is this package's more detailed light model. If it is chosen, it is fitted
  after the paper's model (docs/refined.md).
- A *calibration* is a file that was trained on Monte Carlo simulations, for example to estimate
  the energy. It has nothing to do with the calibration of a camera.
- *Table-wise* means that a DL1 file is read in chunks of many events, without ctapipe's event loop.

Start reading at ``reconstructor``, the ctapipe plugin. ``display`` draws an event and its fit,
``checking`` measures the faults of an instrument, and ``mock_run`` imitates an observed run with
simulations. The subpackages are internal. None imports a subpackage that is listed after it:

- ``core``: the light models, the likelihoods and the fit, on plain arrays.
- ``resources``: the files that ship with the package.
- ``instrument``: ctapipe's subarray and atmosphere, converted to the arrays of ``core``.
- ``calibration``: the file of all that was trained on Monte Carlo simulations, and its use.
- ``engine``: the settings, and the object that turns images into DL2 rows.
- ``io``: the readers and writers, event by event and table-wise.
- ``good_time``: the good time intervals and the live time of an observed run.
- ``datacheck``: the summary of a run, and the search for instrument faults.
- ``performance``, ``irf``, ``dl3``: the performance report, the IRFs and the DL3 data store.
- ``training``: the making of a calibration.
- ``tools``: the command-line tools.
"""

from importlib.metadata import version

from .core.numerics.cache import lock_until_done
from .engine.ctapipe_import import import_ctapipe

# The first import of ctapipe compiles some of its functions into a cache that has no lock. If two
# jobs fill that cache at the same time, later imports can crash. So everything that imports
# ctapipe stands in this block, which only one job may enter until the cache is filled.
with lock_until_done(f"ctapipe-{version('ctapipe')}"):
    import_ctapipe()
    from .core.status import Status
    from .engine.containers import ShowerModel3DContainer
    from .instrument.hess import hess1_subarray, hess2_subarray
    from .instrument.throughput import optical_efficiency
    from .reconstructor import ShowerModel3DReconstructor

__version__ = version("ctapipe_3dmodel")

__all__ = [
    "ShowerModel3DContainer",
    "ShowerModel3DReconstructor",
    "Status",
    "__version__",
    "hess1_subarray",
    "hess2_subarray",
    "optical_efficiency",
]
