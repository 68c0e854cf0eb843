defaults:
  - none
  - _self_

maps: simulated
