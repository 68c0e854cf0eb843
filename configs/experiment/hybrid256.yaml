# @package _global_
# Cartesian readouts with learned phase-encode positions, with as many samples as brain256.
defaults:
  - brain256
  - override /trajectory: lines
  - _self_

name: hybrid256
data:
  full_heads: 0
trajectory:
  shots: 60
  samples: 256
trainer:
  max_steps: 400
  step_size_per_m: 1
