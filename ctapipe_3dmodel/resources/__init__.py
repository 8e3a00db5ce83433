"""The data files that ship with the package.

- ``3dmodel.yaml``, ``3dmodel_refined.yaml``: configurations for the paper's and the refined model.
- ``hess1_*.json``, ``hess2_*.json``: the shipped calibrations for H.E.S.S. I and II.
- ``general_refined.json``: the shipped calibration of the refined model for any other array.
- ``atmosphere_namibia.ecsv``: the atmosphere that is used when no other is known.
- ``demo_*.dl1.h5``: small Monte Carlo simulations for the tutorial and the tests.
- ``workflow/``: the Snakemake workflow from DL1 to DL3.
"""

from pathlib import Path

#: The folder that holds these files.
RESOURCES = Path(__file__).parent
