# The profile for a Slurm cluster. Set your partition and account below. Run times are in minutes.
executor: slurm
jobs: 200
# The cores of all jobs together. No job gets more threads than this, so it is set very high.
cores: 100000
latency-wait: 60
default-resources:
  mem_mb: 2000
  runtime: 60
  # slurm_partition: short
  # slurm_account: my_group
set-resources:
  calibrate:
    mem_mb: 6000
    runtime: 240
  images:
    runtime: 480
