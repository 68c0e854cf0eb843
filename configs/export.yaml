defaults:
  - builtin/export
  - scanner: default
  - _self_
