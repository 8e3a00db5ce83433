# Snakemake always reads this profile, after any other one. It gives no job more threads than
# "cores". That limit is set only for a local run: on a cluster, the cores of the submitting host
# must not limit the jobs. The condition is written in YTE, Snakemake's template language for YAML.
__use_yte__: true
__definitions__:
  - import os, sys
?if "slurm" not in " ".join([*sys.argv[1:], os.environ.get("SNAKEMAKE_PROFILE", "")]):
  cores: all
rerun-incomplete: true
keep-going: true
