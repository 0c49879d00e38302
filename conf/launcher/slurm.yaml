# Each fold is a task of a Slurm array, sent by submitit. output_dir and cache_dir must be on a shared disk, as must
# plugins. The cluster needs accounting, since a task that died shows in sacct. This has run on a one-node Slurm.
name: slurm # or submitit_local, which runs the same tasks as processes of this machine
max_requeues: 3 # after reaching the time limit; pre-emption requeues without limit
resources: # arguments of submitit's AutoExecutor.update_parameters
  timeout_min: 120
  cpus_per_task: ${threads}
  gpus_per_node: null
  mem_gb: 4
  slurm_partition: null
  slurm_account: null
  slurm_array_parallelism: 64
