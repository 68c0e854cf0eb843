defaults:
  - builtin/train
  - shared
  - _self_
  - experiment: demo
  - override hydra/job_logging: none
