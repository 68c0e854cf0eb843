# @package _global_
defaults:
  - demo
  - _self_

name: demo3d
image:
  matrix: [48, 48, 48]
  fov_mm: [240, 240, 240]
trajectory:
  init: stack_of_spirals
  shots: 32
  samples: 256
  dwell_us: 8
  splines: [10, 18, 34]
  spiral:
    thinning: 2.5
trainer:
  max_steps: 200
  batch_size: 1
  step_size_per_m: 1.5
  step_falloff: 0
