executor: slurm
jobs: 200
# Of all jobs together. No job gets more threads than this.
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
