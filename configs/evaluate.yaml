defaults:
  - shared
  - _self_
  - experiment: demo
  - override hydra/job_logging: none

trajectories: [radial, spiral]  # named shapes, trajectory files or run folders
recons: null                    # null: the one that recon= picks
weights: []                     # runs or checkpoints with trained networks
baseline: null                  # null: the first named shape, or else the first trajectory
convention: slice               # or volume, as fastMRI's published metrics are
processes: ${trainer.devices}
