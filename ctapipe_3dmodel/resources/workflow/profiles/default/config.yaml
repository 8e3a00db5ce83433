# Snakemake reads this profile by default, after any that --profile names.
#
# Snakemake gives no job more threads than "cores". On a cluster, the cores of the submitting host
# must not limit the jobs. So "cores" is not set if the word "slurm" is in the command line or in
# SNAKEMAKE_PROFILE. The condition is written in YTE, Snakemake's template language for YAML.
__use_yte__: true
__definitions__:
  - import os, sys
?if "slurm" not in " ".join([*sys.argv[1:], os.environ.get("SNAKEMAKE_PROFILE", "")]):
  cores: all
rerun-incomplete: true
keep-going: true
