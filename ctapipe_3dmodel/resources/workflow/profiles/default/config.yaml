# Snakemake reads this after any other profile, and gives no job more threads than "cores".
# On a cluster that must not be the cores of the host that submits the jobs.
__use_yte__: true
__definitions__:
  - import os, sys
?if "slurm" not in " ".join([*sys.argv[1:], os.environ.get("SNAKEMAKE_PROFILE", "")]):
  cores: all
rerun-incomplete: true
keep-going: true
