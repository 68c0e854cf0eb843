# What train, evaluate and prepare have in common. The experiment fills in the values marked ???.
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

name: ???
image:
  matrix: ???
  fov_mm: ???
noise_std: ???  # of the complex noise on each sample, for images with a peak of 1
lam:            # each reconstruction's regularisation, in the unitary scale of SenseNufft
  cg_sense: 4.0e-3
  qpls: 1.0e-4
  cs: 3.0e-4
  unn: 0.05
checkpoint:
  every_steps: 100
seed: 0
output_dir: null  # null: a folder in outputs/ that is named after the settings

hydra:
  job:
    chdir: false
  output_subdir: null
  sweep:
    dir: outputs/sweeps/${now:%Y-%m-%d_%H-%M-%S}  # the launcher's logs; the runs have their own folders
