# smartem run DIR analysis --profile DIR/profiles/slurm
# Rules declare their own threads, memory and run time. The microscope's rule stays local.
executor: slurm
jobs: 100
# Without this, the login node's core count would cap every job's threads.
cores: 1024
local-cores: 2
latency-wait: 60
# Each further attempt asks for as much memory and time again, and keeps the finished blocks.
retries: 2
# default-resources:
#   slurm_account: my-lab
#   slurm_partition: general
