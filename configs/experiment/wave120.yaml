# @package _global_
# A whole head at 2 mm, from 900 waves. It learns on the bundled brain unless a folder is given.
defaults:
  - override /trajectory: wave
  - override /recon: adaptive
  - _self_

name: wave120
image:
  matrix: [120, 120, 90]
  fov_mm: [240, 240, 180]
noise_std: 0.01
data:
  demo: true
  resample: true
  coil_array: helmet
  simulated_coils: [16, 16]
  augment:
    flips: true
    zoom: [0.9, 1.1]
trajectory:
  readout_axis: 1
  shots: 900
  samples: 512
  dwell_us: 5
  wave:
    turns: 5
scanner:
  max_slew_T_per_m_per_s: 100
trainer:
  max_steps: 200
  step_size_per_m: 2
  validate_every_steps: 50
