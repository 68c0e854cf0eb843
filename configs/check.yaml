defaults:
  - builtin/check
  - scanner: default
  - _self_
