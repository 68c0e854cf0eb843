defaults:
  - builtin/evaluate
  - shared
  - _self_
  - experiment: demo
  - override hydra/job_logging: none

processes: ${trainer.devices}
