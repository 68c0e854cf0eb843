# The groups that train, evaluate and prepare have in common. The keys' defaults come from Python: see cli/store.py.
defaults:
  - data: scans
  - field: none
  - trajectory: spline
  - scanner: default
  - nufft: accurate
  - recon: cg_sense
  - trainer: default
  - logger: csv
  - _self_

hydra:
  job:
    chdir: false
  output_subdir: null
  sweep:
    dir: outputs/sweeps/${now:%Y-%m-%d_%H-%M-%S}  # the launcher's logs; the runs have their own folders
