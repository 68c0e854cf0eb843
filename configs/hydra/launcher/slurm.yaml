# bjork train --multirun hydra/launcher=slurm hydra.launcher.partition=NAME …
defaults:
  - submitit_slurm
  - _self_

nodes: ${trainer.num_nodes}
tasks_per_node: ${trainer.devices}
gpus_per_node: ${trainer.devices}
cpus_per_task: 8
mem_gb: 64
timeout_min: 1440
signal_delay_s: 300  # time to finish the step and save before the job's limit
max_num_timeout: 20  # requeues; each resumes from the checkpoint
setup: [export SLURM_KILL_BAD_EXIT=1]  # after one task's error, the others would wait for it
