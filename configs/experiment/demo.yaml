# @package _global_
name: demo
image:
  matrix: [160, 160]
  fov_mm: [240, 240]
noise_std: 0.005
data:
  demo: true
  augment:
    flips: true
    phase_rad: 1
trajectory:
  shots: 4
  samples: 1024
  spiral:
    thinning: 8
    power: 6
    extent: 0.95
trainer:
  max_steps: 400
  patch_steps: 0
  validate_every_steps: 25
