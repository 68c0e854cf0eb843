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
    flips: true  # but no zoom, which would empty the edge of k-space and draw the shots inwards
trajectory:
  readout_axis: 1
  shots: 900
  samples: 512
  dwell_us: 5
  # The hand designs' tuning starts from these shapes, which suit real heads.
  wave:
    turns: 4
    extent: 1.15
  pattern:
    power: 0.25
  spacing:
    centre_gap: 2.5
scanner:
  max_slew_T_per_m_per_s: 100
trainer:
  max_steps: 300
  step_size_per_m: 1
  virtual_coils: 8
