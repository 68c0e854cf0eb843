defaults:
  - spline
  - _self_

model: rotations
