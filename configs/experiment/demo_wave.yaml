# @package _global_
# wave120 at 5 mm, on the bundled brain. make demo-mprage takes it on to a reconstructed MPRAGE.
defaults:
  - wave120
  - _self_

name: demo_wave
image:
  matrix: [48, 48, 36]
data:
  simulated_coils: [8, 8]
trajectory:
  shots: 192
  samples: 192
  dwell_us: 10
  wave:
    turns: 6
trainer:
  max_steps: 80
  step_size_per_m: 0.3
