defaults:
  - spline
  - _self_

model: lines
init: variable_lines
