defaults:
  - default
  - _self_

norm: axis
