defaults:
  - spline
  - _self_

model: wave
init: wave_caipi
