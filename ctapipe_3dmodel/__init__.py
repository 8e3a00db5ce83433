"""Air-shower reconstruction with a 3D model of the Cherenkov photosphere, for ctapipe."""

from importlib.metadata import version

from .core.numerics.cache import first_job_alone
from .engine.ctapipe_import import import_ctapipe

# Importing ctapipe compiles some of its functions into a cache that has no lock, and two
# jobs that fill it at once can leave it crashing.
with first_job_alone(f"ctapipe-{version('ctapipe')}"):
    import_ctapipe()
    from .core.status import Status
    from .engine.containers import ShowerModel3DContainer
    from .instrument.efficiency import optical_efficiency
    from .instrument.hess import hess1_subarray, hess2_subarray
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
